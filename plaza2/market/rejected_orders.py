"""The multi-day orders that the clearing would not enter again, of which the order log says nothing.

If no reason comes within 5 s, the order ends as expired. One that comes within a minute still reaches
`rejection` and `on_order`.
"""

import time
from collections.abc import Callable
from datetime import datetime

from plaza2.cgate.session import Session
from plaza2.market.order_tracker import Events, OrderTracker
from plaza2.market.orders import Order, OrderState
from plaza2.problems import Problem, ProblemKind
from plaza2.replication.changes import Change, Interrupted, Row, Rows, Started, time_in
from plaza2.replication.needs import Needs
from plaza2.replication.stream import Stream
from plaza2.replication.subscription import Subscription

STREAM, TABLE = "FORTS_REJECTEDORDERS_REPL", "rejected_orders"
NEEDS = Needs({TABLE: "order_id isin_id client_code ret_code"})
# The register has no sync events, so nothing proves that a row will not come. From the moment at which the
# log shows an order gone, its end waits so long for a row, and the register is read for so long.
PATIENCE_SECONDS = 5.0
READ_SECONDS = 60.0
_LOOK_SECONDS = 0.2
# An iceberg's `order_id` may be its slice's, and `private_order_id` is in no manual.
_NUMBERS = ("order_id", "id_ord1", "private_order_id")


class RejectedOrders:
    """The finder of the multi-day orders that a clearing rejected.

    It reads FORTS_REJECTEDORDERS_REPL, but only while a multi-day order is missing.

    A row counts once the log has left the order's session, since until then the log may still bring a fill.
    `has_ended` and `log_time` are the account's. All of it runs under the session's lock.
    """

    def __init__(
        self,
        session: Session,
        tracker: OrderTracker,
        has_ended: Callable[[Order], bool],
        log_time: Callable[[], datetime | None],
    ) -> None:
        self._session, self._tracker = session, tracker
        self._has_ended, self._log_time = has_ended, log_time
        # Each with the time of the monotonic clock at which it was first known not to come back.
        self._missing: dict[Order, float | None] = {}
        self._rows: dict[tuple[int, str, int], Row] = {}
        self._subscription: Subscription | None = None
        self._is_refused = self._is_closed = False
        self._next_look = 0.0

    def hear(self, events: Events) -> Events:
        """Take the log's events. Returns those that the register adds to them."""
        for order, _ in events:
            if order.expires:
                self._watch(order)
        if not self._missing or time.monotonic() < self._next_look:
            return []
        self._next_look = time.monotonic() + _LOOK_SECONDS
        rejections = [event for order in list(self._missing) for event in self._look_for(order)]
        if not self._missing:
            self._stop_reading()
        elif self._subscription is None:
            self._subscription = Subscription(
                self._session, Stream(STREAM), self._take, needs=NEEDS, is_optional=True
            )
        return rejections

    def may_explain(self, order: Order) -> bool:
        """Whether the reason for the end of an order that has ended is still worth waiting for."""
        if not self._watch(order) or self._is_refused or (self._subscription and self._subscription.failure):
            return False
        return self._seconds_gone(order) < PATIENCE_SECONDS

    def close(self) -> None:
        self._is_closed = True
        self._missing.clear()
        self._stop_reading()

    def _watch(self, order: Order) -> bool:
        if self._is_closed or not self._may_be_rejected(order):
            return False
        if not self._missing:
            # Most are entered again a moment later, and then nothing need be opened.
            self._next_look = time.monotonic() + _LOOK_SECONDS
        self._missing.setdefault(order, None)
        return True

    def _may_be_rejected(self, order: Order) -> bool:
        if not order.expires or order.state not in (OrderState.EXPIRED, OrderState.UNKNOWN):
            return False
        if order.state is OrderState.UNKNOWN and order._entries[order.order_id].deleted:
            return False
        return (now := self._log_time()) is None or now.date() <= order.expires

    def _seconds_gone(self, order: Order) -> float:
        since = self._missing[order] = self._missing[order] or time.monotonic()
        return time.monotonic() - since

    def _look_for(self, order: Order) -> Events:
        # After a rebuild, the tracker may find that two of its orders are one.
        is_current = self._tracker.store.get(order.order_id) in (order, None)
        if not (is_current and self._may_be_rejected(order)):
            del self._missing[order]
        elif not self._tracker.is_catching_up and (row := self._row_of(order)) is not None:
            del self._missing[order]
            text, moment = row.get("ret_message") or "", time_in(row, "moment_reject")
            return self._tracker.reject(order, row["ret_code"], text, moment)
        elif self._has_ended(order) and self._seconds_gone(order) > READ_SECONDS:
            del self._missing[order]
        return []

    def _row_of(self, order: Order) -> Row | None:
        numbers = (*order.order_ids, order._entries[order.order_id].slice_id)
        rows = (self._rows.get((order.isin_id, order.client_code, number)) for number in numbers)
        row = next((row for row in rows if row is not None), None)
        # Where the log was missed, the order may have traded first, and then its fills are not known.
        if row is not None and order.state is OrderState.UNKNOWN:
            return row if row.get("xamount") == order.history[-1].qty else None
        return row

    def _take(self, change: Change) -> None:
        match change:
            case Started(resumed=resumed):
                self._is_refused = False
                if TABLE not in resumed:
                    self._rows.clear()
            case Interrupted(problem=problem):
                self._is_refused = isinstance(problem, Problem) and problem.kind is ProblemKind.REFUSED
            case Rows():
                for rows in change.by_table():
                    for row in rows if rows.table.name.lower() == TABLE else ():
                        for number in () if row.deleted else filter(None, map(row.get, _NUMBERS)):
                            self._rows[row["isin_id"], row["client_code"], number] = row

    def _stop_reading(self) -> None:
        if self._subscription is not None:
            self._subscription.close()
        self._subscription, self._is_refused = None, False
        self._rows.clear()
