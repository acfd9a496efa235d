"""`plaza2 demo`."""

import click

from plaza2.cli.options import json_option


@click.command()
@json_option
def demo(as_json: bool) -> None:
    """See it all work against the simulator. Needs no exchange, and no set-up."""
    from plaza2.cli.tour import run_tour

    run_tour(as_json)
