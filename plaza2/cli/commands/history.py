"""`plaza2 history hide` and `restore`."""

from dataclasses import asdict
from datetime import datetime
from typing import Any

import click

from plaza2.backoffice.rulings import RowFilter, rule
from plaza2.cli.options import database_options, json_option, stacked
from plaza2.cli.output import print_json, printable
from plaza2.storage.database import Database
from plaza2.storage.history.archive import HIDDEN, RESTORED

_NUMBER = click.IntRange(0, 2**63 - 1)

_selectors = stacked(
    click.option(
        "--table", "tables", metavar="T", multiple=True, help="[default: the archived tables of deals]"
    ),
    click.option("--sess-id", type=_NUMBER, metavar="N", help="The rows of this trading session."),
    click.option(
        "--date",
        "day",
        type=click.DateTime(["%Y-%m-%d"]),
        metavar="YYYY-MM-DD",
        help="The rows of this calendar day, in exchange time.",
    ),
    click.option(
        "--deal", "deals", type=_NUMBER, metavar="ID", multiple=True, help="This deal. Repeat it for more."
    ),
    click.option("--notice", type=_NUMBER, metavar="ID", help="The rows that this taken_back notice names."),
    click.option("--lifenum", type=_NUMBER, metavar="N", help="The rows sent under this life number."),
    database_options,
    json_option,
)


@click.group()
def history() -> None:
    """Overrule which archived rows the history shows.

    A row must meet every selector that is given. Nothing is deleted, and each command undoes the other.
    """


@history.command()
@_selectors
def hide(**options: Any) -> None:
    """Take archived rows out of `<table>_history`."""
    _rule(HIDDEN, "still in the mirror, where no row can be hidden", **options)


@history.command()
@_selectors
def restore(**options: Any) -> None:
    """Put rows that were hidden or taken back into `<table>_history`."""
    _rule(RESTORED, "in the mirror, and so in the history anyway", **options)


def _rule(
    ruling: str,
    about_mirror: str,
    *,
    day: datetime | None,
    db: str,
    db_schema: str | None,
    as_json: bool,
    **selectors: Any,
) -> None:
    selection = RowFilter(day=day.date() if day else None, **selectors)
    outcomes = rule(Database(db, db_schema), ruling, selection)
    if as_json:
        changed = sum(item.changed for item in outcomes)
        print_json({"ruling": ruling, "changed": changed, "tables": [asdict(item) for item in outcomes]})
        return
    for item in outcomes:
        parts = [f"{item.changed:,} row{'s' * (item.changed != 1)} {ruling}"]
        parts += [f"{item.unchanged:,} needed no change"] * bool(item.unchanged)
        parts += [f"{item.in_mirror:,} {about_mirror}"] * bool(item.in_mirror)
        click.echo(printable(f"{item.table}_history: {'; '.join(parts)}."))
