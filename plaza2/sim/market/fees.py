"""FORTS_FEE_REPL: a deal's own row has only an estimate of its fee, and this stream has what is charged."""

from decimal import Decimal
from typing import Any, NamedTuple

from plaza2.sim.market.listing import CLIENTS
from plaza2.sim.market.matching import Deal, Order
from plaza2.sim.market.row_writer import FEE, RowWriter

_CLEARING_SHARE = Decimal("0.425")


class Fee(NamedTuple):
    exchange: Decimal
    clearing: Decimal

    @property
    def total(self) -> Decimal:
        return self.exchange + self.clearing


def adjusted_fee(deal: Deal, order: Order, is_leg: bool) -> Fee:
    """The order that rested pays nothing. The other pays the estimate, or half of it in a spread's leg."""
    pays = order is deal.active and not deal.clearing_flags
    total = round(deal.fee / (1 + is_leg), 2) if pays else Decimal(0)
    clearing = round(total * _CLEARING_SHARE, 2)
    return Fee(total - clearing, clearing)


def write_adjusted_fee(writer: RowWriter, deal: Deal, spread: Deal | None) -> None:
    own: dict[str, Any] = {}
    for side, order in (("buy", deal.buyer), ("sell", deal.seller)):
        if order.account in CLIENTS:
            fee = adjusted_fee(deal, order, spread is not None)
            own[f"code_{side}"] = order.account
            own[f"initial_fee_{side}"] = deal.fee
            own[f"adjusted_fee_{side}"] = fee.total
            own[f"adjusted_fee_trade_{side}"] = fee.exchange
            own[f"adjusted_fee_clearing_{side}"] = fee.clearing
    if own and not deal.clearing_flags:
        ids = {"id_deal": deal.id, "id_deal_multileg": spread.id if spread else 0}
        # The table has no isin_id. It only takes the row to the deal's matching engine.
        writer.write(FEE, "adjusted_fee", {**writer.moment, **ids, **own, "isin_id": deal.instrument.isin_id})
