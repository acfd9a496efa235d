"""The books' rows of levels in the order of time, held back so that a snapshot can still disprove them."""

import logging
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from plaza2.feeds.books.channel_books import ChannelBooks
from plaza2.feeds.books.level_rows import DISPROVED, FLAG, INSTRUMENT, STALE, TIME
from plaza2.feeds.times import Array

HELD_BYTES = 32 << 20
# Rows are given in about so many bytes at a time.
PART_BYTES = 4 << 20


class _Part(NamedTuple):
    rows: Array
    earliest: int
    latest: int


class LevelHistory:
    """The latest rows of all logs. `wanted` chooses the instruments, or with None all are taken."""

    def __init__(self, books: ChannelBooks, wanted: Callable[[int], bool] | None) -> None:
        self._books, self._wanted = books, wanted
        self._parts: deque[_Part] = deque()
        self._bytes = 0
        # Every row up to this time has been given.
        self.given_to = 0
        self._warned = False

    @property
    def is_full(self) -> bool:
        return self._bytes > HELD_BYTES

    def __bool__(self) -> bool:
        return bool(self._parts)

    def collect(self) -> None:
        """Take the rows that the stores have noted."""
        for log in self._books.logs.values():
            rows = log.builder.store.take_rows()
            if len(rows) and (self._wanted or len(self._books.logs) > 1):
                named = np.unique(rows[:, INSTRUMENT]).tolist()
                own = [
                    key
                    for key in filter(self._wanted or (lambda _: True), named)
                    if self._books.owner(key) is log
                ]
                rows = rows[np.isin(rows[:, INSTRUMENT], np.array(own, rows.dtype))]
            for place in np.flatnonzero(rows[:, FLAG] == DISPROVED).tolist():
                self._disprove(rows, place)
            self._hold(rows)

    def take(self) -> Array:
        """The oldest rows, sorted by time."""
        size = 0
        for part in self._parts:
            self.given_to = max(self.given_to, part.latest)
            if (size := size + part.rows.nbytes) >= PART_BYTES:
                break
        parts, self._parts, self._bytes, taken = self._parts, deque(), 0, []
        for part in parts:
            if part.latest <= self.given_to:
                taken.append(part.rows)
            elif part.earliest <= self.given_to:
                due = part.rows[:, TIME] <= self.given_to
                taken.append(part.rows[due])
                self._hold(part.rows[~due])
            else:
                self._parts.append(part)
                self._bytes += part.rows.nbytes
        rows = np.concatenate(taken)
        times = rows[:, TIME].astype(np.int64)
        return rows if (times[1:] >= times[:-1]).all() else rows[np.argsort(times, kind="stable")]

    def _hold(self, rows: Array) -> None:
        if len(rows):
            self._parts.append(_Part(rows, int(rows[:, TIME].min()), int(rows[:, TIME].max())))
            self._bytes += rows.nbytes

    def _disprove(self, rows: Array, place: int) -> None:
        since, instrument = rows[place, TIME], rows[place, INSTRUMENT]
        if since <= self.given_to and not self._warned:
            self._warned = True
            logging.getLogger("plaza2.feeds").warning(
                "The feed has shown the book of %d to be wrong, and some of the levels that are in doubt are "
                "already written. They are marked stale only from the row that has no prices.",
                instrument,
            )
        # It must stand after what is written, and before the row of the mended book.
        mended = rows[place + 1, TIME] if place + 1 < len(rows) else self.given_to
        rows[place, TIME], rows[place, FLAG] = max(since, min(self.given_to, mended)), STALE
        for earlier in (*(part.rows for part in self._parts if part.latest >= since), rows[:place]):
            its = np.flatnonzero(earlier[:, INSTRUMENT] == instrument)
            earlier[its[earlier[its, TIME] >= since], FLAG] = STALE
