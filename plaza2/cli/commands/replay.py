"""`plaza2 replay`."""

import logging

import click

from plaza2.cli.options import database_options, json_option
from plaza2.cli.output import print_json, print_records
from plaza2.replication.recording import Recording
from plaza2.storage.database import Database
from plaza2.storage.replay import replay as replay_recording


@click.command()
@click.argument("path", metavar="FILE", type=click.Path(exists=True, dir_okay=False))
@click.option("--force", is_flag=True, help="Replay even into a database that a sync has filled.")
@database_options
@json_option
def replay(path: str, force: bool, db: str, db_schema: str | None, as_json: bool) -> None:
    """Load a recording into a database."""
    with open(path, "rb") as file:
        recording = Recording(file)
        rows = [
            {"stream": name, "rows": count}
            for name, count in replay_recording(recording, Database(db, db_schema), force=force).items()
        ]
    if recording.cut_short:
        logging.getLogger("plaza2").warning(
            "%s was cut short. It is loaded up to its last whole transaction.", path
        )
    if as_json:
        print_json({"cut_short": recording.cut_short, "streams": rows})
    else:
        print_records(rows, "The recording has no streams.")
