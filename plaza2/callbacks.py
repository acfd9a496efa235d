"""Running users' callbacks in order, away from the thread that polls CGate."""

import asyncio
import inspect
import logging
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Hashable
from typing import Any

from plaza2.errors import InputError

log = logging.getLogger("plaza2.callbacks")

MAX_WAITING = 100_000
# How long closing waits for the calls that are still to be made.
FLUSH_SECONDS = 5.0


class Callback:
    """A user's function, and the queue in which its calls wait.

    A coroutine function gets a queue of its own on the running loop. Any other goes to `thread`.
    """

    def __init__(self, function: Callable[..., object], thread: "CallbackThread") -> None:
        if not callable(function):
            raise InputError(f"A callback must be a function, not {type(function).__name__}")
        self.function = function
        self.stopped = False
        self._queue: _Queue = _LoopQueue() if inspect.iscoroutinefunction(function) else thread

    def __call__(self, *arguments: object, key: Hashable = None) -> None:
        """Queue a call, unless one with the same `key` is waiting already."""
        self._queue.put(self, arguments, key)

    def report_failure(self) -> None:
        log.exception("The callback %s failed", getattr(self.function, "__qualname__", self.function))


_Call = tuple[Callback, tuple[object, ...], Hashable]


class _Queue(ABC):
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._calls: deque[_Call] = deque()
        self._keys: set[tuple[Callback, Hashable]] = set()
        self._draining = False
        self._dropped = 0

    def put(self, callback: Callback, arguments: tuple[object, ...], key: Hashable) -> None:
        """Calls with a key are bounded by the number of keys, so they are never dropped."""
        with self._changed:
            if key is not None:
                if (callback, key) in self._keys:
                    return
                self._keys.add((callback, key))
            elif len(self._calls) >= MAX_WAITING:
                if not self._dropped:
                    log.error("%s calls wait for a slow callback, so new ones are dropped", MAX_WAITING)
                self._dropped += 1
                return
            self._calls.append((callback, arguments, key))
            self._changed.notify_all()
            if not self._draining:
                self._draining = True
                self._start()

    def _take(self) -> _Call | None:
        """None tells the taker to end."""
        with self._changed:
            while self._calls:
                call = callback, _, key = self._calls.popleft()
                self._keys.discard((callback, key))
                if not callback.stopped:
                    return call
            if self._dropped:
                log.error("The callbacks have caught up. %s calls were dropped", self._dropped)
            self._draining, self._dropped = False, 0
            return None

    @abstractmethod
    def _start(self) -> None:
        """Have a taker run the calls until `_take` gives None."""


class CallbackThread(_Queue):
    """A session's queue for plain functions. Its thread lives only while there are calls to make."""

    _IDLE_SECONDS = 1.0

    def __init__(self) -> None:
        super().__init__()
        self._thread: threading.Thread | None = None
        self._calling = False

    def flush(self) -> None:
        """Wait for the calls that are queued, for at most FLUSH_SECONDS."""
        if threading.current_thread() is not self._thread:
            with self._changed:
                if not self._changed.wait_for(lambda: not (self._calls or self._calling), FLUSH_SECONDS):
                    log.warning("A callback is still running, and %s calls wait for it", len(self._calls))

    def _start(self) -> None:
        self._thread = threading.Thread(target=self._drain, name="plaza2-callbacks", daemon=True)
        self._thread.start()

    def _drain(self) -> None:
        while True:
            with self._changed:
                self._calling = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._calls, self._IDLE_SECONDS)
                if (call := self._take()) is None:
                    self._changed.notify_all()
                    return
                self._calling = True
            callback, arguments, _ = call
            try:
                result = callback.function(*arguments)
                if inspect.iscoroutine(result):
                    result.close()
                    raise InputError("It returned a coroutine. Subscribe the `async def` function itself.")
            except BaseException:
                callback.report_failure()


class _LoopQueue(_Queue):
    def __init__(self) -> None:
        super().__init__()
        try:
            self._loop = asyncio.get_running_loop()
        except RuntimeError:
            raise InputError(
                "Subscribe a coroutine function from inside the loop that is to run it"
            ) from None
        self._task: asyncio.Task[None] | None = None

    def put(self, callback: Callback, arguments: tuple[object, ...], key: Hashable) -> None:
        try:
            if not self._loop.is_closed():
                super().put(callback, arguments, key)
        except RuntimeError:
            log.debug("A callback's loop has closed")

    def _start(self) -> None:
        self._loop.call_soon_threadsafe(self._make_task)

    def _make_task(self) -> None:
        self._task = self._loop.create_task(self._drain())

    async def _drain(self) -> None:
        while call := self._take():
            callback, arguments, _ = call
            function: Callable[..., Any] = callback.function
            try:
                await function(*arguments)
            except asyncio.CancelledError:
                if self._task is not None and self._task.cancelling():
                    raise
                callback.report_failure()
            except Exception:
                callback.report_failure()
            # A callback that never waits must not keep the loop to itself.
            await asyncio.sleep(0)
