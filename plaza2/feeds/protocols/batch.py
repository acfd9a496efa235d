"""Many usual packets as arrays, so that none of them needs a step of the interpreter."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from plaza2.feeds.captures.datagrams import Datagrams
from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.protocols.columns import Raw, Records
from plaza2.feeds.protocols.messages import Packet
from plaza2.feeds.protocols.shapes import Shape
from plaza2.feeds.protocols.update_tables import UpdateTables

# Fewer packets than this are quicker one by one.
MIN_PACKETS = 32

# The rows of a batch's table. A protocol may add its own after them.
_START, _LENGTH, _STREAM, _CAPTURED, _SEQUENCE, _SENT, _FLAGS, _FIRST, _COUNT = range(9)
Rows = slice | NDArray[Any]
Flags = NDArray[np.bool_]


class MessagePlaces(NamedTuple):
    """Where a batch's messages lie.

    For each message it has its packet's row, where its block starts, and its place among the kinds.
    """

    rows: Integers
    starts: Integers
    kinds: Integers

    def take(self, chosen: Rows) -> "MessagePlaces":
        return MessagePlaces(self.rows[chosen], self.starts[chosen], self.kinds[chosen])


class TableRow:
    def __init__(self, place: int) -> None:
        self._place = place

    def __get__(self, batch: "PacketBatch", _: object) -> Integers:
        column: Integers = batch.table[self._place]
        return column


@dataclass(frozen=True)
class PacketBatch(ABC):
    """Packets that lie in `data`, with a column of `table` for each. `streams` are places in `names`.

    `blocks` has each message's start and kind. A kind is a place in `decoder.kinds`, whose items have a
    `name` and a `template`.
    """

    decoder: Any
    data: bytes
    names: list[str]
    table: Integers
    blocks: Integers

    starts = TableRow(_START)
    lengths = TableRow(_LENGTH)
    streams = TableRow(_STREAM)
    captured = TableRow(_CAPTURED)
    sequences = TableRow(_SEQUENCE)
    sent = TableRow(_SENT)
    flags = TableRow(_FLAGS)
    counts = TableRow(_COUNT)

    @abstractmethod
    def packets(self) -> Iterator[Packet]:
        """Each packet, decoded."""

    @abstractmethod
    def naming(self, messages: MessagePlaces, wanted: Callable[[Any], bool]) -> Flags | None:
        """Whether each message, all of one kind, names a wanted instrument. None if only decoding tells."""

    @abstractmethod
    def records(self, messages: MessagePlaces, shape: Shape) -> Records | None:
        """The fields of these messages of one kind. None if they must be decoded."""

    def header_columns(self, rows: Integers) -> dict[str, Raw]:
        return {"sequence": Raw(self.sequences.take(rows)), "sent": Raw(self.sent.take(rows))}

    def update_tables(self) -> UpdateTables | None:
        """What these packets of one channel mean. None if they must be decoded."""
        return None

    def endings(self) -> Integers | None:
        """What `Protocol.ends_transaction` says of each, with -1 for None. None if only decoding tells."""
        return None

    def singles(self) -> list[int]:
        """The rows that the ordering must see decoded, such as resets."""
        return []

    @property
    def sent_ns(self) -> Integers:
        return self.sent

    @property
    def swelling(self) -> int:
        """The bytes that its columns will take beyond what its own size suggests."""
        return 0

    def __len__(self) -> int:
        return int(self.table.shape[1])

    def __getitem__(self, rows: Rows) -> Self:
        if isinstance(rows, slice):
            table = self.table[:, rows]
        else:
            table = self.table.take(np.flatnonzero(rows) if rows.dtype == bool else rows, axis=1)
        return type(self)(self.decoder, self.data, self.names, table, self.blocks)

    def present_streams(self) -> list[int]:
        return [0] if len(self.names) == 1 and len(self) else self._present_streams

    def messages(self) -> MessagePlaces:
        return self._messages

    @cached_property
    def _present_streams(self) -> list[int]:
        return _present(self.streams)

    @cached_property
    def _messages(self) -> MessagePlaces:
        rows, places = np.arange(len(self)), self.table[_FIRST]
        if (total := int(self.counts.sum())) != len(self):
            rows = np.repeat(rows, self.counts)
            places = np.arange(total) + (places - np.cumsum(self.counts) + self.counts)[rows]
        return MessagePlaces(rows, self.blocks[0].take(places), self.blocks[1].take(places))

    def kinds_of(self, messages: MessagePlaces) -> list[tuple[int, Any]]:
        return [(place, self.decoder.kinds[place]) for place in _present(messages.kinds)]

    def named(self, messages: MessagePlaces, *names: str) -> Flags:
        found = np.zeros(len(messages.kinds), bool)
        for place, kind in enumerate(self.decoder.kinds):
            if kind.name in names:
                found |= messages.kinds == place
        return found

    def having(self, *names: str) -> list[int]:
        """The rows of the packets that hold such a message. It is quick where there are none."""
        places = (place for place, kind in enumerate(self.decoder.kinds) if kind.name in names)
        if not any((self.blocks[1] == place).any() for place in places):
            return []
        messages = self.messages()
        return list(dict.fromkeys(messages.rows[self.named(messages, *names)].tolist()))

    def of_streams(self, streams: Sequence[int]) -> Integers:
        """The rows of the packets that came on these streams."""
        chosen = np.zeros(len(self.names), bool)
        chosen[streams] = True
        return np.flatnonzero(chosen.take(self.streams))

    def compact(self) -> Self:
        """The same packets, without the rest of the buffer."""
        starts, lengths = self.table[:_STREAM]
        spans = zip(starts.tolist(), (starts + lengths).tolist(), strict=True)
        table, messages = self.table.copy(), self.messages()
        table[_START], table[_FIRST] = np.cumsum(lengths) - lengths, np.cumsum(self.counts) - self.counts
        blocks = np.stack((messages.starts + (table[_START] - starts)[messages.rows], messages.kinds))
        data = b"".join([self.data[start:end] for start, end in spans])
        return type(self)(self.decoder, data, self.names, table, blocks)


Item = Packet | PacketBatch
Decode = Callable[[Datagrams], Iterator[Packet]]


def _present(places: Integers) -> list[int]:
    if len(places) and places[0] == places[-1] and (places == places[0]).all():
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
        batches[0].decoder, b"".join(buffers), [*names], table, np.concatenate(blocks, axis=1)
    )
