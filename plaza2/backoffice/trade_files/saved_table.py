"""The header and the rows of a file of trades, however it was saved. What the cells mean is not its job."""

import os
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from plaza2.errors import InputError
from plaza2.files import read_text

SIZE_LIMIT = 200_000_000

_SEPARATORS = ";,\t|"
_LINES_ABOVE_HEADER = 20
_LINE = re.compile(r"^.*$", re.MULTILINE)
_PADDING = " \t\xa0\u202f\u200b\ufeff"
_NOT_TEXT = {
    b"PK": "an Excel workbook or a zip archive. Give the exchange's CSV file itself, unpacked",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Give the exchange's CSV file itself",
    b"\x1f\x8b": "a gzip archive. Unpack it first",
    b"7z\xbc\xaf": "a 7z archive. Unpack it first",
    b"Rar!": "a rar archive. Unpack it first",
}


class SavedRow(NamedTuple):
    """One row of a saved table, as text.

    `open_column` is the column in which the file stops with no line end, so that it may have been cut.
    """

    line: int
    cells: dict[str, str]
    open_column: str | None


class SavedTable:
    """The `wanted` columns of the table under the first line that names some of them."""

    def __init__(self, path: str | os.PathLike[str], wanted: Collection[str]) -> None:
        self._name = os.fspath(path)
        self._text = self._read()
        self.header_line, self.separator, self._header = self._find_header(wanted)
        while not self._header[-1]:
            self._header.pop()
        self.columns = {name: place for place, name in enumerate(self._header) if name in wanted}
        for name in self.columns:
            if self._header.count(name) > 1:
                raise self.error(self.header_line, f"the header names {name} twice. Remove one column")

    def error(self, line: int | None, cause: str) -> InputError:
        where = f"{self._name}, line {line}" if line else self._name
        return InputError(f"Cannot read the file of trades {where}: {cause}.")

    def rows(self) -> Iterator[SavedRow]:
        named, width = len(self._header), 0
        for number, match in enumerate(_LINE.finditer(self._text), 1):
            if number <= self.header_line:
                continue
            cells = _split(match[0], self.separator)
            # Files that were joined repeat their header.
            if not any(cells) or self._is_header(cells):
                continue
            # A separator in a comment shifts the later fields, even if the one that falls off is empty.
            width = width or max(named, len(cells))
            if len(cells) != width or any(cells[named:]):
                expected = named if any(cells[named:]) else width
                cause = "cut short" if len(cells) < named else f"shifted by a stray {self.separator!r}"
                problem = f"it has {len(cells)} fields instead of {expected}, so a row is {cause}"
                raise self.error(number, f"{problem}. Get the file again")
            is_open = match.end() == len(self._text) and width == named and not match[0].endswith('"')
            found = {name: cells[place] for name, place in self.columns.items()}
            yield SavedRow(number, found, self._header[-1] if is_open else None)

    def _is_header(self, cells: list[str]) -> bool:
        pairs = zip(cells, self._header, strict=False)
        return len(cells) >= len(self._header) and all(_column_name(cell) == name for cell, name in pairs)

    def _find_header(self, wanted: Collection[str]) -> tuple[int, str, list[str]]:
        separators = _SEPARATORS
        for number, match in zip(range(1, _LINES_ABOVE_HEADER + 2), _LINE.finditer(self._text), strict=False):
            if declared := re.match(r'"?sep=([^"\w])', match[0], re.IGNORECASE):
                separators = declared[1] + _SEPARATORS
            for separator in separators:
                names = [_column_name(cell) for cell in _split(match[0], separator)]
                if sum(name in wanted for name in names) > 2:
                    return number, separator, names
        if not self._text.strip():
            raise self.error(None, "it is empty. Get the file again")
        raise self.error(1, "there is no header with id_deal, isin, price and vol. Give an f04 or o04 file")

    def _read(self) -> str:
        try:
            return read_text(self._name, limit=SIZE_LIMIT, what="file of trades")
        except InputError as error:
            raise self._why_not_text() or error from None

    def _why_not_text(self) -> InputError | None:
        try:
            if not os.path.isfile(self._name) or os.path.getsize(self._name) > SIZE_LIMIT:
                return None
            with open(self._name, "rb") as file:
                data = file.read(SIZE_LIMIT)
        except OSError:
            return None
        for mark, kind in _NOT_TEXT.items():
            if data.startswith(mark):
                return self.error(None, f"it is {kind}")
        # In UTF-16 the first letters already have zero bytes, and those are no damage.
        if (place := data.find(b"\0")) > 8:
            line = len(data[: place + 1].splitlines())
            return self.error(line, "it has a NUL byte, so it is damaged or is not text. Get the file again")
        return None


def unwrapped(cell: str) -> str:
    """A cell without the `="..."` that makes Excel keep it as text."""
    if len(cell) > 2 and cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1].replace('""', '"').strip(_PADDING)
    return cell


def _column_name(cell: str) -> str:
    return re.sub("[ -]", "_", unwrapped(cell).lower())


def _split(line: str, separator: str) -> list[str]:
    """Not by `csv`, to which a quote that opens a trader's comment would swallow the rows below it."""
    if '"' not in line:
        return [cell.strip(_PADDING) for cell in line.split(separator)]
    mark = re.escape(separator)
    field = rf'(?: *+(=?)"((?:[^"]|"")*+)" *+|([^{mark}]*+)){mark}'
    return [
        (f'="{quoted}"' if formula else plain or quoted.replace('""', '"')).strip(_PADDING)
        for formula, quoted, plain in re.findall(field, line + separator)
    ]
