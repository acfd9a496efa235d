"""Many usual FAST packets as arrays, for the export. Their fields are decoded only once they are chosen."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plaza2.feeds.captures.datagrams import Datagrams
from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.decoding import Memo
from plaza2.feeds.export.times import moments
from plaza2.feeds.fast import messages
from plaza2.feeds.fast.program import Columns, Field, Program
from plaza2.feeds.fast.protocol import Fast
from plaza2.feeds.protocol import Packet
from plaza2.feeds.simba import batch as batches
from plaza2.feeds.simba.batch import PacketBatch

# About what an entry takes in columns, however few bytes it has on the wire.
_ENTRY_BYTES = 200

Flags = NDArray[np.bool_]


class FastBatch(PacketBatch):
    """A message's block is its whole datagram. FAST has no flags, and that row counts the entries."""

    protocol: Program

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
        return filter(None, messages.packets_of(self.protocol, given))

    def columns(self, kind: int, rows: Integers) -> Columns:
        """Of these packets' messages of this kind."""
        rows = rows if self.protocol.kinds[kind].fields else rows[:0]
        entries = int(self.flags[rows].sum())
        return self.protocol.columns(kind, self.data, self.starts[rows], self.lengths[rows], entries)

    def naming(self, kind: int, rows: Integers, wanted: Callable[[Any], bool]) -> Flags:
        """Whether each message names a wanted instrument, by the rule of `selection.instruments_of`."""
        fields, columns = self.protocol.kinds[kind].fields, self.columns(kind, rows)
        named, found = _naming(fields, columns, len(rows), wanted)
        for field in fields:
            if field.kind == "sequence" and columns.filled[field.place]:
                owners = np.repeat(np.arange(len(rows)), columns.numbers[field.place, : len(rows)])
                owners = owners[_naming(field.inner, columns, len(owners), wanted)[1]]
                found[owners[~named[owners]]] = True
        return found


def _naming(
    fields: list[Field], columns: Columns, size: int, wanted: Callable[[Any], bool]
) -> tuple[Flags, Flags]:
    """Whether each record names an instrument, and whether that is a wanted one."""
    named, found = np.zeros((2, size), bool)
    by_name = {field.name: field for field in fields if field.kind not in ("sequence", "group")}
    for field in filter(None, map(by_name.get, ("SecurityID", "instrument_id", "Symbol"))):
        numbers, marks = columns.numbers[field.place, :size], columns.marks[field.place, :size]
        rows = (marks != 0) & ~named
        values = messages.values_of(field.kind, numbers[rows], marks[rows], None, columns.words)
        found[rows], named[rows] = np.fromiter(map(Memo(wanted).__getitem__, values), bool), True
    return named, found


def split(
    datagrams: Datagrams, protocol: Fast, decode: Callable[[Datagrams], Iterator[Packet]]
) -> Iterator[Packet | PacketBatch]:
    """Stretches of usual packets as batches, and what `decode` makes of the datagrams between them.

    Here a usual packet must also have a sending time, and leave the numbering as it is.
    """
    done = 0
    if len(datagrams) >= batches.MIN_PACKETS and (program := protocol._compiled()) is not None:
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
            for part in messages.parts(stretch.flags):
                protocol._follow(int(stretch.sequences[part.stop - 1]))
                yield stretch[part]
    yield from decode(datagrams[done:])
