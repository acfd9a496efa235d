"""`plaza2 sync`."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict

import click
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from plaza2.cgate.gateway import Gateway
from plaza2.cli.options import (
    SECONDS,
    database_options,
    gateway_options,
    json_option,
    max_age_option,
    setting,
    stream_option,
)
from plaza2.cli.output import print_json, printable
from plaza2.cli.signals import on_stop_signal
from plaza2.errors import InputError, Plaza2Error
from plaza2.operations.metrics import serve_metrics
from plaza2.storage.sync import Sync


@click.command()
@stream_option
@database_options
@setting("--until-online", is_flag=True, help="Exit once every stream is online and committed.")
@setting("--timeout", type=SECONDS, metavar="S", help="Fail if the streams are not all online by then.")
@setting(
    "--archive",
    metavar="TABLE",
    multiple=True,
    help="Keep the rows that the exchange clears from this table.",
)
@setting("--no-archive", metavar="TABLE", multiple=True, help="Stop keeping this table's cleared rows.")
@setting("--today", is_flag=True, help="Begin a first load of orders and deals with the calendar day.")
@max_age_option
@setting("--metrics", metavar="[HOST:]PORT", help="Serve /metrics and /health; by default on 127.0.0.1.")
@gateway_options
@json_option
def sync(
    gateway: Gateway,
    streams: tuple[str, ...],
    db: str,
    db_schema: str | None,
    until_online: bool,
    timeout: float | None,
    archive: tuple[str, ...],
    no_archive: tuple[str, ...],
    today: bool,
    max_age: float,
    metrics: str | None,
    as_json: bool,
) -> None:
    """Mirror replication streams into PostgreSQL or SQLite."""
    if both := set(archive) & set(no_archive):
        raise InputError(f"{both.pop()} is given to both --archive and --no-archive")
    choices = dict.fromkeys(archive, True) | dict.fromkeys(no_archive, False)
    job = Sync(streams, db, gateway, db_schema=db_schema, archive=choices, today=today, max_age=max_age)
    with on_stop_signal(job.stop), _progress_shown(job), ExitStack() as served:
        if metrics is not None:
            served.enter_context(serve_metrics(metrics, job))
        reached = job.run(until_online=until_online, timeout=timeout)
    if as_json:
        print_json({"online": reached, "streams": [asdict(item) for item in job.progress]})
    if until_online and not reached:
        raise Plaza2Error("Stopped before every stream was online. Run it again to go on from there.")


@contextmanager
def _progress_shown(job: Sync) -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return

    def render() -> Table:
        table = Table.grid(padding=(0, 2))
        for item in job.progress:
            phase = Text(item.phase, {"online": "green", "snapshot": "yellow"}.get(item.phase, "dim"))
            table.add_row(item.stream, phase, f"{item.rows:>13,} rows", Text(printable(item.problem or "")))
        return table

    with Live(
        get_renderable=render, console=Console(stderr=True), refresh_per_second=2, redirect_stdout=False
    ):
        yield
