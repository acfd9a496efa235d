"""The streams of fees. A deal's own row has only an estimate, and these have what is charged.

The broker's own fee is half of the charged fee, plus 0.25 for each contract. It is no part of the money in
FORTS_CLR_REPL or FORTS_PART_REPL. A penalty or a fee for execution is in the client's money, but not in the
position's `fee`.
"""

from decimal import Decimal
from typing import Any, NamedTuple

from plaza2.sim.market.listing import CLIENTS
from plaza2.sim.market.matching import Deal, EngineOrder
from plaza2.sim.market.row_writer import BROKER_FEE, FEE, RowWriter

_CLEARING_SHARE = Decimal("0.425")
# The broker takes this share of the exchange's fee, and these roubles for each contract.
_BROKER_MULTIPLIER, _BROKER_ADDITIVE = Decimal("0.5"), Decimal("0.25")


class Fee(NamedTuple):
    exchange: Decimal
    clearing: Decimal

    @property
    def total(self) -> Decimal:
        return self.exchange + self.clearing


def adjusted_fee(deal: Deal, order: EngineOrder, is_leg: bool) -> Fee:
    """The order that rested pays nothing. The other pays the estimate, or half of it in a spread's leg."""
    pays = order is deal.active and not deal.clearing_flags
    total = round(deal.fee / (1 + is_leg), 2) if pays else Decimal(0)
    clearing = round(total * _CLEARING_SHARE, 2)
    return Fee(total - clearing, clearing)


def write_fees(writer: RowWriter, deal: Deal, spread: Deal | None) -> None:
    """A forced deal has only a penalty, and the clearing's own deals have no row at all."""
    own: dict[str, Any] = {}
    for side, order in (("buy", deal.buyer), ("sell", deal.seller)):
        if order.account in CLIENTS:
            fee = adjusted_fee(deal, order, spread is not None)
            own[f"code_{side}"] = order.account
            own[f"initial_fee_{side}"] = deal.fee
            own[f"adjusted_fee_{side}"] = fee.total
            own[f"adjusted_fee_trade_{side}"] = fee.exchange
            own[f"adjusted_fee_clearing_{side}"] = fee.clearing
            own[f"penalty_{side}"] = deal.penalty
            own[f"broker_fee_{side}"] = round(
                fee.total * _BROKER_MULTIPLIER + deal.amount * _BROKER_ADDITIVE, 2
            )
    if not own:
        return
    ids = {"sess_id": writer.sess_id, "id_deal": deal.id, "id_deal_multileg": spread.id if spread else 0}
    # The tables have no isin_id. It only takes the row to the deal's matching engine.
    values = {**writer.moment, **ids, **own, "isin_id": deal.instrument.isin_id}
    if deal.defaulter:
        writer.write(FEE, "penalty", values)
    elif not deal.clearing_flags:
        writer.write(FEE, "adjusted_fee", values)
        writer.write(BROKER_FEE, "broker_fee", values)
