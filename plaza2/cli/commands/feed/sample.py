"""`plaza2 feed sample`."""

from collections.abc import Callable
from pathlib import Path

import click

from plaza2.cli.commands.feed.options import protocol_option
from plaza2.cli.options import json_option
from plaza2.cli.output import print_json
from plaza2.errors import InputError
from plaza2.sim.feeds import broadcast, fast, simba, spb


@click.command()
@protocol_option
@click.option("--seed", type=int, default=1, show_default=True, help="Fixes the orders and deals.")
@json_option
def sample(protocol: str, seed: int, as_json: bool) -> None:
    """Write a small simulated capture here, to try the other commands on."""
    capture, templates = Path(f"{protocol}-sample.pcap"), Path("fast-sample-templates.xml")
    if capture.exists():
        raise InputError(f"{capture} exists already")
    makers: dict[str, Callable[[int], broadcast.Broadcaster]] = {
        "simba": simba.SimbaBroadcaster,
        "fast": fast.FastBroadcaster,
        "spb": spb.SpbBroadcaster,
    }
    broadcast.write_capture(capture, makers[protocol](seed).play(500))
    if protocol == "fast":
        templates.write_text(fast.templates_xml(), encoding="utf-8")
    if as_json:
        print_json({"capture": str(capture), "templates": str(templates) if protocol == "fast" else None})
    else:
        more = f" --templates {templates}" * (protocol == "fast")
        click.echo(
            f"Wrote {capture}. Try:\n\n"
            f"    plaza2 feed book --protocol {protocol}{more} --symbol VGH5 {capture}"
        )
