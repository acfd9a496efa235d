"""The clearing house's books: what each session's deals come to. It knows nothing of streams.

Variation margin is the new settlement price less the previous one, or less the deal's price for a deal of
this session. Under 9.0, `amount_end` is `amount_beg` plus `vm` and `pay`, less `fee_fut` and `fee_opt`, which
include fees for execution and penalties. From 9.3 on, it is `amount_beg` plus `vm`, `charges` and
`in_out_netto`, where `charges` is published as a negative sum.

From 9.3 on, money is published twice. At the clearing, `vm`, `charges` and the fees are what the previous
clearing planned, and the `_mtm` fields are what this one plans. At the settlement session, the former are
what the last clearing planned, the `_mtm` fields are 0, and no event is sent.
"""

from collections import defaultdict, deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

from plaza2.errors import InputError
from plaza2.sim.market.fees import adjusted_fee
from plaza2.sim.market.listing import CLIENT_MONEY, CLIENTS, ListedInstrument
from plaza2.sim.market.matching import Deal

_TRADES_KEPT = 20_000
# The last client pays this in during every session, half of it before the settlement session.
_DEPOSIT = Decimal("1000.10")
_NONE = Decimal(0)


@dataclass
class Holding:
    """One client's session in one instrument. `paid` is the roubles of purchases less those of sales."""

    opening: int = 0
    closing: int = 0
    executed: int = 0
    paid: Decimal = _NONE
    exchange_fee: Decimal = _NONE
    clearing_fee: Decimal = _NONE
    execution_fee: Decimal = _NONE
    penalty: Decimal = _NONE

    def vm(self, item: ListedInstrument, old_price: Decimal, price: Decimal) -> Decimal:
        return self.closing * item.roubles(price) - self.opening * item.roubles(old_price) - self.paid


class Obligations(NamedTuple):
    """What a clearing finds that a client has gained and owes. Fees are positive.

    `charges` is all that it owes in fees and penalties, with `fee_fut` and `fee_opt`.
    """

    vm: Decimal = _NONE
    fee_fut: Decimal = _NONE
    fee_opt: Decimal = _NONE
    charges: Decimal = _NONE


class Money(NamedTuple):
    opening: Decimal
    deposit: Decimal
    paid: Obligations
    found: Obligations
    margin: Decimal

    @property
    def closing(self) -> Decimal:
        return self.opening + self.deposit + self.paid.vm - self.paid.charges


@dataclass
class Clearing:
    """One session's results. With `due`, they are paid only in the settlement session of that time."""

    sess_id: int
    moment: datetime
    due: datetime | None
    old_prices: Mapping[ListedInstrument, Decimal]
    prices: dict[ListedInstrument, Decimal]
    holdings: Mapping[tuple[str, ListedInstrument], Holding] = field(default_factory=dict)
    old_money: Mapping[str, Money] = field(default_factory=dict)
    settled: datetime | None = None

    def vm(self, client: str, item: ListedInstrument) -> Decimal:
        return self.holdings[client, item].vm(item, self.old_prices[item], self.prices[item])

    def money(self, client: str) -> Money:
        vm = margin = charges = _NONE
        fees = {False: _NONE, True: _NONE}
        for (owner, item), held in self.holdings.items():
            if owner == client:
                vm += self.vm(client, item)
                margin += abs(held.closing) * item.margin
                trading = held.exchange_fee + held.clearing_fee
                whole = trading + held.execution_fee + held.penalty
                charges += whole
                # Before T+1 there is no `charges`, so the two fees must hold everything.
                fees[item.future is not None] += trading if self.due else whole
        found, old = Obligations(vm, fees[False], fees[True], charges), self.old_money.get(client)
        owed = old.found if old else Obligations()
        return Money(
            opening=old.closing if old else CLIENT_MONEY,
            deposit=_DEPOSIT if client == list(CLIENTS)[-1] else _NONE,
            paid=owed if self.due else found,
            found=found,
            margin=margin,
        )

    def settled_money(self, client: str) -> Money:
        """The account in the next day's settlement session, which pays what this clearing found."""
        cleared = self.money(client)
        return Money(
            opening=cleared.closing,
            deposit=cleared.deposit / 2,
            paid=cleared.found,
            found=Obligations(),
            margin=cleared.margin,
        )


class ClearingHouse:
    def __init__(self, instruments: Collection[ListedInstrument]) -> None:
        self._first_prices = {item: item.price for item in instruments}
        self.holdings: defaultdict[tuple[str, ListedInstrument], Holding] = defaultdict(Holding)
        self.trades: deque[dict[str, Any]] = deque(maxlen=_TRADES_KEPT)
        self.last: Clearing | None = None

    @property
    def _old_prices(self) -> Mapping[ListedInstrument, Decimal]:
        return self.last.prices if self.last else self._first_prices

    def vm_at(self, client: str, item: ListedInstrument, price: Decimal) -> Decimal:
        """What a clearing at `price` would find now."""
        return self.holdings[client, item].vm(item, self._old_prices[item], price)

    def register(self, deal: Deal, sess_id: int, is_leg: bool = False) -> None:
        item = deal.instrument
        for order, change in ((deal.buyer, deal.amount), (deal.seller, -deal.amount)):
            if order.account in CLIENTS:
                held, fee = self.holdings[order.account, item], adjusted_fee(deal, order, is_leg)
                held.closing += change
                held.paid += change * item.roubles(deal.price)
                held.exchange_fee += fee.exchange
                held.clearing_fee += fee.clearing
                held.penalty += deal.penalty
                self.trades.append(
                    {
                        "sess_id": sess_id,
                        "id_deal": deal.id,
                        "client_code": order.account,
                        "isin_id": item.isin_id,
                        "symbol": item.isin,
                        "side": "buy" if change > 0 else "sell",
                        "qty": deal.amount,
                        "price": deal.price,
                        "fee": deal.fee if deal.clearing_flags else fee.total,
                    }
                    | ({"fee": _NONE, "penalty": deal.penalty} if deal.defaulter else {})
                )

    def close(self, client: str, item: ListedInstrument, price: Decimal, executed: int) -> None:
        """A contract has ended. What no deal has closed is closed at `price`."""
        held = self.holdings[client, item]
        held.paid -= held.closing * item.roubles(price)
        held.closing, held.executed, held.execution_fee = 0, executed, executed * item.fee

    def clear(
        self, sess_id: int, moment: datetime, due: datetime | None, prices: dict[ListedInstrument, Decimal]
    ) -> Clearing:
        last, holdings = self.last, dict(self.holdings)
        self.last = Clearing(
            sess_id=sess_id,
            moment=moment,
            due=due,
            old_prices=self._old_prices,
            prices=prices,
            holdings=holdings,
            old_money={client: last.money(client) for client in CLIENTS} if last else {},
        )
        still_open = {
            key: Holding(held.closing, held.closing) for key, held in holdings.items() if held.closing
        }
        self.holdings = defaultdict(Holding, still_open)
        return self.last

    def correct(self, isin_id: int, price: Decimal) -> Clearing:
        if self.last is None:
            raise InputError("There has been no clearing to correct; call clearing() or play a day first")
        item = next((item for item in self.last.prices if item.isin_id == isin_id), None)
        if item is None:
            known = ", ".join(str(item.isin_id) for item in self.last.prices)
            raise InputError(f"The last clearing has no settlement price for {isin_id}; it has {known}")
        if not (price.is_finite() and abs(price) < 10**8 and price == round(price, 5)):
            raise InputError(f"A settlement price has at most 8 digits and 5 decimals, unlike {price}")
        self.last.prices[item] = price
        return self.last
