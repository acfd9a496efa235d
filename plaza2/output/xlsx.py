"""Workbooks that show every value whole, and print one page wide."""

import os
import tempfile
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from decimal import Decimal
from typing import Any

from plaza2.output.files import replacing_named

# Excel keeps this many digits of a number.
EXCEL_DIGITS = 15

_A4 = 9
_LINE_POINTS = 15
# Widths are counted in digits, and a capital letter is wider than one.
_CAPITAL, _BOLD = 1.35, 1.1
_PADDING = 1.5
_WIDEST, _NOTES_WIDTH = 80, 130


@contextmanager
def workbook(path: str | os.PathLike[str]) -> Iterator["Workbook"]:
    """A workbook to fill, in bounded memory. It takes the place of `path` only once it is whole."""
    import xlsxwriter

    with replacing_named(path) as draft, tempfile.TemporaryDirectory() as scratch:
        options = {"constant_memory": True, "tmpdir": scratch, "remove_timezone": True, "use_zip64": True}
        try:
            with xlsxwriter.Workbook(str(draft), options) as book:
                yield Workbook(book)
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None


class Workbook:
    def __init__(self, book: Any) -> None:
        self._book = book
        self._formats: dict[str, Any] = {}

    def add_table(
        self,
        title: str,
        columns: Sequence[str],
        rows: Iterable[Sequence[object]],
        *,
        filtered: bool = False,
        page_header: str = "",
    ) -> None:
        sheet = self._sheet(title)
        sheet.freeze_panes(1, 0)
        sheet.repeat_rows(0)
        # This option shows them in print too.
        sheet.hide_gridlines(0)
        if page_header:
            sheet.set_header(f"&C{page_header}")
        # A heading wraps between its words, and leaves the last line to the filter's button.
        widths = [max(map(_width, name.split()), default=1) * _BOLD for name in columns]
        wrapped = (textwrap.wrap(name, int(width)) for name, width in zip(columns, widths, strict=True))
        sheet.set_row(0, _LINE_POINTS * (max(map(len, wrapped)) + (1 if filtered else 0)))
        style = self._book.add_format({"bold": True, "text_wrap": True, "valign": "top", "align": "center"})
        for place, name in enumerate(columns):
            sheet.write_string(0, place, name, style)
        line = 0
        for line, row in enumerate(rows, 1):
            for place, value in enumerate(row):
                widths[place] = max(widths[place], self._write(sheet, line, place, value))
        for place, width in enumerate(widths):
            sheet.set_column(place, place, min(width + _PADDING, _WIDEST))
        if filtered:
            sheet.autofilter(0, 0, line, len(columns) - 1)

    def add_warnings(self, title: str, lines: Iterable[str]) -> None:
        sheet = self._sheet(title)
        sheet.set_tab_color("red")
        sheet.set_column(0, 0, _NOTES_WIDTH)
        style = self._book.add_format({"text_wrap": True, "valign": "top"})
        for line, text in enumerate(lines):
            sheet.write_string(line, 0, text, style)

    def _sheet(self, title: str) -> Any:
        sheet = self._book.add_worksheet(title)
        sheet.set_paper(_A4)
        sheet.set_landscape()
        sheet.set_margins(left=0.3, right=0.3)
        sheet.fit_to_pages(1, 0)
        return sheet

    def _write(self, sheet: Any, line: int, place: int, value: object) -> float:
        """Returns the width that the cell needs."""
        match value:
            case datetime():
                pattern = "dd.mm.yyyy hh:mm:ss.000"
                sheet.write_datetime(line, place, value, self._format(pattern))
                return len(pattern)
            case Decimal() | int() if len(f"{Decimal(value):f}".replace(".", "").strip("-0")) > EXCEL_DIGITS:
                return self._write(sheet, line, place, f"{Decimal(value):f}")
            case Decimal():
                sheet.write_number(line, place, float(value), self._format("#,##0.00###"))
                return max(len(f"{value:,.2f}"), len(f"{value:,.5f}".rstrip("0")))
            case int():
                sheet.write_number(line, place, value, self._format("0"))
                return len(str(value))
            case str() if value.startswith("<r>") and value.endswith("</r>"):
                # XlsxWriter would take it for its own markup, and leave it unescaped.
                sheet.write_rich_string(line, place, value[:1], value[1:2], value[2:], self._format("@"))
                return _width(value)
            case str() if value:
                sheet.write_string(line, place, value, self._format("@"))
                return _width(value)
        return 0

    def _format(self, pattern: str) -> Any:
        if pattern not in self._formats:
            self._formats[pattern] = self._book.add_format({"num_format": pattern})
        return self._formats[pattern]


def _width(text: str) -> float:
    return len(text) + (_CAPITAL - 1) * sum(map(str.isupper, text))
