"""What the matching engine and the clearing house did to the login's orders, apart from any stream."""

import time
from typing import Any

from plaza2.scheme.enums import PrivateAction, Side, Status
from plaza2.sim.market.clock import Clock
from plaza2.sim.market.listing import CLIENTS
from plaza2.sim.market.matching import Deal, Event

_NAMES = {PrivateAction.ADD: "added", PrivateAction.TRADE: "traded", PrivateAction.DELETE: "deleted"}


class Chronicle:
    """A record of what befell the login's orders. It keeps nothing until it is first read."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._entries: list[dict[str, Any]] | None = None

    def take(self) -> list[dict[str, Any]]:
        entries, self._entries = self._entries or [], []
        return entries

    def note(self, what: str, **details: Any) -> None:
        if self._entries is not None:
            self._entries.append(
                {"what": what, "time": time.monotonic(), "moment": self._clock.now(), **details}
            )

    def note_orders(self, events: list[Event]) -> None:
        for event in events if self._entries is not None else ():
            if (order := event.order).account in CLIENTS and event.action in _NAMES:
                self.note(
                    _NAMES[event.action],
                    order_id=order.id,
                    client_code=order.account,
                    isin_id=order.instrument.isin_id,
                    side=order.side,
                    price=order.price,
                    qty=event.amount,
                    rest=event.rest,
                    comment=order.comment,
                    is_multi_day=order.expires is not None,
                    is_move=bool(event.flags & Status.MOVE_OPERATION),
                )

    def note_deal(self, deal: Deal) -> None:
        """In a spread's near leg, an order is on the other side than its own."""
        sides = (Side.BUY, deal.buyer), (Side.SELL, deal.seller)
        for side, order in sides if self._entries is not None else ():
            if order.account in CLIENTS:
                self.note(
                    "deal",
                    id_deal=deal.id,
                    client_code=order.account,
                    isin_id=deal.instrument.isin_id,
                    side=side,
                    price=deal.price,
                    qty=deal.amount,
                )
