"""The list of commands. A command's file is imported only when it is asked for, so that `--help` is quick."""

from collections.abc import Iterator, Mapping
from functools import cache
from importlib import import_module

import click

from plaza2.cli.config import commands_of, config_option
from plaza2.cli.logs import log_options

SECTIONS = {
    "Getting started": {
        "demo": "See it all work against the simulator.",
        "sim": "Run a simulated exchange on this machine.",
        "init": "Write a commented plaza2.toml here.",
        "doctor": "Check the library, the router, the streams and the database.",
        "scheme": "Look up streams, commands and scheme files.",
        "completion": "Print a script for Tab completion.",
    },
    "Replication": {
        "sync": "Mirror replication streams into PostgreSQL or SQLite.",
        "status": "Show how far each stream of the database is complete.",
        "notices": "List and acknowledge gaps, trades taken back and the like.",
        "history": "Overrule which archived rows the history shows.",
        "retire": "Stop checking a stream that is no longer synced.",
        "verify": "Compare the database with the exchange.",
        "resync": "Load a stream again from zero, keeping its history.",
        "wait": "Wait for a sync event, such as session_data_ready.",
        "tail": "Print a stream's committed rows as JSON lines.",
        "record": "Record streams' events to a new file, until Ctrl-C.",
        "replay": "Load a recording into a database.",
    },
    "The back office": {
        "sessions": "List the sessions with their dates, proof, verdict and export.",
        "report": "Report trades, positions or money, on screen or in a file.",
        "reconcile": "Check a session's trades, fees and money against its clearing.",
        "load": "Load the exchange's f04 and o04 files of trades.",
        "export": "Write the finished sessions of the history as Parquet.",
        "trim": "Delete from the archives old sessions that an export holds.",
    },
    "Orders": {
        "order": "Place, move, cancel and check orders.",
        "send": "Send any command by the exchange's names.",
        "journal": "List the journal's commands whose outcome is not known.",
        "password": "Change the login's password.",
        "router": "Log the router in to the exchange, or out.",
    },
    "The market": {
        "recover": "Show active orders, today's fills and positions.",
        "book": "Show an instrument's order book.",
        "instruments": "List the current session's instruments.",
        "messages": "Show the exchange's messages, such as halts of trading.",
        "feed": "Market-data feeds, from capture files or the wire.",
    },
}
SUMMARIES = {name: summary for section in SECTIONS.values() for name, summary in section.items()}


class LazyCommands(Mapping[str, click.Command]):
    """The commands by name. Each is the function of that name in the file of that name."""

    def __getitem__(self, name: str) -> click.Command:
        if name not in SUMMARIES:
            raise KeyError(name)
        return _load(name)

    def __iter__(self) -> Iterator[str]:
        return iter(SUMMARIES)

    def __len__(self) -> int:
        return len(SUMMARIES)


@cache
def _load(name: str) -> click.Command:
    command: click.Command = getattr(import_module(f"plaza2.cli.commands.{name}"), name)
    command.short_help = SUMMARIES[name]
    for working in commands_of(command):
        working.params += [config_option(), *log_options()]
    return command
