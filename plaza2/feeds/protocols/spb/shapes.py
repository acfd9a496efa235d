"""The columns of SPB's messages."""

from typing import Any

import numpy as np

from plaza2.feeds.protocols.shapes import Column, Shape, Shapes, decimal_column
from plaza2.feeds.protocols.spb import layouts

_MILLISECONDS = ("date", "start", "finish", "issue_date", "date_exec", "date_expire", "date_maturity")
_TIME_STATISTICS = (84, 121)


def shapes() -> Shapes:
    messages: dict[str, Shape] = {}
    for name, declared in (*layouts.BROADCAST.values(), ("Unknown", "")):
        _add_record(messages.setdefault(name, Shape()), declared)
    header = {"sequence": Column("seq", "integer"), "sent": Column("system_time", "ns")}
    return Shapes(messages, header).without_header_fields()


def _add_record(shape: Shape, declared: str) -> None:
    for item in layouts.lay_out(declared)[0]:
        if item.is_group:
            _add_record(shape.group(item.name), layouts.RECORDS[item.type])
        elif item.type == "time8":
            shape.add(Column(item.name, "ms" if item.name in _MILLISECONDS else "ns"))
        elif item.type == "statistic":
            shape.add(Column(item.name, "decimal", scale=8))
            shape.add(Column(f"{item.name}_time", "ns", pick=_statistic_time))
        elif item.type.startswith("dec"):
            shape.add(decimal_column(item.name, None if item.type == "decn" else -int(item.type[-1])))
        elif item.code.endswith("s"):
            shape.add(Column(item.name, "text"))
        else:
            shape.add(Column(item.name, "integer", np.dtype(item.code).str[1:]))


def _statistic_time(entry: dict[str, Any]) -> Any:
    return entry["value"] if entry["type"] in _TIME_STATISTICS else None
