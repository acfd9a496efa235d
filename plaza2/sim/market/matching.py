"""Price-time matching. It knows nothing of streams: it says what happened, as events."""

import itertools
import random
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from plaza2.scheme.enums import OrderType, PrivateAction, Side, Status
from plaza2.sim.market.listing import INSTRUMENTS, OUTSIDERS, ListedInstrument


@dataclass(eq=False)
class EngineOrder:
    """An order in the matching engine.

    `account` is the broker's code and the client's; `rest` is what is still unfilled.
    """

    instrument: ListedInstrument
    account: str
    side: Side
    price: Decimal
    rest: int
    type: OrderType = OrderType.DAY
    ext_id: int = 0
    comment: str = ""
    expires: datetime | None = None
    compliance_id: str = ""
    # An iceberg shows about `slice` at a time, give or take `variance` per cent.
    slice: int = 0
    variance: int = 0
    # It came as a command, so the crowd leaves it alone.
    is_users: bool = False
    id: int = 0
    # A multi-day order's id in the session in which it was first placed.
    first_id: int = 0
    # The order that it replaced in a move.
    previous_id: int = 0
    amount: int = 0
    # When the log first told of it under this id.
    moment: datetime | None = None
    public_id: int = 0
    visible: int = 0

    def reaches(self, price: Decimal) -> bool:
        """Whether it would trade with an opposite order at `price`."""
        return price <= self.price if self.side is Side.BUY else price >= self.price


class Deal(NamedTuple):
    id: int
    instrument: ListedInstrument
    price: Decimal
    amount: int
    buyer: EngineOrder
    seller: EngineOrder
    active: EngineOrder
    # The buyer's and the seller's, as they were at that moment.
    public_ids: tuple[int, int]
    # A deal in a spread is settled as a deal in each leg.
    legs: tuple["Deal", ...] = ()
    # The `xstatus` of a deal that the clearing house made.
    clearing_flags: int = 0
    # The account whose position was closed by force.
    defaulter: str = ""

    @property
    def fee(self) -> Decimal:
        """The estimate for each side that goes with the deal. The clearing charges only for an execution."""
        execution = Status.EXEC if self.instrument.future else Status.FUTURES_EXECUTION
        is_free = self.clearing_flags and not self.clearing_flags & execution and not self.defaulter
        return Decimal(0) if is_free else self.instrument.fee * self.amount

    @property
    def penalty(self) -> Decimal:
        """What the defaulter pays in place of the fee: five times as much."""
        return 5 * self.fee if self.defaulter else Decimal(0)


class Shown(NamedTuple):
    """What the market sees of an event. It differs from the event only for an iceberg."""

    order_id: int
    amount: int
    rest: int


class Event(NamedTuple):
    """A row of the order log. `rest` is the order's just after it."""

    order: EngineOrder
    action: PrivateAction
    amount: int
    rest: int
    shown: Shown
    flags: int = 0
    deal: Deal | None = None


class DepthLevel(NamedTuple):
    price: Decimal
    volume: int
    orders: int


class MatchingBook:
    def __init__(self, last_price: Decimal) -> None:
        self.last_price = last_price
        # The middle of the price band, and what it was a session earlier.
        self.settlement_price = self.settlement_price_open = last_price
        # The next settlement price, once it has been fixed.
        self.fixed_price: Decimal | None = None
        self.orders: dict[int, EngineOrder] = {}
        # The contracts in each account's resting orders, by side.
        self.offered: Counter[tuple[str, Side]] = Counter()
        self._queues: dict[Side, dict[Decimal, deque[EngineOrder]]] = {Side.BUY: {}, Side.SELL: {}}

    @property
    def clearing_price(self) -> Decimal:
        return self.settlement_price if self.fixed_price is None else self.fixed_price

    def add(self, order: EngineOrder) -> None:
        self.orders[order.id] = order
        self.offered[order.account, order.side] += order.rest
        self._queues[order.side].setdefault(order.price, deque()).append(order)

    def remove(self, order: EngineOrder) -> None:
        del self.orders[order.id]
        self.offered[order.account, order.side] -= order.rest
        queues = self._queues[order.side]
        queues[order.price].remove(order)
        if not queues[order.price]:
            del queues[order.price]

    def first_match(self, order: EngineOrder) -> EngineOrder | None:
        """The resting order that is next to trade with `order`."""
        if order.side is Side.BUY:
            queues = self._queues[Side.SELL]
            return queues[best][0] if queues and (best := min(queues)) <= order.price else None
        queues = self._queues[Side.BUY]
        return queues[best][0] if queues and (best := max(queues)) >= order.price else None

    def reachable(self, order: EngineOrder) -> tuple[int, bool]:
        """How much `order` could trade at once, and whether it would then meet its own account."""
        buys = order.side is Side.BUY
        queues, total = self._queues[Side.SELL if buys else Side.BUY], 0
        for price in sorted(filter(order.reaches, queues), reverse=not buys):
            for place, resting in enumerate(queues[price]):
                if resting.account == order.account:
                    return total + sum(o.visible for o in itertools.islice(queues[price], place)), True
            total += sum(resting.rest for resting in queues[price])
        return total, False

    def levels(self, side: Side) -> list[DepthLevel]:
        """Best first."""
        queues = self._queues[side]
        return [
            DepthLevel(price, sum(order.visible for order in queues[price]), len(queues[price]))
            for price in sorted(queues, reverse=side is Side.BUY)
        ]


class Engine:
    def __init__(
        self,
        seed: int = 0,
        instruments: Iterable[ListedInstrument] = INSTRUMENTS,
    ) -> None:
        self.books = {instrument: MatchingBook(instrument.price) for instrument in instruments}
        self.expired: set[ListedInstrument] = set()
        self._random = random.Random(seed)
        self._order_ids = itertools.count(1_900_000_000_001)
        self._deal_ids = itertools.count(2_500_000_001)

    @property
    def resting(self) -> list[EngineOrder]:
        return [order for book in self.books.values() for order in book.orders.values()]

    def place(self, order: EngineOrder, flags: int = 0) -> list[Event]:
        book = self.books[order.instrument]
        events = [self._show(order, PrivateAction.ADD, flags)]
        order.id, order.amount = order.public_id, order.rest
        spent: list[EngineOrder] = []
        while order.rest and (resting := book.first_match(order)):
            # The exchange lets no account trade with itself: it drops the rest of the newer order.
            if resting.account == order.account:
                events.append(_deleted(order, Status.OPPOSITE_ORDER_TAIL_DELETE_DUE_TO_CROSS_TRADE))
                break
            if not resting.visible:
                spent.remove(resting)
                events.append(self._show(resting, PrivateAction.ICEBERG_SLICE))
            events += self._trade(order, resting)
            if not resting.visible:
                book.remove(resting)
                if resting.rest:
                    # An iceberg's next slice goes to the back of the queue.
                    book.add(resting)
                    spent.append(resting)
            if order.rest and not order.visible:
                events.append(self._show(order, PrivateAction.ICEBERG_SLICE))
        events += [self._show(o, PrivateAction.ICEBERG_SLICE) for o in spent]
        if order.rest and order.type is OrderType.IOC:
            events.append(_deleted(order, 0))
        elif order.rest:
            book.add(order)
        return events

    def cancel(self, order: EngineOrder, flags: int = Status.DELETE_OPERATION) -> list[Event]:
        self.books[order.instrument].remove(order)
        return [_deleted(order, flags)]

    def move(self, pairs: list[tuple[EngineOrder, EngineOrder]]) -> list[Event]:
        """Take out each old order, and then place each new one that has a quantity."""
        events = [event for old, _ in pairs for event in self.cancel(old, Status.MOVE_OPERATION)]
        for old, new in pairs:
            new.first_id, new.previous_id = 0, old.id
            events += self.place(new, Status.MOVE_OPERATION) if new.rest else []
        return events

    def end_session(self) -> list[EngineOrder]:
        """Drop every order, with no event. Returns the multi-day ones, to be placed again."""
        carried = [replace(o, first_id=o.first_id or o.id, previous_id=0) for o in self.resting if o.expires]
        for order in self.resting:
            self.books[order.instrument].remove(order)
        return carried

    def expire(self, instrument: ListedInstrument) -> list[Event]:
        """End all trading in it, and in the spreads of which it is a leg."""
        self.expired |= {item for item in self.books if instrument in (item, *item.legs)}
        ended = [order for order in self.resting if order.instrument in self.expired]
        return [event for order in ended for event in self.cancel(order, Status.BULK_DELETE_OPERATION)]

    def clearing_deal(
        self, instrument: ListedInstrument, account: str, change: int, price: Decimal, kind: int
    ) -> Deal:
        """The clearing house's deal that changes a position. No order stands behind it."""
        accounts = (OUTSIDERS[0], account) if change < 0 else (account, OUTSIDERS[0])
        buyer, seller = (
            EngineOrder(instrument, code, side, price, 0) for code, side in zip(accounts, Side, strict=True)
        )
        deal = Deal(next(self._deal_ids), instrument, price, abs(change), buyer, seller, buyer, (0, 0))
        return deal._replace(clearing_flags=Status.NON_QUOTE | Status.CLEARING_TRADE | kind)

    def forced_deal(self, instrument: ListedInstrument, account: str, change: int) -> Deal:
        """The clearing house closes a defaulter's position at the last price, outside any clearing."""
        deal = self.clearing_deal(instrument, account, change, self.books[instrument].last_price, 0)
        return deal._replace(clearing_flags=Status.NON_QUOTE, defaulter=account)

    def band(self, instrument: ListedInstrument) -> tuple[Decimal, Decimal]:
        """The lowest and the highest price that an order may have."""
        middle = self.books[instrument].settlement_price
        return middle - instrument.limit, middle + instrument.limit

    def fix_prices(self) -> None:
        """At the last deal. No price stands still, so a client that takes the wrong field is shown up."""
        for instrument, book in self.books.items():
            if book.fixed_price is None:
                still = book.last_price == book.settlement_price
                book.fixed_price = book.last_price + instrument.contract.step * still

    def settle_prices(self) -> None:
        for book in self.books.values():
            if book.fixed_price is not None:
                book.settlement_price_open, book.settlement_price = book.settlement_price, book.fixed_price
                book.fixed_price = None

    def _show(self, order: EngineOrder, action: PrivateAction, flags: int = 0) -> Event:
        spread = round(order.slice * order.variance / 100)
        size = max(1, order.slice + self._random.randint(-spread, spread)) if order.slice else order.rest
        order.public_id, order.visible = next(self._order_ids), min(size, order.rest)
        amount = order.rest if action is PrivateAction.ADD else order.visible
        return Event(
            order, action, amount, order.rest, Shown(order.public_id, order.visible, order.visible), flags
        )

    def _trade(self, active: EngineOrder, resting: EngineOrder) -> list[Event]:
        deal = self._deal(active, resting)
        book = self.books[active.instrument]
        book.last_price = deal.price
        book.offered[resting.account, resting.side] -= deal.amount
        events = []
        for party, flag in ((resting, Status.PASSIVE_SIDE), (active, Status.ACTIVE_SIDE)):
            party.rest -= deal.amount
            party.visible -= deal.amount
            shown = Shown(party.public_id, deal.amount, party.visible)
            events.append(Event(party, PrivateAction.TRADE, deal.amount, party.rest, shown, flag, deal))
        return events

    def _deal(self, active: EngineOrder, resting: EngineOrder) -> Deal:
        buyer, seller = (active, resting) if active.side is Side.BUY else (resting, active)
        amount = min(active.visible, resting.visible)
        ids = buyer.public_id, seller.public_id
        deal = Deal(
            next(self._deal_ids), active.instrument, resting.price, amount, buyer, seller, active, ids
        )
        if not deal.instrument.legs:
            return deal
        near, far = deal.instrument.legs
        price = self.books[near].last_price
        legs = (
            Deal(next(self._deal_ids), near, price, amount, seller, buyer, active, (ids[1], ids[0])),
            Deal(next(self._deal_ids), far, price + deal.price, amount, buyer, seller, active, ids),
        )
        return deal._replace(legs=legs)


def _deleted(order: EngineOrder, flags: int) -> Event:
    event = Event(order, PrivateAction.DELETE, order.rest, 0, Shown(order.public_id, order.visible, 0), flags)
    order.rest = order.visible = 0
    return event
