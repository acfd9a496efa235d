"""`plaza2 retire`."""

import click

from plaza2.backoffice.retirement import retire_stream
from plaza2.cli.options import database_options, json_option
from plaza2.cli.output import print_json
from plaza2.errors import InputError
from plaza2.replication.stream import Stream
from plaza2.storage.database import Database


@click.command()
@click.argument("stream")
@database_options
@json_option
def retire(stream: str, db: str, db_schema: str | None, as_json: bool) -> None:
    """Stop checking a stream that is no longer synced.

    Its rows stay, and a later sync of it brings it back.
    """
    chosen = Stream.parse(stream)
    if chosen.tables:
        raise InputError(f"Only a whole stream can be retired. Write {chosen.name} without tables.")
    waiting = retire_stream(Database(db, db_schema), chosen.name)
    if as_json:
        print_json({"retired": chosen.name, "unacknowledged_notices": waiting})
        return
    click.echo(f"{chosen.name} is retired. Its rows stay, and a later sync of it brings it back.")
    if waiting:
        click.echo("Its unacknowledged notices still fail the check. See `plaza2 notices`.")
