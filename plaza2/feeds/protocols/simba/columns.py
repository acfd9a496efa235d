"""The columns of SIMBA's messages, straight from the bytes of their packets."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.protocols.columns import Raw, Records
from plaza2.feeds.protocols.decoding import decimals
from plaza2.feeds.protocols.shapes import Shape
from plaza2.feeds.protocols.simba.scan import MessageKind, entry_places, fill_records, values_at
from plaza2.feeds.protocols.simba.schema import Block, SimbaField


def records(shape: Shape, kind: MessageKind, data: bytes, starts: Integers) -> Records:
    columns, groups = dict(_columns(shape, kind.block, data, starts)), {}
    at = starts + kind.length
    tails: list[tuple[str, Block | None]] = [(name, entry) for name, _, entry in kind.block.groups]
    tails += [(name, None) for name, _ in kind.block.texts]
    for (name, entry), tail in zip(tails, kind.tails, strict=True):
        counts = values_at(data, at, f"u{tail.count_width}", tail.length_width).astype(np.int64)
        first = at + tail.length_width + tail.count_width
        at = first + counts * tail.entry_size
        if entry is None:
            spans = zip(first.tolist(), at.tolist(), strict=True)
            columns[name] = Raw([data[a:b].decode("utf-8", "replace") for a, b in spans])
        else:
            places = entry_places(first, counts, tail.entry_size)
            groups[name] = (
                counts,
                Records(len(places), dict(_columns(shape.groups[name], entry, data, places))),
            )
    return Records(len(starts), columns, groups)


def _columns(shape: Shape, block: Block, data: bytes, starts: Integers) -> Iterator[tuple[str, Raw]]:
    if not (len(starts) and (size := block.size)):
        return
    # The blocks are first brought side by side, so that the buffer is passed over only once.
    records = np.empty(len(starts), f"V{size}")
    fill_records(records, data, starts, [(0, 0, size)])
    for field in block.fields:
        is_text, column = field.code.endswith("s"), shape.columns[field.name]
        dtype = f"S{field.code[:-1]}" if is_text else field.code
        values = np.ndarray(len(starts), dtype, records.view("u1"), field.offset, (size,)).copy()
        is_null = None if field.null is None else values == field.null
        raw = Raw(values, is_null, field.exponent or 0)
        # Layouts of one name may disagree about a field's type, and then the decoder's values are the rule.
        disputed = (column.kind == "text" and not is_text) or (
            column.kind == "decimal" and field.code in "Qfd"
        )
        yield field.name, Raw(_decoded(field, raw)) if disputed else raw


def _decoded(field: SimbaField, raw: Raw) -> list[Any]:
    values = [None if value == field.null or value != value else value for value in raw.values.tolist()]
    if field.exponent is None or field.code in "fd":
        return values
    return [value if value is None else decimals(field.exponent)[value] for value in values]
