"""Cancelling a trader's orders again and again, until the log shows none."""

import logging
from collections.abc import Iterable
from typing import Any

from plaza2.backoff import Backoff
from plaza2.trading.order_driver import OrderDriver
from plaza2.trading.outcomes import Pending, Reply
from plaza2.trading.sent import Sent
from plaza2.trading.waitable import Waitable

log = logging.getLogger("plaza2.trading")


class Halt:
    """It runs under the placer's lock. With `everything`, it takes the account's other orders too."""

    def __init__(self, future: Waitable[None], retry_delay: float) -> None:
        self.future = future
        self.everything = False
        self._backoff = Backoff(retry_delay)
        self._cancels: dict[OrderDriver, Waitable[Any]] = {}
        # Mass cancels, for orders on a matching engine whose log is not read.
        self._sweeps: list[Sent] = []
        self._error: BaseException | None = None
        self._has_warned = False

    def take(self, drivers: Iterable[OrderDriver]) -> None:
        for driver in drivers:
            if driver not in self._cancels:
                self._cancels[driver] = driver.cancel()

    def sweep(self, pending: Pending) -> None:
        self._sweeps.append(Sent(pending))

    def advance(self, *, may_end: bool) -> None:
        failed = []
        for driver, cancel in list(self._cancels.items()):
            if driver.is_over:
                del self._cancels[driver]
                self._error = self._error or (None if driver.is_elsewhere else driver.error)
            elif cancel.done():
                failed.append(driver)
        if failed and not self._backoff.remaining:
            self._backoff.failed()
            if not self._has_warned:
                log.warning(
                    "The halt has not cancelled an order: %s Trying again.",
                    self._cancels[failed[0]].exception(),
                )
            self._has_warned = True
            self._cancels |= {driver: driver.cancel() for driver in failed}
        outcomes = [sent.look() for sent in self._sweeps]
        if may_end and not self._cancels and None not in outcomes:
            self.end(next((one for one in outcomes if not isinstance(one, Reply)), None))

    def end(self, error: BaseException | None) -> None:
        if error := self._error or error:
            self.future.set_exception(error)
        else:
            self.future.set_result(None)
