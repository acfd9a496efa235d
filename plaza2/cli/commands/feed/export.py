"""`plaza2 feed export`."""

import click

from plaza2.cli.commands.feed.options import (
    files_argument,
    protocol_options,
    reading_progress,
    selection_options,
)
from plaza2.cli.options import SECONDS, json_option
from plaza2.cli.output import print_json, print_table
from plaza2.feeds import Selection, export_parquet
from plaza2.feeds.protocols.protocol import Protocol


@click.command()
@files_argument
@click.option(
    "--to",
    "folder",
    type=click.Path(file_okay=False),
    metavar="DIR",
    required=True,
    help="The folder to write. An earlier export there is replaced, except with --by-date.",
)
@click.option(
    "--by-date",
    is_flag=True,
    help="Add what the folder lacks, as DIR/TABLE/date=YYYY-MM-DD, in types that Spark reads too.",
)
@click.option("--levels", type=int, metavar="N", help="Also write each book's best N levels at each change.")
@click.option("--every", type=SECONDS, metavar="SECONDS", help="Write the levels at this interval instead.")
@protocol_options
@selection_options
@json_option
def export(
    protocol: Protocol,
    paths: tuple[str, ...],
    selection: Selection,
    folder: str,
    by_date: bool,
    levels: int | None,
    every: float | None,
    as_json: bool,
) -> None:
    """Write captures as Parquet: a file for each kind of message, and trades, instruments and gaps.

    Feeds A and B are merged, so each message is written once. `-` is standard input.
    """
    with reading_progress() as on_progress:
        rows = export_parquet(
            paths,
            protocol,
            folder,
            selection=selection,
            levels=levels,
            every=every,
            by_date=by_date,
            on_progress=on_progress,
        )
    if as_json:
        print_json({"folder": folder, "rows": rows})
    elif by_date:
        print_table(("table", "rows"), rows.items())
    else:
        print_table(("file", "rows"), [(f"{name}.parquet", count) for name, count in rows.items()])
