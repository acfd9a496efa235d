"""What the history and the notices must hold. It imports nothing from plaza2.

The model is told what the exchange did, and when the sync was known to have caught up. What the sync read
between two such moments is a matter of timing, so there the model allows either outcome, but no silent loss.
"""

from collections import Counter, defaultdict
from datetime import datetime, timedelta
from typing import NamedTuple

from tests.soak.duties import HONEST, RIGHT

DEAL_TABLES = ("user_deal", "user_multileg_deal")
LOG_TABLES = (*DEAL_TABLES, "orders_log")
# A row is given its time a little before it is published.
_STAMPED_EARLY = timedelta(seconds=1)


class Entry(NamedTuple):
    """A deal or an order event. `number` is its id_deal or public_order_id, and is never used again."""

    table: str
    number: int
    sess_id: int
    moment: datetime
    amount: int


class Gap(NamedTuple):
    table: str
    span_from: datetime | None
    span_to: datetime | None

    def covers(self, entry):
        begins, ends = self.span_from or entry.moment, self.span_to or entry.moment
        return self.table == entry.table and begins - _STAMPED_EARLY <= entry.moment <= ends


class LogJudge:
    def __init__(self, verdicts):
        self._verdicts = verdicts
        # What the exchange serves now, and the part of it that came since the sync last caught up.
        self.served, self._unread = set(), set()
        # What the exchange stands by, and the part of it that left the server before it was surely read.
        self._standing, self._at_risk = set(), set()
        self._taken_back = defaultdict(set)
        self._gaps_allowed, self._gaps_required = set(), set()
        self.missed = 0

    def publish(self, entries, life):
        for entry in entries:
            self._taken_back[entry.table, life].discard(entry)
        for group in (self.served, self._unread, self._standing):
            group.update(entries)

    def clear(self, table, numbers):
        gone = {entry for entry in self.served if entry.table == table and entry.number in numbers}
        self.served -= gone
        self._at_risk |= gone & self._unread

    def start_empty_life(self, life, day):
        """Earlier days stay. What was still served of `day` stands only if it is published again."""
        for entry in self.served:
            if entry.moment.date() == day:
                self._standing.remove(entry)
                if entry not in self._unread:
                    self._taken_back[entry.table, life].add(entry)
            elif entry in self._unread:
                self._at_risk.add(entry)
        self.served = set()

    def taken_back(self, life):
        return sorted(entry for table in LOG_TABLES for entry in self._taken_back[table, life])

    def allow_gaps(self, tables):
        """The sync may be unable to prove that it missed nothing of these tables."""
        self._gaps_allowed.update(tables)

    def require_gaps(self, tables):
        """It certainly cannot."""
        self._gaps_required.update(tables)

    def check(self, history, new_gaps, taken_back):
        """Compare with a sync that has caught up. `taken_back` lists (table, life number, id_deals)."""
        require, held = self._verdicts.require, set(history)
        require(
            RIGHT, "no row is doubled", len(held) == len(history), lambda: Counter(history).most_common(3)
        )
        require(RIGHT, "the exchange stands by each row", held <= self._standing, held - self._standing)
        missed = self._standing - held
        require(RIGHT, "no row that could be read is lost", missed <= self._at_risk, missed - self._at_risk)
        silent = [entry for entry in missed if not any(gap.covers(entry) for gap in new_gaps)]
        require(HONEST, "each missed row is in a gap", not silent, (silent, new_gaps))
        noticed = {gap.table for gap in new_gaps}
        require(
            HONEST, "a gap is no false alarm", noticed <= self._gaps_allowed | self._gaps_required, new_gaps
        )
        require(
            HONEST,
            "what is not proven is a gap",
            noticed >= self._gaps_required,
            self._gaps_required - noticed,
        )
        expected = sorted(
            (table, life, sorted(entry.number for entry in entries))
            for (table, life), entries in self._taken_back.items()
            if entries and table in DEAL_TABLES
        )
        require(
            HONEST,
            "a notice names the deals taken back",
            sorted(taken_back) == expected,
            (taken_back, expected),
        )
        self.missed += len(missed)
        self._standing = held
        for group in (self._unread, self._at_risk, self._gaps_allowed, self._gaps_required):
            group.clear()
