"""Many usual SIMBA packets as arrays, so that none of them needs a step of the interpreter."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from plaza2.feeds.captures.datagrams import Datagrams
from plaza2.feeds.captures.records import NO_TIME
from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.protocol import Packet
from plaza2.feeds.simba.protocol import Simba
from plaza2.feeds.simba.scan import PACKET_ROWS, Kind, scan

# Fewer packets than this are quicker one by one.
MIN_PACKETS = 32

_START, _LENGTH, _STREAM, _CAPTURED, _SEQUENCE, _SENT, _FLAGS, _FIRST, _COUNT, _BEGAN, _SESSION = range(11)
Rows = slice | NDArray[Any]


class Messages(NamedTuple):
    """For each message: its packet's row, where its block starts, and its place among the kinds."""

    rows: Integers
    starts: Integers
    kinds: Integers

    def take(self, chosen: Rows) -> "Messages":
        return Messages(self.rows[chosen], self.starts[chosen], self.kinds[chosen])


class _Column:
    def __init__(self, place: int) -> None:
        self._place = place

    def __get__(self, batch: "PacketBatch", _: object) -> Integers:
        column: Integers = batch.table[self._place]
        return column


@dataclass(frozen=True)
class PacketBatch:
    """`streams` are places in `names`. `blocks` are the messages as `scan` gives them.

    `protocol` has the `kinds` of message. It is a Simba, except in FAST's subclass.
    """

    protocol: Any
    data: bytes
    names: list[str]
    table: Integers
    blocks: Integers

    starts = _Column(_START)
    lengths = _Column(_LENGTH)
    streams = _Column(_STREAM)
    captured = _Column(_CAPTURED)
    sequences = _Column(_SEQUENCE)
    sent = _Column(_SENT)
    flags = _Column(_FLAGS)
    counts = _Column(_COUNT)
    transact_times = _Column(_BEGAN)
    sessions = _Column(_SESSION)

    @property
    def sent_ns(self) -> Integers:
        return self.sent

    @property
    def swelling(self) -> int:
        """The bytes that its columns will take beyond what its own size suggests."""
        return 0

    def __len__(self) -> int:
        return int(self.table.shape[1])

    def __getitem__(self, rows: Rows) -> "PacketBatch":
        if isinstance(rows, slice):
            table = self.table[:, rows]
        else:
            table = self.table.take(np.flatnonzero(rows) if rows.dtype == bool else rows, axis=1)
        return type(self)(self.protocol, self.data, self.names, table, self.blocks)

    def packets(self) -> Iterator[Packet]:
        data, names, decode = self.data, self.names, self.protocol.decode
        for start, length, stream, captured in zip(*self.table[:_SEQUENCE].tolist(), strict=True):
            packet, _ = decode(data[start : start + length], 0, names[stream], True)
            for message in packet:
                message.captured = None if captured == NO_TIME else captured
            yield packet

    def present_streams(self) -> list[int]:
        return [0] if len(self.names) == 1 and len(self) else _present(self.streams)

    def messages(self) -> Messages:
        rows, places = np.arange(len(self)), self.table[_FIRST]
        if (total := int(self.counts.sum())) != len(self):
            rows = np.repeat(rows, self.counts)
            places = np.arange(total) + (places - np.cumsum(self.counts) + self.counts)[rows]
        return Messages(rows, self.blocks[0].take(places), self.blocks[1].take(places))

    def kinds_of(self, messages: Messages) -> list[tuple[int, Kind]]:
        return [(place, self.protocol.kinds[place]) for place in _present(messages.kinds)]

    def named(self, messages: Messages, *names: str) -> NDArray[np.bool_]:
        found = np.zeros(len(messages.kinds), bool)
        for place, kind in enumerate(self.protocol.kinds):
            if kind.name in names:
                found |= messages.kinds == place
        return found

    def compact(self) -> "PacketBatch":
        """The same packets, without the rest of the buffer."""
        starts, lengths = self.table[:_STREAM]
        spans = zip(starts.tolist(), (starts + lengths).tolist(), strict=True)
        table, messages = self.table.copy(), self.messages()
        table[_START], table[_FIRST] = np.cumsum(lengths) - lengths, np.cumsum(self.counts) - self.counts
        blocks = np.stack((messages.starts + (table[_START] - starts)[messages.rows], messages.kinds))
        data = b"".join([self.data[start:end] for start, end in spans])
        return type(self)(self.protocol, data, self.names, table, blocks)


def _present(places: Integers) -> list[int]:
    if len(places) and places.min() == places.max():
        return [int(places[0])]
    found: list[int] = np.flatnonzero(np.bincount(places)).tolist()
    return found


def join(batches: Sequence[PacketBatch]) -> PacketBatch:
    if len(batches) == 1:
        return batches[0]
    names: dict[str, int] = {}
    # Parts of one batch share its buffer and its blocks, which are then copied once.
    shifts: dict[int, tuple[int, int]] = {}
    buffers, blocks, size, count, at = [], [], 0, 0, 0
    table = np.concatenate([batch.table for batch in batches], axis=1)
    for batch in batches:
        if id(batch.blocks) not in shifts:
            shifts[id(batch.blocks)] = size, count
            buffers.append(batch.data)
            blocks.append(batch.blocks + np.array([[size], [0]]))
            size, count = size + len(batch.data), count + batch.blocks.shape[1]
        part, at = table[:, at : at + len(batch)], at + len(batch)
        part[_START] += shifts[id(batch.blocks)][0]
        part[_FIRST] += shifts[id(batch.blocks)][1]
        part[_STREAM] = np.array([names.setdefault(name, len(names)) for name in batch.names])[batch.streams]
    return type(batches[0])(
        batches[0].protocol, b"".join(buffers), [*names], table, np.concatenate(blocks, axis=1)
    )


def _scanned(protocol: Simba, data: bytes, names: list[str], given: Sequence[Any]) -> PacketBatch:
    """`given` are the first columns. An unusual packet has a count of 0, and must be cut out."""
    table = np.empty((_SEQUENCE + PACKET_ROWS, len(given[_START])), np.int64)
    for row, column in enumerate(given):
        table[row] = column
    blocks = scan(data, table[_START], table[_LENGTH], protocol.kinds, table[_SEQUENCE:])
    return PacketBatch(protocol, data, names, table, blocks)


def from_raw(protocol: Simba, data: bytes, at: int, stop: int, name: str) -> tuple[PacketBatch, int]:
    """The usual packets that lie back to back from `at` and begin before `stop`; and their end.

    There are none unless they are enough for a batch.
    """
    edges, stop = [at], min(stop, len(data) - 6)
    while at < stop and (size := data[at + 4] | data[at + 5] << 8) >= 24 and (at := at + size) <= len(data):
        edges.append(at)
    batch = _scanned(protocol, data, [name], (edges[:-1], np.diff(edges), 0, NO_TIME))
    count = len(batch) if batch.counts.all() else int(batch.counts.argmin())
    count *= count >= MIN_PACKETS
    return batch[:count], edges[count]


def split(
    datagrams: Datagrams, protocol: Simba, decode: Callable[[Datagrams], Iterator[Packet]]
) -> Iterator[Packet | PacketBatch]:
    """Stretches of usual packets as batches, and what `decode` makes of the datagrams between them."""
    while len(datagrams) >= MIN_PACKETS:
        known = len(protocol.kinds)
        given = datagrams.starts, datagrams.lengths, datagrams.destinations, datagrams.times
        batch = _scanned(protocol, datagrams.data, datagrams.names, given)
        if batch.counts.all():
            yield batch
            return
        edges = np.concatenate(([-1], np.flatnonzero(batch.counts == 0), [len(batch)]))
        long = np.flatnonzero(np.diff(edges) > MIN_PACKETS)
        done = 0
        for start, end in (*zip(edges[long] + 1, edges[long + 1], strict=True), (len(batch), len(batch))):
            # The decoder may meet a new kind here, and then more of the rest is usual.
            while done < start and len(protocol.kinds) == known:
                stop = min(start, done + MIN_PACKETS)
                yield from decode(datagrams[done:stop])
                done = stop
            if done < start:
                break
            if start < end:
                yield batch[start:end]
            done = end
        if done == len(batch):
            return
        datagrams = datagrams[done:]
    yield from decode(datagrams)
