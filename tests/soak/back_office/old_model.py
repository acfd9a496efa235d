"""What the history and the notices must hold. It imports nothing from plaza2.

The model is told what the exchange did, and when the sync was known to have caught up. What the sync read
between two such moments is a matter of timing, so there the model allows either outcome, but no silent loss.
"""

from collections import defaultdict
from datetime import datetime, timedelta
from typing import NamedTuple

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


class Model:
    def __init__(self):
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
        held = set(history)
        assert len(held) == len(history), f"doubled: {sorted(e for e in held if history.count(e) > 1)}"
        assert held <= self._standing, f"the exchange does not stand by {sorted(held - self._standing)}"
        missed = self._standing - held
        assert missed <= self._at_risk, f"lost: {sorted(missed - self._at_risk)}"
        for entry in missed:
            assert any(gap.covers(entry) for gap in new_gaps), f"{entry} is in none of {new_gaps}"
        noticed = {gap.table for gap in new_gaps}
        assert noticed <= self._gaps_allowed | self._gaps_required, f"a false alarm among {new_gaps}"
        assert noticed >= self._gaps_required, f"no gap is noticed in {self._gaps_required - noticed}"
        expected = sorted(
            (table, life, sorted(entry.number for entry in entries))
            for (table, life), entries in self._taken_back.items()
            if entries and table in DEAL_TABLES
        )
        assert sorted(taken_back) == expected, f"taken back: {expected}, but noticed: {sorted(taken_back)}"
        self.missed += len(missed)
        self._standing = held
        for group in (self._unread, self._at_risk, self._gaps_allowed, self._gaps_required):
            group.clear()
