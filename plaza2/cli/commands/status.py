"""`plaza2 status`."""

import time
from dataclasses import asdict

import click
from click.core import ParameterSource

from plaza2.backoffice import status as standing
from plaza2.backoffice.status import StreamStatus
from plaza2.cli.options import database_options, json_option, max_age_option, setting
from plaza2.cli.output import print_json, print_records, print_table, printable
from plaza2.cli.signals import interrupted_by_signals
from plaza2.errors import InputError, Plaza2Error
from plaza2.replication.stream import parse_streams
from plaza2.storage.database import Database

WATCH_SECONDS = 2


@click.command()
@database_options
@click.option("--watch", is_flag=True, help=f"Show it again every {WATCH_SECONDS} s.")
@click.option(
    "--check",
    is_flag=True,
    help="Exit 1 if a stream is not online and proven, or a notice waits. Rows are not counted.",
)
@setting(
    "--stream",
    "streams",
    metavar="NAME[:TABLE,...]",
    multiple=True,
    help="A stream that must be in the database. The others are checked too.",
)
@max_age_option
@json_option
def status(
    db: str,
    db_schema: str | None,
    watch: bool,
    check: bool,
    streams: tuple[str, ...],
    max_age: float,
    as_json: bool,
) -> None:
    """Show how far each stream of the database is complete."""
    if watch and check:
        raise InputError("Give --watch or --check, not both")
    database, named = Database(db, db_schema), parse_streams(streams) if streams else []
    by_flag = click.get_current_context().get_parameter_source("streams") is ParameterSource.COMMANDLINE

    def report() -> list[str]:
        found = standing.read_status(database, max_age, count_rows=not check)
        # Retiring a stream overrules a setting that still names it, but not a flag.
        retired = {item.stream for item in found if item.retired and not by_flag}
        failures = standing.check(found, [item for item in named if item.name not in retired], max_age)
        if watch and not as_json:
            click.clear()
        _show(found, failures, as_json)
        for failure in failures if check or not as_json else ():
            click.echo(printable(failure), err=True)
        return failures

    if watch:
        with interrupted_by_signals():
            while True:
                report()
                time.sleep(WATCH_SECONDS)
    elif report() and check:
        raise Plaza2Error("The check failed, for the causes above.")


def _show(streams: list[StreamStatus], failures: list[str], as_json: bool) -> None:
    if as_json:
        print_json({"streams": [asdict(item) for item in streams], "failures": failures})
        return
    print_table(
        (
            "stream",
            "phase",
            "life number",
            "complete to",
            "lag, s",
            "last commit, s ago",
            "notices",
            "problem",
        ),
        (
            (
                item.stream,
                "retired" if item.retired else item.phase + " (stale)" * item.stale,
                item.lifenum,
                item.complete_to or "not proven",
                item.lag,
                item.last_commit_age,
                item.unacknowledged_notices,
                item.problem,
            )
            for item in streams
        ),
    )
    click.echo()
    tables = [table for item in streams for table in item.tables if table.revision or table.rows]
    print_records(
        [{"name": t.name, "revision": t.revision, "rows": t.rows, "lag, s": t.lag} for t in tables],
        "No rows yet.",
    )
