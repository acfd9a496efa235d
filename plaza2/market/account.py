"""Own orders, each followed through its whole life."""

from collections.abc import Callable, Iterator
from datetime import datetime

from plaza2.cgate.session import Session
from plaza2.market.callbacks import Unsubscribe, subscribe
from plaza2.market.fills import Fill
from plaza2.market.join import OrderJoin, order_needs
from plaza2.market.order_tracker import LOG_FIELDS, ORDER_FIELDS, Events, OrderTracker
from plaza2.market.orders import Order, OrderEvent, OrderState
from plaza2.market.positions import Position, Positions
from plaza2.replication.live import Live

NEEDS = order_needs(ORDER_FIELDS, LOG_FIELDS)


class Account(Live):
    """The login's orders, today's fills and positions, kept current while `session` is polled.

    It holds the orders that were active at the snapshot and all later ones, through the session after the one
    in which they ended. Going through it gives them all. Any thread may read it.

    `partition` chooses the streams of one matching engine. `positions` is its `Positions`.
    """

    def __init__(self, session: Session, *, partition: int | None = None) -> None:
        # For plaza2's own packages. Each is called on the polling thread, under the session's lock, once for
        # each event, after the whole matching transaction has been applied.
        self.observers: list[Callable[[Order, OrderEvent], None]] = []
        self.partition = partition
        self._session = session
        self._untold: Events = []
        with session.lock:
            self.positions = Positions(session, partition=partition)
            self._tracker = tracker = OrderTracker(todays_fills=self.positions.fills_of)
            self._join = OrderJoin(
                session,
                ("FORTS_USERORDERBOOK_REPL", "FORTS_TRADE_REPL"),
                partition,
                needs=NEEDS,
                own=True,
                on_reset=tracker.reset,
                on_session=lambda sess_id: self._untold.extend(tracker.end_session(sess_id)),
                on_rows=lambda rows: self._untold.extend(tracker.apply(rows)),
                on_whole=self._tell,
            )

    def _parts(self) -> list[Live]:
        return [self._join, self.positions]

    @property
    def orders(self) -> list[Order]:
        """Every order that it holds, the ended ones included."""
        with self._session.lock:
            return self._tracker.orders

    @property
    def active_orders(self) -> list[Order]:
        """The orders that stand in the market now."""
        with self._session.lock:
            return [order for order in self.orders if order.state is OrderState.ACTIVE]

    @property
    def fills(self) -> list[Fill]:
        """The fills since the calendar day began, in order."""
        return self.positions.fills

    @property
    def log_complete_to(self) -> datetime | None:
        """The exchange's time in the last heartbeat of the order log. None unless the log is caught up."""
        with self._session.lock:
            return self._join.complete_to

    def log_reaches(self, moment: datetime, by_our_clock: datetime | None = None) -> bool:
        """Whether every order placed since `moment`, by the exchange's clock, is here."""
        with self._session.lock:
            starts = ((self._join.followed_since, moment), (self._join.joined_at, by_our_clock))
            is_followed = self._join.valid and any(start and at and start <= at for start, at in starts)
            forgotten = self._tracker.forgotten_to
            return is_followed and (forgotten is None or forgotten < moment)

    def with_ext_id(self, ext_id: int) -> list[Order]:
        """Returns the orders that bear this `ext_id`, or did before a move."""
        with self._session.lock:
            return self._tracker.with_ext_id(ext_id)

    def on_order(self, function: Callable[[Order, OrderEvent], object]) -> Unsubscribe:
        """Call `function` with the order and each of its events, off the polling thread.

        Returns a function that unsubscribes.
        """
        return subscribe(self._session, self.observers, function)

    def on_fill(self, function: Callable[[Fill], object]) -> Unsubscribe:
        """Like `on_order`, but `function` gets each fill that the account learns of from now on."""
        return subscribe(self._session, self.positions.fill_observers, function)

    def on_position(self, function: Callable[[Position], object]) -> Unsubscribe:
        """Like `on_order`, but `function` gets each position that changes."""
        return subscribe(self._session, self.positions.observers, function)

    def __getitem__(self, order_id: int) -> Order:
        """Returns the order that has or had the number `order_id`. Raises KeyError if there is none."""
        with self._session.lock:
            return self._tracker[order_id]

    def __iter__(self) -> Iterator[Order]:
        return iter(self.orders)

    def __contains__(self, order_id: int) -> bool:
        with self._session.lock:
            return order_id in self._tracker

    def _tell(self) -> None:
        if self._join.valid:
            self._untold.extend(self._tracker.caught_up())
        events, self._untold = self._untold, []
        for order, event in events:
            for observer in tuple(self.observers):
                observer(order, event)
