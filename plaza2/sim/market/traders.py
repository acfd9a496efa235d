"""The seeded crowd that places and cancels orders."""

import itertools
import random
from dataclasses import replace
from decimal import Decimal

from plaza2.scheme.enums import OrderType, Side
from plaza2.sim.market.accounts import Accounts
from plaza2.sim.market.listing import CLIENTS, OUTSIDERS, ListedInstrument
from plaza2.sim.market.matching import Engine, EngineOrder, Event

MOST_RESTING_ORDERS = 80
_LARGE_POSITION = 60
# The crowd rests no order of this client, so a user's orders for it never meet their own account.
_USERS_CLIENT = next(iter(CLIENTS))
_ACCOUNTS = (*CLIENTS, *OUTSIDERS)
_COMMENTS = ("", "", "", "hedge", "ребаланс", "по звонку")


class Traders:
    def __init__(self, engine: Engine, accounts: Accounts, seed: int) -> None:
        self._engine, self._accounts = engine, accounts
        self._random = random.Random(seed)
        self._instruments = tuple(engine.books)
        # The first future is the busiest.
        self._weights = (5, *(1 for _ in self._instruments[1:]))
        # Far above what a person would type, and within an i4.
        self._ext_ids = (1_000_000 + number % 1_000_000 for number in itertools.count())

    def act(self) -> list[Event]:
        chance = self._random
        (instrument,) = chance.choices(self._instruments, self._weights)
        if instrument in self._engine.expired:
            return []
        resting = [order for order in self._engine.books[instrument].orders.values() if not order.is_users]
        if chance.random() < (len(resting) / MOST_RESTING_ORDERS) ** 2:
            return self._engine.cancel(chance.choice(resting))
        if resting and not instrument.legs and chance.random() < 0.08:
            old = chance.choice(resting)
            return self._engine.move(
                [(old, replace(old, price=self._price(instrument, old.side, chance.randint(1, 9))))]
            )
        account, side = chance.choice(_ACCOUNTS), chance.choice((Side.BUY, Side.SELL))
        if abs(held := self._accounts.held(account, instrument)) > _LARGE_POSITION:
            side = Side.SELL if held > 0 else Side.BUY
        if chance.random() < 0.2 or account == _USERS_CLIENT:
            kind = (
                OrderType.IOC if account == _USERS_CLIENT else chance.choice((OrderType.DAY, OrderType.IOC))
            )
            return self._place(instrument, account, side, -chance.randint(1, 4), kind)
        return self._place(instrument, account, side, int(chance.triangular(1, 30, 1)), OrderType.DAY)

    def quote(self, instrument: ListedInstrument, side: Side, steps_away: int) -> list[Event]:
        """A resting order from the other firm."""
        return self._place(instrument, self._random.choice(OUTSIDERS), side, steps_away, OrderType.DAY)

    def take(self, instrument: ListedInstrument, account: str, side: Side) -> list[Event]:
        """An order that trades at once with a quote."""
        return self._place(instrument, account, side, -4, OrderType.IOC)

    def _price(self, instrument: ListedInstrument, side: Side, steps_away: int) -> Decimal:
        step, last = instrument.contract.step, self._engine.books[instrument].last_price
        # A pull towards the first settlement price keeps hours of trading inside the price limits.
        middle = last + int((instrument.price - last) / step / 8) * step
        price = middle - steps_away * step if side is Side.BUY else middle + steps_away * step
        lowest, highest = self._engine.band(instrument)
        return min(max(price, lowest), highest)

    def _place(
        self, instrument: ListedInstrument, account: str, side: Side, steps_away: int, kind: OrderType
    ) -> list[Event]:
        chance, price = self._random, self._price(instrument, side, steps_away)
        amount, comment = chance.randint(1, 10), chance.choice(_COMMENTS)
        order = EngineOrder(instrument, account, side, price, amount, kind, next(self._ext_ids), comment)
        if kind is OrderType.DAY and chance.random() < 0.1:
            order.slice, order.rest = 3, amount + 5
        if kind is OrderType.DAY and chance.random() < 0.2:
            order.expires = instrument.expiry.replace(hour=0, minute=0)
        return self._engine.place(order)
