"""`plaza2 feed decode`."""

import logging
import sys
from contextlib import nullcontext

import click

from plaza2.cli.commands.feed.options import (
    files_argument,
    protocol_options,
    reading_progress,
    selection_options,
)
from plaza2.cli.options import json_option
from plaza2.cli.output import to_json
from plaza2.feeds import Selection
from plaza2.feeds.protocols.files import can_be_read_again, packets_in_turn
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.feeds.protocols.tally import Tally


@click.command()
@files_argument
@protocol_options
@selection_options
@json_option
def decode(protocol: Protocol, paths: tuple[str, ...], selection: Selection, as_json: bool) -> None:
    """Print each message of captures or raw files as a JSON line.

    The files are read in turn, as they stand, so feeds A and B both appear. `-` is standard input.
    """
    selection = selection.resolved(paths, protocol)
    tally, printed, piped = Tally(), False, not can_be_read_again(paths)
    # A bar would be drawn among the lines.
    with nullcontext() if sys.stdout.isatty() else reading_progress() as on_progress:
        packets = packets_in_turn(paths, protocol, tally, on_progress, partly=True)
        for message in selection.messages_of(packets, protocol):
            line = message._asdict()
            line["transact_time"] = message.transact_time
            line["session_id"] = message.session_id
            line["captured"] = message.captured
            sys.stdout.write(to_json(line) + "\n")
            printed = True
            if piped:
                sys.stdout.flush()
    tally.require_messages()
    if not printed:
        logging.getLogger("plaza2.feeds").warning(
            "No message meets the filters. `plaza2 feed stats` shows what the files hold."
        )
