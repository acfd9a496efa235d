"""Which columns each kind of message has. They come from a protocol's layouts, never from values."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from plaza2.errors import InputError
from plaza2.feeds.fast import templates as fast
from plaza2.feeds.fast.protocol import Fast
from plaza2.feeds.protocol import Protocol
from plaza2.feeds.simba import schema as sbe
from plaza2.feeds.simba.protocol import Simba
from plaza2.feeds.spb import layouts as spb
from plaza2.feeds.spb.protocol import Spb

# `ns` and `ms` count from the Unix epoch. The other times are decimal digits: `moment` has a date and a time,
# `date` is YYYYMMDD, `clock` is HHMMSSsss, and `entry_time` is HHMMSS and a fraction, on the entry's day.
Kind = Literal[
    "integer", "float", "decimal", "text", "bytes", "ns", "ms", "moment", "date", "clock", "entry_time"
]

MAX_DIGITS = 38
_INT64_DIGITS = 19
_MOMENTS = re.compile(r"TradSes\w*Time\w*|(Event|Orig|Sending|Transact|LastUpdate)Time|(Settl|Clr)SessBegin")
_SPB_MILLISECONDS = ("date", "start", "finish", "issue_date", "date_exec", "date_expire", "date_maturity")
_SPB_TIME_STATISTICS = (84, 121)


@dataclass(frozen=True)
class Column:
    """`dtype` is NumPy's, for a number on the wire. `digits` and `scale` stand before and after the point.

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
    """A protocol's messages by name; and its packet's columns, by the attribute of Message that has each."""

    messages: dict[str, Shape]
    packet: dict[str, Column]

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


def shapes_of(protocol: Protocol) -> Shapes:
    """All layouts of one name are merged, so the columns do not depend on the versions in a capture."""
    messages: dict[str, Shape] = {}
    packet = {"sequence": Column("MsgSeqNum", "integer", "u4"), "sent": Column("SendingTime", "ns", "u8")}
    if isinstance(protocol, Simba):
        # The newest layout comes first, and so gives the order of the columns.
        for name, block in protocol.versions.newest_first():
            _add_block(messages.setdefault(name, Shape()), block)
        packet["transact_time"] = Column("TransactTime", "ns", "u8")
        packet["session_id"] = Column("ExchangeTradingSessionID", "integer", "u4")
        packet["flags"] = Column("MsgFlags", "integer", "u2")
    elif isinstance(protocol, Fast):
        for template in protocol.by_id.values():
            _add_instructions(messages.setdefault(template.name, Shape()), template.body)
        packet["sent"] = Column("SendingTime", "moment", "u8")
    elif isinstance(protocol, Spb):
        for name, declared in (*spb.BROADCAST.values(), ("Unknown", "")):
            _add_record(messages.setdefault(name, Shape()), declared)
        packet = {"sequence": Column("seq", "integer"), "sent": Column("system_time", "ns")}
    else:
        raise InputError("Only Simba, Fast and Spb can be exported")
    if not isinstance(protocol, Simba):
        # Here these fields are the packet's, which every table has.
        for shape in messages.values():
            for column in packet.values():
                own = shape.columns.get(column.name)
                if own and (own.kind in ("integer", column.kind)):
                    del shape.columns[column.name]
    packet["captured"] = Column("capture_time", "ns")
    packet["stream"] = Column("stream", "text")
    packet["channel"] = Column("channel", "text")
    packet["template"] = Column("template", "integer", "u4")
    return Shapes(messages, packet)


def _decimal(name: str, exponent: int | None) -> Column:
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


def _number(name: str, dtype: str) -> Column:
    """SIMBA's schemas and FAST's templates type a time as a plain number, so it is known by its name."""
    wide = np.dtype(dtype).itemsize == 8
    if name == "MDEntryTime":
        return Column(name, "entry_time", dtype, scale=9 if wide else 3)
    if wide and _MOMENTS.fullmatch(name):
        return Column(name, "moment", dtype)
    if name == "MaturityTime":
        return Column(name, "clock", dtype)
    return Column(name, "date" if name.endswith("Date") else "integer", dtype)


def _add_block(shape: Shape, block: sbe.Block) -> None:
    for item in block.fields:
        if item.code.endswith("s"):
            shape.add(Column(item.name, "text"))
        elif item.code in "fd":
            shape.add(Column(item.name, "float", "f8"))
        elif item.exponent is not None:
            shape.add(_decimal(item.name, item.exponent))
        elif item.name == "TransactTime":
            shape.add(Column(item.name, "ns", "u8"))
        else:
            shape.add(_number(item.name, np.dtype(item.code).str[1:]))
    for name, _ in block.texts:
        shape.add(Column(name, "text"))
    for name, _, entry in block.groups:
        _add_block(shape.group(name), entry)


def _add_instructions(shape: Shape, body: Iterable[fast.Instruction]) -> None:
    for item in body:
        if isinstance(item, fast.Dynamic):
            shape.is_open = True
        elif isinstance(item, fast.Nested):
            _add_instructions(shape.group(item.name), item.body)
        elif isinstance(item, fast.Split) or item.kind == "decimal":
            shape.add(_decimal(item.name, None))
        elif item.kind in fast.INTEGERS:
            shape.add(_number(item.name, np.dtype(item.kind.lower()).str[1:]))
        else:
            shape.add(Column(item.name, "bytes" if item.kind == "bytes" else "text"))


def _add_record(shape: Shape, declared: str) -> None:
    for item in spb.lay_out(declared)[0]:
        if item.is_group:
            _add_record(shape.group(item.name), spb.RECORDS[item.type])
        elif item.type == "time8":
            shape.add(Column(item.name, "ms" if item.name in _SPB_MILLISECONDS else "ns"))
        elif item.type == "statistic":
            shape.add(Column(item.name, "decimal", scale=8))
            shape.add(Column(f"{item.name}_time", "ns", pick=_statistic_time))
        elif item.type.startswith("dec"):
            shape.add(_decimal(item.name, None if item.type == "decn" else -int(item.type[-1])))
        elif item.code.endswith("s"):
            shape.add(Column(item.name, "text"))
        else:
            shape.add(Column(item.name, "integer", np.dtype(item.code).str[1:]))


def _statistic_time(entry: dict[str, Any]) -> Any:
    return entry["value"] if entry["type"] in _SPB_TIME_STATISTICS else None
