"""`plaza2 record`."""

import os
import threading

import click

from plaza2.cgate.gateway import Gateway
from plaza2.cli.options import SECONDS, gateway_options, json_option, stream_option
from plaza2.cli.output import print_json
from plaza2.cli.signals import on_stop_signal
from plaza2.replication.record_streams import record_streams


@click.command()
@click.argument("path", metavar="FILE", type=click.Path(dir_okay=False))
@stream_option
@click.option("--until-online", is_flag=True, help="Stop once every stream is online.")
@click.option("--timeout", type=SECONDS, metavar="S", help="Fail if the streams are not all online by then.")
@gateway_options
@json_option
def record(
    gateway: Gateway,
    path: str,
    streams: tuple[str, ...],
    until_online: bool,
    timeout: float | None,
    as_json: bool,
) -> None:
    """Record streams' events to a new file, until Ctrl-C."""
    stop = threading.Event()
    with on_stop_signal(stop.set):
        record_streams(gateway, streams, path, stop=stop, until_online=until_online, timeout=timeout)
    if as_json:
        print_json({"path": path, "bytes": os.path.getsize(path)})
