"""A report as a file for Excel."""

import csv
import os
import re
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from plaza2.errors import InputError, Plaza2Error

if TYPE_CHECKING:
    from plaza2.backoffice.reports import Report

# A sheet has 1,048,576 rows, and the first has the columns' names.
MAX_XLSX_ROWS = 1_048_575
# Excel keeps this many digits of a number.
EXCEL_DIGITS = 15

_IDS = ("id_deal", "order_id", "id_deal_multileg", "xstatus")
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|янв|фев|мар|апр|ма[йя]|июн|июл|авг|сен|окт|ноя|дек"
# What begins with a letter stays text in Excel, unless it reads as a date, a truth value or a sum of roubles.
_STAYS_TEXT = re.compile(rf"(?!{_MONTHS}|true|false|истина|ложь|р\.)[^\W\d_]", re.IGNORECASE)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A file to fill, which takes the place of `path` only once it is whole."""
    target = Path(path).resolve()
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise InputError(f"Cannot write {os.fspath(path)}: name a file in a folder that exists.")
    draft = target.with_name(f".plaza2-{secrets.token_hex(4)}.tmp")
    try:
        draft.touch(target.stat().st_mode & 0o777 | 0o600 if target.exists() else 0o666)
        yield draft
        os.replace(draft, target)
    except OSError as error:
        raise Plaza2Error(
            f"Cannot write {os.fspath(path)}: {error.strerror}. Close it in Excel, or name another file."
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def write_csv(report: "Report", file: TextIO) -> None:
    file.write("\ufeff")
    writer = csv.writer(file, delimiter=";")
    writer.writerow(report.columns)
    for row in report:
        writer.writerow(_csv_cell(_id_as_text(name, value)) for name, value in row.items())


def _id_as_text(name: str, value: object) -> object:
    return str(value) if name in _IDS and value is not None else value


def _csv_cell(value: object) -> object:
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


def write_xlsx(report: "Report", path: str | os.PathLike[str]) -> None:
    import xlsxwriter

    if report.count > MAX_XLSX_ROWS:
        raise InputError(
            f"The report has {report.count:,} rows, and an Excel sheet holds {MAX_XLSX_ROWS:,}. "
            "Choose a shorter span or one client, or write CSV."
        )
    with replacing(path) as draft, tempfile.TemporaryDirectory() as scratch:
        options = {"constant_memory": True, "tmpdir": scratch, "remove_timezone": True, "use_zip64": True}
        try:
            with xlsxwriter.Workbook(str(draft), options) as book:
                _Workbook(book).fill(report)
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None


class _Workbook:
    def __init__(self, book: Any) -> None:
        self._book = book
        self._heading = book.add_format({"bold": True})
        self._formats: dict[str, Any] = {}

    def fill(self, report: "Report") -> None:
        sheet = self._sheet(report.subject, report.columns)
        sheet.autofilter(0, 0, report.count, len(report.columns) - 1)
        if report.doubts:
            sheet.set_header("&CNOT PROVEN")
            notes = self._book.add_worksheet("NOT PROVEN")
            notes.set_tab_color("red")
            for line, doubt in enumerate(report.doubts):
                notes.write_string(line, 0, f"Not proven: {doubt}")
        for line, row in enumerate(report, 1):
            for place, (name, value) in enumerate(row.items()):
                self._write(sheet, line, place, _id_as_text(name, value))
        summed = [name for name in report.columns if any(name in total for total in report.totals.values())]
        sheet = self._sheet("totals", ("", *summed))
        for line, (label, total) in enumerate(report.totals.items(), 1):
            for place, value in enumerate([label, *map(total.get, summed)]):
                self._write(sheet, line, place, value)

    def _sheet(self, title: str, columns: tuple[str, ...]) -> Any:
        sheet = self._book.add_worksheet(title)
        sheet.freeze_panes(1, 0)
        for place, name in enumerate(columns):
            sheet.set_column(place, place, 23 if name in (*_IDS, "moment", "date_clr", "comment") else 17)
            sheet.write_string(0, place, name, self._heading)
        return sheet

    def _write(self, sheet: Any, line: int, place: int, value: object) -> None:
        match value:
            case datetime():
                sheet.write_datetime(line, place, value, self._format("dd.mm.yyyy hh:mm:ss.000"))
            case Decimal() | int() if len(f"{Decimal(value):f}".replace(".", "").strip("-0")) > EXCEL_DIGITS:
                sheet.write_string(line, place, f"{Decimal(value):f}", self._format("@"))
            case Decimal():
                sheet.write_number(line, place, float(value), self._format("#,##0.00###"))
            case int():
                sheet.write_number(line, place, value, self._format("0"))
            case str() if value.startswith("<r>") and value.endswith("</r>"):
                # XlsxWriter would take it for its own markup, and leave it unescaped.
                sheet.write_rich_string(line, place, value[:1], value[1:2], value[2:], self._format("@"))
            case str() if value:
                sheet.write_string(line, place, value, self._format("@"))

    def _format(self, pattern: str) -> Any:
        if pattern not in self._formats:
            self._formats[pattern] = self._book.add_format({"num_format": pattern})
        return self._formats[pattern]
