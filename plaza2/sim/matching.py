"""Price-time matching. It knows nothing of streams: it says what happened, as events."""

import itertools
from collections import deque
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from plaza2.scheme.enums import OrderType, PublicAction, Side, Status
from plaza2.sim.listing import INSTRUMENTS, Instrument


@dataclass(eq=False)
class Order:
    """`account` is the broker's code and the client's; `rest` is what is still unfilled."""

    instrument: Instrument
    account: str
    side: Side
    price: Decimal
    rest: int
    type: OrderType = OrderType.DAY
    ext_id: int = 0
    comment: str = ""
    id: int = 0


class Deal(NamedTuple):
    id: int
    instrument: Instrument
    price: Decimal
    amount: int
    buyer: Order
    seller: Order
    active: Order
    # A deal in a spread is settled as a deal in each leg.
    legs: tuple["Deal", ...] = ()


class Event(NamedTuple):
    """A row of the order log. `rest` is the order's just after it."""

    order: Order
    action: PublicAction
    amount: int
    rest: int
    flags: int = 0
    deal: Deal | None = None


class Level(NamedTuple):
    price: Decimal
    volume: int
    orders: int


class Book:
    def __init__(self, last_price: Decimal) -> None:
        self.last_price = last_price
        self.orders: dict[int, Order] = {}
        self._queues: dict[Side, dict[Decimal, deque[Order]]] = {Side.BUY: {}, Side.SELL: {}}

    def add(self, order: Order) -> None:
        self.orders[order.id] = order
        self._queues[order.side].setdefault(order.price, deque()).append(order)

    def remove(self, order: Order) -> None:
        del self.orders[order.id]
        queues = self._queues[order.side]
        queues[order.price].remove(order)
        if not queues[order.price]:
            del queues[order.price]

    def first_match(self, order: Order) -> Order | None:
        """The resting order that is next to trade with `order`."""
        if order.side is Side.BUY:
            queues = self._queues[Side.SELL]
            return queues[best][0] if queues and (best := min(queues)) <= order.price else None
        queues = self._queues[Side.BUY]
        return queues[best][0] if queues and (best := max(queues)) >= order.price else None

    def levels(self, side: Side) -> list[Level]:
        """Best first."""
        queues = self._queues[side]
        return [
            Level(price, sum(order.rest for order in queues[price]), len(queues[price]))
            for price in sorted(queues, reverse=side is Side.BUY)
        ]


class Engine:
    """Takes day and immediate-or-cancel orders."""

    def __init__(self) -> None:
        self.books = {instrument: Book(instrument.price) for instrument in INSTRUMENTS}
        self._order_ids = itertools.count(1_900_000_000_001)
        self._deal_ids = itertools.count(2_500_000_001)

    def place(self, order: Order) -> list[Event]:
        book = self.books[order.instrument]
        order.id = next(self._order_ids)
        events = [Event(order, PublicAction.ADD, order.rest, order.rest)]
        while order.rest and (resting := book.first_match(order)):
            # The exchange lets no account trade with itself: it drops the rest of the newer order.
            if resting.account == order.account:
                return [*events, _deleted(order, Status.OPPOSITE_ORDER_TAIL_DELETE_DUE_TO_CROSS_TRADE)]
            deal = self._deal(order, resting)
            book.last_price = deal.price
            for party, flag in ((resting, Status.PASSIVE_SIDE), (order, Status.ACTIVE_SIDE)):
                party.rest -= deal.amount
                events.append(Event(party, PublicAction.TRADE, deal.amount, party.rest, flag, deal))
            if not resting.rest:
                book.remove(resting)
        if order.rest and order.type is OrderType.IOC:
            events.append(_deleted(order, 0))
        elif order.rest:
            book.add(order)
        return events

    def cancel(self, order: Order, flags: int = Status.DELETE_OPERATION) -> list[Event]:
        self.books[order.instrument].remove(order)
        return [_deleted(order, flags)]

    def _deal(self, active: Order, resting: Order) -> Deal:
        buyer, seller = (active, resting) if active.side is Side.BUY else (resting, active)
        amount = min(active.rest, resting.rest)
        deal = Deal(next(self._deal_ids), active.instrument, resting.price, amount, buyer, seller, active)
        if not deal.instrument.legs:
            return deal
        near, far = deal.instrument.legs
        price = self.books[near].last_price
        legs = (
            Deal(next(self._deal_ids), near, price, amount, seller, buyer, active),
            Deal(next(self._deal_ids), far, price + deal.price, amount, buyer, seller, active),
        )
        return deal._replace(legs=legs)


def _deleted(order: Order, flags: int) -> Event:
    amount, order.rest = order.rest, 0
    return Event(order, PublicAction.DELETE, amount, 0, flags)
