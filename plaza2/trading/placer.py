"""A trader's placed orders, and what its account's log shows of them."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

from plaza2.cgate.connection import Connection
from plaza2.cgate.session import Session
from plaza2.errors import InputError, WaitTimeout
from plaza2.market.account import Account
from plaza2.market.engines import Engines
from plaza2.market.instruments import Instruments
from plaza2.market.orders import Order, OrderState
from plaza2.trading.journal import Journal
from plaza2.trading.order_driver import OrderDriver, Sent
from plaza2.trading.orders import Drafts, Orders
from plaza2.trading.outcomes import OutcomeUnknown, Pending
from plaza2.trading.placed_order import PlacedOrder, Placing
from plaza2.trading.settling import ExpectedOrder, LogClock
from plaza2.trading.waitable import Waitable

log = logging.getLogger("plaza2.trading")

# Orders that wait for nothing are looked at when they have an event, and this often besides.
SWEEP_SECONDS = 1.0


class Placer:
    """A session's member. Its lock is taken after the session's, never before, so that placing, moving and
    cancelling do not wait for a poll to end.
    """

    problem = None

    def __init__(
        self,
        session: Session,
        account: Account,
        instruments: Instruments,
        *,
        trader: Orders[Pending],
        drafts: Drafts,
        journal: Journal | None,
        reply_timeout: float,
    ) -> None:
        self.lock = threading.RLock()
        self.trader, self.drafts = trader, drafts
        self._session, self._account, self._instruments = session, account, instruments
        self._journal, self._reply_timeout = journal, reply_timeout
        # Dictionaries serve as ordered sets.
        self._open: dict[OrderDriver, None] = {}
        self._busy: dict[OrderDriver, None] = {}
        self._by_order: dict[Order, OrderDriver] = {}
        # Commands that the log has answered, until their own outcomes say whether the journal must be told.
        self._settled: list[tuple[Sent, list[int]]] = []
        self._next_sweep = 0.0
        self._clock = LogClock()
        self._last_heartbeat: datetime | None = None
        self._engines = Engines(session, instruments)
        self._closed = False
        with session.lock:
            # First, so that a user's callback finds the placed order up to date.
            account.observers.insert(0, self._hear)
            session.members.add(self)
            session.members.on_close(lambda: self.abandon("the session was closed"))

    @property
    def open_orders(self) -> list[PlacedOrder]:
        with self.lock:
            return [driver.placed for driver in self._open]

    @property
    def idle(self) -> bool:
        with self.lock:
            return not any(driver.has_unsent for driver in self._busy)

    def wait_for_instruments(self, timeout: float | None) -> None:
        """Until they have come or been refused. An order by isin_id can do without them."""
        with suppress(WaitTimeout):
            self._session.wait(lambda: self._engines.is_listed or self._instruments.problem, timeout)

    def isin_id_of(self, key: int | str, timeout: float | None) -> int:
        """Raises InputError if it is known that the account will not see this instrument's orders."""
        if reason := self._why_blind:
            raise InputError(f"An order cannot be followed, because {reason}. Make a new Account and Trader.")
        if isinstance(key, str) and not self._engines.is_listed:
            self._session.members.refuse_under_lock("wait for the instruments")
            self.wait_for_instruments(timeout)
            if not self._engines.is_listed:
                cause = self._instruments.problem or "FORTS_REFDATA_REPL has not come yet."
                raise InputError(f"{key} cannot be looked up, so give its isin_id. {cause}")
        isin_id = self._instruments[key].isin_id if isinstance(key, str) else key
        if others := self._unfollowed(*map(self._instruments.partitions_of, (isin_id, 0))):
            raise InputError(
                f"Instrument {key} may trade on matching engine {min(others)}, and the account follows "
                f"engine {self._account.partition or 1}. "
                f"Give the Trader an Account(session, partition={min(others)})."
            )
        return isin_id

    def follows(self, isin_id: int) -> bool:
        """Whether the account's log is known to be that of the instrument's matching engine."""
        if self._account.partition is not None and not self._engines.is_listed:
            return True
        if any(order.isin_id == isin_id for order in self._account):
            return True
        own, every = self._engines.of(isin_id), self._engines.of(0)
        return own is not None and every is not None and not self._unfollowed(own, every)

    def place(self, send: Callable[[], Pending], ext_id: int | None) -> Placing:
        namesakes, is_current = [], True
        if ext_id:
            with self._session.lock:
                namesakes, is_current = self._account.with_ext_id(ext_id), self._account.valid
        with self.lock:
            driver = OrderDriver(self, send(), is_unique=not ext_id)
            driver.other_orders.update(number for order in namesakes for number in order.order_ids)
            driver.knows_others = is_current
            driver.placed = PlacedOrder(driver)
            driver.placing = placing = Placing(driver, self._session.members)
            self._open[driver] = self._busy[driver] = None
            if self._closed:
                driver.abandon("the trader was closed")
        return placing

    def advance(self, connection: Connection | None) -> None:
        if (heartbeat := self._account.log_complete_to) and heartbeat != self._last_heartbeat:
            self._last_heartbeat = heartbeat
            self._clock.hear(heartbeat, live=True)
        if self._busy and connection is not None and not self._engines.is_listed:
            # The answer is then there when an order needs it.
            self._engines.of(0)
        if reason := self._why_blind:
            self.abandon(reason)
        with self.lock:
            if is_sweep := time.monotonic() >= self._next_sweep:
                self._next_sweep = time.monotonic() + SWEEP_SECONDS
            for driver in list(self._open if is_sweep else self._busy):
                driver.advance()
                if not driver.busy:
                    self._busy.pop(driver, None)
            self._tell_journal()

    def drop(self) -> None:
        """It has nothing on the connection."""

    def close(self) -> None:
        with self._session.lock:
            if self._hear in self._account.observers:
                self._account.observers.remove(self._hear)
            self._session.members.remove(self)
            self.advance(None)
            self._engines.close()
            self.abandon("the trader was closed")

    def abandon(self, reason: str) -> None:
        with self.lock:
            self._closed = True
            for driver in list(self._open):
                driver.abandon(reason)

    def future(self) -> Waitable[Any]:
        """One that cannot be cancelled, since several callers may share it."""
        future: Waitable[Any] = Waitable(self._session.members)
        future.set_running_or_notify_cancel()
        return future

    def watch(self, driver: OrderDriver) -> None:
        self._busy[driver] = None

    def forget(self, driver: OrderDriver) -> None:
        self._open.pop(driver, None)
        self._busy.pop(driver, None)
        if driver.live is not None:
            self._by_order.pop(driver.live, None)

    def claim_number(self, driver: OrderDriver, number: int) -> Order | None:
        """The account's order with this number, whose events then go to the driver."""
        if number not in self._account:
            return None
        order = self._account[number]
        if driver.live is not order:
            self._by_order.pop(driver.live or order, None)
            self._by_order[order] = driver
            for rival in () if driver.is_unique else self._rivals(driver):
                rival.other_orders.add(number)
        return order

    def claim_successor(self, driver: OrderDriver, move: Sent) -> Order | None:
        """The order that a move has made, by the reply's number or else by the move's ext_id."""
        number = move.order_number
        if isinstance(move.outcome, OutcomeUnknown):
            made = [o for o in self._account.with_ext_id(move.pending.ext_id or 0) if o not in self._by_order]
            number = made[0].order_id if len(made) == 1 else 0
        is_other = number in self._account and self._account[number] is not driver.live
        return self.claim_number(driver, number) if is_other else None

    def matches(self, driver: OrderDriver) -> list[Order] | None:
        """The orders with the ext_id and the terms of the driver's command. None if that is not known."""
        candidates = self._account.with_ext_id(driver.command.ext_ids[0])
        if not driver.is_unique and any(
            not one.entry.pending.done() for one in (driver, *self._rivals(driver))
        ):
            # A reply will say whose order it is.
            return None
        if not candidates:
            return []
        posted_at = None if driver.knows_others else driver.entry.posted_at
        (expected,) = ExpectedOrder.of(driver.command, posted_at, self._reply_timeout)
        taken = {rival.entry.order_number for rival in self._rivals(driver)}
        expected = replace(expected, other_orders=frozenset(driver.other_orders | taken))
        fits = {
            order: expected.fits(order, self._clock)
            for order in candidates
            if order not in self._by_order and expected.other_orders.isdisjoint(order.order_ids)
        }
        found = [order for order, fit in fits.items() if fit]
        return None if not found and None in fits.values() else found

    def log_has_passed(self, sent: Sent) -> bool:
        """Whether the log is complete past the post plus the reply timeout, by both clocks."""
        if sent.posted_at is None or self._account.log_complete_to is None:
            return False
        return self._clock.missing(sent.posted_at, self._reply_timeout) is None

    def log_reaches(self, sent: Sent) -> bool:
        """Whether the account has every order that was placed since the post."""
        at = sent.posted_at
        return at is not None and self._account.log_reaches(self._clock.at_earliest(at), at)

    def has_ended(self, order: Order) -> bool:
        if order.state is OrderState.EXPIRED and order.expires and order.order_id in self._account:
            # It is entered into the next session, unless its date has passed by then.
            heartbeat = self._account.log_complete_to
            return heartbeat is not None and heartbeat.date() > order.expires
        return order.state is not OrderState.ACTIVE

    def settle(self, sent: Sent, order: Order | None) -> None:
        if self._journal is not None:
            self._settled.append((sent, [] if order is None else [order.order_id]))

    @property
    def _why_blind(self) -> str | None:
        if self._account.closed:
            return "the account was closed"
        return None if self._account.failure is None else f"the account has failed ({self._account.failure})"

    def _unfollowed(self, own: set[int], every: set[int]) -> set[int]:
        """Where there is one engine, the streams' plain names mean it."""
        partition = self._account.partition
        return set() if partition is None and len(every) < 2 else own - {partition or 1}

    def _rivals(self, driver: OrderDriver) -> list[OrderDriver]:
        """The other commands with the same ext_id that have not found their orders."""
        ext_id = driver.command.ext_id
        return [o for o in self._busy if o is not driver and o.live is None and o.command.ext_id == ext_id]

    def _hear(self, order: Order, _: object) -> None:
        with self.lock:
            if (driver := self._by_order.get(order)) is not None:
                driver.advance()

    def _tell_journal(self) -> None:
        settled, self._settled = self._settled, []
        for sent, numbers in settled:
            if (outcome := sent.look()) is None:
                self._settled.append((sent, numbers))
            elif (
                isinstance(outcome, OutcomeUnknown) and self._journal and outcome.posted_at and outcome.ext_id
            ):
                try:
                    self._journal.settle_post(outcome.ext_id, outcome.posted_at, numbers)
                except (OSError, ValueError) as error:
                    log.error("The journal cannot be written: %s", error)
