"""`plaza2 resync`."""

import click

from plaza2.backoffice.resync import resync as reload
from plaza2.cgate.gateway import Gateway
from plaza2.cli.options import SECONDS, database_options, gateway_options, json_option
from plaza2.cli.output import print_json
from plaza2.replication.stream import Stream


@click.command()
@click.argument("stream")
@click.option("--timeout", type=SECONDS, metavar="S", help="Fail if the stream is not loaded by then.")
@database_options
@gateway_options
@json_option
def resync(
    gateway: Gateway, stream: str, timeout: float | None, db: str, db_schema: str | None, as_json: bool
) -> None:
    """Load STREAM again from zero, keeping its history. A sync may be running."""
    chosen = Stream.parse(stream)
    reload(gateway, db, db_schema, chosen, timeout)
    if as_json:
        print_json({"reloaded": chosen.name})
    else:
        click.echo(f"{chosen.name} has been loaded again.")
