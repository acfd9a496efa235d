"""The loops that run once for each SIMBA packet or message, in C or in NumPy. They know no rare case.

A packet is usual if it is whole, has times that can be right, and holds only sound messages of kinds that
the decoder has already met. Every other packet is left to the decoder.
"""

import struct
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from plaza2 import native
from plaza2.feeds.captures.walk import Integers, pointer
from plaza2.feeds.protocols.simba.readers import INCREMENTAL
from plaza2.feeds.protocols.simba.schema import Block, built_in
from plaza2.feeds.protocols.update_tables import NULL

PACKET_ROWS = 7
MAX_KINDS, MAX_TAILS, MAX_MESSAGES = 64, 16, 64
ORDER_MESSAGES = {"OrderUpdate": 15, "OrderExecution": 16}
_BOOK_TEMPLATES = ORDER_MESSAGES | {"OrderBookSnapshot": 17}


class VariablePart(NamedTuple):
    """A group, or a text, which has no length of an entry on the wire and whose entries are bytes."""

    length_width: int
    count_width: int
    entry_size: int


class MessageKind(NamedTuple):
    """The messages that begin with one header, which is here as a number."""

    header: int
    template: int
    name: str
    block: Block
    length: int
    tails: list[VariablePart]


class Kinds(list[MessageKind]):
    """The kinds of message that the decoder has met. It only grows, so a kind's place in it stays good."""

    def learn(self, header: bytes, template: int, name: str, block: Block, length: int) -> None:
        tails = [
            VariablePart(_width(codes[0]), _width(codes[1]), entry.size) for _, codes, entry in block.groups
        ]
        tails += [VariablePart(0, _width(code), 1) for _, code in block.texts]
        kind = MessageKind(int.from_bytes(header, "little"), template, name, block, length, tails)
        flat = all(entry.size and not entry.groups and not entry.texts for _, _, entry in block.groups)
        # Fields are copied as they lie.
        fits = len(self) < MAX_KINDS and len(tails) <= MAX_TAILS and sys.byteorder == "little"
        if flat and fits and reads_as_usual(name, block) and kind not in self:
            self.append(kind)


def _width(code: str) -> int:
    return struct.calcsize("<" + code)


def reads_as_usual(name: str, block: Block) -> bool:
    """A book's message must have the fields that arrays and books take, in the types that they expect."""

    def fields(block: Block) -> list[dict[str, Any]]:
        blocks = block, *(entry for _, _, entry in block.groups)
        return [
            {field.name: field._replace(offset=0) for field in each.fields if field.name != "MDFlags2"}
            for each in blocks
        ]

    if (template := _BOOK_TEMPLATES.get(name)) is None:
        return True
    ours, usual = fields(block), fields(built_in()[4, template][1])
    return len(ours) >= len(usual) and all(a.items() >= b.items() for a, b in zip(ours, usual, strict=False))


def values_at(data: bytes, starts: Integers, dtype: Any, offset: int = 0) -> NDArray[Any]:
    """The value that lies `offset` bytes after each start."""
    dtype = np.dtype(dtype)
    if not len(starts):
        return np.empty(0, dtype)
    every: NDArray[Any] = np.ndarray((len(data) - offset - dtype.itemsize + 1,), dtype, data, offset, (1,))
    return every[starts]


def entry_places(firsts: Integers, counts: Integers, size: int) -> Integers:
    """Where each entry of some groups starts."""
    places = np.repeat(firsts - (np.cumsum(counts) - counts) * size, counts)
    places += np.arange(0, len(places) * size, size)
    return places


def scan(
    data: bytes, starts: Integers, lengths: Integers, kinds: Sequence[MessageKind], packets: Integers
) -> Integers:
    """Fills the seven rows of `packets`, and gives two for their messages: each block's start and its kind.

    The seven are MsgSeqNum, SendingTime, MsgFlags, the first message's place, the number of messages,
    TransactTime and ExchangeTradingSessionID. The last two may be NULL. All are 0 for an unusual packet.
    """
    if (core := native.core()) is None:
        return _scan(data, starts, lengths, kinds, packets)
    table = core.ffi.new("sbe_kind[]", [(kind.header, len(kind.tails), kind.tails) for kind in kinds])
    count = len(starts)
    room = min(count * MAX_MESSAGES, len(data) // 8)
    messages = np.empty((2, room), np.int64)
    given = pointer(core, starts), pointer(core, lengths)
    results = core.ffi.from_buffer("int64_t[]", packets), pointer(core, messages)
    return messages[:, : core.lib.sbe_scan(data, len(data), *given, count, table, len(kinds), *results, room)]


def _scan(
    data: bytes, starts: Integers, lengths: Integers, kinds: Sequence[MessageKind], packets: Integers
) -> Integers:
    """Each round takes the next message of every packet that has one more."""
    packets[:], ends = 0, starts + lengths
    usual = np.zeros(len(starts), bool)
    rows = np.flatnonzero(lengths >= 24)
    for result, dtype, offset in ((0, "u4", 0), (1, "i8", 8), (2, "u2", 6)):
        packets[result, rows] = values_at(data, starts[rows], dtype, offset)
    rows = rows[(values_at(data, starts[rows], "u2", 4) == lengths[rows]) & (packets[1, rows] > 0)]
    at = starts[rows] + np.where(packets[2, rows] & INCREMENTAL, 28, 16)
    rounds: list[tuple[Integers, Integers, Integers]] = []
    while len(rows) and len(rounds) < MAX_MESSAGES:
        more = at + 8 <= ends[rows]
        rows, at = rows[more], at[more]
        headers, end = values_at(data, at, "u8"), ends[rows]
        places, after = np.zeros(len(rows), np.int64), end + 1
        for place, kind in enumerate(kinds):
            if len(its := np.flatnonzero(headers == kind.header)):
                places[its], after[its] = place, _message_ends(data, at[its], end[its], kind)
        rounds.append((rows, at + 8, places))
        packets[4, rows] += 1
        usual[rows[after == end]] = True
        rows, at = rows[after < end], after[after < end]
    rows = np.flatnonzero(usual & (packets[2] & INCREMENTAL != 0))
    began, sessions = values_at(data, starts[rows], "i8", 16), values_at(data, starts[rows], "u4", 24)
    packets[5:] = NULL
    packets[5, rows] = np.where(began == 0, NULL, began)
    packets[6, rows] = np.where(sessions == 0xFFFFFFFF, NULL, sessions.astype(np.int64))
    usual[rows[began < 0]] = False
    packets *= usual
    packets[3] = (np.cumsum(packets[4]) - packets[4]) * usual
    messages = np.empty((2, packets[4].sum()), np.int64)
    for number, (rows, blocks, places) in enumerate(rounds):
        kept = usual[rows]
        targets = packets[3, rows[kept]] + number
        messages[0, targets], messages[1, targets] = blocks[kept], places[kept]
    return messages


def _message_ends(data: bytes, at: Integers, ends: Integers, kind: MessageKind) -> Integers:
    """One that is not as its kind says ends beyond its packet."""
    at = at + 8 + kind.length
    for length_width, count_width, entry_size in kind.tails:
        sound = at + length_width + count_width <= ends
        heads = np.where(sound, at, 0)
        counts = values_at(data, heads, f"u{count_width}", length_width).astype(np.int64)
        if length_width:
            sound &= (counts == 0) | (values_at(data, heads, f"u{length_width}") == entry_size)
        at = np.where(sound, at + length_width + count_width + counts * entry_size, ends + 1)
    return at


def fill_records(
    out: NDArray[Any],
    data: bytes,
    starts: Integers,
    moves: Sequence[tuple[int, int, int]],
    rows: Integers | None = None,
    picks: Sequence[tuple[Integers | None, int, int]] = (),
) -> None:
    """Fills a record for each start that is not negative.

    A move is an offset from the start, an offset in the record, and a size. A pick has in place of the first
    a column of which it takes the record's row; or None, for NULL.
    """
    joined: list[tuple[int, int, int]] = []
    for source, target, size in sorted(moves):
        if joined and (source - joined[-1][2], target - joined[-1][2]) == joined[-1][:2]:
            source, target, before = joined.pop()
            size += before
        joined.append((source, target, size))
    rows = starts if rows is None else rows
    if not len(out) == len(starts) == len(rows):
        raise ValueError("each record needs a start and a row")
    if (core := native.core()) is not None:
        ffi = core.ffi
        columns = [ffi.NULL if values is None else pointer(core, values) for values, _, _ in picks]
        done = core.lib.sbe_fill(
            data,
            len(data),
            pointer(core, starts),
            pointer(core, rows),
            len(out),
            ffi.new("sbe_move[]", joined),
            len(joined),
            ffi.new("sbe_pick[]", [(column, *pick[1:]) for column, pick in zip(columns, picks, strict=True)]),
            len(picks),
            min((len(values) for values, _, _ in picks if values is not None), default=len(data)),
            ffi.from_buffer("uint8_t[]", out.view("u1")),
            out.itemsize,
        )
        if not done:
            raise IndexError("a field lies outside its buffer")
    elif len(out):
        its = slice(None) if starts.min() >= 0 else np.flatnonzero(starts >= 0)

        def field(dtype: str, offset: int) -> NDArray[Any]:
            return np.ndarray(len(out), dtype, out.view("u1"), offset, (out.itemsize,))

        for source, target, size in joined:
            field(f"V{size}", target)[its] = values_at(data, starts[its], f"V{size}", source)
        for values, target, size in picks:
            field(f"i{size}", target)[its] = NULL if values is None else values.take(rows[its])
