"""`plaza2 init`."""

import os

import click

from plaza2.cli.options import json_option
from plaza2.cli.output import print_json
from plaza2.operations.examples import EXAMPLES, write_example
from plaza2.operations.settings import FILE_NAME, PRESETS, write_template


@click.command()
@click.option(
    "--preset",
    type=click.Choice(list(PRESETS)),
    default="backoffice",
    show_default=True,
    help="Which streams the file lists.",
)
@click.option(
    "--example",
    type=click.Choice(EXAMPLES),
    help="Write this file instead: the systemd unit, the alert rules, the dashboard or the nightly job.",
)
@json_option
def init(preset: str, example: str | None, as_json: bool) -> None:
    """Write a commented plaza2.toml here."""
    if example:
        write_example(example)
    else:
        write_template(FILE_NAME, preset)
    if as_json:
        print_json({"path": os.path.abspath(example or FILE_NAME)})
    elif example:
        click.echo(f"Wrote {example}.")
    else:
        click.echo(f"Wrote {FILE_NAME}. Edit it, then run `plaza2 doctor`.")
