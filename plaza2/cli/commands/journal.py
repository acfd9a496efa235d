"""`plaza2 journal`."""

import click

from plaza2.cli.command_sender import journal_option
from plaza2.cli.options import json_option
from plaza2.cli.output import print_json, print_records
from plaza2.errors import InputError
from plaza2.trading.journal import settle, unsettled


@click.command()
@journal_option
@click.option(
    "--settle", "entries", metavar="ID", multiple=True, help="Record that you have checked this entry."
)
@json_option
def journal(journal: str | None, entries: tuple[str, ...], as_json: bool) -> None:
    """List the journal's commands whose outcome is not known."""
    if journal is None:
        raise InputError("Give --journal FILE")
    if unknown := set(entries) - {entry.id for entry in unsettled(journal)}:
        raise InputError(f"{journal} has no unsettled entry {unknown.pop()}")
    for entry_id in entries:
        settle(journal, entry_id, "by hand")
    rows = [
        {"id": entry.id, "time": entry.time, "command": entry.command.name, "ext_id": entry.command.ext_id}
        | ({"fields": entry.command.fields} if as_json else {})
        for entry in unsettled(journal)
    ]
    if as_json:
        print_json(rows)
    else:
        print_records(rows, "Every command in the journal is settled.")
