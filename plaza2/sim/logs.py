"""The order and deal logs: the broker's own (TRADE) and the anonymous ones (ORDLOG, DEALS)."""

from typing import Any

from plaza2.scheme.enums import OrderType, Status
from plaza2.sim.listing import CLIENTS, LOGIN, SESSION_ID
from plaza2.sim.matching import Deal, Event
from plaza2.sim.outbox import DEALS, ORDLOG, TRADE, Outbox

_TYPE_FLAGS = {OrderType.DAY: Status.AUCTION, OrderType.IOC: Status.OPPOSITE}


def write_events(outbox: Outbox, events: list[Event]) -> None:
    for event in events:
        order, deal = event.order, event.deal
        flags = _TYPE_FLAGS[order.type] | event.flags | (Status.LAST_REC if event is events[-1] else 0)
        values = {
            **outbox.moment,
            "sess_id": SESSION_ID,
            "isin_id": order.instrument.isin_id,
            "dir": order.side,
            "xstatus": flags | (Status.STRATEGY if order.instrument.legs else 0),
            # A spread's order has its price in a field of its own.
            "swap_price" if order.instrument.legs else "price": order.price,
            "client_code": order.account,
            "login_from": LOGIN,
            "comment": order.comment,
            "ext_id": order.ext_id,
        }
        for view in ("public", "private"):
            values[f"{view}_order_id"] = order.id
            values[f"{view}_action"] = event.action
            values[f"{view}_amount"] = event.amount
            values[f"{view}_amount_rest"] = event.rest
        if deal:
            values |= {"id_deal": deal.id, "deal_price": deal.legs[0].price if deal.legs else deal.price}
        table = "multileg_orders_log" if order.instrument.legs else "orders_log"
        outbox.write(ORDLOG, table, values)
        if order.account in CLIENTS:
            outbox.write(TRADE, table, values)


def write_deal(outbox: Outbox, deal: Deal, open_interest: int, spread: Deal | None) -> None:
    """A deal in a future or an option. It is a leg of `spread`, if that is given."""
    values = _deal_values(outbox, deal, Status.NON_QUOTE | Status.STRATEGY if spread else 0)
    values |= {"xpos": open_interest, "id_deal_multileg": spread.id if spread else 0}
    _write_deal(outbox, "deal", deal, values)


def write_spread_deal(outbox: Outbox, deal: Deal) -> None:
    near, far = deal.legs
    values = _deal_values(outbox, deal, Status.STRATEGY) | {
        "price": near.price,
        "swap_price": deal.price,
        "isin_id_rd": near.instrument.isin_id,
        "isin_id_rb": far.instrument.isin_id,
        "id_deal_rd": near.id,
        "id_deal_rb": far.id,
        "duration": (far.instrument.expiry - near.instrument.expiry).days,
    }
    _write_deal(outbox, "multileg_deal", deal, values)


def _write_deal(outbox: Outbox, table: str, deal: Deal, values: dict[str, Any]) -> None:
    outbox.write(DEALS, table, values)
    if deal.buyer.account in CLIENTS or deal.seller.account in CLIENTS:
        outbox.write(TRADE, f"user_{table}", values)


def _deal_values(outbox: Outbox, deal: Deal, flags: int) -> dict[str, Any]:
    values: dict[str, Any] = {
        **outbox.moment,
        "sess_id": SESSION_ID,
        "isin_id": deal.instrument.isin_id,
        "id_deal": deal.id,
        "xamount": deal.amount,
        "price": deal.price,
    }
    for side, order in (("buy", deal.buyer), ("sell", deal.seller)):
        role = Status.ACTIVE_SIDE if order is deal.active else Status.PASSIVE_SIDE
        values[f"public_order_id_{side}"] = order.id
        values[f"xstatus_{side}"] = _TYPE_FLAGS[order.type] | role | flags
        # The other firm's side of a deal stays blank.
        if order.account in CLIENTS:
            values[f"private_order_id_{side}"] = order.id
            values[f"code_{side}"] = order.account
            values[f"login_{side}"] = LOGIN
            values[f"ext_id_{side}"] = order.ext_id
            values[f"comment_{side}"] = order.comment
            values[f"fee_{side}"] = deal.instrument.fee * deal.amount
    return values
