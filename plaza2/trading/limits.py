"""The limits that a desk sets on a trader's orders."""

from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from numbers import Integral

from plaza2.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What a `Trader` refuses to send. Each is off unless it is given. Raises InputError for a bad value.

    The market's price is the middle of the best bid and offer in FORTS_COMMON_REPL. If the book has one side,
    it is that side's price, and if it is empty, the last deal's.

    Another trader's orders count once the log shows them. `move_order` with a quantity can refill an order
    that has just traded, and is judged as if it did, unless its regime is SET_QTY_LESS_FILLED.

    Attributes:
        max_position: The most contracts, long or short, that a client may come to hold in one instrument,
            if all its orders that stand, wait or are unknown were filled.
        max_open_orders: The most orders that may stand, wait or be unknown at once.
        max_order_value: The most that one order may be worth, in roubles.
        max_distance: How far a price may be from the market's, as a share of that: "0.02" is 2%.
        check_price_step: Refuse a price that is not a multiple of the instrument's step.
    """

    max_position: int | None = None
    max_open_orders: int | None = None
    max_order_value: Decimal | int | str | None = None
    max_distance: Decimal | float | str | None = None
    check_price_step: bool = False

    def __post_init__(self) -> None:
        for name in ("max_position", "max_open_orders"):
            if (count := getattr(self, name)) is not None:
                if isinstance(count, bool) or not isinstance(count, Integral) or count < 0:
                    raise InputError(f"{name} must be a whole number, 0 or more, not {count!r}")
                object.__setattr__(self, name, int(count))
        for name in ("max_order_value", "max_distance"):
            if (given := getattr(self, name)) is not None:
                try:
                    if (number := Decimal(str(given))) < 0 or not number.is_finite():
                        raise InvalidOperation
                except InvalidOperation:
                    raise InputError(f"{name} must be a number, 0 or more, not {given!r}") from None
                object.__setattr__(self, name, number)


class LimitBreached(InputError):
    """An order would pass a limit, or the limit cannot be judged now, as `text` says. Nothing was sent.

    `limit` is the name of the field of `Limits`.
    """

    def __init__(self, limit: str, text: str) -> None:
        super().__init__(f"The order is refused by {limit}: {text}.")
        self.limit = limit
