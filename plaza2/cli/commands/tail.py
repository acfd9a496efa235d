"""`plaza2 tail`."""

import click

from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.cli.options import SECONDS, gateway_options, json_option
from plaza2.cli.output import print_json
from plaza2.cli.signals import interrupted_by_signals
from plaza2.replication.changes import Cleared
from plaza2.replication.transactions import transactions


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
    gateway: Gateway,
    stream: str,
    tables: tuple[str, ...],
    only_new: bool,
    until_online: bool,
    timeout: float | None,
    as_json: bool,
) -> None:
    """Print a stream's committed rows as JSON lines."""
    chosen = ("," if ":" in stream else ":").join(filter(None, (stream, ",".join(tables))))
    with interrupted_by_signals(), Session(gateway) as session:
        for transaction in transactions(session.start(), chosen, until_online=until_online, timeout=timeout):
            only_new = only_new and not transaction.online
            for change in () if only_new else transaction.changes:
                if not isinstance(change, Cleared):
                    names = ("replid", "replrev", "replact") if change.deleted else change.keys()
                    print_json({"table": change.table} | {name: change[name] for name in names})
