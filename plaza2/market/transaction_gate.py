"""Holding an order log's rows back until their matching transaction is whole.

LastRec marks a transaction's last row, in whichever of the log's two tables that is, and replication may
commit in the middle of one. A heartbeat or a row of a later moment also shows that it has ended.
"""

import time
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plaza2.market.moves import MOVE_NANOSECONDS
from plaza2.replication.changes import Row, TableRows, time_in
from plaza2.scheme.enums import PrivateAction, Status

# The own log lacks other firms' rows. Where one of those may have had the mark, this much quiet will do.
QUIET_SECONDS = 0.1
# A log that has never shown the mark has no row held for longer than this.
UNMARKED_SECONDS = 1.0
# A reopening that brings nothing after rows that have waited this long shows that they are all there is.
STALE_SECONDS = 5.0
# A log that comes online is not inside a transaction that is this old, even if the clocks differ.
_LONG_AGO = timedelta(minutes=1)
_LAST_REC, _MOVE = int(Status.LAST_REC), int(Status.MOVE_OPERATION)


class _Part(NamedTuple):
    rows: TableRows
    # Where each row stands among those of both tables. They rise.
    places: NDArray[np.int64]

    def select(self, chosen: NDArray[np.bool_]) -> "_Part":
        return _Part(self.rows.select(np.flatnonzero(chosen)), self.places[chosen])


class TransactionGate:
    """The gate that holds an order log's rows until their matching transaction is whole.

    `own` says that the log is filtered to one firm's rows.
    """

    def __init__(self, *, own: bool) -> None:
        self._own = own
        self._held: list[_Part] = []
        self._base = 0
        # Rows before this place are known to have ended.
        self._ended = 0
        self._unexamined = False
        self._added_at = self._held_since = 0.0
        self._may_be_whole = False
        self._shows_ends = False

    @property
    def holds_earlier_rows(self) -> bool:
        """Whether rows from before the last `renumber` are still held."""
        return any(part.places[0] < self._base for part in self._held)

    def renumber(self) -> None:
        """The places given from now on count from 0 again, and come after all that is held."""
        self._base = max((int(part.places[-1]) + 1 for part in self._held), default=0)
        self._ended = min(self._ended, self._base)

    def add(self, rows: TableRows, places: NDArray[np.int64]) -> None:
        self._shows_ends = self._shows_ends or bool((rows.column("xstatus") & _LAST_REC).any())
        if not self._held:
            self._held_since = time.monotonic()
        self._held.append(_Part(rows, places + self._base))
        self._unexamined, self._added_at = True, time.monotonic()

    def end_before(self, place: int) -> None:
        self._ended, self._unexamined = max(self._ended, self._base + place), True

    def went_online(self) -> None:
        self.renumber()
        if self._held:
            # Of a row with no moment, no later one could show the end.
            moment = time_in(self._last(), "moment")
            is_old = moment is None or datetime.now(UTC) - moment > _LONG_AGO
            if is_old or time.monotonic() - self._added_at > STALE_SECONDS:
                self.end_before(0)

    def take(self) -> list[TableRows]:
        """The rows of the transactions that have ended."""
        whole: list[_Part] = []
        if self._held and self._unexamined:
            whole, self._held = self._split()
            if whole:
                self._held_since = self._added_at
            self._may_be_whole = self._own and bool(self._held) and not _must_go_on(self._last())
        self._unexamined = False
        if self._held and self._passes_for_whole():
            whole, self._held = whole + self._held, []
        return [part.rows for part in whole]

    def _passes_for_whole(self) -> bool:
        now = time.monotonic()
        if self._may_be_whole and (now - self._added_at > QUIET_SECONDS or self._is_anothers()):
            return True
        return not self._shows_ends and now - self._held_since > UNMARKED_SECONDS

    def _is_anothers(self) -> bool:
        """Another firm's order has met ours. The mark is most likely on its row, and a fill must not wait."""
        return all(
            (part.rows.column("private_action") >= PrivateAction.TRADE).all()
            and not (part.rows.column("xstatus") & int(Status.ACTIVE_SIDE)).any()
            for part in self._held
        )

    def _last(self) -> Row:
        rows = max(self._held, key=lambda part: part.places[-1]).rows
        return rows.row(len(rows) - 1)

    def _split(self) -> tuple[list[_Part], list[_Part]]:
        last = self._last()
        if last["xstatus"] & _LAST_REC:
            return self._held, []
        ends = (int(part.places[_has_ended(part.rows, last)].max(initial=-1)) for part in self._held)
        end = max(self._ended - 1, *ends)
        whole, unfinished = [], []
        for part in self._held:
            if part.places[-1] <= end:
                whole.append(part)
            elif part.places[0] > end:
                unfinished.append(part)
            else:
                whole.append(part.select(part.places <= end))
                unfinished.append(part.select(part.places > end))
        return whole, unfinished


def _has_ended(rows: TableRows, last: Row) -> NDArray[np.bool_]:
    """Which rows are surely not in the unfinished transaction of the log's last row."""
    status = rows.column("xstatus")
    ended: NDArray[np.bool_] = status & _LAST_REC != 0
    if last.get("moment_ns") and "moment_ns" in rows.table.by_name:
        earlier_by = last["moment_ns"] - rows.column("moment_ns")
        # Nothing promises that a move's halves bear the very same moment.
        ended |= earlier_by > np.where(status & last["xstatus"] & _MOVE, MOVE_NANOSECONDS, 0)
    elif last.get("moment"):
        ended |= np.array([row.get("moment") != last["moment"] for row in rows])
    return ended


def _must_go_on(last: Row) -> bool:
    """Whether the own log's last row would bear the mark itself, if no row of ours were to follow."""
    if last["private_action"] == PrivateAction.ADD:
        # Multi-day orders of all firms come back together.
        return last.get("id_ord1") in (None, 0, last["private_order_id"])
    if last["private_action"] == PrivateAction.DELETE:
        return bool(last["xstatus"] & _MOVE)
    is_iceberg = last["xstatus"] & int(Status.ICEBERG)
    return bool(is_iceberg and last["private_amount_rest"] and last.get("public_amount_rest") == 0)
