"""The values in a row of a file of trades. Where a cell can be read in two ways, the other rows decide."""

import re
from collections.abc import Collection
from datetime import date, time
from decimal import Decimal
from functools import cached_property

from plaza2.backoffice.trade_files.saved_table import SavedRow, SavedTable, unwrapped
from plaza2.backoffice.trade_files.spellings import date_readings, is_rounded, number_readings, time_reading
from plaza2.errors import InputError

_EXCEL_DIGITS = 15
_BIGINT = 2**63
_WHOLE_DIGITS, _DECIMALS = 11, 5
_NO_VALUE = {"", "null", "nan", "n/a", "#n/a", "na", "none", "-"}
# A day and a month that change places move a date by four weeks at least.
_NEAR_DAYS = 10
ORIGINAL = "Load the exchange's own file, not one that a spreadsheet has saved"


class Cells:
    """A reader of the values in a saved table's cells.

    Each method gives None for a cell that is empty or absent, and refuses one that it cannot read.
    """

    def __init__(self, table: SavedTable, amounts: Collection[str], dates: Collection[str]) -> None:
        self._table, self._amounts, self._dates = table, amounts, dates
        self._orders: dict[str, set[str]] = {}
        self._kept_digits: dict[str, bool] = {}

    def error(self, row: SavedRow, column: str, problem: str) -> InputError:
        cell = row.cells[column]
        shown = cell if len(cell) <= 40 else f"{cell[:40]}..."
        return self._table.error(row.line, f"{column} is {shown!r}, {problem}")

    def text(self, row: SavedRow, column: str) -> str | None:
        text = unwrapped(row.cells.get(column, ""))
        return None if text.lower() in _NO_VALUE else text

    def amount(self, row: SavedRow, column: str) -> Decimal | None:
        value = self._number(row, column)
        if value is not None and (value.copy_abs() >= 10**_WHOLE_DIGITS or value != round(value, _DECIMALS)):
            limit = f"{_WHOLE_DIGITS} digits before the point or {_DECIMALS} after it"
            raise self.error(row, column, f"which has more than {limit}. {ORIGINAL}")
        return value

    def integer(self, row: SavedRow, column: str, below: int = _BIGINT) -> int | None:
        value = self._number(row, column)
        if value is None:
            return None
        if not -_BIGINT <= value < below:
            raise self.error(row, column, "which is too large for 64 bits. Get the file again")
        if value != int(value):
            raise self.error(row, column, f"which is not a whole number. {ORIGINAL}")
        return int(value)

    def identifier(self, row: SavedRow, column: str, below: int = _BIGINT) -> int | None:
        """Also None if a spreadsheet has lost its last digits."""
        if is_rounded(self.text(row, column) or "") or (value := self.integer(row, column, below)) is None:
            return None
        is_text = row.cells[column].startswith(("=", "'"))
        return None if _may_be_cut(value) and not is_text and not self._keeps_digits(column) else value

    def bits(self, row: SavedRow, column: str) -> int | None:
        """A mask of 64 bits, signed as the gateway has it."""
        text = self.text(row, column) or ""
        is_hex = re.fullmatch("0[xX][0-9a-fA-F]{1,16}", text)
        value = int(text, 16) if is_hex else self.identifier(row, column, below=2 * _BIGINT)
        return value - 2 * _BIGINT if value and value >= _BIGINT else value

    def day(self, row: SavedRow, column: str) -> date | None:
        if (text := self.text(row, column)) is None:
            return None
        readings = date_readings(text)
        if not readings:
            raise self.error(row, column, "which is not a date. Write it as YYYY/MM/DD")
        days = set(readings.values())
        if len(days) > 1:
            days = {readings[order] for order in self._date_orders(column)} or days
        for other in self._dates if len(days) > 1 else ():
            if len(known := set(date_readings(self.text(row, other) or "").values())) == 1:
                days = {day for day in days if abs(day - min(known)).days <= _NEAR_DAYS} or days
        if len(days) > 1:
            either = " or ".join(str(day) for day in sorted(days))
            problem = f"which is ambiguous: the order of day and month makes it {either}"
            raise self.error(row, column, f"{problem}. Write it as YYYY/MM/DD")
        return days.pop()

    def time_of_day(self, row: SavedRow, column: str) -> time | None:
        if (text := self.text(row, column)) is None:
            return None
        if (found := time_reading(text)) is None:
            raise self.error(row, column, "which is not a time. Write it as HH:MM:SS")
        return found

    def _number(self, row: SavedRow, column: str) -> Decimal | None:
        if (text := self.text(row, column)) is None:
            return None
        if text.isascii() and text.isdigit():
            return Decimal(text)
        readings = number_readings(text)
        if not readings:
            problem = "which a spreadsheet has rounded" if is_rounded(text) else "which is not a number"
            raise self.error(row, column, f"{problem}. {ORIGINAL}")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        mark, marks = "," if "," in text else ".", self._decimal_marks
        # The exchange writes a point, and a spreadsheet that puts semicolons between fields writes a comma.
        if mark in marks or (not marks and (mark == "." or self._table.separator == ";")):
            return readings[mark]
        if marks == {"."} and self._table.separator == ",":
            return readings["."]
        either = f"{readings['.']} or {readings[',']}"
        raise self.error(row, column, f"which is ambiguous: {either}. Save it with no thousands separator")

    @cached_property
    def _decimal_marks(self) -> set[str]:
        texts = {self.text(row, column) or "" for row in self._table.rows() for column in self._amounts}
        return {mark for text in texts if len(found := number_readings(text)) == 1 for mark in found}

    def _texts(self, column: str) -> set[str]:
        return {text for row in self._table.rows() if (text := self.text(row, column))}

    def _date_orders(self, column: str) -> set[str]:
        """The orders in which every date of the column can be read."""
        if column not in self._orders:
            readings = (found for text in self._texts(column) if (found := date_readings(text)))
            self._orders[column] = {"ymd", "dmy", "mdy"}.intersection(*readings)
        return self._orders[column]

    def _keeps_digits(self, column: str) -> bool:
        """A true id ends in zeros now and then. Excel leaves no long number in a column that does not."""
        if column not in self._kept_digits:
            values = (value for text in self._texts(column) for value in number_readings(text).values())
            long = (int(value) for value in values if 10**_EXCEL_DIGITS <= value.copy_abs() < 2 * _BIGINT)
            self._kept_digits[column] = not all(map(_may_be_cut, long))
        return self._kept_digits[column]


def _may_be_cut(value: int) -> bool:
    tail = str(abs(value))[_EXCEL_DIGITS:]
    return bool(tail) and not tail.strip("0")
