"""The seeded market: what the matching engine does, published so that all streams agree."""

import itertools

from plaza2.scheme.enums import Side, Status, SysEvent
from plaza2.sim import logs
from plaza2.sim.accounts import Accounts
from plaza2.sim.listing import INSTRUMENTS, SESSION_ID
from plaza2.sim.matching import Deal, Engine, Event
from plaza2.sim.outbox import AGGR, COMMON, PART, POS, REFDATA, Outbox
from plaza2.sim.quotes import Quotes
from plaza2.sim.reference import write_reference
from plaza2.sim.streams import LOG_STREAMS, Streams
from plaza2.sim.traders import Traders

# The logs are all that grows, so clearing them this often bounds the memory.
STEPS_A_DAY = 50_000
_HISTORY_STEPS = 120
_HEARTBEAT_STEPS = 100
_FED_STREAMS = (*LOG_STREAMS, *AGGR.values(), COMMON, POS, PART, REFDATA)


class Market:
    def __init__(self, streams: Streams, seed: int) -> None:
        self._streams = streams
        self._outbox = Outbox(streams)
        self._engine = Engine()
        self._accounts = Accounts(self._outbox)
        self._traders = Traders(self._engine, self._accounts, seed)
        self._quotes = {item: Quotes(self._outbox, item, book) for item, book in self._engine.books.items()}
        self._event_ids = itertools.count(1)
        write_reference(self._outbox)
        self._start_day()
        for instrument, side, steps_away in itertools.product(INSTRUMENTS, Side, (1, 3)):
            self.publish(self._traders.quote(instrument, side, steps_away))
        for _ in range(_HISTORY_STEPS):
            self.step()

    def step(self) -> None:
        if self._steps == STEPS_A_DAY:
            self.clean_up()
        self._steps += 1
        if self._steps % _HEARTBEAT_STEPS == 0:
            for stream in LOG_STREAMS:
                self._outbox.write(stream, "heartbeat", {"server_time": self._outbox.now})
        self.publish(self._traders.act())

    def publish(self, events: list[Event]) -> None:
        """The events of one operation, and all that follows from them, as a transaction in each stream."""
        self._outbox.read_clock()
        logs.write_events(self._outbox, events)
        touched = dict.fromkeys(event.order.instrument for event in events)
        # Both orders of a deal have an event that carries it.
        for deal in {event.deal.id: event.deal for event in events if event.deal}.values():
            if deal.legs:
                logs.write_spread_deal(self._outbox, deal)
                self._quotes[deal.instrument].count(deal)
            for part in deal.legs or (deal,):
                self._settle(part, deal if deal.legs else None)
                touched[part.instrument] = None
        for instrument in touched:
            self._quotes[instrument].write(self._accounts.open_interest(instrument))
        self._outbox.commit()

    def _settle(self, deal: Deal, spread: Deal | None) -> None:
        self._accounts.settle(deal)
        self._quotes[deal.instrument].count(deal, sets_price=spread is None)
        logs.write_deal(self._outbox, deal, self._accounts.open_interest(deal.instrument), spread)

    def clean_up(self) -> None:
        """Orders expire first, or the books would hold orders that the logs no longer explain."""
        resting = [order for book in self._engine.books.values() for order in book.orders.values()]
        flags = Status.BULK_DELETE_OPERATION
        self.publish([event for order in resting for event in self._engine.cancel(order, flags)])
        self._streams.clear_logs()
        self._start_day()

    def _start_day(self) -> None:
        self._steps = 0
        self._accounts.start_day()
        for instrument, quotes in self._quotes.items():
            quotes.start_day()
            quotes.write(self._accounts.open_interest(instrument))
        ready = SysEvent.SESSION_DATA_READY
        event = {
            "event_id": next(self._event_ids),
            "sess_id": SESSION_ID,
            "event_type": ready,
            "message": ready.name.lower(),
            "server_time": self._outbox.now,
        }
        for stream in _FED_STREAMS:
            self._outbox.write(stream, "sys_events", event, key=ready)
        self._outbox.commit()
