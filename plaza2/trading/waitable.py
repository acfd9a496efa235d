"""A future that can be blocked on or awaited, and that refuses a wait which could never end."""

import asyncio
import threading
from collections.abc import Callable, Generator
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

from plaza2.callbacks import Callback
from plaza2.cgate.members import Members
from plaza2.errors import Plaza2Error

T = TypeVar("T")


class Waitable(Future[T]):
    """A future that can be blocked on or awaited.

    `served_by` are the threads that complete it. Done-callbacks run on the session's callback thread.
    """

    def __init__(self, members: Members | None, served_by: tuple[threading.Thread | None, ...] = ()) -> None:
        super().__init__()
        self._members = members
        self._served_by = served_by
        # Those of the coroutines that wait now. A future keeps its done-callbacks for good.
        self._wakers: set[Callable[[], None]] | None = None

    def result(self, timeout: float | None = None) -> T:
        """Block until the outcome, and return it or raise it.

        Raises TimeoutError after `timeout` seconds, which leaves the command on its way. Raises Plaza2Error
        at once if the wait could never end, as under the session's lock.
        """
        self._refuse_deadlock(timeout)
        return super().result(timeout)

    def exception(self, timeout: float | None = None) -> BaseException | None:
        """Like `result` with this `timeout`, but returns the error, or None after a success."""
        self._refuse_deadlock(timeout)
        return super().exception(timeout)

    def add_done_callback(self, fn: Callable[[Future[T]], object]) -> None:
        """Call `fn` with this future once it is done, on the session's callback thread.

        If it is done already, or is cancelled, `fn` is called there and then.
        """
        if self._members is None or self.done():
            super().add_done_callback(fn)
        else:
            callback = Callback(fn, self._members.callbacks)
            super().add_done_callback(lambda _: fn(self) if self.cancelled() else callback(self, key=self))

    def __await__(self) -> Generator[Any, None, T]:
        return self._arrival().__await__()

    async def _arrival(self) -> T:
        if not self.done():
            self._refuse_deadlock(None)
            loop, arrived = asyncio.get_running_loop(), asyncio.Event()

            def wake() -> None:
                # The loop may have closed since.
                with suppress(RuntimeError):
                    loop.call_soon_threadsafe(arrived.set)

            wakers = self._join_wakers(wake)
            try:
                if not self.done():
                    await arrived.wait()
            except asyncio.CancelledError:
                self._give_up()
                raise
            finally:
                wakers.discard(wake)
        if self.cancelled():
            raise asyncio.CancelledError
        return self.result()

    def _join_wakers(self, wake: Callable[[], None]) -> set[Callable[[], None]]:
        with self._condition:
            if (wakers := self._wakers) is None:
                wakers = self._wakers = set()
                # Directly, so that a slow callback delays no coroutine.
                super().add_done_callback(lambda _: [one() for one in tuple(wakers)])
            wakers.add(wake)
        return wakers

    def _give_up(self) -> None:
        """The coroutine that was waiting has been cancelled."""
        self.cancel()

    def _refuse_deadlock(self, timeout: float | None) -> None:
        if timeout == 0 or self.done():
            return
        if threading.current_thread() in self._served_by:
            raise Plaza2Error(
                "A callback cannot wait for a reply, since its thread is the one that brings it"
            )
        if self._members is not None:
            self._members.refuse_under_lock("wait for the exchange's answer")
