"""A trader's orders, each followed through its account's log."""

import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from operator import attrgetter
from typing import Any

from plaza2.cgate.connection import Connection
from plaza2.cgate.session import Session
from plaza2.errors import InputError, Plaza2Error, WaitTimeout
from plaza2.market.instruments import Instruments
from plaza2.market.order_tracker import Events
from plaza2.market.orders import Order
from plaza2.trading.account_log import AccountLog
from plaza2.trading.checks import CommandEncoder
from plaza2.trading.command import OUR_EXT_IDS, Command
from plaza2.trading.dispatcher import Dispatcher
from plaza2.trading.halt import Halt
from plaza2.trading.limit_guard import LimitGuard
from plaza2.trading.limits import Limits
from plaza2.trading.order_driver import Desk, OrderDriver
from plaza2.trading.orders import Drafts
from plaza2.trading.outcomes import Pending, Reply
from plaza2.trading.placed_order import PlacedOrder, Placing
from plaza2.trading.sent import Sent
from plaza2.trading.waitable import Waitable

# Orders that wait for nothing are looked at when they have an event, and this often besides.
SWEEP_SECONDS = 1.0
HALTED = "the trader is halted"
_places_orders = attrgetter("places_orders")

# Checks and encodes a command, given by its name and fields.
Prepare = Callable[[str, Mapping[str, Any]], tuple[CommandEncoder, Command, bytes]]


class Placer:
    """A session's member, through which all order commands of a trader with an account go.

    Its lock is taken after the session's, never before, so that placing, moving and cancelling do not wait
    for a poll to end.
    """

    problem = None

    def __init__(
        self,
        session: Session,
        log: AccountLog,
        instruments: Instruments,
        *,
        dispatcher: Dispatcher,
        drafts: Drafts,
        prepare: Prepare,
        limits: Limits | None,
    ) -> None:
        self._lock = threading.RLock()
        self._session, self._log, self._account, self._instruments = session, log, log.account, instruments
        self._dispatcher, self._prepare = dispatcher, prepare
        self._desk = Desk(
            lock=self._lock,
            members=session.members,
            drafts=drafts,
            log=log,
            max_wait=dispatcher.policy.max_wait,
            post=self._post,
            note=self._note,
            unclaimed=self._unclaimed,
        )
        # Each open order's driver, with the key under which it is found: its order, or until then its number.
        self._open: dict[OrderDriver, Order | int | None] = {}
        self._owners: dict[Order | int | None, OrderDriver] = {}
        self._busy: dict[OrderDriver, None] = {}
        # The orders that could be followed no longer, and may still stand.
        self._abandoned: list[OrderDriver] = []
        # The broker, client and instrument of orders on another matching engine than the account's, each
        # with the mass cancel that a halt has sent for it.
        self._elsewhere: dict[tuple[str | None, str, int], Sent | None] = {}
        self._guard: LimitGuard | None = None
        self._halt: Halt | None = None
        self._is_halt_due = False
        self._next_sweep = 0.0
        self._why_closed: str | None = None
        with session.lock:
            if limits is not None:
                self._guard = LimitGuard(limits, session, log.account, instruments, self._entry_of)
            log.account.batch_observers.append(self._hear)
            session.members.add(self, last=True)
            session.members.on_close(lambda: self.abandon("the session was closed"))
            self._is_valid = False
            self.advance(None)

    @property
    def open_orders(self) -> list[PlacedOrder]:
        with self._lock:
            return [driver.placed for driver in (*self._abandoned, *self._open) if driver.placed is not None]

    @property
    def has_unsent(self) -> bool:
        with self._lock:
            return any(driver.has_unsent for driver in self._busy)

    @property
    def cancelling(self) -> int:
        """How many orders have been told to go, and have not gone yet."""
        with self._lock:
            return sum(driver.is_being_cancelled for driver in self._open)

    def wait_for_instruments(self, timeout: float | None) -> None:
        """Until they have come or been refused. An order by isin_id can do without them."""
        with suppress(WaitTimeout):
            self._session.wait(lambda: self._log.engines.is_listed or self._instruments.problem, timeout)

    def wait_for_quotes(self, timeout: float | None) -> None:
        if self._guard is not None and (quotes := self._guard.quotes) is not None:
            with suppress(WaitTimeout):
                self._session.wait(lambda: quotes.valid or quotes.problem, timeout)

    def isin_id_of(self, key: int | str, timeout: float | None) -> int:
        """Raises InputError if it is known that the account will not see this instrument's orders."""
        self._require_sight()
        if isinstance(key, str) and not self._log.engines.is_listed:
            self._session.members.refuse_under_lock("wait for the instruments")
            self.wait_for_instruments(timeout)
            if not self._log.engines.is_listed:
                cause = self._instruments.problem or "FORTS_REFDATA_REPL has not come yet."
                raise InputError(f"{key} cannot be looked up, so give its isin_id. {cause}")
        isin_id = self._instruments[key].isin_id if isinstance(key, str) else key
        # Where there is one engine, the streams' plain names mean it.
        is_split = self._account.partition is not None or len(self._instruments.partitions_of(0)) > 1
        if is_split and (others := self._instruments.partitions_of(isin_id) - {self._log.engine}):
            raise InputError(
                f"Instrument {key} may trade on matching engine {min(others)}, and the account follows "
                f"engine {self._log.engine}. Give the Trader an Account(session, partition={min(others)})."
            )
        return isin_id

    def submit(
        self,
        encoder: CommandEncoder,
        command: Command,
        data: bytes,
        called_at: float | None = None,
        *,
        own: bool = False,
    ) -> Pending:
        """Any order command, within the limits. With `own`, it is a driver's."""
        if command.name in ("AddOrder", "IcebergAddOrder"):
            return self._add(encoder, command, data, called_at, listed=False)[0]
        with self._lock:
            growths = self._guard.check_move(command) if self._guard and not command.cancels else []
            pending = self._dispatcher.submit(encoder, command, data, called_at, may_repeat=own)
            if self._guard is not None and not command.cancels:
                self._guard.note_move(pending, growths)
            if command.name == "DelUserOrders":
                for driver in list(self._open):
                    if (covers := driver.command.is_cancelled_by(command)) is not False:
                        driver.withdraw_moves("a mass cancel came while it waited")
                    driver.swept_by = Sent(pending) if covers else driver.swept_by
            return pending

    def place(self, encoder: CommandEncoder, command: Command, data: bytes, called_at: float) -> Placing:
        placing = self._add(encoder, command, data, called_at, listed=True)[1]
        assert placing is not None
        return placing

    def adopt(self, order: Order) -> PlacedOrder:
        self._require_sight()
        with self._session.lock, self._lock:
            if self._why_closed is not None:
                raise InputError(f"An order cannot be adopted, because {self._why_closed}")
            live = self._account.tracker.store.get(order.order_id)
            if live is None and not self._account.has_ended(order):
                raise InputError(f"The trader's account has no order {order.order_id}")
            # One of them may be about to find that the order is its own.
            for waiting in list(self._busy):
                waiting.advance()
            driver = self._owners.get(live or order) or self._driver_of(live or order)
            driver.placed = driver.placed or PlacedOrder(driver)
            driver.advance()
            placed: PlacedOrder = driver.placed
            return placed

    def halt(self, *, everything: bool) -> Waitable[None]:
        # A signal's handler may have interrupted this very thread in the middle of a command.
        is_inside = self._lock._is_owned()  # type: ignore[attr-defined]
        with self._lock:
            halt = self._halt = self._halt or Halt(self._desk.future(), self._session.gateway.retry_delay)
            halt.everything |= everything
            self._is_halt_due = True
            if is_inside:
                # The cancels wait for the next poll.
                self._dispatcher.bar(HALTED, _places_orders)
            else:
                self._begin_halt()
            return halt.future

    def _begin_halt(self) -> None:
        self._is_halt_due = False
        self._dispatcher.refuse(HALTED, _places_orders)
        if self._halt is not None:
            self._halt.take([*self._open, *self._abandoned])
        if self._why_closed is not None:
            self._sweep_elsewhere(retry=True)
            self.abandon(self._why_closed)

    def resume(self) -> None:
        with self._lock:
            if self._is_halt_due:
                self._begin_halt()
            self._dispatcher.allow(HALTED)
            if self._is_halt_due:
                # A signal's handler has halted it again meanwhile.
                self._begin_halt()
            elif self._halt is not None:
                self._halt.everything = False

    def withdraw_moves(self, reason: str) -> None:
        with self._lock:
            for driver in list(self._busy):
                driver.withdraw_moves(reason)

    def may_stand(self) -> list[str]:
        """The orders that have not been seen to end, in words."""
        with self._lock:
            return [
                f"{'order ' + str(driver.number) if driver.number else 'an order'} of client "
                f"{driver.command.fields['client_code']} in {driver.command.fields['isin_id']} "
                f"(ext_id {driver.ext_id})"
                for driver in (*self._abandoned, *self._open)
            ] + [f"those of client {client} in {isin_id}" for _, client, isin_id in self._elsewhere]

    def advance(self, connection: Connection | None) -> None:
        self._log.hear_time()
        if self._busy and connection is not None and not self._log.engines.is_listed:
            # The answer is then there when an order needs it.
            self._log.engines.of(0)
        if reason := self._why_blind:
            self.abandon(reason)
        with self._lock:
            if self._is_halt_due:
                self._begin_halt()
            self._is_valid = self._account.valid
            if is_sweep := time.monotonic() >= self._next_sweep:
                self._next_sweep = time.monotonic() + SWEEP_SECONDS
            if self._guard is not None:
                self._guard.refresh(self._log.has_passed, thoroughly=is_sweep)
            for driver in list(self._open if is_sweep else self._busy):
                driver.advance()
            if self._halt is not None:
                self._advance_halt(self._halt)
            self._log.tell_journal()

    def drop(self) -> None:
        with self._lock:
            self._is_valid = False
            if self._guard is not None:
                self._guard.lose_sight()

    def close(self, reason: str) -> None:
        with self._session.lock:
            if self._hear in self._account.batch_observers:
                self._account.batch_observers.remove(self._hear)
            self._session.members.remove(self)
            self.advance(None)
            self._log.engines.close()
            if self._guard is not None:
                self._guard.close()
            self.abandon(reason)

    def abandon(self, reason: str) -> None:
        with self._lock:
            self._why_closed = self._why_closed or reason
            for driver in list(self._open):
                driver.abandon(reason)
            if self._halt is not None:
                halt, self._halt = self._halt, None
                is_over = not (self._abandoned or self._elsewhere or halt.everything)
                halt.end(None if is_over else Plaza2Error(f"Orders may still stand, but {reason}"))

    def _add(
        self, encoder: CommandEncoder, command: Command, data: bytes, called_at: float | None, *, listed: bool
    ) -> tuple[Pending, Placing | None]:
        with self._lock:
            if self._is_halt_due:
                self._begin_halt()
            if self._guard is not None:
                self._guard.check_order(command)
            try:
                pending = self._dispatcher.submit(encoder, command, data, called_at)
                return pending, self._follow(pending, listed=listed)
            except BaseException:
                # Ctrl-C may have come between the post and the following.
                is_followed = any(driver.command is command for driver in self._open)
                if not is_followed and (posted := self._dispatcher.interrupted(command)) is not None:
                    self._follow(posted, listed=listed)
                raise

    def _follow(self, pending: Pending, *, listed: bool) -> Placing | None:
        if self._why_closed is not None and not listed:
            return None
        fields, placing = pending.command.fields, None
        driver = OrderDriver(self._desk, pending.command, entry=Sent(pending))
        driver.knows_others = self._is_valid or fields["ext_id"] >= OUR_EXT_IDS
        if listed:
            driver.placed = PlacedOrder(driver)
            driver.placing = placing = Placing(driver, self._session.members, pending)
        self._open[driver] = self._busy[driver] = None
        if self._guard is not None:
            key = fields["client_code"], fields["isin_id"]
            self._guard.exposure.count(driver, key, fields["dir"], driver.qty)
        if self._why_closed is not None:
            driver.abandon(self._why_closed)
        return placing

    def _post(self, draft: Command, called_at: float) -> Pending:
        return self.submit(*self._prepare(draft.name, draft.fields), called_at, own=True)

    def _driver_of(self, order: Order) -> OrderDriver:
        """Raises InputError if the trader may not send commands for the order's client."""
        fields = {
            "broker_code": order.client_code[:4],
            "client_code": order.client_code[4:],
            "isin_id": order.isin_id,
            "dir": order.side,
            "price": order.price,
            "ext_id": order.ext_id or 0,
        }
        command = Command("IcebergAddOrder" if order.is_iceberg else "AddOrder", fields)
        self._desk.drafts.caps.check(command)
        driver = OrderDriver(self._desk, command, live=order)
        self._open[driver] = None
        return driver

    def _note(self, driver: OrderDriver) -> None:
        if driver not in self._open:
            return
        key = None if driver.is_over else driver.live or driver.number
        if key != (before := self._open[driver]):
            if self._owners.get(before) is driver:
                del self._owners[before]
            self._open[driver] = key
            if key is not None:
                self._owners[key] = driver
        if driver.busy and not driver.is_over:
            self._busy[driver] = None
        else:
            self._busy.pop(driver, None)
        if self._guard is not None and (driver.live is not None or driver.is_over):
            self._guard.exposure.release(driver)
        if driver.is_over:
            del self._open[driver]
            if driver.is_elsewhere:
                fields = driver.command.fields
                self._elsewhere[fields.get("broker_code"), fields["client_code"], fields["isin_id"]] = None
            if driver.error is not None and (driver.placed is not None or not driver.is_elsewhere):
                self._abandoned.append(driver)

    def _unclaimed(self, driver: OrderDriver, orders: list[Order]) -> list[Order] | None:
        rivals = [
            one.entry for one in self._busy if one.ext_id == driver.ext_id and one.live is None and one.entry
        ]
        if (driver.ext_id or 0) < OUR_EXT_IDS and any(rival.look() is None for rival in rivals):
            return None
        taken = {rival.order_number for rival in rivals}
        return [
            order
            for order in orders
            if not (
                order in self._owners or order.order_ids[0] in self._owners or order.order_ids[0] in taken
            )
        ]

    def _entry_of(self, number: int) -> Command | None:
        driver = self._owners.get(number) or next(
            (one for one in self._busy if one.entry and one.entry.order_number == number), None
        )
        return None if driver is None else driver.command

    def _hear(self, events: Events) -> None:
        with self._lock:
            orders = dict.fromkeys(order for order, _ in events)
            if self._guard is not None:
                self._guard.hear(orders)
            seekers: dict[int | None, list[OrderDriver]] = {}
            for driver in self._busy:
                seekers.setdefault(driver.ext_id, []).append(driver)
            stirred: dict[OrderDriver, None] = {}
            for order, event in events:
                if owner := self._owners.get(order) or self._owners.get(event.order_id):
                    stirred[owner] = None
                elif event is order.history[0]:
                    for driver in seekers.get(next(iter(order.ext_ids), 0), ()):
                        driver.candidates.append(order)
                        stirred[driver] = None
            for driver in stirred:
                driver.advance()

    def _advance_halt(self, halt: Halt) -> None:
        for order in self._account.open_orders() if halt.everything else ():
            with suppress(InputError):
                driver = self._owners.get(order) or self._driver_of(order)
                driver.advance()
                halt.take([driver])
        has_failed = any(sent and isinstance(sent.look(), Exception) for sent in self._elsewhere.values())
        self._sweep_elsewhere(retry=halt.may_retry)
        halt.advance(
            has_failed=has_failed, may_end=not self._elsewhere and (self._is_valid or not halt.everything)
        )
        if halt.future.done():
            self._halt = None

    def _sweep_elsewhere(self, *, retry: bool) -> None:
        for key, sent in list(self._elsewhere.items()):
            if sent is not None and isinstance(sent.look(), Reply):
                del self._elsewhere[key]
            elif sent is None or (retry and sent.outcome is not None):
                draft = self._desk.drafts.cancel_all(broker_code=key[0], client=key[1], isin_id=key[2])
                self._elsewhere[key] = Sent(self._post(draft, time.monotonic()))

    def _require_sight(self) -> None:
        if reason := self._why_blind:
            raise InputError(f"An order cannot be followed, because {reason}. Make a new Account and Trader.")

    @property
    def _why_blind(self) -> str | None:
        if self._account.closed:
            return "the account was closed"
        return None if self._account.failure is None else f"the account has failed ({self._account.failure})"
