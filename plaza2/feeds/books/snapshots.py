"""Puts a snapshot stream's fragments together, and gives only what is whole."""

from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.protocols.update_tables import FragmentTable, orders_of
from plaza2.feeds.protocols.updates import (
    BookUpdate,
    CycleEnd,
    CycleStart,
    Fragment,
    OtherMarket,
    Unread,
    Update,
)

MAX_ORDERS = 1_000_000


class Snapshot(NamedTuple):
    """One instrument's book after the packet numbered `as_of`. `sent` is 0 if it is not known.

    Its `entries` are decoded, or a table of orders.
    """

    instrument: int
    as_of: int
    rpt_seq: int
    entries: list[BookUpdate] | Integers
    sent: int


class Cycle(NamedTuple):
    """A cycle of which nothing was missed. It had `instruments`, from `earliest` to `as_of`."""

    instrument: None
    as_of: int
    earliest: int
    instruments: set[int]
    sent: int


class SnapshotTable(NamedTuple):
    """Many snapshots. A row of `heads` is the last packet's row, and then as `BookStore.run` takes it.

    Those that began in an earlier batch are `joined`, by their places.
    """

    heads: Integers
    orders: Integers
    sent: Integers
    joined: dict[int, Snapshot]

    def at(self, place: int) -> Snapshot:
        if place in self.joined:
            return self.joined[place]
        _, instrument, as_of, rpt_seq, start, stop = self.heads[place].tolist()
        return Snapshot(instrument, as_of, rpt_seq, self.orders[start:stop].copy(), int(self.sent[place]))


@dataclass
class _Part:
    """The entries of a snapshot's fragments so far, as they came, and how many they are."""

    as_of: int | None
    pieces: list[Any] = field(default_factory=list)
    size: int = 0

    def entries(self, instrument: int) -> Any:
        if not any(type(piece) is list for piece in self.pieces):
            return np.concatenate(self.pieces)
        lists = (piece if type(piece) is list else orders_of(instrument, piece) for piece in self.pieces)
        return list(chain.from_iterable(lists))


class SnapshotAssembler:
    """The fragments of one channel that wait for the rest of their snapshot, and the state of its cycle."""

    def __init__(self) -> None:
        self._parts: dict[int, _Part] = {}
        self._at_boundary = False
        # While nothing of this cycle has been missed: what it had, as of which update.
        self._cycle: dict[int, int] | None = None
        self._cycle_as_of: int | None = None
        self._ended_with: int | None = None

    def lose(self) -> None:
        self._parts.clear()
        self._at_boundary, self._cycle = False, None

    def take(self, updates: list[Update], sent: int) -> list[Snapshot | Cycle]:
        found: list[Snapshot | Cycle] = []
        for update in updates:
            if isinstance(update, Fragment):
                found += self._add(update, sent)
            elif isinstance(update, CycleStart):
                self._parts.clear()
                self._at_boundary, self._cycle, self._cycle_as_of = True, {}, update.as_of
            elif isinstance(update, CycleEnd):
                found += self._end(update, sent)
            elif isinstance(update, Unread | OtherMarket):
                self.lose()
        return found

    def take_many(self, table: FragmentTable, sent: Integers) -> SnapshotTable:
        """`sent` has the time of each packet. Neighbouring fragments of one snapshot are taken as one."""
        follows = (table.first[1:] == 0) & (table.last[:-1] == 0)
        follows &= (table.instruments[1:] == table.instruments[:-1]) & (table.as_of[1:] == table.as_of[:-1])
        starts = np.flatnonzero(np.append(True, ~follows))
        ends = np.append(starts[1:], len(table.rows)) - 1
        named = (column[ends] for column in (table.rows, table.instruments, table.as_of, table.rpt_seq))
        heads = np.column_stack((*named, table.bounds[starts], table.bounds[ends + 1]))
        runs = SnapshotTable(heads, table.orders, sent[heads[:, 0]], {})
        first, last = table.first[starts] != 0, table.last[ends] != 0
        whole, joined, done = first & last, {}, 0
        for place in (*np.flatnonzero(~whole).tolist(), len(heads)):
            self._note_whole(*heads[done:place, 1:3].T.tolist())
            if (done := place + 1) <= len(heads):
                instrument, as_of, rpt_seq, entries, time = runs.at(place)
                fragment = Fragment(
                    instrument, as_of, entries, bool(first[place]), bool(last[place]), rpt_seq
                )
                for snapshot in self._add(fragment, time):
                    joined[int(np.count_nonzero(whole[:place]))], whole[place] = snapshot, True
        return SnapshotTable(heads[whole], table.orders, runs.sent[whole], joined)

    def _note_whole(self, instruments: list[int], as_of: list[int]) -> None:
        self._at_boundary |= bool(instruments)
        for instrument in self._parts.keys() & instruments if self._parts else ():
            del self._parts[instrument]
        if self._cycle is not None:
            self._cycle.update(zip(instruments, as_of, strict=True))

    def _add(self, fragment: Fragment, sent: int) -> list[Snapshot]:
        instrument = fragment.instrument
        unmarked_start = fragment.first is None and (self._at_boundary or self._cycle is not None)
        if fragment.first or (unmarked_start and instrument not in self._parts):
            self._parts[instrument] = _Part(fragment.as_of)
        self._at_boundary = fragment.last
        part = self._parts.get(instrument) or _Part(-1)
        part.pieces.append(fragment.entries)
        part.size += len(fragment.entries)
        if (as_of := part.as_of) != fragment.as_of or part.size > MAX_ORDERS:
            self._parts.pop(instrument, None)
            self._cycle = None
        elif fragment.last and as_of is not None:
            return [self._finish(instrument, as_of, fragment.rpt_seq, sent)]
        return []

    def _finish(self, instrument: int, as_of: int, rpt_seq: int, sent: int) -> Snapshot:
        if self._cycle is not None:
            self._cycle[instrument] = as_of
        return Snapshot(instrument, as_of, rpt_seq, self._parts.pop(instrument).entries(instrument), sent)

    def _end(self, end: CycleEnd, sent: int) -> list[Snapshot | Cycle]:
        cycle, found = self._cycle, list[Snapshot | Cycle]()
        if cycle is not None and end.as_of == self._cycle_as_of:
            if end.as_of is not None:
                found += [self._finish(instrument, end.as_of, 0, sent) for instrument in list(self._parts)]
            # An end that is not numbered could hide a lost tail, unless the last cycle ended alike.
            last, before = next(reversed(cycle), None), self._ended_with
            self._ended_with = last
            as_of = max(cycle.values(), default=end.as_of)
            if as_of is not None and not self._parts and (end.numbered or last == before):
                found.append(Cycle(None, as_of, min(cycle.values(), default=as_of), set(cycle), sent))
        self.lose()
        return found
