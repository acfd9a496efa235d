"""FAST's column source: from the C core's columns to the records that the tables are built from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from plaza2.feeds.captures.records import NO_TIME
from plaza2.feeds.export.columns import Raw
from plaza2.feeds.export.gathering import batch_of
from plaza2.feeds.export.shapes import Shape
from plaza2.feeds.export.tables import Records, Table
from plaza2.feeds.export.times import Array
from plaza2.feeds.fast.batch import FastBatch
from plaza2.feeds.fast.program import MARK, Columns, Field
from plaza2.feeds.simba.batch import Messages

_GROUPS = ("sequence", "group")
_NOT_INTEGERS = ("decimal", "text", "bytes")


def fast_batch(
    table: Table, batch: FastBatch, messages: Messages, numbers: Array, channels: Mapping[str, str]
) -> Any:
    """The messages are all of one kind. `channels` names the channel of each stream."""
    place, rows = int(messages.kinds[0]), messages.rows
    layout, names = batch.protocol.kinds[place], [channels.get(name, "") for name in batch.names]
    if not _fits(layout.fields, table.shape):
        decoded = [packet[-1] for packet in batch[rows].packets()]
        return batch_of(table, decoded, [names[stream] for stream in batch.streams[rows]], numbers.tolist())
    streams, captured = batch.streams[rows], batch.captured[rows]
    packet = {
        "sequence": Raw(batch.sequences[rows]),
        "sent": Raw(batch.sent[rows]),
        "captured": Raw(captured, captured == NO_TIME),
        "stream": _chosen(pa.array(batch.names), streams),
        "channel": _chosen(pa.array(names), streams),
        "template": Raw(np.full(len(rows), layout.template, "u4")),
    }
    records = _records(layout.fields, table.shape, batch.columns(place, rows), len(rows))
    return table.batch(packet, numbers, records)


def _fits(fields: list[Field], shape: Shape) -> bool:
    """Layouts of one name may disagree about a field's type. Then values are converted one by one."""
    for name, kind, _, inner in fields:
        column = shape.columns.get(name)
        if kind in _GROUPS:
            if column or not _fits(inner, shape.groups[name]):
                return False
        elif column and kind != (column.kind if column.kind in _NOT_INTEGERS else "integer"):
            return False
    return True


def _records(fields: list[Field], shape: Shape, columns: Columns, size: int) -> Records:
    own, groups = {}, {}
    for name, kind, place, inner in fields:
        if not columns.filled[place]:
            continue
        numbers, marks = columns.numbers[place, :size], columns.marks[place, :size]
        if kind in _GROUPS:
            groups[name] = numbers, _records(inner, shape.groups[name], columns, columns.rows[place])
        elif name in shape.columns:
            nulls = marks == 0 if columns.filled[place] < size else None
            if kind == "integer":
                own[name] = Raw(numbers, nulls)
            elif kind == "decimal":
                own[name] = Raw(numbers, nulls, _exponents(marks, columns.filled[place]))
            else:
                own[name] = _chosen(_strings(kind, columns.words), numbers, nulls)
    return Records(size, own, groups)


def _exponents(marks: Array, filled: int) -> int | Array:
    """One for all, where they agree."""
    highest = marks.max()
    if np.count_nonzero(marks == highest) == filled:
        return int(highest) - MARK
    return np.where(marks == 0, highest, marks).astype("i8") - MARK


def _chosen(strings: Any, places: Array, nulls: Array | None = None) -> Raw:
    if nulls is None and places.min() == places.max():
        return Raw(pa.repeat(strings[int(places[0])], len(places)))
    bitmap = None if nulls is None else pa.py_buffer(np.packbits(~nulls, bitorder="little"))
    return Raw(strings.take(pa.Array.from_buffers(pa.int64(), len(places), [bitmap, pa.py_buffer(places)])))


def _strings(kind: str, words: Array) -> Any:
    wanted, arrow = (str, pa.string()) if kind == "text" else (bytes, pa.binary())
    return pa.array([word if type(word) is wanted else None for word in words], arrow)
