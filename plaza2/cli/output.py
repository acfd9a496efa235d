"""Printing results. Text from the exchange stays text: it can neither steer a terminal nor be a formula."""

import csv
import io
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime
from decimal import Decimal
from enum import Enum
from typing import Any

import click


def set_up_streams() -> None:
    """Files and pipes get UTF-8. A terminal keeps its encoding, and shows what it lacks as escapes."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")


def printable(text: str) -> str:
    """`text` with its control characters written as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\xa0" else c.encode("unicode_escape").decode() for c in text)


def plain(value: object) -> str:
    match value:
        case None:
            return ""
        case Decimal():
            return f"{value:f}"
        case datetime():
            return value.isoformat(timespec="milliseconds")
        case date():
            return value.isoformat()
        case bytes():
            return value.hex()
        case Enum():
            return (value.name or "").lower()
    return str(value)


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


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    lines = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for place, name in enumerate(columns):
        numeric = any(type(line[place]) in (int, float, Decimal) for line in lines)
        table.add_column(Text(printable(name)), justify="right" if numeric else "left", overflow="fold")
    for line in lines:
        table.add_row(*(Text(printable(plain(value))) for value in line))
    console = Console(width=None if sys.stdout.isatty() else 100_000)
    if title:
        console.print(Text(printable(title), style="bold"))
    console.print(table)


def print_records(rows: Sequence[Mapping[str, object]], if_none: str, title: str | None = None) -> None:
    if rows:
        print_table(list(rows[0]), (list(row.values()) for row in rows), title)
    else:
        click.echo(if_none)


def print_csv(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        writer.writerow(_inert(value) if isinstance(value, str) else plain(value) for value in row)


def _inert(text: str) -> str:
    return ("'" if text.lstrip().startswith(("=", "+", "-", "@")) else "") + printable(text)
