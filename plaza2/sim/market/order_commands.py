"""The seven order commands: the exchange's checks, and what each does to the market."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from typing import Any

from plaza2.scheme.enums import OrderType, Side, Status
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.sim.market.listing import BROKER, CLIENTS, ListedInstrument
from plaza2.sim.market.market import Market
from plaza2.sim.market.matching import EngineOrder
from plaza2.sim.market.money import TOO_LITTLE_MONEY

Fields = dict[str, Any]

MOST_ORDERS = 20_000
# An iceberg may trade its whole size slice by slice, in one step that nothing interrupts.
MOST_SLICES = 10_000


class Refused(Exception):
    def __init__(self, code: int, text: str) -> None:
        self.code, self.text = code, text


def _require(condition: object, code: int, text: str) -> None:
    if not condition:
        raise Refused(code, text)


class OrderCommands:
    """The exchange's side of the order commands.

    `execute` gives the fields of a command's reply, or raises Refused.
    """

    def __init__(self, market: Market) -> None:
        self._market, self._engine = market, market.engine
        self._handlers: dict[str, Callable[[Fields], Fields]] = {
            "AddOrder": self._add_plain,
            "DelOrder": self._delete,
            "DelUserOrders": self._delete_many,
            "MoveOrder": self._move,
            "IcebergAddOrder": self._add_iceberg,
            "IcebergDelOrder": self._delete,
            "IcebergMoveOrder": self._move_iceberg,
        }

    def execute(self, name: str, fields: Fields) -> Fields:
        if name not in self._handlers:
            return {}
        _require(fields["broker_code"] in ("", BROKER), 2, "No such broker")
        return self._handlers[name](fields)

    def cancel_day_orders(self) -> None:
        orders = (order for order in self._engine.resting if order.is_users and not order.expires)
        self._cancel(orders, Status.COD_BULK_DELETE_OPERATION)

    def _draft(self, fields: Fields, amount: int) -> EngineOrder:
        instrument, account = _instrument(self._engine.books, fields), _account(fields["client_code"])
        _require(fields["dir"] in (1, 2) and fields["type"] in (1, 2, 3, 4), 35, "Bad side or order type")
        _require(amount > 0, 53, "Bad quantity")
        _require(not re.search("[\0-\x1f\x7f\x98]", fields["comment"]), 4180, "Bad character in the comment")
        _require(not fields.get("broker_to"), 40, "No such counterparty")
        order = EngineOrder(
            instrument=instrument,
            account=account,
            side=Side(fields["dir"]),
            price=self._price(instrument, fields["price"]),
            rest=amount,
            type=OrderType(fields["type"]),
            ext_id=fields["ext_id"],
            comment=fields["comment"],
            compliance_id=fields["compliance_id"],
            is_users=True,
        )
        order.expires = _expiry(fields["date_exp"], self._market.clock.now())
        return order

    def _add_plain(self, fields: Fields) -> Fields:
        return {"order_id": self._add(self._draft(fields, fields["amount"]), fields)}

    def _add(self, order: EngineOrder, fields: Fields) -> int:
        _require(order.instrument not in self._engine.expired, 4098, "The instrument has expired")
        _require(
            len(self._engine.books[order.instrument].orders) < MOST_ORDERS, 320, "Too many active orders"
        )
        self._check_entry(order)
        if not fields.get("dont_check_money"):
            self._check_money(order)
        self._market.publish(self._engine.place(order))
        return order.id

    def _check_entry(self, order: EngineOrder) -> None:
        amount, crosses = self._engine.books[order.instrument].reachable(order)
        passive = not amount and not crosses
        _require(passive or order.type is not OrderType.BOC, 82, "The book-or-cancel order would trade")
        # Only an immediate-or-cancel order keeps the deals that it made before it met its own account.
        allowed = not crosses or amount >= order.rest or order.type is OrderType.IOC
        _require(allowed, 31, "The order would trade with its own account")
        whole = order.type is not OrderType.FOK or amount >= order.rest
        _require(whole, 4103, "The fill-or-kill order cannot be filled whole")

    def _check_money(self, order: EngineOrder, replaced: EngineOrder | None = None) -> None:
        _require(self._market.money.covers(order, replaced), *TOO_LITTLE_MONEY)

    def _add_iceberg(self, fields: Fields) -> Fields:
        order = self._draft(fields, fields["iceberg_amount"])
        order.slice, order.variance = fields["disclose_const_amount"], fields["variance_amount"]
        _require(order.type in (OrderType.DAY, OrderType.BOC), 35, "An iceberg cannot be of this type")
        _require(order.slice * MOST_SLICES >= order.rest, 4260, "The visible part is too small")
        _require(order.slice <= order.rest, 4261, "The visible part is larger than the order")
        _require(order.variance >= 0, 4264, "The variance is negative")
        _require(order.variance <= 100, 4262, "The variance is too large")
        return {"iceberg_order_id": self._add(order, fields)}

    def _find(self, fields: Fields, order_id: int, code: int) -> EngineOrder:
        """Only the iceberg commands, which name no client, take the number of a visible part."""
        orders = self._engine.books[_instrument(self._engine.books, fields)].orders
        if "client_code" in fields:
            order, account = orders.get(order_id), _account(fields["client_code"])
            found = [order] if order and order.account == account else []
        else:
            found = [
                o
                for o in orders.values()
                if o.slice and o.account in CLIENTS and order_id in (o.id, o.public_id)
            ]
        _require(found, code, "No such order")
        return found[0]

    def _delete(self, fields: Fields) -> Fields:
        order = self._find(fields, fields["order_id"], 14)
        amount = order.rest
        self._cancel([order], Status.DELETE_OPERATION)
        return {"amount": amount}

    def _delete_many(self, fields: Fields) -> Fields:
        mask, base = fields["instrument_mask"], fields["base_contract_code"]
        _require(fields["buy_sell"] in (1, 2, 3) and fields["non_system"] in (0, 1, 2), 35, "Bad filter")
        accounts = CLIENTS if fields["code"] in ("", "%%%") else [_account(fields["code"])]

        def chosen(order: EngineOrder) -> bool:
            item = order.instrument
            if order.account not in accounts or not mask & (4 if item.legs else 2 if item.future else 1):
                return False
            if fields["ext_id"]:
                return bool(order.ext_id == fields["ext_id"])
            where = base in ("", "%", item.contract.code) and fields["isin_id"] in (0, item.isin_id)
            return bool(where and fields["buy_sell"] & order.side and fields["non_system"] != 1)

        orders = list(filter(chosen, self._engine.resting))
        self._cancel(orders, Status.BULK_DELETE_OPERATION)
        return {"num_orders": len(orders)}

    def _cancel(self, orders: Iterable[EngineOrder], flags: int) -> None:
        self._market.publish([event for order in orders for event in self._engine.cancel(order, flags)])

    def _move(self, fields: Fields) -> Fields:
        regime = fields["regime"]
        _require(
            regime in (0, 1, 2, 3) and fields["order_id1"] != fields["order_id2"], 35, "Bad regime or orders"
        )
        _require(not _instrument(self._engine.books, fields).legs, 37, "A spread's order cannot be moved")
        pairs, cancel_both = [], False
        for n in "12" if fields["order_id2"] else "1":
            old, asked = self._find(fields, fields[f"order_id{n}"], 50), fields[f"amount{n}"]
            _require(not (old.slice and fields["order_id2"]), 4259, "Icebergs cannot be moved in pairs")
            _require(not (old.slice and regime), 4268, "Only an iceberg's price can change")
            _require(regime == 0 or asked > 0, 53, "Bad quantity")
            amount = (old.rest, asked, asked, asked - (old.amount - old.rest))[regime]
            cancel_both |= amount < 0 or (regime == 2 and asked != old.rest)
            price = self._price(old.instrument, fields[f"price{n}"])
            pairs.append((old, replace(old, id=0, price=price, rest=amount, ext_id=fields[f"ext_id{n}"])))
        prices = {new.side: new.price for _, new in pairs}
        _require(len(prices) < 2 or prices[Side.BUY] < prices[Side.SELL], 35, "The two new prices cross")
        if cancel_both:
            self._cancel([old for old, _ in pairs], Status.MOVE_OPERATION)
        else:
            self._replace(pairs, fields)
        return {f"order_id{n}": new.id for n, (_, new) in enumerate(pairs, 1)}

    def _move_iceberg(self, fields: Fields) -> Fields:
        _require(not _instrument(self._engine.books, fields).legs, 37, "A spread's order cannot be moved")
        old = self._find(fields, fields["order_id"], 50)
        new = replace(old, price=self._price(old.instrument, fields["price"]), ext_id=fields["ext_id"])
        self._replace([(old, new)], fields)
        return {"order_id": new.id}

    def _replace(self, pairs: list[tuple[EngineOrder, EngineOrder]], fields: Fields) -> None:
        """An order that could not enter at its new price stays as it is, and the other one still moves."""
        (_, first), (last, _) = pairs[0], pairs[-1]
        # When a bid and an offer shift together, the one in front must make way first.
        if first.side is not last.side and first.reaches(last.price):
            pairs = pairs[::-1]
        events, refusals = [], []
        for old, new in pairs:
            new.compliance_id, new.is_users = fields["compliance_id"], True
            try:
                if new.rest:
                    self._check_entry(new)
                    self._check_money(new, old)
                events += self._engine.move([(old, new)])
            except Refused as refusal:
                refusals.append(refusal)
        if not events:
            raise refusals[0]
        self._market.publish(events)

    def _price(self, instrument: ListedInstrument, text: str) -> Decimal:
        _require(self._market.is_open, 3, "The session is not running")
        _require(re.fullmatch(r"-?[0-9]{1,11}(\.[0-9]{1,5})?", text), 35, "Bad price")
        price = Decimal(text)
        _require(price % instrument.contract.step == 0, 39, "The price is not a multiple of the step")
        lowest, highest = self._engine.band(instrument)
        _require(lowest <= price <= highest, 32, "The price is outside the limits")
        return price


def _expiry(text: str, now: datetime) -> datetime | None:
    if not text:
        return None
    _require(re.fullmatch("[0-9]{8}", text), 35, "Bad expiry date")
    try:
        expiry = datetime.strptime(text, "%Y%m%d").replace(tzinfo=EXCHANGE_ZONE)
    except ValueError:
        raise Refused(35, "Bad expiry date") from None
    _require(expiry.date() >= now.date(), 35, "The expiry date has passed")
    return expiry


def _instrument(listed: Iterable[ListedInstrument], fields: Fields) -> ListedInstrument:
    found = [item for item in listed if item.isin_id == fields["isin_id"]]
    _require(found, 4098, "No such instrument in this session")
    return found[0]


def _account(client: str) -> str:
    _require(BROKER + client in CLIENTS, 34, "No such client")
    return BROKER + client
