"""The seeded market: what the matching engine does, published so that all streams agree."""

import itertools

from plaza2.scheme.catalogue import LOG_STREAMS
from plaza2.scheme.enums import GroupState, GroupType, Side, Status, SysEvent
from plaza2.sim.market import logs
from plaza2.sim.market.accounts import Accounts
from plaza2.sim.market.listing import INSTRUMENTS
from plaza2.sim.market.matching import Deal, Engine, Event
from plaza2.sim.market.quotes import Quotes
from plaza2.sim.market.reference import write_reference
from plaza2.sim.market.row_writer import AGGR, CLR, COMMON, GROUPS, PART, POS, REFDATA, TRADE, RowWriter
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
    def __init__(self, streams: Streams, seed: int) -> None:
        self.engine = Engine(seed)
        self._streams = streams
        self._writer = RowWriter(streams)
        self._accounts = Accounts(self._writer)
        self._traders = Traders(self.engine, self._accounts, seed)
        self._quotes = {item: Quotes(self._writer, item, book) for item, book in self.engine.books.items()}
        self._event_ids = itertools.count(1)
        streams.share_revisions()
        self.snapshots = Snapshots(streams, self._writer, self.engine)
        write_reference(self._writer)
        self._announce(SysEvent.SESSION_DATA_READY)
        self.start_day()
        self._seed_books()
        for _ in range(_HISTORY_STEPS):
            self.step()

    def step(self) -> None:
        if self._steps == STEPS_A_DAY:
            self.clean_up()
        self._steps += 1
        if self._steps % _HEARTBEAT_STEPS == 0:
            for stream in LOG_STREAMS:
                self._writer.write(stream, "heartbeat", {"server_time": self._writer.now})
        self.publish(self._traders.act())
        if self._steps % _SNAPSHOT_STEPS == _HISTORY_STEPS // 2:
            self.snapshots.publish()

    def publish(self, events: list[Event]) -> None:
        """The events of one operation, and all that follows from them, as a transaction in each stream."""
        self._writer.read_clock()
        logs.write_events(self._writer, events)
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
        self._streams.clear_logs()
        self.start_day()

    def clearing(self) -> None:
        """A new session. The logs say nothing of the orders that end with the old one."""
        self._announce(SysEvent.CLEARING_STARTED)
        carried = self.engine.end_session()
        self._announce(SysEvent.CLEARING_DATA_READY)
        self._writer.sess_id += 1
        write_reference(self._writer)
        self._write_quotes()
        self.publish([event for order in carried for event in self.engine.place(order)])
        self._announce(SysEvent.SESSION_DATA_READY)

    def start_day(self) -> None:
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

    def _announce(self, kind: SysEvent) -> None:
        writer = self._writer
        if kind in (SysEvent.CLEARING_STARTED, SysEvent.SESSION_DATA_READY):
            state = GroupState.FORBIDDEN if kind is SysEvent.CLEARING_STARTED else GroupState.ALLOWED
            status = {"security_group_id": 1, "type": GroupType(1), "state": state, "moment": writer.now}
            writer.write(GROUPS, "security_group_state", status, key=1)
        event = {
            "event_id": next(self._event_ids),
            "sess_id": writer.sess_id,
            "event_type": kind,
            "message": kind.name.lower(),
            "server_time": writer.now,
        }
        for stream in (CLR,) if kind is SysEvent.CLEARING_DATA_READY else _FED_STREAMS:
            writer.write(stream, "sys_events", event, key=kind)
        writer.commit()
