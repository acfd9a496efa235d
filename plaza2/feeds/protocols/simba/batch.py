"""SIMBA's batches: how they are cut out of datagrams and raw files, and what they hold."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from plaza2.feeds.captures.datagrams import Datagrams
from plaza2.feeds.captures.records import NO_TIME
from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.protocols import batch as batches
from plaza2.feeds.protocols.batch import Decode, Flags, Item, MessagePlaces, PacketBatch, TableRow
from plaza2.feeds.protocols.columns import Raw, Records
from plaza2.feeds.protocols.messages import NAMING_FIELDS, Packet
from plaza2.feeds.protocols.shapes import Shape
from plaza2.feeds.protocols.simba import columns, tables
from plaza2.feeds.protocols.simba.meaning import LAST_FRAGMENT, OUTSIDE_TRANSACTIONS
from plaza2.feeds.protocols.simba.scan import PACKET_ROWS, scan, values_at
from plaza2.feeds.protocols.update_tables import NULL, UpdateTables

# The rows of the table that come from the datagrams, ahead of those that `scan` fills.
_GIVEN = 4


class SimbaBatch(PacketBatch):
    """Usual SIMBA packets. Its decoder is a Simba."""

    transact_times = TableRow(9)
    sessions = TableRow(10)

    def packets(self) -> Iterator[Packet]:
        data, names, decode = self.data, self.names, self.decoder.decode
        for start, length, stream, captured in zip(*self.table[:_GIVEN].tolist(), strict=True):
            packet, _ = decode(data[start : start + length], 0, names[stream], True)
            for message in packet:
                message.captured = None if captured == NO_TIME else captured
            yield packet

    def naming(self, messages: MessagePlaces, wanted: Callable[[Any], bool]) -> Flags | None:
        block = self.decoder.kinds[messages.kinds[0]].block
        own = next((field for field in block.fields if field.name == "SecurityID"), None)
        if own and (own.code, own.null, own.exponent) == ("i", None, None):
            numbers = values_at(self.data, messages.starts, "i4", own.offset)
            return np.isin(numbers, list(filter(wanted, np.unique(numbers).tolist())))
        names = {field.name for field in block.fields} | {name for name, _ in block.texts}
        return (
            None if block.groups or names.intersection(NAMING_FIELDS) else np.zeros(len(messages.rows), bool)
        )

    def records(self, messages: MessagePlaces, shape: Shape) -> Records:
        return columns.records(shape, self.decoder.kinds[messages.kinds[0]], self.data, messages.starts)

    def header_columns(self, rows: Integers) -> dict[str, Raw]:
        began, sessions = self.transact_times.take(rows), self.sessions.take(rows)
        return super().header_columns(rows) | {
            "transact_time": Raw(began, began == NULL),
            "session_id": Raw(sessions, sessions == NULL),
            "flags": Raw(self.flags.take(rows)),
        }

    def update_tables(self) -> UpdateTables | None:
        if self.decoder.price_scale is None:
            return None
        return tables.update_tables(self, self.transact_times, self.endings())

    def endings(self) -> Integers:
        found = self.flags & LAST_FRAGMENT
        found[[row for row in self.having(*OUTSIDE_TRANSACTIONS) if self.counts[row] == 1]] = -1
        return found

    def singles(self) -> list[int]:
        return self.having("SequenceReset", "EmptyBook")


def _scanned(protocol: Any, data: bytes, names: list[str], given: Sequence[Any]) -> SimbaBatch:
    """`given` are the first columns. An unusual packet has a count of 0, and must be cut out."""
    table = np.empty((_GIVEN + PACKET_ROWS, len(given[0])), np.int64)
    for row, column in enumerate(given):
        table[row] = column
    blocks = scan(data, table[0], table[1], protocol.kinds, table[_GIVEN:])
    return SimbaBatch(protocol, data, names, table, blocks)


def from_raw(protocol: Any, data: bytes, at: int, stop: int, name: str) -> tuple[PacketBatch, int] | None:
    edges, stop = [at], min(stop, len(data) - 6)
    while at < stop and (size := data[at + 4] | data[at + 5] << 8) >= 24 and (at := at + size) <= len(data):
        edges.append(at)
    batch = _scanned(protocol, data, [name], (edges[:-1], np.diff(edges), 0, NO_TIME))
    count = len(batch) if batch.counts.all() else int(batch.counts.argmin())
    return (batch[:count], edges[count]) if count >= batches.MIN_PACKETS else None


def split(datagrams: Datagrams, protocol: Any, decode: Decode) -> Iterator[Item]:
    while len(datagrams) >= batches.MIN_PACKETS:
        known = len(protocol.kinds)
        given = datagrams.starts, datagrams.lengths, datagrams.destinations, datagrams.times
        batch = _scanned(protocol, datagrams.data, datagrams.names, given)
        if batch.counts.all():
            yield batch
            return
        edges = np.concatenate(([-1], np.flatnonzero(batch.counts == 0), [len(batch)]))
        long = np.flatnonzero(np.diff(edges) > batches.MIN_PACKETS)
        done = 0
        for start, end in (*zip(edges[long] + 1, edges[long + 1], strict=True), (len(batch), len(batch))):
            # The decoder may meet a new kind here, and then more of the rest is usual.
            while done < start and len(protocol.kinds) == known:
                stop = min(start, done + batches.MIN_PACKETS)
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
