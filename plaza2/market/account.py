"""Own orders, each followed through its whole life."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime

from plaza2.cgate.session import Session
from plaza2.market.callbacks import Unsubscribe, subscribe
from plaza2.market.earlier_orders import EarlierOrders
from plaza2.market.fills import Fill
from plaza2.market.join import LOG_TABLES, OrderJoin, order_needs
from plaza2.market.order_tracker import LOG_FIELDS, ORDER_FIELDS, Events, OrderTracker
from plaza2.market.orders import Order, OrderEvent, OrderState
from plaza2.market.positions import Position, Positions
from plaza2.market.rejected_orders import RejectedOrders
from plaza2.replication.changes import TableRows
from plaza2.replication.live import Live
from plaza2.replication.needs import Needs
from plaza2.replication.stream import Stream, partitioned

NEEDS = order_needs(ORDER_FIELDS, LOG_FIELDS)
_EARLIER_NEEDS = Needs({name: NEEDS[1].fields[name] for name in LOG_TABLES}, LOG_TABLES[1:])
# So many orders are unpacked at one holding of the session's lock.
_AT_ONCE = 200


class Account(Live):
    """The login's orders, today's fills and positions, kept current while `session` is polled.

    It holds the orders that were active at the snapshot and all later ones, through the session after the one
    in which they ended. Going through it gives them all. Any thread may read it.

    `partition` chooses the streams of one matching engine. `positions` is its `Positions`.
    """

    def __init__(self, session: Session, *, partition: int | None = None) -> None:
        # For plaza2's own packages. They are called on the polling thread, under the session's lock, once a
        # whole matching transaction has been applied: the first with all its events, the others with each.
        self.batch_observers: list[Callable[[Events], None]] = []
        self.observers: list[Callable[[Order, OrderEvent], None]] = []
        self.partition = partition
        self._session = session
        self._untold: Events = []
        self._has_been_valid = False
        with session.lock:
            self.positions = Positions(session, partition=partition)
            self.tracker = tracker = OrderTracker(todays_fills=self.positions.fills_of)
            log = Stream(partitioned("FORTS_TRADE_REPL", partition), LOG_TABLES)
            self._earlier = EarlierOrders(session, log, _EARLIER_NEEDS)
            self.rejections = RejectedOrders(session, tracker, self.has_ended, lambda: self.log_complete_to)
            self._join = OrderJoin(
                session,
                ("FORTS_USERORDERBOOK_REPL", "FORTS_TRADE_REPL"),
                partition,
                needs=NEEDS,
                own=True,
                on_reset=self._reset,
                on_session=lambda sess_id: self._untold.extend(tracker.end_session(sess_id)),
                on_rows=self._apply,
                on_whole=self._tell,
            )

    def _parts(self) -> list[Live]:
        return [self._join, self.positions, self._earlier]

    def close(self) -> None:
        """Stop following its streams. It keeps what it has, and is no longer valid."""
        with self._session.lock:
            self.rejections.close()
            super().close()

    def _is_whole(self) -> bool:
        return not self.tracker.is_catching_up

    @property
    def orders(self) -> list[Order]:
        """Every order that it holds, the ended ones included. This takes longer as the day goes on."""
        with self._session.lock:
            numbers = self.tracker.store.numbers()
        found: set[Order] = set()
        for start in range(0, len(numbers), _AT_ONCE):
            with self._session.lock:
                found.update(filter(None, map(self.tracker.store.get, numbers[start : start + _AT_ONCE])))
        return sorted(found, key=lambda order: order.order_id)

    @property
    def active_orders(self) -> list[Order]:
        """The orders that stand in the market now."""
        with self._session.lock:
            return sorted(self.tracker.store.active, key=lambda order: order.order_id)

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
            forgotten = self.tracker.forgotten_to
            return is_followed and (forgotten is None or forgotten < moment)

    def has_ended(self, order: Order) -> bool:
        """An order with an expiry date has not ended with its session, unless the next has not listed it."""
        with self._session.lock:
            if order.expires and self.tracker.may_return(order) and order.order_id in self.tracker:
                heartbeat, join = self._join.complete_to, self._join
                is_passed_over = join.valid and join.ready_sess_id > order._entries[order.order_id].sess_id
                return is_passed_over or (heartbeat is not None and heartbeat.date() > order.expires)
            return order.state is not OrderState.ACTIVE

    def open_orders(self) -> list[Order]:
        """Those that stand, and those that may stand again in the next session."""
        with self._session.lock:
            store = self.tracker.store
            store.carried = {order: None for order in store.carried if not self.has_ended(order)}
            return [*store.active, *store.carried]

    def with_ext_id(self, ext_id: int) -> list[Order]:
        """Returns the orders that bear this `ext_id`, or did before a move.

        They include those that ended before the account was made, since the night's clean-up of the log.
        """
        with self._session.lock:
            found = {*self.tracker.with_ext_id(ext_id), *self._earlier.with_ext_id(ext_id, self.tracker)}
        return sorted(found, key=lambda order: order.order_id)

    def on_order(self, function: Callable[[Order, OrderEvent], object]) -> Unsubscribe:
        """Call `function` with the order and each of its events, off the polling thread.

        Returns a function that unsubscribes.
        """
        return subscribe(self._session, self.observers, function)

    def on_fill(self, function: Callable[[Fill], object]) -> Unsubscribe:
        """Like `on_order`, but `function` gets each new fill. Those of the first load are only in `fills`."""
        return subscribe(self._session, self.positions.fill_observers, function)

    def on_position(self, function: Callable[[Position], object]) -> Unsubscribe:
        """Like `on_order`, but `function` gets each position that changes."""
        return subscribe(self._session, self.positions.observers, function)

    def __getitem__(self, order_id: int) -> Order:
        """Returns the order that has or had the number `order_id`. Raises KeyError if there is none."""
        with self._session.lock:
            if (order := self.tracker.store.get(order_id)) is None:
                raise KeyError(order_id)
            return order

    def __iter__(self) -> Iterator[Order]:
        return iter(self.orders)

    def __contains__(self, order_id: int) -> bool:
        with self._session.lock:
            return order_id in self.tracker

    def _reset(self) -> None:
        self.tracker.reset()
        self.positions.forget_foreseen()
        self._earlier.load()

    def _apply(self, rows: TableRows) -> None:
        self.positions.foresee(rows)
        self._untold.extend(self.tracker.apply(rows))

    def _tell(self) -> None:
        # The deals tell what became of the orders that ended unseen.
        if (
            self.tracker.is_catching_up
            and self._join.valid
            and (self.positions.valid or self.positions.problem)
        ):
            self._untold.extend(self.tracker.caught_up(in_clearing=self.positions.is_clearing))
        events, self._untold = self._untold, []
        events += self.rejections.hear(events)
        if events:
            for on_batch in tuple(self.batch_observers):
                on_batch(events)
        for order, event in events if self.observers else ():
            for observer in tuple(self.observers):
                observer(order, event if self._has_been_valid else replace(event, is_past=True))
        self._has_been_valid |= not self.tracker.is_catching_up
        if events:
            self.tracker.store.pack()
