"""Tables for people to read: short ones fitted to the terminal, and long ones in bounded memory."""

import json
import sys
from collections.abc import Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from typing import TextIO

from plaza2.output.text import plain, printable


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    lines = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for place, name in enumerate(columns):
        numeric = any(_is_number(line[place]) for line in lines)
        table.add_column(Text(printable(name)), justify="right" if numeric else "left", overflow="fold")
    for line in lines:
        table.add_row(*(Text(printable(plain(value))) for value in line))
    console = Console(width=None if sys.stdout.isatty() else 100_000)
    if title:
        console.print(Text(printable(title), style="bold"))
    console.print(table)


def write_table(file: TextIO, columns: Sequence[str], *sections: Iterable[Sequence[object]]) -> None:
    """Each of the `sections` that has rows begins with a rule. Lines wait on disk until widths are known."""
    import tempfile

    widths, numeric = [len(name) for name in columns], set[int]()

    def write(cells: Sequence[str]) -> None:
        padded = (
            cell.rjust(width) if place in numeric else cell.ljust(width)
            for place, (cell, width) in enumerate(zip(cells, widths, strict=True))
        )
        file.write("  ".join(padded).rstrip() + "\n")

    with tempfile.SpooledTemporaryFile(1 << 20, "w+", encoding="utf-8") as waiting:
        for section in sections:
            for number, row in enumerate(section):
                cells = list(map(_cell, row))
                widths[:] = map(max, widths, map(len, cells))
                numeric.update(place for place, value in enumerate(row) if _is_number(value))
                waiting.write(json.dumps([number == 0, cells]) + "\n")
        waiting.seek(0)
        write(columns)
        for is_first, cells in map(json.loads, waiting):
            if is_first:
                write(["-" * width for width in widths])
            write(cells)


def _is_number(value: object) -> bool:
    return type(value) in (int, float, Decimal)


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return value.replace(tzinfo=None).isoformat(" ", "milliseconds")
    return printable(plain(value))
