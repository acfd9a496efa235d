"""Which columns each kind of message has. They come from a protocol's layouts, never from values."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

# `ns` and `ms` count from the Unix epoch. The other times are decimal digits: `moment` has a date and a time,
# `date` is YYYYMMDD, `clock` is HHMMSSsss, and `entry_time` is HHMMSS and a fraction, on the entry's day.
Kind = Literal[
    "integer", "float", "decimal", "text", "bytes", "ns", "ms", "moment", "date", "clock", "entry_time"
]

MAX_DIGITS = 38
_INT64_DIGITS = 19
_MOMENTS = re.compile(r"TradSes\w*Time\w*|(Event|Orig|Sending|Transact|LastUpdate)Time|(Settl|Clr)SessBegin")


@dataclass(frozen=True)
class Column:
    """One column of a message's table.

    `dtype` is NumPy's, for a number on the wire. `digits` and `scale` stand before and after the point.

    `pick` gives the value from its record, where that is not simply the field of this name.
    """

    name: str
    kind: Kind
    dtype: str = "i8"
    digits: int = _INT64_DIGITS
    scale: int = 0
    pick: Callable[[dict[str, Any]], Any] | None = None


@dataclass
class Shape:
    """A message, or a group's entry. With `is_open`, the data may name fields that the layout does not."""

    columns: dict[str, Column] = field(default_factory=dict)
    groups: dict[str, "Shape"] = field(default_factory=dict)
    is_open: bool = False

    def add(self, column: Column) -> None:
        known = self.columns.get(column.name, column)
        self.columns[column.name] = column if known == column else _holding_both(known, column)

    def group(self, name: str) -> "Shape":
        return self.groups.setdefault(name, Shape())


@dataclass(frozen=True)
class Shapes:
    """A protocol's messages by name; and its header's columns, by the attribute of Message that has each."""

    messages: dict[str, Shape]
    header: dict[str, Column]

    @property
    def packet(self) -> dict[str, Column]:
        """The columns that every message has."""
        return self.header | {
            "captured": Column("capture_time", "ns"),
            "stream": Column("stream", "text"),
            "channel": Column("channel", "text"),
            "template": Column("template", "integer", "u4"),
        }

    @property
    def price(self) -> Column:
        """A column that holds any price of a book or a trade."""
        found = Shape()
        found.add(Column("price", "decimal", digits=1))
        shapes = list(self.messages.values())
        for shape in shapes:
            shapes += shape.groups.values()
            for column in shape.columns.values():
                if column.name in ("MDEntryPx", "LastPx", "price") and column.kind == "decimal":
                    found.add(replace(column, name="price"))
        return found.columns["price"]

    def without_header_fields(self) -> "Shapes":
        """For a protocol whose messages hold the header's fields as their own."""
        for shape in self.messages.values():
            for column in self.header.values():
                own = shape.columns.get(column.name)
                if own and (own.kind in ("integer", column.kind)):
                    del shape.columns[column.name]
        return self


def decimal_column(name: str, exponent: int | None) -> Column:
    """With no `exponent`, each value has its own."""
    if exponent is None or not -MAX_DIGITS // 2 <= exponent <= MAX_DIGITS // 2:
        return Column(name, "decimal", digits=20, scale=18)
    return Column(name, "decimal", digits=_INT64_DIGITS + exponent, scale=max(-exponent, 0))


def _holding_both(one: Column, other: Column) -> Column:
    kinds = {one.kind, other.kind}
    if len(kinds) == 1 and one.kind != "decimal":
        dtype = np.promote_types(one.dtype, other.dtype)
        if dtype.kind != "f" or one.kind == "float":
            return replace(one, dtype=dtype.str[1:], scale=max(one.scale, other.scale))
    if kinds <= {"integer", "decimal"}:
        scale = max(one.scale, other.scale)
        digits = max(20 if item.kind == "integer" else item.digits for item in (one, other))
        return Column(one.name, "decimal", digits=min(digits, MAX_DIGITS - scale), scale=scale)
    return Column(one.name, "text")


def number_column(name: str, dtype: str) -> Column:
    """SIMBA's schemas and FAST's templates type a time as a plain number, so it is known by its name."""
    wide = np.dtype(dtype).itemsize == 8
    if name == "MDEntryTime":
        return Column(name, "entry_time", dtype, scale=9 if wide else 3)
    if wide and _MOMENTS.fullmatch(name):
        return Column(name, "moment", dtype)
    if name == "MaturityTime":
        return Column(name, "clock", dtype)
    return Column(name, "date" if name.endswith("Date") else "integer", dtype)
