"""One order as its strategy sees it: from the call that placed it to its last event."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import Future
from decimal import Decimal
from typing import Any

from plaza2.cgate.members import Members
from plaza2.market.fills import Fill
from plaza2.market.orders import OrderEvent, OrderState
from plaza2.scheme.enums import Side
from plaza2.trading.order_driver import OrderDriver
from plaza2.trading.orders import Price
from plaza2.trading.outcomes import Pending, Rejected
from plaza2.trading.waitable import Waitable


class OrderEvents:
    """An order's events from its first to its last, for `for` or `async for`. Each loop gets them all.

    A loop raises Plaza2Error if the order can no longer be followed, as when its trader is closed.
    """

    def __init__(self, _driver: OrderDriver, _timeout: float | None) -> None:
        self._driver = _driver
        self._timeout = _timeout

    def __iter__(self) -> Iterator[OrderEvent]:
        for item in self._events_and_waits():
            if isinstance(item, Future):
                item.result(self._timeout)
            else:
                yield item

    async def __aiter__(self) -> AsyncIterator[OrderEvent]:
        for item in self._events_and_waits():
            if isinstance(item, Future):
                async with asyncio.timeout(self._timeout):
                    await item
            else:
                yield item

    def _events_and_waits(self) -> Iterator[OrderEvent | Waitable[None]]:
        given = 0
        while (item := self._driver.event_or_wait(given)) is not None:
            given += isinstance(item, OrderEvent)
            yield item


class PlacedOrder:
    """What `Trader.place` and `Trader.adopt` give. It stays the same object when the order's number changes.

    `move`, `cancel` and `ended` give futures of the order itself: call `result()` on one, or await it.

    `isin_id` and `side` are those with which it was placed.
    """

    def __init__(self, _driver: OrderDriver) -> None:
        self._driver = _driver
        fields = _driver.command.fields
        self.isin_id: int = fields["isin_id"]
        self.side = Side(fields["dir"])

    @property
    def ext_id(self) -> int:
        """The one that it bears now. A move keeps it, unless the move is given another."""
        return self._driver.ext_id or 0

    @property
    def order_id(self) -> int | None:
        """Its current number. None until the exchange has given it one."""
        return self._driver.number

    @property
    def state(self) -> OrderState:
        """UNKNOWN until the exchange has answered. An order that was never placed is CANCELLED."""
        return self._driver.state

    @property
    def price(self) -> Decimal:
        """Its price as the order log last showed it, or until then the one that was asked for."""
        order = self._driver.order
        return Decimal(self._driver.command.fields["price"]) if order is None else order.price

    @property
    def filled(self) -> int:
        """The number of contracts that have traded, under all its numbers."""
        order = self._driver.order
        return 0 if order is None else order.filled

    @property
    def rest(self) -> int:
        """What may still trade, the hidden part of an iceberg included."""
        if (order := self._driver.order) is not None:
            return order.rest
        return 0 if self.state is OrderState.CANCELLED else self._driver.qty

    @property
    def fills(self) -> list[Fill]:
        """Its trades so far, oldest first."""
        order = self._driver.order
        return [] if order is None else order.fills

    @property
    def rejection(self) -> Rejected | None:
        """Why the clearing has rejected this multi-day order, with the exchange's code and text, or None."""
        order = self._driver.live
        last = order.history[-1] if order is not None and order.history else None
        if last is None or last.code is None:
            return None
        return Rejected(self._driver.command, last.code, last.text)

    @property
    def done(self) -> bool:
        """Whether it has had its last event. It has not if it may still stand when its trader closes."""
        return self._driver.is_over and self._driver.error is None

    @property
    def ended(self) -> "Waitable[PlacedOrder]":
        """A future of the order itself, which completes after its last event."""
        return self._driver.ended

    def wait(self, timeout: float | None = None) -> "PlacedOrder":
        """Block until its last event, and return the order. Raises TimeoutError after `timeout` seconds."""
        return self.ended.result(timeout)

    def events(self, timeout: float | None = None) -> OrderEvents:
        """Returns every `OrderEvent` of the order, past and future, for `for` or `async for`.

        The loop raises TimeoutError if it waits more than `timeout` seconds for one, and Plaza2Error if the
        order can no longer be followed.
        """
        return OrderEvents(self._driver, timeout)

    def move(self, price: Price, *, qty: int | None = None, **more: Any) -> "Waitable[PlacedOrder]":
        """Give it another `price`. Returns a future that completes when the log shows the move.

        `qty` is the new size in all, what has been filled included, so a move never refills the order. `more`
        are further fields of the command. Moves go one at a time, in order, and one that has not been posted
        within `max_wait` of this call never is. Cancelling the future, as `asyncio.wait_for` does, withdraws
        it too. Raises InputError for a bad argument. The future raises a CommandError if the move fails, or
        LimitBreached.

        If its outcome is unknown, the log settles it, and the next move goes at once, since only one of them
        can succeed.
        """
        return self._driver.move(price, qty, more)

    def cancel(self) -> "Waitable[PlacedOrder]":
        """Cancel it. Returns a future that completes when the log shows that it has ended, in whatever way.

        It may be called any number of times, and on an order that has ended. The future raises Rejected,
        NotSent or OutcomeUnknown only if the order may still stand.

        It drops the moves that have not been posted, and waits up to a second for one that has. A cancel with
        an unknown outcome is tried up to three times, because it cannot double anything.
        """
        return self._driver.cancel()

    def __repr__(self) -> str:
        return (
            f"PlacedOrder({self.order_id}, {self.side.name} {self.isin_id} at {self.price}, "
            f"{self.state}, filled={self.filled}, rest={self.rest})"
        )


class Placing(Waitable[PlacedOrder]):
    """An order on its way. Block on `result()`, or `await` it. `order` is there from the start.

    `cancel()` succeeds only while the command has not been posted. `order.cancel()` works at any time.
    """

    def __init__(self, _driver: OrderDriver, _members: Members, _pending: Pending) -> None:
        super().__init__(_members)
        self.order: PlacedOrder = _driver.placed
        self._pending = _pending

    def cancel(self) -> bool:
        """Withdraw the command if it has not been posted yet, and return whether that succeeded."""
        return self._pending.cancel() and super().cancel()
