"""The one model of an own order."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from enum import StrEnum

from plaza2.market.fills import Fill
from plaza2.scheme.enums import Side


class OrderState(StrEnum):
    """How an order stands.

    It is EXPIRED when its session has ended, and a multi-day order is ACTIVE again in the next, or CANCELLED
    if the clearing rejects it. It is UNKNOWN when it no longer stands under its number, and the log does not
    say what became of it.
    """

    ACTIVE = "active"
    FILLED = "filled"
    CANCELLED = "cancelled"
    # Its session ended. A multi-day order becomes active again when it is entered into the next.
    EXPIRED = "expired"
    # It no longer stands under its number, and the log does not say whether it traded, moved or was removed.
    UNKNOWN = "unknown"


@dataclass(frozen=True, slots=True)
class OrderEvent:
    """Something that happened to an order at `moment`, and its `order_id` and `price` after that.

    `what` is found (in a snapshot), added, filled, refilled, moved, re-entered, cancelled, expired or
    unknown. `qty` is what traded in a fill, the new slice in a refill, and otherwise what was left.
    `is_past` marks, for a callback, an event from before the account was first valid.

    When the clearing rejects a multi-day order, it is cancelled with the exchange's `code` and `text`. In any
    other event `code` is None.
    """

    what: str
    order_id: int
    qty: int
    price: Decimal
    moment: datetime | None
    is_past: bool = field(default=False, compare=False, repr=False)
    code: int | None = field(default=None, repr=False)
    text: str = field(default="", repr=False)


def no_fills(_: int) -> list[Fill]:
    return []


@dataclass(slots=True)
class OrderEntry:
    """An order under one of its numbers. `left` only falls, which is how a row that comes twice is known."""

    sess_id: int
    placed: int
    left: int
    slice_id: int = 0
    deleted: bool = False
    is_cancelled_on_disconnect: bool = False


@dataclass(eq=False)
class Order:
    """One order of `client_code` in `isin_id`, with its `side`, `price`, `comment` and `state`.

    A move or a new session gives it a new `order_id`; `order_ids` has them all. A move may change `ext_id`;
    `ext_ids` has each, oldest first. `qty` and `moment` are those with which it was placed, and a multi-day
    order `expires` on a date. `filled` is what has traded and `rest` is all that is left. If it `is_iceberg`,
    only `visible` of that shows. `history` lists its events.
    """

    order_id: int
    isin_id: int
    client_code: str
    side: Side
    price: Decimal = Decimal(0)
    rest: int = 0
    visible: int = 0
    filled: int = 0
    state: OrderState = OrderState.ACTIVE
    ext_id: int = 0
    comment: str = ""
    expires: date | None = None
    is_iceberg: bool = False
    order_ids: list[int] = field(default_factory=list)
    history: list[OrderEvent] = field(default_factory=list, repr=False)
    qty: int = 0
    moment: datetime | None = None
    ext_ids: list[int] = field(default_factory=list)
    _is_spread: bool = field(default=False, repr=False)
    _entries: dict[int, OrderEntry] = field(default_factory=dict, repr=False)
    _fills: list[Fill] = field(default_factory=list, repr=False)
    _todays_fills: Callable[[int], list[Fill]] = field(default=no_fills, repr=False)

    @property
    def fills(self) -> list[Fill]:
        """Its fills of today, and any earlier ones that were seen as they happened."""
        today = (fill for order_id in self.order_ids for fill in self._todays_fills(order_id))
        found = {fill.deal_id: fill for fill in (*self._fills, *today) if fill.isin_id == self.isin_id}
        return [found[deal_id] for deal_id in sorted(found)]
