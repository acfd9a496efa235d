"""Feeds one log's store: with updates by whole transactions, and with each snapshot once the log is there."""

from typing import Any

import numpy as np

from plaza2 import native
from plaza2.feeds.books.native_store import NativeStore
from plaza2.feeds.books.snapshots import Cycle, Snapshot, SnapshotTable
from plaza2.feeds.books.store import BookStore
from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.ordering.channel import SILENCE_SECONDS
from plaza2.feeds.protocols.update_tables import NULL, LogTable, entries_of
from plaza2.feeds.protocols.updates import (
    Empty,
    LevelChange,
    OtherMarket,
    Restating,
    Resync,
    Trim,
    Unread,
    Update,
)

MAX_OPEN_UPDATES = 1_000_000
SILENCE_NS = int(SILENCE_SECONDS * 10**9)
# A snapshot from so long after the log's last packet may be of another day's numbering.
_ANOTHER_DAY_NS = 3600 * 10**9
_CHANGES = (tuple, LevelChange, Trim, Empty, Resync)
_NO_ROWS = np.empty((0, 6), np.int64)
_NO_SNAPSHOTS = SnapshotTable(_NO_ROWS, _NO_ROWS, _NO_ROWS[:, 0], {})


class BookBuilder:
    """The builder of one log's books. A book that is not whole follows the updates as best it can.

    The arguments are those of `BookStore`. `heard` is the time of the last transaction. With a `depth`,
    `silences` has the times before and after each pause that was longer than two heartbeats.
    """

    def __init__(self, scale: int | None, depth: int = 0, tag: int = 0) -> None:
        core = None if scale is None else native.core()
        self.store = BookStore(scale, depth, tag) if core is None else NativeStore(core, depth, tag)
        self.heard = 0
        self.silences: list[tuple[int, int]] = []
        self._depth = depth
        # The last number applied, or None if nothing has come since a loss.
        self._position: int | None = None
        self._open: list[tuple[int, list[Any]]] = []
        self._open_updates = 0
        # The number of the packet that voided the books, until the transaction that restates them has ended.
        self._voided_at: int | None = None
        # A snapshot sent before this is of an earlier numbering. It is `_slack` before the first packet.
        self._earliest = 0
        self._slack: int | None = _ANOTHER_DAY_NS
        # What is ahead of the log, by instrument.
        self._ahead: dict[int | None, Snapshot | Cycle] = {}

    def has_passed(self, number: int) -> bool:
        """Whether the updates since the last gap have gone through this number."""
        return self._position is not None and self.store.base <= number <= self._position

    def take(self, number: int, updates: list[Update], ends: bool | None, time: int, began: int) -> None:
        """One packet. `ends` is as `Protocol.ends_transaction` says. The times are as in the store."""
        if self._position is None:
            self._begin(number - 1)
            self._note_first(time)
        changes = updates
        for update in updates:
            if type(update) is not tuple:
                changes = self._sift(number, updates)
                break
        if ends is False or (ends is None and self._open):
            self._open.append((number, changes))
            self._open_updates += len(changes) + 1
            if self._open_updates > MAX_OPEN_UPDATES:
                self.lose(restarted=False)
            return
        parts, self._open, self._open_updates = [*self._open, (number, changes)], [], 0
        if self._voided_at is not None and ends and number != self._voided_at:
            parts, self._voided_at = [(self._voided_at, [Empty(None)]), *parts], None
        self.store.commit(parts, time, began)
        self._position = number
        if self._depth and time - self.heard > SILENCE_NS:
            self.silences.append((self.heard, time))
        self.heard = time or self.heard
        if self._ahead:
            self._catch_up()

    def take_many(
        self, log: LogTable, snapshots: SnapshotTable | None = None, after: Integers | None = None
    ) -> None:
        """As if each packet were taken, and each snapshot loaded when `after` so many packets have been."""
        if snapshots is None or after is None:
            snapshots, after = _NO_SNAPSHOTS, _NO_SNAPSHOTS.sent
        ends, count = self._ends_in(log), len(log.sequences)
        if count:
            self._note_first(int(log.sent[0]))
        stops = log.bounds.take(ends + 1)
        times = (column.take(ends) for column in (log.sequences, log.sent, log.began))
        transactions = np.column_stack((np.append(0, stops)[:-1], stops, *times))
        # For each snapshot, how many transactions have ended when it comes.
        heads = snapshots.heads.copy()
        heads[:, 0] = ends.searchsorted(after)
        ahead = heads[:, 2] > np.append(self._position or NULL, transactions[:, 2]).take(heads[:, 0])
        ahead |= (
            snapshots.sent - np.append(self.heard, transactions[:, 3]).take(heads[:, 0]) > _ANOTHER_DAY_NS
        )
        ahead |= snapshots.sent < self._earliest
        ahead[list(snapshots.joined)] = True
        singles = np.append(np.flatnonzero(ahead), len(heads))
        row = taken = 0
        while row < count or taken < len(heads):
            if self._position is not None and self._voided_at is None and not (self._open or self._ahead):
                stop = int(singles[singles.searchsorted(taken)])
                first, last = (
                    int(ends.searchsorted(row)),
                    int(heads[stop, 0]) if stop < len(heads) else len(ends),
                )
                self._run(
                    log.entries,
                    transactions[first:last],
                    heads[taken:stop] - np.array([first, 0, 0, 0, 0, 0]),
                    snapshots.orders,
                )
                row, taken = int(ends[last - 1]) + 1 if last > first else row, stop
            if taken < len(heads) and after[taken] <= row:
                self.load(snapshots.at(taken))
                taken += 1
            elif row < count:
                updates: list[Any] = entries_of(log.entries[log.bounds[row] : log.bounds[row + 1]])
                ending = None if log.endings[row] < 0 else bool(log.endings[row])
                self.take(int(log.sequences[row]), updates, ending, int(log.sent[row]), int(log.began[row]))
                row += 1

    def lose(self, restarted: bool) -> None:
        self.store.lose()
        self._position, self._open, self._open_updates, self._voided_at = None, [], 0, None
        if restarted:
            self._ahead.clear()
            self._slack = 0

    def load(self, found: Snapshot | Cycle) -> None:
        if self._is_ahead(found):
            self._ahead.pop(found.instrument, None)
            self._ahead[found.instrument] = found
        else:
            # The earlier ones that still wait are of a numbering that has ended.
            self._ahead.clear()
            self._load(found)

    def finish(self) -> None:
        """The files are read. A snapshot from long after the log's end shows that the log went on unheard."""
        if any(found.sent - self.heard > SILENCE_NS for found in self._ahead.values()):
            self.store.lose()

    def _is_ahead(self, found: Snapshot | Cycle) -> bool:
        if self._position is None or found.as_of > self._position:
            return True
        return bool(self.heard) and found.sent - self.heard > _ANOTHER_DAY_NS

    def _begin(self, number: int) -> None:
        self._position = number
        self.store.begin(number)

    def _note_first(self, time: int) -> None:
        if self._slack is not None:
            self._earliest, self._slack = time - self._slack, None

    def _sift(self, number: int, updates: list[Update]) -> list[Any]:
        kinds = set(map(type, updates))
        if not kinds.isdisjoint((Resync, Restating, Unread, OtherMarket)):
            self.lose(restarted=False)
            if Resync in kinds:
                self._ahead.clear()
            self._begin(number)
            self._voided_at = number if Restating in kinds else None
            # An emptying proves nothing when something after it could not be read, or is still to come.
            updates = [Resync() if type(it) is Restating or it == Empty(None) else it for it in updates]
        return [update for update in updates if type(update) in _CHANGES]

    def _ends_in(self, log: LogTable) -> Integers:
        """The packets after which no transaction is open."""
        endings = log.endings
        if (endings < 0).any():
            told = np.maximum.accumulate(np.where(endings < 0, -1, np.arange(len(endings))))
            endings = np.append(endings, not self._open).take(told)
        return np.flatnonzero(endings)

    def _run(self, entries: Integers, transactions: Integers, heads: Integers, orders: Integers) -> None:
        if len(transactions) or len(heads):
            self.store.run(entries, transactions, heads, orders)
        if len(transactions):
            if self._depth:
                times = np.append(self.heard, transactions[:, 3])
                for place in np.flatnonzero(np.diff(times) > SILENCE_NS):
                    self.silences.append((int(times[place]), int(times[place + 1])))
            self._position, self.heard = int(transactions[-1, 2]), int(transactions[-1, 3]) or self.heard

    def _catch_up(self) -> None:
        while self._ahead and not self._is_ahead(found := next(iter(self._ahead.values()))):
            del self._ahead[found.instrument]
            self._load(found)

    def _load(self, found: Snapshot | Cycle) -> None:
        store = self.store
        if 0 < found.sent < self._earliest:
            return
        if isinstance(found, Snapshot) and isinstance(found.entries, np.ndarray):
            head = np.array([[0, found.instrument, found.as_of, found.rpt_seq, 0, len(found.entries)]])
            store.run(_NO_ROWS, _NO_ROWS, head, found.entries)
        elif isinstance(found, Snapshot):
            store.load(found.instrument, found.as_of, found.rpt_seq, found.entries)
        elif found.earliest >= store.base:
            # An instrument that a whole cycle leaves out has no orders.
            met = store.instruments
            for absent in (instrument for instrument in met if instrument not in found.instruments):
                store.load(absent, found.earliest, 0, [])
            for instrument in found.instruments.difference(met):
                store.meet(instrument)
            store.vouch_for_the_rest()
