"""`plaza2 scheme`: the streams and commands of the catalogue, and the layout of any scheme."""

import os
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import click

from plaza2.cli.options import json_option
from plaza2.cli.output import print_json, print_table
from plaza2.errors import InputError
from plaza2.scheme import catalogue
from plaza2.scheme.ini import read_schemes
from plaza2.scheme.model import Field, MessageLayout, Scheme
from plaza2.scheme.values import decode

# What is presumed of each field, by its name in lower case.
_Guesses = Mapping[str, tuple[str, ...]]

_spectra_option = click.option(
    "--spectra",
    type=click.Choice(catalogue.VERSIONS),
    default=catalogue.VERSIONS[0],
    show_default=True,
    help="The version whose streams are shown.",
)


@click.group()
def scheme() -> None:
    """Look up streams, commands and scheme files."""


@scheme.command("list")
@_spectra_option
@json_option
def list_schemes(spectra: str, as_json: bool) -> None:
    """List the streams and commands of a version of SPECTRA."""
    streams: list[dict[str, Any]] = [
        {
            "name": name,
            "tables": [table.name for table in catalogue.stream_scheme(name, spectra)],
            "partitioned": catalogue.is_partitioned(name),
            "reloads_from_zero": catalogue.reloads_from_zero(name),
            "presumed_fields": [
                f"{table.name}.{field}"
                for table in catalogue.stream_scheme(name, spectra)
                for field in catalogue.presumed(name, table.name, spectra)
            ],
        }
        for name in catalogue.STREAMS
    ]
    commands = [
        {
            "name": command.name,
            "id": command.id,
            "replies": [reply.id for reply in replies],
            "trading": command.name in catalogue.TRADING_COMMANDS,
        }
        for command, *replies in map(_command, catalogue.COMMANDS)
    ]
    if as_json:
        print_json({"streams": streams, "commands": commands})
        return
    # Some streams have dozens of tables, too many to name on a line.
    counted = [
        stream | {key: len(stream[key]) for key in ("tables", "presumed_fields")} for stream in streams
    ]
    for title, entries in (("Streams", counted), ("Commands", commands)):
        columns = [key.replace("_", " ") for key in entries[0]]
        print_table(columns, ([_cell(value) for value in entry.values()] for entry in entries), title)


@scheme.command()
@click.argument("name", metavar="STREAM|COMMAND|FILE")
@_spectra_option
@json_option
def show(name: str, spectra: str, as_json: bool) -> None:
    """Show the fields, offsets and sizes of a stream, a command or a scheme file.

    A stream may be given by a short name, such as `trade`. A field whose type or place is a guess is marked
    as presumed.
    """
    # No stream or command has a dot or a slash in its name, so a missing file is reported as one.
    is_file = os.path.isfile(name) or any(mark in name for mark in "./\\")
    schemes = list(read_schemes(name).values()) if is_file else _find(name, spectra)

    def guesses(item: Scheme, message: MessageLayout) -> _Guesses:
        known = not is_file and catalogue.is_known(item.name)
        return catalogue.presumed(item.name, message.name, spectra) if known else {}

    if as_json:
        print_json(
            {
                item.name: {message.name: _layout(message, guesses(item, message)) for message in item}
                for item in schemes
            }
        )
        return
    for item in schemes:
        for message in item:
            _print_message(item, message, guesses(item, message))


def _print_message(item: Scheme, message: MessageLayout, guesses: _Guesses) -> None:
    columns: dict[str, list[object]] = {
        "field": [field.name for field in message.fields],
        "type": [field.type.name for field in message.fields],
        "offset": [field.offset for field in message.fields],
    }
    if any(field.default for field in message.fields):
        columns["default"] = [_default(field) for field in message.fields]
    if guesses:
        columns["presumed"] = [", ".join(guesses.get(field.name.lower(), ())) for field in message.fields]
    number = f"id {message.id}, " if message.id else ""
    print_table(
        list(columns),
        zip(*columns.values(), strict=True),
        title=f"{item.name}.{message.name} ({number}{message.size} bytes)",
    )


def _find(name: str, spectra: str) -> list[Scheme]:
    commands = {command.lower(): command for command in catalogue.COMMANDS}
    if command := commands.get(name.strip().lower()):
        return [_command(command)]
    try:
        return [catalogue.stream_scheme(catalogue.resolve_stream(name), spectra)]
    except InputError:
        near = get_close_matches(name[:100].lower(), commands, n=1, cutoff=0.7)
        nearest = catalogue.nearest_stream(name) or (commands[near[0]] if near else None)
        advice = f"Did you mean {nearest}? " if nearest else ""
        raise InputError(
            f"{name[:100]!r} is not a file, nor a stream or a command of SPECTRA {spectra}. "
            f"{advice}`plaza2 scheme list` names them all."
        ) from None


def _command(name: str) -> Scheme:
    """A command, followed by the replies that it may get."""
    whole = catalogue.command_scheme()
    if name.lower() not in whole.by_name:
        whole = catalogue.password_scheme()
    command = whole.by_name[name.lower()]
    by_id = {str(message.id): message for message in whole}
    replies = [by_id[id] for id in command.hints.get("replies", "").split(",") if id]
    return Scheme(whole.name, (command, *replies))


def _layout(message: MessageLayout, guesses: _Guesses) -> dict[str, object]:
    fields = [
        {"name": item.name, "type": item.type.name, "offset": item.offset}
        | ({"presumed": guessed} if (guessed := guesses.get(item.name.lower())) else {})
        for item in message.fields
    ]
    return {"size": message.size, "fields": fields}


def _default(field: Field) -> str:
    if field.default is None:
        return ""
    value = decode(field.type, field.default)
    return f'"{value}"' if isinstance(value, str) else str(value)


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return ", ".join(map(str, value)) if isinstance(value, list) else value
