"""`plaza2 export`."""

from dataclasses import asdict

import click

from plaza2.backoffice.export import export_history
from plaza2.cli.options import database_options, json_option
from plaza2.cli.output import print_json, print_table, printable
from plaza2.cli.progress_bar import progress_bar


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path())
@click.option(
    "--since",
    type=click.IntRange(0, 2**31 - 1),
    metavar="SESS_ID",
    help="Leave the rows of earlier sessions as they are, without looking for changes.",
)
@database_options
@json_option
def export(folder: str, since: int | None, db: str, db_schema: str | None, as_json: bool) -> None:
    """Write the finished sessions of the history as Parquet.

    Each goes to `DIR/<table>/sess_id=<N>/data.parquet`. A later run writes only what is new or has changed.
    It needs pyarrow: pip install "plaza2[parquet]".
    """
    with progress_bar() as advance:
        result = export_history(folder, db, db_schema=db_schema, since=since, on_progress=advance)
    for warning in result.warnings:
        click.echo(printable(f"Warning: {warning}"), err=True)
    if as_json:
        print_json(asdict(result))
        return
    lines = []
    for table in dict.fromkeys(file.table for file in result.files):
        own = [file for file in result.files if file.table == table]
        counts = [
            sum(file.action == action for file in own) for action in ("written", "unchanged", "removed")
        ]
        lines.append([table, *counts, sum(file.rows for file in own if file.action == "written")])
    if lines:
        print_table(["table", "files written", "unchanged", "removed", "rows written"], lines)
    else:
        click.echo("There is no finished session to export.")
    if result.unfinished:
        click.echo(f"Not finished yet, and so left out: session {', '.join(map(str, result.unfinished))}.")
