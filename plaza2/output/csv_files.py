"""CSV, in a dialect for each kind of reader."""

import csv
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple, TextIO

from plaza2.output.text import plain, printable

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|янв|фев|мар|апр|ма[йя]|июн|июл|авг|сен|окт|ноя|дек"
# What begins with a letter stays text in Excel, unless it reads as a date, a truth value or a sum of roubles.
_STAYS_TEXT = re.compile(rf"(?!{_MONTHS}|true|false|истина|ложь|р\.)[^\W\d_]", re.IGNORECASE)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


class CsvDialect(NamedTuple):
    cell: Callable[[object], object]
    delimiter: str = ","
    line_end: str = "\r\n"
    mark: str = ""


def write_csv(
    file: TextIO, columns: Sequence[str], rows: Iterable[Sequence[object]], dialect: CsvDialect
) -> None:
    file.write(dialect.mark)
    writer = csv.writer(file, delimiter=dialect.delimiter, lineterminator=dialect.line_end)
    writer.writerow(columns)
    writer.writerows(map(dialect.cell, row) for row in rows)


def _for_excel(value: object) -> object:
    match value:
        case Decimal():
            return f"{value:f}".replace(".", ",")
        case datetime():
            # With milliseconds Excel would show the minutes and seconds alone.
            return f"{value:%d.%m.%Y %H:%M:%S}"
        case str() if value:
            text = _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), value)
            # Quotes alone do not stop Excel from reading 007 as 7, or =1+1 as a formula.
            return text if _STAYS_TEXT.match(text) else '="' + text.replace('"', '""') + '"'
    return value


def _inert(value: object) -> str:
    if not isinstance(value, str):
        return plain(value)
    return ("'" if value.lstrip().startswith(("=", "+", "-", "@")) else "") + printable(value)


# For Excel with Russian settings.
EXCEL = CsvDialect(_for_excel, delimiter=";", mark="\ufeff")
# For a program: every value as it is.
PLAIN = CsvDialect(plain)
# For output that may end up anywhere: text can neither steer a terminal nor be a formula.
SHELL = CsvDialect(_inert, line_end="\n")
