"""The order and deal logs: the broker's own (TRADE) and the anonymous ones (ORDLOG, DEALS)."""

from typing import Any

from plaza2.scheme.enums import OrderType, PrivateAction, PublicAction, Status
from plaza2.sim.market.listing import CLIENTS, LOGIN
from plaza2.sim.market.matching import Deal, EngineOrder, Event
from plaza2.sim.market.row_writer import DEALS, ORDLOG, TRADE, RowWriter

_TYPE_FLAGS = {
    OrderType.DAY: Status.AUCTION,
    OrderType.IOC: Status.OPPOSITE,
    OrderType.FOK: Status.OPPOSITE | Status.FOK,
    OrderType.BOC: Status.AUCTION | Status.BOC,
}
_UNMET_MARGIN_CALL = 7


def order_values(writer: RowWriter, order: EngineOrder, flags: int = 0) -> dict[str, Any]:
    """What an order's rows have in common, in the logs and in the snapshots."""
    return {
        **writer.moment,
        "sess_id": writer.sess_id,
        "isin_id": order.instrument.isin_id,
        "dir": order.side,
        "xstatus": _TYPE_FLAGS[order.type] | flags | (Status.STRATEGY if order.instrument.legs else 0),
        # A spread's order has its price in a field of its own.
        "swap_price" if order.instrument.legs else "price": order.price,
        "private_order_id": order.id,
        "client_code": order.account,
        "login_from": LOGIN,
        "comment": order.comment,
        "ext_id": order.ext_id,
        "date_exp": order.expires,
        "prevorder_id": order.previous_id,
        "id_ord1": order.first_id,
        "disclose_const_amount": order.slice,
        "variance_amount": order.variance,
        "compliance_id": order.compliance_id,
    }


def write_order(
    writer: RowWriter, streams: tuple[str, str], table: str, order: EngineOrder, values: dict[str, Any]
) -> None:
    """To the anonymous stream, which never marks an iceberg, and if the order is ours to our own."""
    table = f"multileg_{table}" if order.instrument.legs else table
    writer.write(streams[0], table, values)
    if order.account in CLIENTS:
        writer.write(
            streams[1], table, values | {"xstatus": values["xstatus"] | Status.ICEBERG * bool(order.slice)}
        )


def write_events(writer: RowWriter, events: list[Event], split: bool = False) -> None:
    """With `split`, each row is a replication transaction of its own."""
    for event in events:
        order, deal = event.order, event.deal
        if event.action is PrivateAction.ADD:
            order.moment = writer.now
        values = order_values(
            writer, order, event.flags | (Status.LAST_REC if event is events[-1] else 0)
        ) | {
            "private_action": event.action,
            "private_amount": event.amount,
            "private_amount_rest": event.rest,
            "public_action": PublicAction.ADD
            if event.action is PrivateAction.ICEBERG_SLICE
            else event.action,
            "public_order_id": event.shown.order_id,
            "public_amount": event.shown.amount,
            "public_amount_rest": event.shown.rest,
        }
        if deal:
            values |= {"id_deal": deal.id, "deal_price": deal.legs[0].price if deal.legs else deal.price}
        write_order(writer, (ORDLOG, TRADE), "orders_log", order, values)
        if split:
            writer.commit()


def write_deal(writer: RowWriter, deal: Deal, open_interest: int, spread: Deal | None) -> None:
    """A deal in a future or an option. It is a leg of `spread`, if that is given."""
    values = _deal_values(writer, deal, Status.NON_QUOTE | Status.STRATEGY if spread else 0)
    values |= {"xpos": open_interest, "id_deal_multileg": spread.id if spread else 0}
    _write_deal(writer, "deal", deal, values)


def write_spread_deal(writer: RowWriter, deal: Deal) -> None:
    near, far = deal.legs
    values = _deal_values(writer, deal, Status.STRATEGY) | {
        "price": near.price,
        "swap_price": deal.price,
        "isin_id_rd": near.instrument.isin_id,
        "isin_id_rb": far.instrument.isin_id,
        "id_deal_rd": near.id,
        "id_deal_rb": far.id,
        "duration": (far.instrument.expiry - near.instrument.expiry).days,
    }
    _write_deal(writer, "multileg_deal", deal, values)


def _write_deal(writer: RowWriter, table: str, deal: Deal, values: dict[str, Any]) -> None:
    writer.write(DEALS, table, values)
    if deal.buyer.account in CLIENTS or deal.seller.account in CLIENTS:
        marked = {
            name: values[name] | Status.ICEBERG
            for name, order in (("xstatus_buy", deal.buyer), ("xstatus_sell", deal.seller))
            if order.slice and order.account in CLIENTS
        }
        writer.write(TRADE, f"user_{table}", values | marked)


def _deal_values(writer: RowWriter, deal: Deal, flags: int) -> dict[str, Any]:
    values: dict[str, Any] = {
        **writer.moment,
        "sess_id": writer.sess_id,
        "isin_id": deal.instrument.isin_id,
        "id_deal": deal.id,
        "xamount": deal.amount,
        "price": deal.price,
    }
    for side, order in (("buy", deal.buyer), ("sell", deal.seller)):
        role = Status.ACTIVE_SIDE if order is deal.active else Status.PASSIVE_SIDE
        values[f"public_order_id_{side}"] = deal.public_ids[side == "sell"]
        values[f"xstatus_{side}"] = deal.clearing_flags or _TYPE_FLAGS[order.type] | role | flags
        # The other firm's side of a deal stays blank.
        if order.account in CLIENTS:
            values[f"private_order_id_{side}"] = order.id
            values[f"code_{side}"] = order.account
            values[f"login_{side}"] = LOGIN
            values[f"ext_id_{side}"] = order.ext_id
            values[f"comment_{side}"] = order.comment
            values[f"fee_{side}"] = deal.fee
            if order.account == deal.defaulter:
                values[f"reason_{side}"] = _UNMET_MARGIN_CALL
    return values
