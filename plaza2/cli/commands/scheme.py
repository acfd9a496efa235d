"""`plaza2 scheme`: the streams and commands of the catalogue, and the layout of any scheme."""

import os
from difflib import get_close_matches
from typing import Any

import click

from plaza2.cli.options import json_option
from plaza2.cli.output import print_json, print_table
from plaza2.errors import InputError
from plaza2.scheme import catalogue
from plaza2.scheme.ini import read_schemes
from plaza2.scheme.model import Field, Message, Scheme
from plaza2.scheme.values import decode


@click.group()
def scheme() -> None:
    """Look up streams, commands and scheme files."""


@scheme.command("list")
@json_option
def list_schemes(as_json: bool) -> None:
    """List the streams and commands of SPECTRA 9.0."""
    streams: list[dict[str, Any]] = [
        {
            "name": name,
            "tables": [table.name for table in catalogue.stream_scheme(name)],
            "partitioned": catalogue.is_partitioned(name),
            "reloads_from_zero": catalogue.reloads_from_zero(name),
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
    counted = [stream | {"tables": len(stream["tables"])} for stream in streams]
    for title, entries in (("Streams", counted), ("Commands", commands)):
        columns = [key.replace("_", " ") for key in entries[0]]
        print_table(columns, ([_cell(value) for value in entry.values()] for entry in entries), title)


@scheme.command()
@click.argument("name", metavar="STREAM|COMMAND|FILE")
@json_option
def show(name: str, as_json: bool) -> None:
    """Show the fields, offsets and sizes of a stream, a command or a scheme file.

    A stream may be given by a short name, such as `trade`.
    """
    schemes = _find(name)
    if as_json:
        print_json({item.name: {message.name: _layout(message) for message in item} for item in schemes})
        return
    for item in schemes:
        for message in item:
            width = 4 if any(field.default for field in message.fields) else 3
            number = f"id {message.id}, " if message.id else ""
            print_table(
                ("field", "type", "offset", "default")[:width],
                (
                    (field.name, field.type.name, field.offset, _default(field))[:width]
                    for field in message.fields
                ),
                title=f"{item.name}.{message.name} ({number}{message.size} bytes)",
            )


def _find(name: str) -> list[Scheme]:
    # No stream or command has a dot or a slash in its name, so a missing file is reported as one.
    if os.path.isfile(name) or any(mark in name for mark in "./\\"):
        return list(read_schemes(name).values())
    commands = {command.lower(): command for command in catalogue.COMMANDS}
    if command := commands.get(name.strip().lower()):
        return [_command(command)]
    try:
        return [catalogue.stream_scheme(catalogue.resolve_stream(name))]
    except InputError:
        near = get_close_matches(name[:100].lower(), commands, n=1, cutoff=0.7)
        nearest = catalogue.nearest_stream(name) or (commands[near[0]] if near else None)
        advice = f"Did you mean {nearest}? " if nearest else ""
        raise InputError(
            f"{name[:100]!r} is not a file, nor a stream or a command of SPECTRA 9.0. "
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


def _layout(message: Message) -> dict[str, object]:
    fields = [{"name": item.name, "type": item.type.name, "offset": item.offset} for item in message.fields]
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
