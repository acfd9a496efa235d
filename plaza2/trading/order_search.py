"""Looking for one ext_id in one matching engine's snapshot and log of own orders."""

import time
from dataclasses import replace
from datetime import datetime

from plaza2.cgate.session import Session
from plaza2.market import account
from plaza2.market.order_tracker import OrderTracker
from plaza2.market.orders import Order
from plaza2.replication.changes import Change, Rows, Started, TableRows, time_in
from plaza2.replication.needs import Needs
from plaza2.replication.stream import Stream
from plaza2.replication.subscription import Subscription
from plaza2.replication.tables import LiveTables
from plaza2.scheme.enums import SysEvent
from plaza2.scheme.facts import EVENTS
from plaza2.trading.command import OUR_EXT_IDS
from plaza2.trading.settling import ORDER_TABLES, ExpectedOrder, LogCoverage

LOG, SNAPSHOT = "FORTS_TRADE_REPL", "FORTS_USERORDERBOOK_REPL"
NEEDS = Needs({name: f"{account.NEEDS[1].fields[name]} ext_id" for name in ORDER_TABLES}, ORDER_TABLES[1:])
# A log that says nothing for most of this time is opened again.
_MAX_AGE_SECONDS = 8.0
# After this long an order counts as found although the log has not been read to its end.
_LOG_SECONDS = 3.0
_SNAPSHOT_TABLES = ("orders_currentday", "multileg_orders_currentday", "orders", "multileg_orders")


class OrderSearch:
    """The search for one ext_id in one matching engine's own orders.

    Unlike an Account, it reads the log from its start, since the order may have ended long ago.
    """

    def __init__(self, session: Session, log: str, ext_id: int) -> None:
        self.name = log
        self.coverage = LogCoverage()
        self.clock = self.coverage.clock
        # Set once the caller's word that this is the right log is all that there is to go by.
        self.is_trusted = False
        # The instruments that the log has shown, which therefore trade on its engine.
        self._isin_ids: set[int] = set()
        self._seen_entering: set[int] = set()
        self._ext_id = ext_id
        self._started = time.monotonic()
        self._life: int | None = None
        self._sess_id = 0
        self._logged, self._resting = OrderTracker([ext_id]), OrderTracker([ext_id])
        self._snapshot_version = -1
        snapshot = log.replace(LOG, SNAPSHOT) if log.startswith(LOG) else SNAPSHOT
        self._snapshot = LiveTables(session, snapshot, needs=account.NEEDS[0])
        self._log = Subscription(
            session, Stream(log, (*ORDER_TABLES, EVENTS)), self._hear, needs=NEEDS, max_age=_MAX_AGE_SECONDS
        )

    @property
    def is_read(self) -> bool:
        return self._log.online

    @property
    def is_loaded(self) -> bool:
        return self._log.online and self._snapshot.valid

    def close(self) -> None:
        self._log.close()
        self._snapshot.close()

    def orders(self) -> list[Order]:
        """Those that have had the ext_id. Raises SchemeMismatch if the log cannot show them."""
        if self._log.failure is not None:
            raise self._log.failure
        if self._snapshot.valid and self._snapshot.version != self._snapshot_version:
            self._read_snapshot()
        # Half a log would show the order in a state that it has left.
        if not self._log.online and time.monotonic() - self._started < _LOG_SECONDS:
            return []
        # The log has no rows for the orders that end with their session.
        for tracker in (self._logged, self._resting):
            tracker.expire_before(self._sess_id)
        logged = self._logged.with_ext_id(self._ext_id)
        resting = self._resting.with_ext_id(self._ext_id)
        return logged + [order for order in resting if order.order_id not in self._logged]

    def fits(self, expected: ExpectedOrder, order: Order) -> bool | None:
        """Its moment does not count if it was seen entering the log, or if no other can have its ext_id."""
        if self._seen_entering.issuperset(order.order_ids) or expected.ext_id >= OUR_EXT_IDS:
            expected = replace(expected, posted_at=None)
        return expected.fits(order, self.coverage.clock)

    def reaches(self, posted_at: datetime | None) -> bool:
        """With no time of post, the order may be older than the log."""
        return self.coverage.reaches(posted_at) and (posted_at is not None or self._has_older_orders())

    def is_for(self, isin_id: int | None) -> bool:
        return self.is_trusted or isin_id in self._isin_ids

    def _has_older_orders(self) -> bool:
        """Before the exchange's first snapshot, a log that was never cleaned up has them all."""
        if not self._snapshot.valid:
            return False
        states = [row["publication_state"] for row in self._snapshot["info"].values()]
        return 1 in states if states else self.coverage.is_uncleared

    def _read_snapshot(self) -> None:
        self._snapshot_version = self._snapshot.version
        for name in _SNAPSHOT_TABLES:
            if rows := list(self._snapshot.get(name, {}).values()):
                self._resting.apply(TableRows.of(rows))
        for name in ("info", "info_currentday"):
            for row in self._snapshot.get(name, {}).values():
                moment = time_in(row, "moment") or time_in(row, "server_time")
                if moment and "trades_lifenum" in row:
                    self.coverage.anchor(name, row["trades_lifenum"], row["trades_rev"], moment)

    def _hear(self, change: Change) -> None:
        self.coverage.hear(change)
        if isinstance(change, Started) and change.life != self._life:
            self._life, self._logged = change.life, OrderTracker([self._ext_id])
        elif isinstance(change, Rows):
            for rows in change.by_table():
                if rows.table.name.lower() in ORDER_TABLES:
                    for _, event in self._logged.apply(rows):
                        if self._log.online and event.what in ("added", "moved"):
                            self._seen_entering.add(event.order_id)
                    self._isin_ids.update(rows.column("isin_id").tolist())
                    self._sess_id = max(self._sess_id, int(rows.column("sess_id").max()))
                elif rows.table.name.lower() == EVENTS:
                    for row in rows:
                        if row.get("event_type") == SysEvent.SESSION_DATA_READY and not row.deleted:
                            self._sess_id = max(self._sess_id, row.get("sess_id") or 0)
