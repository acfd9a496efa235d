"""Many usual FAST packets as arrays. Their fields are decoded only once they are chosen."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from plaza2.feeds.captures.datagrams import Datagrams
from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.protocols import batch as batches
from plaza2.feeds.protocols.batch import Decode, Flags, Item, MessagePlaces, PacketBatch
from plaza2.feeds.protocols.columns import Records
from plaza2.feeds.protocols.decoding import Memo
from plaza2.feeds.protocols.fast.columns import fit, records
from plaza2.feeds.protocols.fast.messages import packets_of, parts, values_of
from plaza2.feeds.protocols.fast.program import Columns, FastField, Program
from plaza2.feeds.protocols.messages import NAMING_FIELDS, Packet
from plaza2.feeds.protocols.shapes import Shape
from plaza2.feeds.times import moments

# About what an entry takes in columns, however few bytes it has on the wire.
_ENTRY_BYTES = 200


class FastBatch(PacketBatch):
    """Usual FAST packets. A message's block is its datagram, and the row of flags counts its entries."""

    decoder: Program

    @property
    def sent_ns(self) -> Integers:
        return moments(self.sent)[0]

    @property
    def swelling(self) -> int:
        return int(self.flags.sum()) * _ENTRY_BYTES

    def packets(self) -> Iterator[Packet]:
        frames = np.zeros(len(self), np.int64)
        given = Datagrams(
            self.data, self.starts, self.lengths, self.streams, self.names, self.captured, frames
        )
        return filter(None, packets_of(self.decoder, given))

    def records(self, messages: MessagePlaces, shape: Shape) -> Records | None:
        kind, rows = int(messages.kinds[0]), messages.rows
        fields = self.decoder.kinds[kind].fields
        return records(fields, shape, self._columns(kind, rows), len(rows)) if fit(fields, shape) else None

    def _columns(self, kind: int, rows: Integers) -> Columns:
        """Of these packets' messages of this kind."""
        rows = rows if self.decoder.kinds[kind].fields else rows[:0]
        entries = int(self.flags[rows].sum())
        return self.decoder.columns(kind, self.data, self.starts[rows], self.lengths[rows], entries)

    def naming(self, messages: MessagePlaces, wanted: Callable[[Any], bool]) -> Flags:
        kind, rows = int(messages.kinds[0]), messages.rows
        fields, columns = self.decoder.kinds[kind].fields, self._columns(kind, rows)
        named, found = _naming(fields, columns, len(rows), wanted)
        for field in fields:
            if field.kind == "sequence" and columns.filled[field.place]:
                owners = np.repeat(np.arange(len(rows)), columns.numbers[field.place, : len(rows)])
                owners = owners[_naming(field.inner, columns, len(owners), wanted)[1]]
                found[owners[~named[owners]]] = True
        return found


def _naming(
    fields: list[FastField], columns: Columns, size: int, wanted: Callable[[Any], bool]
) -> tuple[Flags, Flags]:
    """Whether each record names an instrument, and whether that is a wanted one."""
    named, found = np.zeros((2, size), bool)
    by_name = {field.name: field for field in fields if field.kind not in ("sequence", "group")}
    for field in filter(None, map(by_name.get, NAMING_FIELDS)):
        numbers, marks = columns.numbers[field.place, :size], columns.marks[field.place, :size]
        rows = (marks != 0) & ~named
        values = values_of(field.kind, numbers[rows], marks[rows], None, columns.words)
        found[rows], named[rows] = np.fromiter(map(Memo(wanted).__getitem__, values), bool), True
    return named, found


def split(
    datagrams: Datagrams, program: Program | None, decode: Decode, follow: Callable[[int], None]
) -> Iterator[Item]:
    """A usual packet must also have a sending time, and leave the numbering as it is.

    `follow` hears of the last number in each batch.
    """
    done = 0
    if len(datagrams) >= batches.MIN_PACKETS and program is not None:
        heads = program.scan(datagrams.data, datagrams.starts, datagrams.lengths)
        counts = 1 + (heads.reset >= 0)
        kinds = np.column_stack((heads.reset, heads.layout)).ravel()
        blocks = np.stack((np.repeat(datagrams.starts, 2), kinds))
        given = datagrams.starts, datagrams.lengths, datagrams.destinations, datagrams.times
        firsts = 2 * np.arange(1, len(counts) + 1) - counts
        table = np.vstack((*given, heads.sequence, heads.sent, heads.entries, firsts, counts))
        batch = FastBatch(program, datagrams.data, datagrams.names, table, blocks)

        times, timed = moments(batch.sent)
        goes_on = np.array([*(kind.name != "SequenceReset" for kind in program.kinds), False])
        usual = goes_on[heads.layout] & timed & (times > 0) & (batch.sent < 10**18)
        edges = np.concatenate(([-1], np.flatnonzero(~usual), [len(batch)]))
        for place in np.flatnonzero(np.diff(edges) > batches.MIN_PACKETS).tolist():
            start, end = int(edges[place]) + 1, int(edges[place + 1])
            yield from decode(datagrams[done:start])
            stretch, done = batch[start:end], end
            for part in parts(stretch.flags):
                follow(int(stretch.sequences[part.stop - 1]))
                yield stretch[part]
    yield from decode(datagrams[done:])
