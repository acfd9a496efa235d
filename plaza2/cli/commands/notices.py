"""`plaza2 notices`."""

import re
from dataclasses import asdict

import click

from plaza2.backoffice.notices import Notice, acknowledge, list_notices
from plaza2.cli.options import database_options, json_option
from plaza2.cli.output import plain, print_json, print_records
from plaza2.errors import InputError
from plaza2.storage.database import Database


@click.command()
@click.option("--ack", metavar="ID|all", multiple=True, help="Acknowledge this notice. Repeat it for more.")
@click.option("--all", "show_all", is_flag=True, help="List the acknowledged ones too.")
@database_options
@json_option
def notices(ack: tuple[str, ...], show_all: bool, db: str, db_schema: str | None, as_json: bool) -> None:
    """List and acknowledge gaps, trades taken back and the like."""
    database = Database(db, db_schema)
    done = acknowledge(database, _ids(ack)) if ack else []
    listed = list_notices(database, acknowledged_too=show_all)
    if as_json:
        print_json({"notices": [asdict(item) for item in listed], "acknowledged": [item.id for item in done]})
        return
    if ack:
        print_records([_line(item) for item in done], "Nothing was left to acknowledge.", "Acknowledged now")
        click.echo()
    print_records(
        [_line(item) | ({"acknowledged": "yes" * item.acknowledged} if show_all else {}) for item in listed],
        "There are no notices." if show_all else "There are no unacknowledged notices.",
    )


def _ids(typed: tuple[str, ...]) -> list[int] | None:
    if [text.lower() for text in typed] == ["all"]:
        return None
    for text in typed:
        if not re.fullmatch(r"[0-9]{1,30}", text):
            raise InputError(f"--ack takes the id of a notice, or `all` alone, not {text!r}")
    return [int(text) for text in typed]


def _line(notice: Notice) -> dict[str, object]:
    ends = (notice.span_from, notice.span_to)
    return {
        "id": notice.id,
        "noticed at": notice.noticed_at,
        "kind": notice.kind,
        "table": notice.table_name or notice.stream,
        "span": " to ".join(plain(end) or "unknown" for end in ends) if any(ends) else None,
        "detail": notice.detail,
    }
