"""One connection that is kept open, and the loop that serves everything on it."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Protocol, Self

from plaza2.cgate.connection import Connection
from plaza2.cgate.gateway import Gateway
from plaza2.cgate.link import Link
from plaza2.errors import Plaza2Error, WaitTimeout
from plaza2.turns import turn

log = logging.getLogger("plaza2.connection")

POLL_SECONDS = 0.05
# Under load, what has arrived is handed on this often.
BURST_SECONDS = 0.01


class Member(Protocol):
    """Something that lives on a session's connection. Both calls come on the polling thread."""

    @property
    def problem(self) -> str | None:
        """Why it is not working, in a sentence."""

    def tend(self, connection: Connection | None) -> None:
        """Hand on what has arrived and open what is closed. `connection` is None unless it is active."""

    def drop(self) -> None:
        """Destroy everything made on the connection."""


class Session:
    """Connects, and connects again whenever the link is lost.

    Nothing happens unless it is polled: by `poll`, by `wait`, or by the thread that `start` makes. With
    that thread running, read live objects inside `with session.lock`.
    """

    def __init__(self, gateway: Gateway | None = None) -> None:
        self.gateway = gateway or Gateway()
        self.lock = threading.RLock()
        self._polled = threading.Condition(self.lock)
        self._members: list[Member] = []
        self._leaving: list[Member] = []
        self._thread: threading.Thread | None = None
        self._closed = False
        # The last burst ended with more still waiting.
        self._flooded = False
        self._error: BaseException | None = None
        routers = self.gateway.routers()
        self._environment = self.gateway.environment()
        self._closing = ExitStack()
        self._link = Link(self._environment, routers, self.gateway.retry_delay, self._drop_members)

    @property
    def connected(self) -> bool:
        return self._link.active

    @property
    def problems(self) -> list[str]:
        """What is not working now, a sentence each."""
        if self._link.problem:
            return [self._link.problem]
        return [problem for member in self._members if (problem := member.problem)]

    def poll(self, timeout: float = POLL_SECONDS) -> None:
        """Serve the connection once, waiting up to `timeout` seconds for something to arrive."""
        if self._error is not None:
            raise self._error
        if self._closed:
            raise Plaza2Error("The session is closed")
        if self._thread not in (None, threading.current_thread()):
            with self._polled:
                self._polled.wait(timeout)
            return
        if self._link.connection is None:
            self._link.keep()
        self._process(min(timeout, 1.0))
        self._link.keep()
        with self._polled:
            while self._leaving:
                self._leaving.pop().drop()
            connection = self._link.connection if self._link.active else None
            for member in self._members:
                if member not in self._leaving:
                    member.tend(connection)
            self._polled.notify_all()

    def wait(self, condition: Callable[[], object], timeout: float | None = None, what: str = "") -> None:
        """Poll until `condition()` is true. After `timeout` seconds raise WaitTimeout, which says why."""
        started = time.monotonic()
        while True:
            with self.lock:
                if condition():
                    return
            if timeout is not None and time.monotonic() - started >= timeout:
                waited = f"Waited {timeout:g} s{what and ' for ' + what}."
                raise WaitTimeout(" ".join([waited, *self.problems]))
            self.poll()

    def start(self) -> Self:
        """Poll on a thread of the session's own from now on."""
        with self.lock:
            if self._thread is None:
                self._thread = threading.Thread(target=self._run, name="plaza2-session", daemon=True)
                self._thread.start()
        return self

    def close(self) -> None:
        self._closed = True
        if self._thread is None:
            self._release()
        elif self._thread is not threading.current_thread():
            self._thread.join()

    def _add(self, member: Member) -> None:
        with self.lock:
            self._members = [*self._members, member]

    def _on_close(self, callback: Callable[[], object]) -> None:
        self._closing.callback(callback)

    def _remove(self, member: Member) -> None:
        with self.lock:
            if member in self._members:
                self._members = [other for other in self._members if other is not member]
                self._leaving.append(member)

    def _process(self, timeout: float) -> None:
        connection = self._link.connection
        if connection is None:
            time.sleep(timeout)
            return
        try:
            if self._flooded or connection.process(timeout):
                self._flooded = False
                with turn():
                    until = time.perf_counter() + BURST_SECONDS
                    while not self._flooded and connection.process(0):
                        self._flooded = time.perf_counter() > until
        except Plaza2Error as error:
            # The code does not tell a dead router from one failed listener. Their states do.
            log.warning("%s", error)
            time.sleep(min(timeout, 0.01))

    def _run(self) -> None:
        try:
            while not self._closed:
                self.poll()
        except BaseException as error:
            if not self._closed:
                log.error("The session has stopped: %s", error)
                self._error = error
        finally:
            self._release()

    def _drop_members(self) -> None:
        with self.lock, ExitStack() as steps:
            for member in (*self._members, *self._leaving):
                steps.callback(member.drop)
            self._leaving.clear()

    def _release(self) -> None:
        with self._environment, ExitStack() as steps:
            steps.callback(self._link.close)
            steps.callback(self._closing.close)
            self._drop_members()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
