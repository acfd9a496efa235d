"""Our side of a deal."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from plaza2.replication.changes import Row
from plaza2.scheme.catalogue import price_field
from plaza2.scheme.enums import Side, Status

_NO_FLAGS = Status(0)


@dataclass(frozen=True, slots=True)
class Fill:
    """Our side of a deal.

    Attributes:
        deal_id: The exchange's number for the deal.
        order_id: The number of our order.
        client_code: The client's code, with the broker's.
        isin_id: The instrument.
        side: Whether we bought or sold.
        qty: The number of contracts.
        price: The deal's price.
        moment: When it was made, by the exchange's clock.
        is_spread: Whether it is a spread's deal, whose legs are fills of their own.
        fee: The fee in roubles, or None while only the order log has told of the deal.
        flags: The `xstatus` of our side.
    """

    deal_id: int
    order_id: int
    client_code: str
    isin_id: int
    side: Side
    qty: int
    price: Decimal
    moment: datetime | None
    is_spread: bool = False
    fee: Decimal | None = None
    flags: Status = _NO_FLAGS

    @property
    def signed_qty(self) -> int:
        """The change of position: `qty` for a purchase, and its negative for a sale."""
        return self.qty if self.side is Side.BUY else -self.qty


def flags_of(xstatus: int | None) -> Status:
    """The field is signed, and its top bit is a flag like the others."""
    return Status((xstatus or 0) % (1 << 64))


def logged_fill(row: Row) -> Fill:
    """The fill in a row of `orders_log` whose action is a trade."""
    return Fill(
        deal_id=row["id_deal"],
        order_id=row["private_order_id"],
        client_code=row["client_code"],
        isin_id=row["isin_id"],
        side=Side(row["dir"]),
        qty=row["private_amount"],
        price=row["deal_price"],
        moment=row.get("moment"),
        flags=flags_of(row["xstatus"]),
    )


def our_sides(deal: Row) -> Iterator[Fill]:
    """The fills in a row of `user_deal` or `user_multileg_deal`."""
    for side, suffix in ((Side.BUY, "buy"), (Side.SELL, "sell")):
        # The other firm's code is left empty.
        if client := deal[f"code_{suffix}"]:
            yield Fill(
                deal_id=deal["id_deal"],
                order_id=deal[f"private_order_id_{suffix}"],
                client_code=client,
                isin_id=deal["isin_id"],
                side=side,
                qty=deal["xamount"],
                price=deal[price_field(deal.table)],
                moment=deal.get("moment"),
                is_spread=deal.table == "user_multileg_deal",
                fee=deal.get(f"fee_{suffix}"),
                flags=flags_of(deal.get(f"xstatus_{suffix}")),
            )
