"""The seeded market: what the matching engine does, published so that all streams agree."""

import itertools
from collections import Counter
from collections.abc import Container
from datetime import timedelta
from typing import Any

from plaza2.errors import InputError
from plaza2.scheme.catalogue import LOG_STREAMS
from plaza2.scheme.enums import GroupState, GroupType, SessionState, Side, Status, SysEvent
from plaza2.sim.market import logs
from plaza2.sim.market.accounts import Accounts
from plaza2.sim.market.clock import Clock
from plaza2.sim.market.listing import CLIENTS, INSTRUMENTS
from plaza2.sim.market.matching import Deal, Engine, Event, Order
from plaza2.sim.market.quotes import Quotes
from plaza2.sim.market.reference import write_reference
from plaza2.sim.market.row_writer import AGGR, CLR, COMMON, GROUPS, PART, POS, REFDATA, TRADE, RowWriter
from plaza2.sim.market.schedule import SCHEDULES, UNDOCUMENTED_EVENTS, Act, Acts, acts_by_step, session_times
from plaza2.sim.market.snapshots import Snapshots
from plaza2.sim.market.traders import Traders
from plaza2.sim.server.streams import Streams

# The logs are all that grows, so clearing them this often bounds the memory.
STEPS_A_DAY = 50_000
_HISTORY_STEPS = 120
_HEARTBEAT_STEPS = 100
# Two minutes at the default rate.
_SNAPSHOT_STEPS = 2400
_FED_STREAMS = (*LOG_STREAMS, *AGGR.values(), COMMON, POS, PART, REFDATA, GROUPS)


class Market:
    """With `whole_days` a day of steps goes through the schedule. Without, it only ends in a clean-up."""

    def __init__(
        self, streams: Streams, seed: int, clock: Clock | None = None, whole_days: bool = False
    ) -> None:
        self.engine = Engine(seed)
        self.clock = clock or Clock()
        self.schedule = SCHEDULES[streams.spectra]
        self._acts_by_step = acts_by_step(self.schedule, STEPS_A_DAY) if whole_days else {}
        self.is_open = True
        self.splits_transactions = False
        # The multi-day orders, from the end of one session until they enter the next.
        self._carried: list[Order] = []
        self._announced: Counter[int] = Counter()
        self._streams = streams
        self._writer = RowWriter(streams, self.clock)
        self._accounts = Accounts(self._writer)
        self._traders = Traders(self.engine, self._accounts, seed)
        self._quotes = {item: Quotes(self._writer, item, book) for item, book in self.engine.books.items()}
        self._event_ids = itertools.count(1)
        streams.share_revisions()
        self.snapshots = Snapshots(streams, self._writer, self.engine)
        self._write_reference()
        self._write_group_state()
        self._announce(SysEvent.SESSION_DATA_READY)
        self.start_day()
        self._seed_books()
        for _ in range(_HISTORY_STEPS):
            self.step()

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
        logs.write_events(self._writer, events, self.splits_transactions)
        touched = dict.fromkeys(event.order.instrument for event in events)
        # Both orders of a deal have an event that carries it.
        for deal in {event.deal.id: event.deal for event in events if event.deal}.values():
            if deal.legs:
                logs.write_spread_deal(self._writer, deal)
                self._quotes[deal.instrument].count(deal)
            for part in deal.legs or (deal,):
                self._settle(part, deal if deal.legs else None)
                touched[part.instrument] = None
        for instrument in touched:
            self._quotes[instrument].write(self._accounts.open_interest(instrument))
        self._writer.commit()

    def _settle(self, deal: Deal, spread: Deal | None) -> None:
        self._accounts.settle(deal)
        self._quotes[deal.instrument].count(deal, sets_price=spread is None)
        logs.write_deal(self._writer, deal, self._accounts.open_interest(deal.instrument), spread)

    def clean_up(self) -> None:
        """Orders expire first, or the books would hold orders that the logs no longer explain."""
        flags = Status.BULK_DELETE_OPERATION
        self.publish([event for order in self.engine.resting for event in self.engine.cancel(order, flags)])
        self._carried = []
        self.perform((Act.NIGHT,))

    def expire(self, isin_id: int, closing_deals: bool) -> None:
        instrument = next((item for item in INSTRUMENTS if item.isin_id == isin_id), None)
        if instrument is None:
            raise InputError(f"The simulator has no instrument {isin_id}; `plaza2 instruments` lists them")
        self.publish(self.engine.expire(instrument))
        self._carried = [order for order in self._carried if order.instrument not in self.engine.expired]
        for client in CLIENTS if closing_deals else ():
            if held := self._accounts.held(client, instrument):
                logs.write_closing_deal(self._writer, self.engine.closing_deal(instrument, client, held))
        self._accounts.remove(instrument)
        self._writer.commit()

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
                case Act.NEW_SESSION:
                    self._new_session()
                case Act.CARRY_ORDERS:
                    self._carry_orders()
                case Act.NIGHT:
                    self._streams.clear_logs()
                    self.start_day()
                case _:
                    self._announce(act)
            self._writer.commit()

    def _end_session(self) -> None:
        """The logs say nothing of the orders that end with it."""
        self._carried += self.engine.end_session()
        self._write_quotes()
        if self.clock.is_set:
            self._write_reference({"session"}, SessionState.ENDED)

    def _new_session(self) -> None:
        # A simulator that was started during the clearing has orders even now.
        self._carried += self.engine.end_session()
        self.engine.settle_prices()
        self._writer.sess_id += 1
        self._announced.clear()
        self._write_reference()
        self._write_quotes()

    def _carry_orders(self) -> None:
        carried, self._carried, today = self._carried, [], self._writer.now.date()
        alive = [order for order in carried if order.expires and order.expires.date() >= today]
        self.publish([event for order in alive for event in self.engine.place(order)])

    def start_day(self, halfway: bool = False) -> None:
        self._writer.read_clock()
        if halfway:
            self._accounts.start_day(None)
            self._writer.commit()
            return
        self._steps = 0
        self._announce(SysEvent.START_OF_CALENDAR_DATE)
        self._accounts.start_day(self.snapshots.position(TRADE))
        for quotes in self._quotes.values():
            quotes.start_day()
        self._write_quotes()
        self.snapshots.publish_day_start()
        self.snapshots.publish()

    def _seed_books(self) -> None:
        for instrument, side, steps_away in itertools.product(INSTRUMENTS, Side, (1, 3)):
            self.publish(self._traders.quote(instrument, side, steps_away))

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
        write_reference(self._writer, self.engine.books, session, only)

    def _write_group_state(self) -> None:
        state = GroupState.ALLOWED if self.is_open else GroupState.FORBIDDEN
        status = {"security_group_id": 1, "type": GroupType(1), "state": state, "moment": self._writer.now}
        self._writer.write(GROUPS, "security_group_state", status, key=1)

    def _announce(self, kind: int) -> None:
        writer = self._writer
        # Each session writes over the rows of the one before, so the table does not grow.
        self._announced[kind] += self.schedule.events_repeat
        event = {
            "event_id": next(self._event_ids),
            "sess_id": writer.sess_id,
            "event_type": kind,
            "message": UNDOCUMENTED_EVENTS.get(kind) or SysEvent(kind).name.lower(),
            "server_time": writer.now,
        }
        for stream in (CLR,) if kind == SysEvent.CLEARING_DATA_READY else _FED_STREAMS:
            writer.write(stream, "sys_events", event, key=(kind, self._announced[kind]))
        writer.commit()
