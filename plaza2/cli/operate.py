"""`plaza2 status`, `verify` and `resync`."""

import time
from typing import TYPE_CHECKING

import click

from plaza2.cli.options import SECONDS, database_options, gateway_options, json_option, setting
from plaza2.cli.output import plain, print_json, print_records, print_table
from plaza2.cli.signals import interrupted_by_signals
from plaza2.errors import InputError, Plaza2Error

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway
    from plaza2.storage.status import StreamStatus

WATCH_SECONDS = 2
MISMATCHES_SHOWN = 50


@click.command()
@database_options
@click.option("--watch", is_flag=True, help=f"Show it again every {WATCH_SECONDS} s.")
@click.option("--check", is_flag=True, help="Exit 1 if a stream is stale. Rows are not counted.")
@setting(
    "--max-age", type=SECONDS, metavar="S", default=60.0, show_default=True, help="Silence that means stale."
)
@json_option
def status(db: str, db_schema: str | None, watch: bool, check: bool, max_age: float, as_json: bool) -> None:
    """Show how each stream of the database stands."""
    from plaza2.storage.database import Database
    from plaza2.storage.status import read_status

    if watch and check:
        raise InputError("Give --watch or --check, not both")
    database = Database(db, db_schema)
    if watch:
        with interrupted_by_signals():
            while True:
                streams = read_status(database, max_age, count_rows=True)
                if not as_json:
                    click.clear()
                _show(streams, as_json)
                time.sleep(WATCH_SECONDS)
        return
    streams = read_status(database, max_age, count_rows=not check)
    _show(streams, as_json)
    stale = [item.stream for item in streams if item.stale]
    if check and (stale or not streams):
        raise Plaza2Error(
            f"Stale: {', '.join(stale) or 'no stream is mirrored'}. Check that `plaza2 sync` runs."
        )


def _show(streams: "list[StreamStatus]", as_json: bool) -> None:
    from dataclasses import asdict

    if as_json:
        print_json({"streams": [asdict(item) for item in streams]})
        return
    print_table(
        ("stream", "phase", "life number", "last commit, s ago", "notices", "problem"),
        (
            (s.stream, s.phase + " (stale)" * s.stale, s.lifenum, s.last_commit_age, s.notices, s.problem)
            for s in streams
        ),
    )
    click.echo()
    print_records(
        [asdict(table) for s in streams for table in s.tables if table.revision or table.rows], "No rows yet."
    )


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


@click.command()
@click.argument("stream")
@click.option("--timeout", type=SECONDS, metavar="S")
@database_options
@gateway_options
@json_option
def resync(
    gateway: "Gateway", stream: str, timeout: float | None, db: str, db_schema: str | None, as_json: bool
) -> None:
    """Load a stream again from zero, keeping its history. A sync may be running."""
    from plaza2.replication.stream import Stream
    from plaza2.storage import audit

    chosen = Stream.parse(stream)
    audit.resync(gateway, db, db_schema, chosen, timeout)
    if as_json:
        print_json({"reloaded": chosen.name})
    else:
        click.echo(f"{chosen.name} has been loaded again.")
