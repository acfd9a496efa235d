"""`plaza2 verify`."""

from dataclasses import asdict

import click

from plaza2.backoffice.progress import stored_streams
from plaza2.backoffice.verification.verify import (
    DIFFERENT,
    EQUAL,
    NOT_KNOWN,
    Verification,
    verify as verify_stream,
)
from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.cli.options import SECONDS, database_options, gateway_options, json_option
from plaza2.cli.output import plain, print_json, print_records
from plaza2.errors import Plaza2Error
from plaza2.replication.stream import parse_streams
from plaza2.storage.database import Database

MISMATCHES_SHOWN = 50
# For the remaining streams, once a whole timeout has passed with no router.
NO_ROUTER_SECONDS = 1.0


@click.command()
@click.option(
    "--stream", "streams", metavar="NAME[:TABLE,...]", multiple=True, help="[default: all in the database]"
)
@click.option(
    "--timeout",
    type=SECONDS,
    metavar="S",
    default=600.0,
    show_default=True,
    help="For each snapshot, and for the database to reach it.",
)
@database_options
@gateway_options
@json_option
def verify(
    gateway: Gateway,
    streams: tuple[str, ...],
    timeout: float,
    db: str,
    db_schema: str | None,
    as_json: bool,
) -> None:
    """Compare the database with the exchange. Exits 1 unless proven equal."""
    database = Database(db, db_schema)
    chosen = stored_streams(database, gateway.library().source, parse_streams(streams) if streams else [])
    found: list[Verification] = []
    with Session(gateway) as session:
        for stream in chosen:
            timed_out = any(item.timed_out for item in found)
            patience = NO_ROUTER_SECONDS if timed_out and not session.connected else timeout
            found.append(verify_stream(session, database, stream, patience))
    verdicts = {item.stream: item.verdict for item in found}
    verdict = next(word for word in (DIFFERENT, NOT_KNOWN, EQUAL) if word in verdicts.values())
    rows = [row for item in found for row in item.differences]
    if as_json:
        print_json(
            {
                "equal": verdict == EQUAL,
                "verdict": verdict,
                "streams": list(verdicts),
                "verdicts": verdicts,
                "compared": {name: count for item in found for name, count in item.compared.items()},
                "differences": [asdict(row) for row in rows],
                "difference_count": sum(item.difference_count for item in found),
                "unknown": [sentence for item in found for sentence in item.unknown],
            }
        )
    else:
        if equal := [name for name, word in verdicts.items() if word == EQUAL]:
            click.echo(f"Equal to the exchange: {', '.join(equal)}")
        # The rows of a database that is merely behind would look like damage.
        proven = [row for item in found if item.damaged for row in item.differences]
        shown = [
            asdict(row)
            | {"fields": ", ".join(f"{k}: {plain(a)} / {plain(b)}" for k, (a, b) in row.fields.items())}
            for row in proven[:MISMATCHES_SHOWN]
        ]
        if shown:
            print_records(shown, "", "In the database / on the exchange")
    if verdict != EQUAL:
        raise Plaza2Error(" ".join(_explain(item) for item in found if item.verdict != EQUAL))


def _explain(item: Verification) -> str:
    if not item.damaged:
        return " ".join([f"It is not known whether {item.stream} is equal.", *item.unknown])
    listed = (
        "all" if len(item.differences) == item.difference_count else f"the first {len(item.differences):,}"
    )
    summary = (
        f"{item.difference_count:,} rows differ in {item.stream}; --json lists {listed}. "
        f"`plaza2 resync {item.stream}` mends it."
    )
    return " ".join([summary, *item.unknown])
