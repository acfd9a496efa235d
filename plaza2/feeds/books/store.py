"""One log's books, with the proof that each is whole. Its twin for whole-number prices is native/book.c.

A book is whole from a snapshot or an emptying, for as long as nothing contradicts it: a jump in its RptSeq,
a change to an order that it lacks, or a later snapshot. A snapshot may be older than the book, so the
latest updates are remembered, and are applied to the snapshot before the two are compared.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from plaza2.feeds.books import level_rows
from plaza2.feeds.books.contents import Contents
from plaza2.feeds.books.level_rows import DISPROVED, STALE, WHOLE, Moment
from plaza2.feeds.books.netting import netted
from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.protocols.update_tables import NULL, entries_of, orders_of
from plaza2.feeds.protocols.updates import COUNT, Empty, Resync
from plaza2.feeds.times import Array

# A snapshot cycle has been seen to lag the log by 51,000 packets, which is about 90,000 updates.
REMEMBERED_UPDATES = 200_000
# Fewer entries than this are quicker one by one.
MIN_NETTED = 200
# Time may seem to run back by less than this, and then stands still. A larger step is taken as it comes.
_JITTER_NS = 10**9

# The number and the changes of each packet of a transaction.
Parts = Sequence[tuple[int, Sequence[Any]]]


class _Book:
    """One instrument's contents and their standing.

    `changed` is its last update, and `proven` the last moment that a snapshot or an emptying vouched for.
    `floor` is that snapshot's number. `shown` is the flag and the levels of its last row.
    """

    __slots__ = ("changed", "contents", "floor", "instrument", "journal", "proven", "shown", "whole")

    def __init__(self, instrument: int, whole: bool, proven: Moment) -> None:
        self.instrument, self.whole, self.changed, self.proven = instrument, whole, proven, proven
        self.contents, self.floor = Contents(), NULL
        # Numbers and changes in turns, which spares a pair for each. A change may be a table of entries.
        self.journal: list[Any] = []
        self.shown: tuple[int, list[Any]] | None = None

    def forget_up_to(self, number: int) -> None:
        del self.journal[: 2 * bisect_right(self.journal[::2], number)]

    def changes_after(self, number: int) -> Iterator[Any]:
        """It forgets the earlier ones."""
        self.forget_up_to(number)
        for change in self.journal[1::2]:
            if type(change) is np.ndarray:
                yield from entries_of(change[change[:, 0] > number])
            else:
                yield change


class BookStore:
    """The books of one log. With a `depth`, it notes a row whenever a book's best levels or its flag change.

    `tag` stands for the channel in those rows. `scale` is the protocol's `price_scale`.
    """

    def __init__(self, scale: int | None, depth: int, tag: int) -> None:
        self._scale, self._depth, self._tag = scale, depth, tag
        self._books: dict[int, _Book] = {}
        self._now: Moment = (0, NULL, 0)
        # Whether the instruments that it has not met are known to have no orders, and since when.
        self._rest_whole, self._rest_proven = False, self._now
        self._base = 0
        # The number and the moment of each remembered update.
        self._numbers: list[int] = []
        self._moments: list[Moment] = []
        self._touched: dict[_Book, None] = {}
        self._rows: list[list[Any]] = []

    @property
    def instruments(self) -> list[int]:
        return list(self._books)

    @property
    def base(self) -> int:
        """The number after which every update is remembered."""
        lost = len(self._numbers) - REMEMBERED_UPDATES
        return max(self._base, self._numbers[lost - 1]) if lost > 0 else self._base

    def has(self, instrument: int) -> bool:
        return instrument in self._books

    def is_whole(self, instrument: int) -> bool:
        return self._books[instrument].whole if instrument in self._books else self._rest_whole

    def orders(self, instrument: int) -> dict[Any, tuple[bool, Any, int]]:
        return self._books[instrument].contents.settled().copy()

    def has_orders(self, instrument: int) -> bool:
        return bool(self._books[instrument].contents.settled())

    def best(self, instrument: int, sells: bool, depth: int | None) -> list[tuple[Any, int]]:
        return self._books[instrument].contents.best(sells, depth)

    def take_rows(self) -> Array:
        rows, self._rows = self._rows, []
        kind = object if self._scale is None else np.int64
        return np.array(rows, kind).reshape(len(rows), level_rows.width(self._depth))

    def begin(self, base: int) -> None:
        """The updates that come now follow the packet numbered `base`."""
        self._base = base
        self._numbers.clear()
        self._moments.clear()
        for book in self._books.values():
            book.floor = NULL
            book.journal.clear()

    def lose(self) -> None:
        """Every book is stale from just after the last transaction."""
        self._rest_whole, last = False, self._now
        self._now = level_rows.just_after(last)
        for book in self._books.values():
            if book.whole:
                self._doubt(book, last, STALE)

    def commit(self, parts: Parts, time: int, began: int) -> None:
        """One whole transaction. A `time` of 0 and a `began` of NULL are not known."""
        last_time, last_began, _ = self._now
        if not time or 0 < last_time - time < _JITTER_NS:
            time = last_time
        now = self._now = time, last_began if began == NULL else began, parts[-1][0]
        books, numbers, recording = self._books, self._numbers, self._depth
        for number, changes in parts:
            for change in changes:
                if type(change) is not tuple and (type(change) is Resync or change.instrument is None):
                    self._empty(number, whole=type(change) is Empty)
                    continue
                book = books.get(change[0]) or self.meet(change[0])
                if (flag := book.contents.apply(change)) and book.whole:
                    self._doubt(book, max(book.changed, book.proven) if flag == STALE else book.proven, flag)
                book.changed = now
                book.journal += number, change
                numbers.append(number)
                if recording:
                    self._moments.append(now)
                    if type(change) is not tuple or change[6] != COUNT:
                        self._touched[book] = None
        if self._touched:
            self._show()
        self._forget_old()

    def load(self, instrument: int, as_of: int, rpt_seq: int, entries: Iterable[Any]) -> None:
        """A snapshot that is not ahead of the log. One that is too old to be joined to it is passed over."""
        book = self.meet(instrument)
        if as_of < max(self.base, book.floor):
            return
        fresh = Contents.of(entries, rpt_seq)
        sound = not sum(map(fresh.apply, book.changes_after(as_of)))
        if sound and book.contents.agrees_with(fresh):
            book.contents.rpt_seq = book.contents.rpt_seq or fresh.rpt_seq
        else:
            if book.whole:
                self._doubt(book, book.proven, DISPROVED)
            book.contents = fresh
        if book.whole:
            book.proven = max(book.proven, self._moment_of(as_of))
        else:
            # A snapshot that lags does not prove the row that the book now gets.
            time, began, number = self._now
            book.proven = time - 1 if as_of < number and time > 0 else time, began, number
        book.whole, book.floor = sound, as_of
        if self._depth:
            self._touched[book] = None
            self._show()

    def run(self, entries: Integers, ends: Integers, snapshots: Integers, orders: Integers) -> None:
        """Many commits and loads. `entries` and `orders` are as in the update tables.

        A row of `ends` is a transaction: where its entries start and stop, its last number, `time` and
        `began`. A row of `snapshots` has how many transactions come before it, its instrument, `as_of`,
        RptSeq, and where its orders start and stop.
        """
        done = 0
        for due, *snapshot in (*snapshots.tolist(), (len(ends),)):
            if done < due:
                self._commit_many(entries, ends[done:due])
            done = due
            if snapshot:
                instrument, as_of, rpt_seq, start, stop = snapshot
                self.load(instrument, as_of, rpt_seq, orders_of(instrument, orders[start:stop]))

    def meet(self, instrument: int) -> _Book:
        if instrument not in self._books:
            self._books[instrument] = _Book(instrument, self._rest_whole, self._rest_proven)
        return self._books[instrument]

    def vouch_for_the_rest(self) -> None:
        """The instruments that it has not met have no orders."""
        self._rest_whole, self._rest_proven = True, self._now

    def _commit_many(self, entries: Integers, ends: Integers) -> None:
        first = int(ends[0, 0])
        table = entries[first : ends[-1, 1]]
        numbers = table[:, 0].tolist()
        if len(table) >= MIN_NETTED and not self._depth:
            for instrument, rows, net, sound in netted(table):
                book = self.meet(instrument)
                book.whole &= not sum(map(book.contents.apply, net)) and sound
                book.journal += int(rows[-1, 0]), rows
            self._numbers += numbers
            self._forget_old()
            return
        changes = entries_of(table)
        for start, stop, number, time, began in (ends - [first, first, 0, 0, 0]).tolist():
            parts: Parts = [(number, changes[start:stop])]
            if start < stop and numbers[start] != number:
                parts = [*((numbers[n], changes[n : n + 1]) for n in range(start, stop)), (number, ())]
            self.commit(parts, time, began)

    def _empty(self, number: int, *, whole: bool) -> None:
        self.begin(number)
        self._rest_whole, self._rest_proven = whole, self._now
        for book in self._books.values():
            book.contents, book.whole, book.changed, book.proven = Contents(), whole, self._now, self._now
            if book.shown is not None:
                self._touched[book] = None

    def _moment_of(self, number: int) -> Moment:
        """That of the last remembered update up to this number."""
        oldest = max(0, len(self._moments) - REMEMBERED_UPDATES)
        place = bisect_right(self._numbers, number, oldest, len(self._moments))
        return self._moments[place - 1] if place > oldest else (0, NULL, 0)

    def _forget_old(self) -> None:
        if len(self._numbers) <= REMEMBERED_UPDATES * 5 // 4:
            return
        self._base = self.base
        del self._numbers[:-REMEMBERED_UPDATES], self._moments[:-REMEMBERED_UPDATES]
        for book in self._books.values():
            book.forget_up_to(self._base)

    def _doubt(self, book: _Book, last_good: Moment, flag: int) -> None:
        book.whole = False
        if book.shown is not None:
            levels = book.shown[1] if flag == STALE else [0] * (4 * self._depth)
            book.shown = STALE, levels
            time, began, number = level_rows.just_after(last_good)
            self._rows.append(
                [
                    min(time, self._now[0]),
                    min(began, self._now[1]),
                    number,
                    book.instrument,
                    self._tag,
                    flag,
                    *levels,
                ]
            )

    def _show(self) -> None:
        for book in self._touched:
            state = WHOLE if book.whole else STALE, book.contents.top(self._depth)
            if state != book.shown:
                book.shown = state
                self._rows.append([*self._now, book.instrument, self._tag, state[0], *state[1]])
        self._touched.clear()
