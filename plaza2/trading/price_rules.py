"""The limits on an order's price and value, worked out for each instrument ahead of its next order."""

from decimal import Decimal
from typing import NamedTuple

from plaza2.cgate.session import Session
from plaza2.market.instruments import Listing
from plaza2.market.quotes import Quotes
from plaza2.trading.limits import LimitBreached, Limits

_UNLISTED = "it cannot be judged, since the reference data do not give the instrument's terms"
_UNQUOTED = "it cannot be judged while FORTS_COMMON_REPL gives no current price for the instrument"


class _Terms(NamedTuple):
    """The limits on one instrument's orders. Each is None if its limit is off."""

    step: Decimal | None
    # The most that price times quantity may be.
    points: Decimal | None
    prices: tuple[Decimal, Decimal] | None


class PriceRules:
    def __init__(self, limits: Limits, session: Session, partition: int | None) -> None:
        self.quotes = None if limits.max_distance is None else Quotes(session, partition)
        self._limits = limits
        self._listing: Listing | None = None
        self._knows_quotes = False
        self._terms: dict[int, _Terms] = {}

    def refresh(self, listing: Listing) -> None:
        """Under the session's lock."""
        knows_quotes = self.quotes is not None and self.quotes.valid
        if (listing, knows_quotes) != (self._listing, self._knows_quotes):
            self._listing, self._knows_quotes, self._terms = listing, knows_quotes, {}
        for isin_id in self.quotes.take_changed() & self._terms.keys() if self.quotes else ():
            try:
                self._work_out(isin_id)
            except LimitBreached:
                del self._terms[isin_id]

    def lose_sight(self) -> None:
        self._knows_quotes, self._terms = False, {}

    def check(self, isin_id: int, price: Decimal | int | str, qty: int | None) -> None:
        """Raises LimitBreached."""
        step, points, prices = self._terms.get(isin_id) or self._work_out(isin_id)
        if type(price) is not Decimal:
            price = Decimal(price)
        if step is not None and price % step:
            raise LimitBreached("check_price_step", f"{price} is not a multiple of {step.normalize():f}")
        if points is not None and not (qty and abs(price) * qty <= points):
            text = (
                f"it is worth over {self._limits.max_order_value} roubles" if qty else "its size is not known"
            )
            raise LimitBreached("max_order_value", text)
        if prices is not None and not prices[0] <= price <= prices[1]:
            low, high = (f"{bound.normalize():f}" for bound in prices)
            raise LimitBreached("max_distance", f"{price} is not between {low} and {high}")

    def _work_out(self, isin_id: int) -> _Terms:
        limits, points, prices = self._limits, None, None
        instrument = self._listing.by_id.get(isin_id) if self._listing else None
        step, step_value = (instrument.price_step, instrument.step_value) if instrument else (None, None)
        if limits.check_price_step and not step:
            raise LimitBreached("check_price_step", _UNLISTED)
        if isinstance(most := limits.max_order_value, Decimal):
            if not (step and step_value):
                raise LimitBreached("max_order_value", _UNLISTED)
            points = most * step / step_value
        if self.quotes is not None and isinstance(share := limits.max_distance, Decimal):
            if not self._knows_quotes or (market := self.quotes.price(isin_id)) is None:
                raise LimitBreached("max_distance", _UNQUOTED)
            prices = market - abs(market) * share, market + abs(market) * share
        terms = self._terms[isin_id] = _Terms(step if limits.check_price_step else None, points, prices)
        return terms
