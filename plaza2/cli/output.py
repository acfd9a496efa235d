"""Printing results. Text from the exchange stays text: it can neither steer a terminal nor be a formula."""

import io
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click

from plaza2.output.csv_files import SHELL, write_csv
from plaza2.output.tables import print_table as print_table
from plaza2.output.text import plain as plain, printable as printable


def set_up_streams() -> None:
    """Files and pipes get UTF-8. A terminal keeps its encoding, and shows what it lacks as escapes."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")


def attributes_of(item: object, names: tuple[str, ...]) -> dict[str, Any]:
    """A record to print: the named attributes of `item`, with a side as its word."""
    return {
        name: getattr(item, name).name.lower() if name == "side" else getattr(item, name) for name in names
    }


def to_json(value: object) -> str:
    """One line. Decimals are strings, times are ISO 8601 and bytes are hexadecimal."""
    text = json.dumps(value, default=plain, ensure_ascii=False)
    return text if text.isprintable() else json.dumps(value, default=plain)


def print_json(value: object) -> None:
    click.echo(to_json(value))


def print_records(rows: Sequence[Mapping[str, object]], if_none: str, title: str | None = None) -> None:
    if rows:
        print_table(list(rows[0]), (list(row.values()) for row in rows), title)
    else:
        click.echo(if_none)


def print_csv(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    write_csv(sys.stdout, columns, rows, SHELL)
