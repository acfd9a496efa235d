"""`plaza2 verify`."""

from typing import TYPE_CHECKING

import click

from plaza2.cli.options import SECONDS, database_options, gateway_options, json_option
from plaza2.cli.output import plain, print_json, print_records
from plaza2.errors import Plaza2Error

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway

MISMATCHES_SHOWN = 50


@click.command()
@click.option(
    "--stream", "streams", metavar="NAME[:TABLE,...]", multiple=True, help="[default: all in the database]"
)
@click.option(
    "--timeout", type=SECONDS, metavar="S", default=600.0, show_default=True, help="For each snapshot."
)
@database_options
@gateway_options
@json_option
def verify(
    gateway: "Gateway",
    streams: tuple[str, ...],
    timeout: float,
    db: str,
    db_schema: str | None,
    as_json: bool,
) -> None:
    """Compare the database with a fresh snapshot. Exits 1 if rows differ."""
    from dataclasses import asdict

    from plaza2.cgate.session import Session
    from plaza2.replication.stream import parse_streams
    from plaza2.storage import audit
    from plaza2.storage.database import Database

    database = Database(db, db_schema)
    chosen = audit.stored_streams(
        database, gateway.library().source, parse_streams(streams) if streams else []
    )
    with Session(gateway) as session:
        found = {stream.name: audit.verify(session, database, stream, timeout) for stream in chosen}
    rows = [item for items in found.values() for item in items]
    if as_json:
        print_json(
            {"equal": not rows, "streams": list(found), "differences": [asdict(item) for item in rows]}
        )
    else:
        shown = [
            asdict(item)
            | {"fields": ", ".join(f"{k}: {plain(a)} / {plain(b)}" for k, (a, b) in item.fields.items())}
            for item in rows[:MISMATCHES_SHOWN]
        ]
        print_records(
            shown, f"Equal to the exchange: {', '.join(found)}", "In the database / on the exchange"
        )
    if rows:
        names = ", ".join(name for name, items in found.items() if items)
        raise Plaza2Error(
            f"{len(rows):,} rows differ in {names}; --json lists all. `plaza2 resync STREAM` mends it."
        )
