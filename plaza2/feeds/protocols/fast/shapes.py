"""The columns of FAST's messages."""

from collections.abc import Iterable

import numpy as np

from plaza2.feeds.protocols.fast import templates
from plaza2.feeds.protocols.shapes import Column, Shape, Shapes, decimal_column, number_column


def shapes_of(layouts: Iterable[templates.Template]) -> Shapes:
    messages: dict[str, Shape] = {}
    for template in layouts:
        _add_instructions(messages.setdefault(template.name, Shape()), template.body)
    header = {"sequence": Column("MsgSeqNum", "integer", "u4"), "sent": Column("SendingTime", "moment", "u8")}
    return Shapes(messages, header).without_header_fields()


def _add_instructions(shape: Shape, body: Iterable[templates.Instruction]) -> None:
    for item in body:
        if isinstance(item, templates.Dynamic):
            shape.is_open = True
        elif isinstance(item, templates.Nested):
            _add_instructions(shape.group(item.name), item.body)
        elif isinstance(item, templates.Split) or item.kind == "decimal":
            shape.add(decimal_column(item.name, None))
        elif item.kind in templates.INTEGERS:
            shape.add(number_column(item.name, np.dtype(item.kind.lower()).str[1:]))
        else:
            shape.add(Column(item.name, "bytes" if item.kind == "bytes" else "text"))
