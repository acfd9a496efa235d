"""The columns of SIMBA's messages, straight from a batch of packets."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from plaza2.feeds.captures.records import NO_TIME
from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.decoding import decimals
from plaza2.feeds.export.columns import Raw, texts_of_one_width
from plaza2.feeds.export.fast_columns import fast_batch
from plaza2.feeds.export.gathering import raw_column
from plaza2.feeds.export.shapes import Shape
from plaza2.feeds.export.tables import Records, Table
from plaza2.feeds.fast.batch import FastBatch
from plaza2.feeds.simba.batch import Messages, PacketBatch, join
from plaza2.feeds.simba.scan import NULL, Kind, fill_records, values_at
from plaza2.feeds.simba.schema import Block, Field
from plaza2.feeds.stretches import Stretch

MAX_HELD_BYTES = 8 << 20
# A stretch of so many packets is enough by itself, which saves joining it to others.
_ENOUGH_PACKETS = 6000


class HeldStretches:
    """Stretches wait here until there are enough to be worth making Arrow batches of."""

    def __init__(self) -> None:
        self._batches: list[PacketBatch] = []
        # For each message: where its block is in its packet, and its packet's row, its kind and its number.
        self._messages: list[Integers] = []
        self._channels: dict[str, str] = {}
        self._packets = self._bytes = 0

    @property
    def is_full(self) -> bool:
        return self._bytes >= MAX_HELD_BYTES or (len(self._batches) == 1 and self._packets >= _ENOUGH_PACKETS)

    def add(self, stretch: Stretch, wanted: Messages, first_number: int) -> None:
        batch, count = stretch.passed, len(wanted.rows)
        if not count:
            return
        if not self._batches or batch.data is not self._batches[-1].data:
            self._bytes += len(batch.data)
        self._bytes += batch.swelling
        offsets, numbers = wanted.starts - batch.starts.take(wanted.rows), first_number + np.arange(count)
        self._messages.append(np.stack((offsets, wanted.rows + self._packets, wanted.kinds, numbers)))
        self._batches.append(batch)
        self._packets += len(batch)
        self._channels |= {
            name: stretch.channels[name].name for name in batch.names if name in stretch.channels
        }

    def take(self, table_of: Callable[[str], Table]) -> Iterator[tuple[str, Any]]:
        """A name and a batch for each kind of message."""
        if not self._batches:
            return
        batch, (offsets, rows, kinds, numbers) = join(self._batches), np.concatenate(self._messages, axis=1)
        self._batches, self._messages, self._packets, self._bytes = [], [], 0, 0
        messages = Messages(rows, batch.starts.take(rows) + offsets, kinds)
        present = batch.kinds_of(messages)
        for place, kind in present:
            its = slice(None) if len(present) == 1 else np.flatnonzero(kinds == place)
            table = table_of(kind.name)
            yield kind.name, _batch(table, batch, messages.take(its), numbers[its], self._channels)


def _batch(
    table: Table, batch: PacketBatch, messages: Messages, numbers: Integers, channels: Mapping[str, str]
) -> Any:
    """The messages are all of one kind. `channels` names the channel of each stream."""
    if isinstance(batch, FastBatch):
        return fast_batch(table, batch, messages, numbers, channels)
    kind, rows = batch.protocol.kinds[messages.kinds[0]], messages.rows
    streams, captured = batch.streams.take(rows), batch.captured.take(rows)
    began, sessions = batch.transact_times.take(rows), batch.sessions.take(rows)
    packet = {
        "sequence": Raw(batch.sequences.take(rows)),
        "sent": Raw(batch.sent.take(rows)),
        "transact_time": Raw(began, began == NULL),
        "session_id": Raw(sessions, sessions == NULL),
        "flags": Raw(batch.flags.take(rows)),
        "captured": Raw(captured, captured == NO_TIME),
        "stream": _texts(batch.names, streams),
        "channel": _texts([channels.get(name, "") for name in batch.names], streams),
        "template": Raw(np.full(len(rows), kind.template, "u4")),
    }
    return table.batch(packet, numbers, _records(table.shape, kind, batch.data, messages.starts))


def _texts(words: list[str], places: Integers) -> Raw:
    if len(set(words)) > 1 and places.min() != places.max():
        return Raw(pa.array(words).take(places))
    return Raw(texts_of_one_width(words[places[0]].encode() * len(places), len(places)))


def _records(shape: Shape, kind: Kind, data: bytes, starts: Integers) -> Records:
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
            columns[name] = raw_column(
                shape.columns[name], [data[a:b].decode("utf-8", "replace") for a, b in spans]
            )
        else:
            places = np.repeat(first - (np.cumsum(counts) - counts) * tail.entry_size, counts)
            places += np.arange(len(places)) * tail.entry_size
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
        yield field.name, raw_column(column, _decoded(field, raw)) if disputed else raw


def _decoded(field: Field, raw: Raw) -> list[Any]:
    values = [None if value == field.null or value != value else value for value in raw.values.tolist()]
    if field.exponent is None or field.code in "fd":
        return values
    return [value if value is None else decimals(field.exponent)[value] for value in values]
