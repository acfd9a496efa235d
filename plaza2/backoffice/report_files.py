"""A report's rows as a table, CSV or a workbook, under English or Russian headings."""

import os
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any, Protocol, TextIO

from plaza2.backoffice.report_headings import translator
from plaza2.errors import InputError
from plaza2.output import csv_files, tables
from plaza2.output.text import printable
from plaza2.output.xlsx import workbook

# A sheet has 1,048,576 rows, and the first has the columns' names.
MAX_XLSX_ROWS = 1_048_575

_IDS = ("id_deal", "order_id", "id_deal_multileg", "xstatus")
# A table must fit a terminal. The other formats have every column.
_SHOWN = {
    "trades": "sess_id moment id_deal client_code symbol side qty price fee kind comment",
    "positions": "sess_id client_code symbol qty_beg qty qty_executed settlement_price vm premium fee",
    "money": "sess_id client_code amount_beg pay vm premium fee other amount_end",
}
_PLANNED = ("vm_mtm", "premium_mtm", "fee_mtm", "amount_end_mtm")


class Tabulated(Protocol):
    """What the writers need of a report."""

    subject: str
    columns: tuple[str, ...]
    count: int
    doubts: list[str]

    def __iter__(self) -> Iterator[Mapping[str, Any]]: ...

    @property
    def totals(self) -> Mapping[str, Mapping[str, object]]: ...


def write_table(report: Tabulated, file: TextIO, language: str) -> None:
    say, names = translator(language, report.subject), _SHOWN[report.subject].split()
    # Only a clearing that plans payments for the next day has these.
    if report.subject == "money" and any(set(_PLANNED) & set(total) for total in report.totals.values()):
        names += _PLANNED

    def cell(row: Mapping[str, Any], name: str) -> object:
        return f"isin_id {row['isin_id']}" if name == "symbol" and row[name] is None else row[name]

    def totals() -> Iterator[list[object]]:
        for label, total in report.totals.items():
            yield [say(label), *map(total.get, names[1:])]

    rows = ([cell(row, name) for name in names] for row in report)
    tables.write_table(file, list(map(say, names)), rows, totals())
    if not report.count:
        file.write(say("No rows were found.") + "\n")
    file.writelines(f"{say('Not proven')}: {printable(doubt)}\n" for doubt in report.doubts)


def write_csv(report: Tabulated, file: TextIO, language: str, *, plain: bool) -> None:
    headings = list(map(translator(language, report.subject), report.columns))
    if plain:
        rows = ([_day(*item) for item in row.items()] for row in report)
        csv_files.write_csv(file, headings, rows, csv_files.SHELL if file.isatty() else csv_files.PLAIN)
    else:
        rows = ([_id_as_text(*item) for item in row.items()] for row in report)
        csv_files.write_csv(file, headings, rows, csv_files.EXCEL)


def write_xlsx(report: Tabulated, path: str | os.PathLike[str], language: str) -> None:
    say = translator(language, report.subject)
    if report.count > MAX_XLSX_ROWS:
        raise InputError(
            f"The report has {report.count:,} rows, and an Excel sheet holds {MAX_XLSX_ROWS:,}. "
            "Choose a shorter span or one client, or write CSV."
        )
    with workbook(path) as book:
        book.add_table(
            say(report.subject),
            list(map(say, report.columns)),
            ([_id_as_text(*item) for item in row.items()] for row in report),
            filtered=True,
            page_header=say("NOT PROVEN") if report.doubts else "",
        )
        if report.doubts:
            book.add_warnings(say("NOT PROVEN"), (f"{say('Not proven')}: {doubt}" for doubt in report.doubts))
        summed = [name for name in report.columns if any(name in total for total in report.totals.values())]
        lines = ([say(label), *map(total.get, summed)] for label, total in report.totals.items())
        book.add_table(say("totals"), ["", *map(say, summed)], lines)


def _id_as_text(name: str, value: object) -> object:
    return str(value) if name in _IDS and value is not None else value


def _day(name: str, value: object) -> object:
    """A loader in another zone would move a midnight to the day before."""
    return value.date() if name == "date_clr" and isinstance(value, datetime) else value
