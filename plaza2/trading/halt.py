"""Cancelling a trader's orders again and again, until the log shows none."""

import logging
from collections.abc import Iterable
from typing import Any

from plaza2.backoff import Backoff
from plaza2.trading.order_driver import OrderDriver
from plaza2.trading.waitable import Waitable

log = logging.getLogger("plaza2.trading")


class Halt:
    """The cancelling of a trader's orders, repeated until the log shows none.

    It runs under the placer's lock. With `everything`, it takes the account's other orders too.
    """

    def __init__(self, future: Waitable[None], retry_delay: float) -> None:
        self.future = future
        self.everything = False
        self._backoff = Backoff(retry_delay)
        self._cancels: dict[OrderDriver, Waitable[Any]] = {}
        self._error: BaseException | None = None
        self._has_warned = False

    def take(self, drivers: Iterable[OrderDriver]) -> None:
        for driver in drivers:
            if driver not in self._cancels:
                self._cancels[driver] = driver.cancel()

    @property
    def may_retry(self) -> bool:
        return not self._backoff.remaining

    def advance(self, *, has_failed: bool, may_end: bool) -> None:
        """`has_failed` says that a cancel has failed which is no driver's."""
        failed = []
        for driver, cancel in list(self._cancels.items()):
            if driver.is_over:
                del self._cancels[driver]
                self._error = self._error or (None if driver.is_elsewhere else driver.error)
            elif cancel.done():
                failed.append(driver)
        if (failed or has_failed) and self.may_retry:
            self._backoff.failed()
            if not self._has_warned:
                cause = self._cancels[failed[0]].exception() if failed else "A mass cancel has failed."
                log.warning("The halt has not cancelled an order: %s Trying again.", cause)
            self._has_warned = True
            self._cancels |= {driver: driver.cancel() for driver in failed}
        if may_end and not self._cancels:
            self.end(None)

    def end(self, error: BaseException | None) -> None:
        if error := self._error or error:
            self.future.set_exception(error)
        else:
            self.future.set_result(None)
