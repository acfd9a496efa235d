"""`plaza2 tail` and `plaza2 wait`."""

import time
from typing import TYPE_CHECKING

import click

from plaza2.cli.options import SECONDS, database_options, gateway_options, json_option
from plaza2.cli.output import print_json
from plaza2.cli.signals import interrupted_by_signals
from plaza2.errors import WaitTimeout
from plaza2.scheme.enums import SysEvent

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway
    from plaza2.market.events import EventWatch, SyncEvent


@click.command()
@click.argument("stream")
@click.option("--table", "tables", metavar="T", multiple=True, help="Only this table. Repeat it for more.")
@click.option("--new", "only_new", is_flag=True, help="Leave out the snapshot.")
@click.option("--until-online", is_flag=True, help="Exit at the end of the snapshot.")
@click.option(
    "--timeout", type=SECONDS, metavar="S", help="Fail after this long with nothing from the stream."
)
@gateway_options
@json_option
def tail(
    gateway: "Gateway",
    stream: str,
    tables: tuple[str, ...],
    only_new: bool,
    until_online: bool,
    timeout: float | None,
    as_json: bool,
) -> None:
    """Print a stream's committed rows as JSON lines."""
    from plaza2.cgate.session import Session
    from plaza2.replication.changes import Cleared
    from plaza2.replication.transactions import transactions

    chosen = ("," if ":" in stream else ":").join(filter(None, (stream, ",".join(tables))))
    with interrupted_by_signals(), Session(gateway) as session:
        for transaction in transactions(session.start(), chosen, until_online=until_online, timeout=timeout):
            only_new = only_new and not transaction.online
            for change in () if only_new else transaction.changes:
                if not isinstance(change, Cleared):
                    names = ("replid", "replrev", "replact") if change.deleted else change.keys()
                    print_json({"table": change.table, **{name: change[name] for name in names}})


@click.command()
@click.argument("event", metavar="EVENT", type=click.Choice(SysEvent, case_sensitive=False))
@click.option(
    "--stream", "streams", metavar="NAME", multiple=True, help="[default: trade, refdata, pos, part]"
)
@click.option("--sess-id", type=int, metavar="N", help="The event of this trading session.")
@click.option("--new", "only_new", is_flag=True, help="An event that is already there does not count.")
@click.option("--mirror", is_flag=True, help="Wait until the event is in the database that `sync` fills.")
@click.option("--timeout", type=SECONDS, metavar="S")
@database_options
@gateway_options
@json_option
def wait(
    gateway: "Gateway",
    event: SysEvent,
    streams: tuple[str, ...],
    sess_id: int | None,
    only_new: bool,
    mirror: bool,
    timeout: float | None,
    db: str,
    db_schema: str | None,
    as_json: bool,
) -> None:
    """Wait until a sync event, such as session_data_ready, has reached every chosen stream."""
    from dataclasses import asdict

    from plaza2.cgate.session import Session
    from plaza2.market.events import EventWatch, wait_for_event

    if mirror:
        found = _wait_in_mirror(EventWatch(event, streams, sess_id, only_new), db, db_schema, timeout)
    else:
        with Session(gateway) as session:
            found = wait_for_event(
                session, event, streams, sess_id=sess_id, only_new=only_new, timeout=timeout
            )
    if as_json:
        print_json(asdict(found))
    else:
        click.echo(f"{event.name.lower()} of session {found.sess_id} (event {found.event_id})")


def _wait_in_mirror(
    watch: "EventWatch", db: str, db_schema: str | None, timeout: float | None
) -> "SyncEvent":
    from plaza2.storage.database import Database
    from plaza2.storage.reader import online_rows

    database, started = Database(db, db_schema), time.monotonic()
    while True:
        rows = online_rows(database, watch.streams, "sys_events")
        if rows is not None and (found := watch.reached(rows)):
            return found
        if timeout is not None and time.monotonic() - started > timeout:
            cause = (
                "The event has not come."
                if rows
                else f"Is `plaza2 sync` online with {', '.join(watch.streams)}?"
            )
            raise WaitTimeout(f"Waited {timeout:g} s. {cause}")
        time.sleep(0.5)
