"""The simulator's market on the air. It notes the truth from the matching engine as it sends."""

import itertools

from plaza2.scheme.enums import Side
from plaza2.sim.feeds.broadcast import EVENTS_A_PACKET, START_NS
from plaza2.sim.feeds.fast import FastBroadcaster
from plaza2.sim.feeds.simba import SimbaBroadcaster
from plaza2.sim.feeds.spb import SpbBroadcaster
from plaza2.sim.market.listing import INSTRUMENTS
from plaza2.sim.market.matching import Engine, EngineOrder
from tests.soak.feeds.truth import LOG, TRADES, Packet, Truth

BROADCASTERS = {"simba": SimbaBroadcaster, "fast": FastBroadcaster, "spb": SpbBroadcaster}
# The crowd leaves the others empty.
TRADED = INSTRUMENTS[:5]
MILLISECOND, SECOND, DAY = 10**6, 10**9, 86_400 * 10**9


def _trades(events):
    deals = (event.deal for event in events if event.deal)
    return tuple(dict.fromkeys((deal.instrument.isin_id, deal.id, deal.price, deal.amount) for deal in deals))


def _orders(orders):
    return tuple((order.instrument.isin_id, order.id, order.price) for order in orders)


class Market:
    """`carry` gets each packet. A cycle of snapshots is always on its way, and lags the log."""

    def __init__(self, protocol, seed, carry):
        self.protocol, self._sender, self._carry = protocol, BROADCASTERS[protocol](seed), carry
        self._engine = self._sender.engine
        self.truth = Truth([item.isin_id for item in INSTRUMENTS[:6]])
        # `logged` is the time of the log's last packet, and `cycles` counts those that have ended.
        self.day = self.logged = self.cycles = 0
        self._cycle = None
        for _ in range(60):
            self._sender.act()
        self._note_books(TRADED, 0)

    @property
    def now(self):
        return self._sender.now

    @property
    def number(self):
        return self._sender.sequence

    @property
    def has_orders(self):
        return bool(self._engine.resting)

    def wait(self, nanoseconds):
        self._sender.now += nanoseconds

    def trade(self):
        self._transaction(self._sender.act())

    def quote(self, item):
        """An order that rests. Returns it."""
        self._transaction(self._engine.place(order := self._deep_bid(item)))
        return order

    def heartbeat(self):
        self._transaction([])

    def definitions(self):
        for datagram in self._sender.definitions():
            self._send(datagram)

    def snapshot_packet(self):
        self._cycle = self._cycle or self._sender.snapshots()
        if (datagram := next(self._cycle, None)) is None:
            self._cycle, self.cycles = None, self.cycles + 1
        else:
            self._send(datagram)

    def end_cycle(self):
        while self._cycle:
            self.snapshot_packet()

    def hide(self, item, chance, *, counted):
        """An order is placed or cancelled, and the log has a heartbeat instead. It may use up an RptSeq."""
        resting = list(self._engine.books[item].orders.values())
        if resting and chance.random() < 0.5:
            [event] = self._engine.cancel(chance.choice(resting))
        else:
            [event] = self._engine.place(self._deep_bid(item))
        if counted:
            self._sender.count(event)
        self.heartbeat()
        self._note_books([item], self.logged)

    def sleep(self):
        """The night, up to the reset."""
        self.day += 1
        self._sender.now = START_NS + self.day * DAY
        for datagram in self._sender.reset():
            self._send(datagram._replace(sequence=0))

    def empty_book(self, last_valid=None, *, finished=True):
        """SIMBA's and FAST's, which leave the orders in the market."""
        simba = self.protocol == "simba"
        sent = self._sender.empty_book(last_valid, finished=finished) if simba else self._sender.empty_book()
        for datagram in sent:
            self._send(datagram)

    def orders_again(self):
        resting = self._engine.resting
        for place, datagram in enumerate(self._sender.orders_again()):
            self._send(datagram, orders=_orders(resting[place * EVENTS_A_PACKET :][:EVENTS_A_PACKET]))

    def drop_orders(self, item):
        """SIMBA's clearing drops every order, and SPB's restart those of one book."""
        if self.protocol == "simba":
            self._engine.end_session()
            self.empty_book()
        else:
            for order in list(self._engine.books[item].orders.values()):
                self._engine.cancel(order)
            self._send(*self._sender.empty_book(item))
        self._note_books(TRADED, self.logged)

    def begin_doomed_trade(self, item):
        """SIMBA sends a trade that the market never makes. Returns that trade."""
        scratch = Engine()
        scratch._order_ids = itertools.count(self.now)
        events = [
            event._replace(deal=event.deal and event.deal._replace(id=self.now))
            for side in Side
            for event in scratch.place(EngineOrder(item, f"XX9900{side.value}", side, item.price, 1))
        ]
        self._send_events(events, self._sender.updates(events, finished=False))
        return _trades(events)[0]

    def _deep_bid(self, item):
        return EngineOrder(item, "XX98000", Side.BUY, item.price - 4 * item.contract.step, 1)

    def _transaction(self, events):
        self._send_events(events, self._sender.updates(events))
        self.truth.trades.update(_trades(events))
        self._note_books({event.order.instrument for event in events}, self.logged)

    def _send_events(self, events, datagrams):
        trades = iter(_trades(events))
        for place, datagram in enumerate(datagrams):
            if self.protocol == "spb":
                self._send(datagram, trades=(next(trades),) if datagram.stream == TRADES else ())
            else:
                its = events[place * EVENTS_A_PACKET :][:EVENTS_A_PACKET]
                self._send(datagram, trades=_trades(its), orders=_orders(event.order for event in its))

    def _send(self, datagram, **contents):
        time = self.now - MILLISECOND
        packet = Packet(datagram.stream, self.day, datagram.sequence, time, datagram.payload, **contents)
        self.truth.packets[time] = packet
        if packet.stream == LOG:
            self.logged = time
        self._carry(packet)

    def _note_books(self, items, time):
        for item in items:
            levels = self._engine.books[item].levels
            book = tuple(tuple(level[:2] for level in levels(side)) for side in (Side.BUY, Side.SELL))
            self.truth.note_book(item.isin_id, time, book)
