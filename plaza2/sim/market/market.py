"""The seeded market: what the matching engine does, published so that all streams agree."""

import itertools
from collections import Counter
from collections.abc import Container
from datetime import timedelta
from decimal import Decimal
from typing import Any

from plaza2.errors import InputError
from plaza2.scheme.catalogue import LOG_STREAMS
from plaza2.scheme.enums import GroupState, GroupType, SessionState, Side, Status, SysEvent
from plaza2.sim.market import logs
from plaza2.sim.market.accounts import Accounts
from plaza2.sim.market.chronicle import Chronicle
from plaza2.sim.market.clearing_house import Clearing, ClearingHouse
from plaza2.sim.market.clearing_stream import ClearingStream
from plaza2.sim.market.clock import Clock
from plaza2.sim.market.fees import write_fees
from plaza2.sim.market.listing import CLIENTS, INSTRUMENTS, ListedInstrument, client_code, short_lived
from plaza2.sim.market.matching import Deal, Engine, EngineOrder, Event
from plaza2.sim.market.money import MoneyDesk
from plaza2.sim.market.quotes import QuoteWriter
from plaza2.sim.market.reference import write_clearing_messages, write_reference
from plaza2.sim.market.relisting import Relisting
from plaza2.sim.market.row_writer import (
    AGGR,
    BROKER_FEE,
    CLR,
    COMMON,
    FEE,
    GROUPS,
    PART,
    POS,
    REFDATA,
    TRADE,
    RowWriter,
)
from plaza2.sim.market.schedule import (
    SCHEDULES,
    UNDOCUMENTED_EVENTS,
    Act,
    Acts,
    acts_by_step,
    next_settlement,
    session_times,
)
from plaza2.sim.market.snapshots import Snapshots
from plaza2.sim.market.traders import Traders
from plaza2.sim.streams.streams import Streams

# The logs are all that grows, so clearing them this often bounds the memory.
STEPS_A_DAY = 50_000
_HISTORY_STEPS = 120
_HEARTBEAT_STEPS = 100
# Two minutes at the default rate.
_SNAPSHOT_STEPS = 2400
_FED_STREAMS = (*LOG_STREAMS, *AGGR.values(), COMMON, POS, PART, REFDATA, GROUPS, FEE, BROKER_FEE)


class Market:
    """The simulated market, which trades and publishes what it does.

    With `whole_days` a day of steps goes through the schedule. Without, it only ends in a clean-up.
    """

    def __init__(
        self, streams: Streams, seed: int, clock: Clock | None = None, whole_days: bool = False
    ) -> None:
        self.clock = clock or Clock()
        self.chronicle = Chronicle(self.clock)
        self._short_lived = short_lived(self.clock.now()) if self.clock.is_set else ()
        self.engine = Engine(seed, instruments=(*INSTRUMENTS, *self._short_lived))
        self.schedule = SCHEDULES[streams.spectra]
        self._acts_by_step = acts_by_step(self.schedule, STEPS_A_DAY) if whole_days else {}
        self.is_open = True
        self.splits_transactions = False
        # The multi-day orders, from the end of one session until they enter the next.
        self._carried: list[EngineOrder] = []
        self._announced: Counter[int] = Counter()
        self._streams = streams
        self._writer = RowWriter(streams, self.clock, self.engine.books)
        self.house = ClearingHouse(self.engine.books)
        self.results = ClearingStream(streams)
        # The session in which each expired instrument was last listed.
        self._last_sessions: dict[ListedInstrument, int] = {}
        self._accounts = Accounts(self._writer)
        self.money = MoneyDesk(self._writer, self.engine, self._accounts, self.house)
        self.relisting = Relisting(streams, self._writer, self.engine, self.money)
        self._traders = Traders(self.engine, self._accounts, seed)
        self._quotes = {
            item: QuoteWriter(self._writer, item, book) for item, book in self.engine.books.items()
        }
        self._event_ids = itertools.count(1)
        streams.share_revisions()
        self.snapshots = Snapshots(streams, self._writer, self.engine)
        self._write_reference()
        self._write_group_state()
        self._announce(SysEvent.SESSION_DATA_READY)
        self.start_day()
        self._seed_books()
        self._seed_positions()
        for _ in range(_HISTORY_STEPS):
            self.step()
        self.publish_money()

    def step(self) -> None:
        # A clock that has been set follows the schedule by its times, and not by steps.
        if not self.clock.is_set:
            self.perform(self._acts_by_step.get(self._steps, ()))
        if self._steps >= STEPS_A_DAY:
            self.clean_up()
        self._steps += 1
        if self._steps % _HEARTBEAT_STEPS == 0:
            self.write_heartbeat()
        if self.is_open:
            self.publish(self._traders.act())
        if self._steps % _SNAPSHOT_STEPS == _HISTORY_STEPS // 2:
            self.snapshots.publish()

    def write_heartbeat(self) -> None:
        self._writer.read_clock()
        for stream in LOG_STREAMS:
            self._writer.write(stream, "heartbeat", {"server_time": self._writer.now})
        self._writer.commit()

    def publish(self, events: list[Event]) -> None:
        """The events of one operation, and all that follows from them, as a transaction in each stream."""
        self._writer.read_clock()
        self.chronicle.note_orders(events)
        logs.write_events(self._writer, events, self.splits_transactions)
        touched = dict.fromkeys(event.order.instrument for event in events)
        # Both orders of a deal have an event that carries it.
        deals = {event.deal.id: event.deal for event in events if event.deal}
        for deal in deals.values():
            if deal.legs:
                logs.write_spread_deal(self._writer, deal)
                self._quotes[deal.instrument].count(deal)
            for part in deal.legs or (deal,):
                self._settle(part, deal if deal.legs else None)
                touched[part.instrument] = None
        for instrument in touched:
            self._quotes[instrument].write(self._accounts.open_interest(instrument))
        if any(deal.buyer.account in CLIENTS or deal.seller.account in CLIENTS for deal in deals.values()):
            self.money.write_limits()
        self._writer.commit()

    def publish_money(self) -> None:
        """The exchange sends PART and VM as slices in time, so an order does not pay for their rows."""
        self._writer.read_clock()
        self.money.write()
        self._writer.commit()

    def _settle(self, deal: Deal, spread: Deal | None) -> None:
        self._accounts.settle(deal)
        self.chronicle.note_deal(deal)
        self.house.register(deal, self._writer.sess_id, is_leg=spread is not None)
        write_fees(self._writer, deal, spread)
        if not deal.clearing_flags:
            self._quotes[deal.instrument].count(deal, sets_price=spread is None)
        logs.write_deal(self._writer, deal, self._accounts.open_interest(deal.instrument), spread)

    def clean_up(self) -> None:
        """Orders expire first, or the books would hold orders that the logs no longer explain."""
        flags = Status.BULK_DELETE_OPERATION
        self.publish([event for order in self.engine.resting for event in self.engine.cancel(order, flags)])
        self._carried = []
        self.perform((Act.NIGHT,))

    def _instrument(self, isin_id: int) -> ListedInstrument:
        instrument = next((item for item in self.engine.books if item.isin_id == isin_id), None)
        if instrument is None:
            raise InputError(f"The simulator has no instrument {isin_id}; `plaza2 instruments` lists them")
        return instrument

    def force_close(self, client: str, isin_id: int) -> None:
        code, item = client_code(client), self._instrument(isin_id)
        if not (held := self._accounts.held(code, item)):
            raise InputError(f"{code} has no position in {isin_id} to close; standing() lists the positions")
        self._writer.read_clock()
        self._settle(self.engine.forced_deal(item, code, -held), None)
        self._quotes[item].write(self._accounts.open_interest(item))
        self.publish_money()

    def expire(self, isin_id: int, closing_deals: bool) -> None:
        self._expire(self._instrument(isin_id), closing_deals)

    def _expire(self, item: ListedInstrument, closing_deals: bool = True, exercised: bool = False) -> None:
        """A future is closed at its price. An option is closed at 0, and if `exercised` becomes a future."""
        self.publish(self.engine.expire(item))
        self._last_sessions = dict.fromkeys(self.engine.expired, self._writer.sess_id) | self._last_sessions
        self._carried = [order for order in self._carried if order.instrument not in self.engine.expired]
        book = self.engine.books[item]
        if book.fixed_price is None:
            book.fixed_price = book.last_price
        price, kind = book.fixed_price, Status.EXPIRATION | Status.FUTURES_EXECUTION
        if item.future:
            price, kind = Decimal(0), Status.EXEC if exercised else Status.EXPIRATION | Status.OPTION_LAPSE
        for client in CLIENTS:
            if not (held := self._accounts.held(client, item)):
                continue
            if closing_deals:
                self._settle(self.engine.clearing_deal(item, client, -held, price, kind), None)
            if item.future and exercised:
                change = -held if item.put else held
                self._settle(self.engine.clearing_deal(item.future, client, change, item.strike, kind), None)
            self.house.close(client, item, price, executed=abs(held) if exercised or not item.future else 0)
        self._accounts.remove(item)
        self._writer.commit()

    def _expire_those_due(self) -> None:
        """Options go first, since they may turn into a future that ends with them."""
        for item in reversed(self._short_lived):
            if item.expiry <= self._writer.now and item not in self.engine.expired:
                future = item.future if item.future not in self.engine.expired else None
                gain = self.engine.books[future].clearing_price - item.strike if future else 0
                self._expire(item, exercised=gain < 0 if item.put else gain > 0)
                self._write_quotes()

    def _clear(self) -> None:
        sess_id = self._writer.sess_id
        prices = {
            item: book.clearing_price
            for item, book in self.engine.books.items()
            if not item.legs and self._last_sessions.get(item, sess_id) == sess_id
        }
        now = self._writer.now
        self._publish_clearing(self.house.clear(sess_id, now, next_settlement(self.schedule, now), prices))

    def settlement(self) -> None:
        if not self.schedule.settlement:
            raise InputError('SPECTRA 9.0 has no settlement session; start the simulator with spectra="9.9"')
        if self.house.last is None or self.house.last.due is None:
            raise InputError("There has been no clearing to settle; call clearing() or play a day first")
        self.clock.skip_to(self.house.last.due)
        self.perform(self.schedule.settlement)

    def _pay_what_is_due(self) -> None:
        """A day of steps reaches its settlement session early by the clock, and then publishes no money."""
        last = self.house.last
        if last and last.due and last.due <= self._writer.now and not last.settled:
            last.settled = self._writer.now
            self.results.publish_settlement(last)

    def correct_clearing(self, isin_id: int, price: Decimal) -> None:
        self._writer.read_clock()
        self._publish_clearing(self.house.correct(isin_id, price))

    def _publish_clearing(self, clearing: Clearing) -> None:
        self.results.publish(clearing)
        is_coming = self.results.style.event_session == "coming"
        self._announce(SysEvent.CLEARING_DATA_READY, clearing.sess_id + is_coming)
        # A clearing may be corrected after it has been paid.
        self.results.publish_settlement(clearing)

    def standing(self) -> dict[str, Any]:
        orders = [
            {
                "order_id": order.id,
                "client_code": order.account if order.account in CLIENTS else "",
                "isin_id": order.instrument.isin_id,
                "side": order.side,
                "price": order.price,
                "rest": order.rest,
                "visible": order.visible,
                "ext_id": order.ext_id,
            }
            for order in sorted(self.engine.resting, key=lambda order: order.id)
        ]
        return {"orders": orders, "positions": self._accounts.of_clients()}

    def clearing(self) -> None:
        self.perform(self.schedule.clearing)

    def end_day(self) -> int:
        """The clearing and the night's clean-up, now. Returns the session that was cleared."""
        sess_id = self._writer.sess_id
        self.clearing()
        self.clean_up()
        self._seed_books()
        write_clearing_messages(self._writer, sess_id)
        return sess_id

    def perform(self, acts: Acts) -> None:
        for act in acts:
            self._writer.read_clock()
            match act:
                case Act.OPEN | Act.HALT:
                    self.is_open = act is Act.OPEN
                    self._write_group_state()
                    if self.clock.is_set:
                        self._write_reference({"session"})
                case Act.FIX_PRICES:
                    self.engine.fix_prices()
                    self._write_reference({"fut_sess_contents", "opt_sess_contents"})
                case Act.END_SESSION:
                    self._end_session()
                case Act.EXPIRE:
                    self._expire_those_due()
                case Act.SETTLE:
                    self._pay_what_is_due()
                case Act.NEW_SESSION:
                    self._new_session()
                case Act.CARRY_ORDERS:
                    self._carry_orders()
                case Act.NIGHT:
                    self._streams.clear_logs()
                    self.start_day()
                case SysEvent.CLEARING_DATA_READY:
                    self._clear()
                case _:
                    self._announce(act)
            self._writer.commit()

    def _end_session(self) -> None:
        """The logs say nothing of the orders that end with it."""
        self.chronicle.note("session ended")
        self._carried += self.engine.end_session()
        self._write_quotes()
        if self.clock.is_set:
            self._write_reference({"session"}, SessionState.ENDED)

    def _new_session(self) -> None:
        # A simulator that was started during the clearing has orders even now.
        self._carried += self.engine.end_session()
        self.engine.settle_prices()
        self._writer.sess_id += 1
        self.chronicle.note("session began")
        self._announced.clear()
        self._write_reference()
        self._write_quotes()

    def _carry_orders(self) -> None:
        carried, self._carried, today = self._carried, [], self._writer.now.date()
        alive = [order for order in carried if order.expires and order.expires.date() >= today]
        self.publish(self.relisting.enter(alive))
        self.chronicle.note("orders carried")

    def start_day(self, halfway: bool = False) -> None:
        self._writer.read_clock()
        if halfway:
            self._accounts.start_day(None)
            self._writer.commit()
            return
        self._steps = 0
        self.chronicle.note("day began")
        self._announce(SysEvent.START_OF_CALENDAR_DATE)
        self._accounts.start_day(self.snapshots.position(TRADE))
        self.money.write_limits(everything=True)
        for quotes in self._quotes.values():
            quotes.start_day()
        self._write_quotes()
        self.snapshots.publish_day_start()
        self.snapshots.publish()

    def _seed_books(self) -> None:
        listed = [item for item in self.engine.books if item not in self.engine.expired]
        for instrument, side, steps_away in itertools.product(listed, Side, (1, 3)):
            self.publish(self._traders.quote(instrument, side, steps_away))

    def _seed_positions(self) -> None:
        """However little the crowd trades, there are positions to expire."""
        for instrument, (client, side) in itertools.product(
            self._short_lived, zip(CLIENTS, Side, strict=False)
        ):
            self.publish(self._traders.take(instrument, client, side))

    def _write_quotes(self) -> None:
        for instrument, quotes in self._quotes.items():
            quotes.write(self._accounts.open_interest(instrument))

    def _write_reference(self, only: Container[str] | None = None, state: SessionState | None = None) -> None:
        now = self._writer.now
        times = session_times(self.schedule, now)
        if self.clock.is_set:
            state = state or (SessionState.RUNNING if self.is_open else SessionState.HALTED)
        else:
            # By the real clock the market trades at all hours, and has no evening or halt at a set time.
            midnight = now.replace(hour=0, minute=0, second=0, microsecond=0)
            times = {name: at for name, at in times.items() if not name.startswith(("eve_", "inter_cl_"))}
            times |= {"begin": midnight, "end": midnight + timedelta(days=1)}
            state = SessionState.RUNNING
        session = {**times, "state": state, "eve_on": "eve_begin" in times}
        write_reference(self._writer, self.engine.books, session, self._last_sessions, only)

    def _write_group_state(self) -> None:
        state = GroupState.ALLOWED if self.is_open else GroupState.FORBIDDEN
        status = {"security_group_id": 1, "type": GroupType(1), "state": state, "moment": self._writer.now}
        self._writer.write(GROUPS, "security_group_state", status, key=1)

    def _announce(self, kind: int, sess_id: int | None = None) -> None:
        writer = self._writer
        # An event follows the data that it announces.
        self.money.write()
        # Each session writes over the rows of the one before, so the table does not grow.
        self._announced[kind] += self.schedule.events_repeat
        event = {
            "event_id": next(self._event_ids),
            "sess_id": sess_id or writer.sess_id,
            "event_type": kind,
            "message": UNDOCUMENTED_EVENTS.get(kind) or SysEvent(kind).name.lower(),
            "server_time": writer.now,
        }
        for stream in (CLR,) if kind == SysEvent.CLEARING_DATA_READY else _FED_STREAMS:
            writer.write(stream, "sys_events", event, key=(kind, self._announced[kind]))
        writer.commit()
