"""`plaza2 feed`, with a file for each of its commands."""

import click

from plaza2.cli.commands.feed.book import book
from plaza2.cli.commands.feed.decode import decode
from plaza2.cli.commands.feed.export import export
from plaza2.cli.commands.feed.sample import sample
from plaza2.cli.commands.feed.stats import stats


@click.group(commands=[decode, export, book, stats, sample])
def feed() -> None:
    """Market-data feeds, from capture files or the wire."""
