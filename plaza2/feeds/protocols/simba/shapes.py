"""The columns of SIMBA's messages."""

from collections.abc import Iterable

import numpy as np

from plaza2.feeds.protocols.shapes import Column, Shape, Shapes, decimal_column, number_column
from plaza2.feeds.protocols.simba.schema import Block
from plaza2.feeds.protocols.simba.versions import Layout


def shapes_of(layouts: Iterable[Layout]) -> Shapes:
    """The first layout of a name gives the order of its columns."""
    messages: dict[str, Shape] = {}
    for name, block in layouts:
        _add_block(messages.setdefault(name, Shape()), block)
    header = {
        "sequence": Column("MsgSeqNum", "integer", "u4"),
        "sent": Column("SendingTime", "ns", "u8"),
        "transact_time": Column("TransactTime", "ns", "u8"),
        "session_id": Column("ExchangeTradingSessionID", "integer", "u4"),
        "flags": Column("MsgFlags", "integer", "u2"),
    }
    return Shapes(messages, header)


def _add_block(shape: Shape, block: Block) -> None:
    for item in block.fields:
        if item.code.endswith("s"):
            shape.add(Column(item.name, "text"))
        elif item.code in "fd":
            shape.add(Column(item.name, "float", "f8"))
        elif item.exponent is not None:
            shape.add(decimal_column(item.name, item.exponent))
        elif item.name == "TransactTime":
            shape.add(Column(item.name, "ns", "u8"))
        else:
            shape.add(number_column(item.name, np.dtype(item.code).str[1:]))
    for name, _ in block.texts:
        shape.add(Column(name, "text"))
    for name, _, entry in block.groups:
        _add_block(shape.group(name), entry)
