"""One side of a deal, as a file gives it."""

from dataclasses import dataclass
from datetime import date, time
from decimal import Decimal


@dataclass(frozen=True, slots=True)
class FileTrade:
    """One side of a deal, as a file gives it.

    `day` may be the calendar day or the trading day. What the file does not give is None.
    """

    line: int
    id_deal: int
    side: str
    client_code: str
    symbol: str
    qty: int
    price: Decimal
    day: date
    time_of_day: time | None = None
    date_clr: date | None = None
    fee: Decimal | None = None
    exchange_fee: Decimal | None = None
    clearing_fee: Decimal | None = None
    order_id: int | None = None
    ext_id: int | None = None
    comment: str | None = None
    xstatus: int | None = None
    id_deal_multileg: int | None = None
    price_rub: Decimal | None = None
