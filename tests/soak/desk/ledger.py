"""The truth about the login's orders, deals and positions, from the simulator's chronicle."""

from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

BUY, SELL = 1, 2


def engine_of(isin_id):
    return 2 if isin_id == 4250 else 1


def quoted(standing):
    """The instruments in which another firm has an order."""
    return {order["isin_id"] for order in standing["orders"] if not order["client_code"]}


class Resting(NamedTuple):
    order_id: int
    client_code: str
    isin_id: int
    side: int
    price: Decimal
    rest: int

    @classmethod
    def of(cls, fields):
        return cls(*(fields[name] for name in cls._fields))


class Deal(NamedTuple):
    id_deal: int
    client_code: str
    isin_id: int
    side: int
    price: Decimal
    qty: int


@dataclass
class Story:
    """One order through all its numbers. Between two sessions, a multi-day order is "carried"."""

    # How many days had begun when it was placed.
    day: int
    is_multi_day: bool
    numbers: list = field(default_factory=list)
    prices: list = field(default_factory=list)
    state: str = "active"
    filled: int = 0
    rest: int = 0
    changed_at: float = 0.0
    # The ledger's place at its last fill.
    filled_at: int = 0


class _Books:
    """Every state that one engine's resting orders have had, each as a sum of hashes."""

    def __init__(self):
        self.digest = 0
        self.last_place = {}
        # The moment and the place of each change that the log tells of.
        self.moments, self.places = [], []


class Ledger:
    """A `place` counts the entries that have been read. Stories are kept by the orders' comments."""

    def __init__(self, standing, trades):
        self.place = 0
        # The places at which a night or a new life began a day, and so cut the log.
        self._days = []
        self.is_clearing = False
        self.resting, self.stories = {}, {}
        self._books = {1: _Books(), 2: _Books()}
        # By client and instrument: pairs of a place and the position from then on.
        self._positions = defaultdict(lambda: [(0, 0)])
        self._positions.update({key: [(0, qty)] for key, qty in standing["positions"].items()})
        sides = {"buy": BUY, "sell": SELL}
        self.todays_deals = {self._deal(trade | {"side": sides[trade["side"]]}) for trade in trades}
        # The place of each deal since the first entry.
        self.deal_places = {}
        for order in standing["orders"]:
            if order["client_code"]:
                self._put(Resting.of(order))
        self._mark(self._books, None)

    @property
    def day(self):
        return len(self._days)

    def day_at(self, place):
        return bisect_left(self._days, place + 1)

    def read(self, entry, is_ours):
        """`is_ours` says that the order's comment is one of the desk's tags."""
        self.place += 1
        match entry["what"]:
            case "added" | "traded" | "deleted":
                self._take_out(entry["order_id"])
                if entry["rest"]:
                    self._put(Resting.of(entry))
                self._mark([engine_of(entry["isin_id"])], entry["moment"])
                if is_ours:
                    self._tell(entry)
            case "deal":
                self.todays_deals.add(deal := self._deal(entry))
                self.deal_places[deal] = self.place
                history = self._positions[deal.client_code, deal.isin_id]
                history.append((self.place, history[-1][1] + (deal.qty if deal.side == BUY else -deal.qty)))
            case "session ended":
                self.is_clearing = True
                for number in list(self.resting):
                    self._take_out(number)
                # The log tells of it only when the next session begins.
                self._mark(self._books, None)
                for story in self.stories.values():
                    if story.state == "active":
                        story.state = "carried" if story.is_multi_day else "expired"
            case "session began":
                self._mark(self._books, entry["moment"])
            case "orders carried":
                self.is_clearing = False
                for story in self.stories.values():
                    if story.state == "carried":
                        story.state = "expired"
            case "day began":
                self._days.append(self.place)
                self.todays_deals = set()

    def stood(self, engine, orders, since_place, since_moment):
        """Whether just these orders rested at some time that is before neither the place nor the moment."""
        books = self._books[engine]
        told = bisect_left(books.moments, since_moment) if since_moment else 0
        told = max(told, bisect_left(books.places, since_place + 1))
        earliest = books.places[told - 1] if told else 0
        return books.last_place.get(sum(map(hash, orders)), -1) >= earliest

    def positions_since(self, key, place):
        history = self._positions[key]
        return [qty for _, qty in history[max(0, bisect_left(history, (place + 1,)) - 1) :]]

    def reach(self, client_code, isin_id, side):
        """What the client would hold on that side, if all its orders there were filled."""
        held = self._positions[client_code, isin_id][-1][1]
        return self.offered(client_code, isin_id, side) + (held if side == BUY else -held)

    def offered(self, *terms):
        """What rests for a client, in an instrument, on a side."""
        return sum(order.rest for order in self.resting.values() if order[1:4] == terms)

    def on_engine(self, engine):
        return {order for order in self.resting.values() if engine_of(order.isin_id) == engine}

    @staticmethod
    def _deal(fields):
        return Deal(*(fields[name] for name in Deal._fields))

    def _put(self, order):
        self.resting[order.order_id] = order
        self._books[engine_of(order.isin_id)].digest += hash(order)

    def _take_out(self, number):
        if order := self.resting.pop(number, None):
            self._books[engine_of(order.isin_id)].digest -= hash(order)

    def _mark(self, engines, moment):
        for books in map(self._books.get, engines):
            books.last_place[books.digest] = self.place
            if moment:
                books.moments.append(moment)
                books.places.append(self.place)

    def _tell(self, entry):
        story = self.stories.setdefault(entry["comment"], Story(self.day, entry["is_multi_day"]))
        story.changed_at, story.rest = entry["time"], entry["rest"]
        if entry["what"] == "added":
            story.numbers.append(entry["order_id"])
            story.prices.append(entry["price"])
            story.state = "active"
        elif entry["what"] == "traded":
            story.filled += entry["qty"]
            story.filled_at = self.place
            story.state = "active" if story.rest else "filled"
        else:
            story.state = "cancelled"
