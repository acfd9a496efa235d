"""`plaza2 record` and `plaza2 replay`."""

import logging
import threading
import time
from typing import TYPE_CHECKING

import click

from plaza2.cli.options import SECONDS, database_options, gateway_options, json_option, stream_option
from plaza2.cli.output import print_json, print_records
from plaza2.cli.signals import on_stop_signal
from plaza2.errors import InputError, WaitTimeout

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway

FLUSH_SECONDS = 0.5


@click.command()
@click.argument("path", metavar="FILE", type=click.Path(dir_okay=False))
@stream_option
@click.option("--until-online", is_flag=True, help="Stop once every stream is online.")
@click.option("--timeout", type=SECONDS, metavar="S", help="Fail if the streams are not all online by then.")
@gateway_options
@json_option
def record(
    gateway: "Gateway",
    path: str,
    streams: tuple[str, ...],
    until_online: bool,
    timeout: float | None,
    as_json: bool,
) -> None:
    """Record streams' events to a new file, until Ctrl-C."""
    import os

    from plaza2.cgate.session import Session
    from plaza2.replication.recording import Recorder
    from plaza2.replication.stream import parse_streams
    from plaza2.replication.subscription import Subscription

    chosen, source, stop = parse_streams(streams), gateway.library().source, threading.Event()
    if os.path.exists(path):
        raise InputError(f"{path} exists already. Choose another name.")
    with open(path, "xb") as file, on_stop_signal(stop.set):
        recorder = Recorder(file, source, chosen)
        started = flushed = time.monotonic()
        try:
            with Session(gateway) as session:
                parts = [
                    Subscription(session, stream, lambda _: None, rules=recorder.rules) for stream in chosen
                ]
                reached = False
                while not (stop.is_set() or (reached and until_online)):
                    session.poll()
                    reached = reached or all(part.online for part in parts)
                    if not reached and timeout is not None and time.monotonic() - started > timeout:
                        raise WaitTimeout(" ".join([f"Not online after {timeout:g} s.", *session.problems]))
                    if recorder.has_full_member or time.monotonic() - flushed > FLUSH_SECONDS:
                        recorder.flush()
                        flushed = time.monotonic()
        finally:
            recorder.flush()
    if as_json:
        print_json({"path": path, "bytes": os.path.getsize(path)})


@click.command()
@click.argument("path", metavar="FILE", type=click.Path(exists=True, dir_okay=False))
@click.option("--force", is_flag=True, help="Replay even into a database that a sync has filled.")
@database_options
@json_option
def replay(path: str, force: bool, db: str, db_schema: str | None, as_json: bool) -> None:
    """Load a recording into a database."""
    from plaza2.replication.recording import Recording
    from plaza2.storage.database import Database
    from plaza2.storage.replay import replay

    with open(path, "rb") as file:
        recording = Recording(file)
        rows = [
            {"stream": name, "rows": count}
            for name, count in replay(recording, Database(db, db_schema), force=force).items()
        ]
    if recording.cut_short:
        logging.getLogger("plaza2").warning(
            "%s was cut short. It is loaded up to its last whole transaction.", path
        )
    if as_json:
        print_json({"cut_short": recording.cut_short, "streams": rows})
    else:
        print_records(rows, "The recording has no streams.")
