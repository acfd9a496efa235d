"""One connection that is kept open, and the loop that serves everything on it."""

import asyncio
import logging
import os
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Self

from plaza2 import at_exit
from plaza2.cgate.abi import State
from plaza2.cgate.errors import CGateError
from plaza2.cgate.gateway import Gateway
from plaza2.cgate.members import Members
from plaza2.cgate.reconnector import Reconnector
from plaza2.errors import Plaza2Error, WaitTimeout
from plaza2.interpreter_lock import taking_the_interpreter
from plaza2.problems import Problem

log = logging.getLogger("plaza2.connection")

POLL_SECONDS = 0.05
# Under load, what has arrived is handed on this often.
BURST_SECONDS = 0.01
# After so many failures in a row, a connection that still calls itself active is not believed.
MAX_FAILED_POLLS = 10
# So long may the exit of the program wait for a session that it left open.
EXIT_SECONDS = 2.0


class Session:
    """A connection through `gateway`, which is made again whenever the link is lost.

    Nothing happens unless it is polled: by `poll`, by `wait`, or by the thread that `start` makes.
    `async with` starts that thread too, and leaving either kind of `with` block closes the session. Any
    thread may read live objects. While you hold the session's `lock` they stand still, so that several
    readings agree.

    Raises LibraryError if CGate cannot be loaded, and InputError for a bad setting. A router that is down
    raises nothing: it is tried again, and `problems` says so.
    """

    def __init__(self, gateway: Gateway | None = None) -> None:
        self.gateway = gateway or Gateway()
        self.lock = threading.RLock()
        self._polled = threading.Condition(self.lock)
        # For plaza2's own packages. It is not promised to users.
        self.members = Members(self.lock)
        self._closed = False
        # The last burst ended with more still waiting.
        self._flooded = False
        self._failed_polls = 0
        self._poller: threading.Thread | None = None
        self._error: BaseException | None = None
        routers = self.gateway.named_routers()
        self._environment = self.gateway.environment()
        self._reconnector = Reconnector(
            self._environment, routers, self.gateway.retry_delay, self.members.drop
        )
        if any(named[0].kind == "p2lrpcq" for named in routers):
            at_exit.actions[self._close_at_exit] = os.getpid()

    @property
    def connected(self) -> bool:
        """Whether the connection to the router is active now."""
        return self._reconnector.active

    @property
    def problems(self) -> list[Problem]:
        """What is not working now, a sentence each."""
        if self._reconnector.problem:
            return [self._reconnector.problem]
        return list(dict.fromkeys(problem for member in self.members if (problem := member.problem)))

    def poll(self, timeout: float = POLL_SECONDS) -> None:
        """Serve the connection once, waiting up to `timeout` seconds for something to arrive.

        Once the session has a thread, this only waits for that thread's next poll. Raises Plaza2Error if the
        session is closed, or the error that stopped its thread.
        """
        if self._error is not None:
            raise self._error
        if self._closed:
            raise Plaza2Error("The session is closed")
        if self.members.thread not in (None, threading.current_thread()):
            with self._polled:
                self._polled.wait(timeout)
            return
        self._poller = threading.current_thread()
        if self._reconnector.connection is None:
            self._reconnector.advance()
        self._process(min(timeout, 1.0))
        if self._failed_polls >= MAX_FAILED_POLLS:
            self._failed_polls = 0
            self._reconnector.leave("gives nothing but errors")
        self._reconnector.advance()
        while not self.lock.acquire(timeout=POLL_SECONDS):
            # CGate drops a connection that is left alone. What arrives meanwhile waits in memory.
            if (connection := self._reconnector.connection) and connection.state is State.ACTIVE:
                self._process(0)
        try:
            self.members.advance(self._reconnector.connection if self._reconnector.active else None)
            self._polled.notify_all()
        finally:
            self.lock.release()

    def wait(self, condition: Callable[[], object], timeout: float | None = None, what: str = "") -> None:
        """Poll until `condition()` is true. It is called under the session's lock.

        After `timeout` seconds this raises WaitTimeout, whose message names `what` was awaited and the
        session's problems. With no timeout it waits for ever.
        """
        started = time.monotonic()
        while True:
            with self.lock:
                if condition():
                    return
            if timeout is not None and time.monotonic() - started >= timeout:
                waited = f"Waited {timeout:g} s{what and ' for ' + what}."
                raise WaitTimeout(" ".join([waited, *self.problems]))
            self.poll()

    async def until(
        self, condition: Callable[[], object], timeout: float | None = None, what: str = ""
    ) -> None:
        """Wait for `condition` in a coroutine. `timeout` and `what` are as in `wait`.

        It starts the session's thread, and calls `condition` off the event loop. Raises WaitTimeout, or
        Plaza2Error if the caller holds the session's lock.
        """
        self.members.refuse_under_lock("await the session")
        abandoned = threading.Event()
        try:
            await asyncio.to_thread(
                lambda: self.start().wait(lambda: abandoned.is_set() or condition(), timeout, what)
            )
        finally:
            abandoned.set()

    def start(self) -> Self:
        """Poll on a thread of the session's own from now on. Returns the session."""
        with self.lock:
            if self.members.thread is None:
                self.members.thread = threading.Thread(target=self._run, name="plaza2-session", daemon=True)
                self.members.thread.start()
        return self

    def close(self) -> None:
        """Close the connection, and wait up to 5 s for the callbacks that are still to be called."""
        thread = self.members.thread
        if thread is threading.current_thread():
            self._closed = True
            return
        if thread is not None and thread.is_alive():
            self.members.refuse_under_lock("close the session")
        try:
            for finish in tuple(self.members.before_close):
                finish()
        finally:
            self._closed = True
            if thread is None:
                self._release()
            else:
                thread.join()
        self.members.callbacks.flush()

    def _close_at_exit(self) -> None:
        """A p2lrpcq connection that is left open may keep us out of the router until that restarts."""
        thread, poller = self.members.thread, self._poller
        # One that a thread of the user's may still be polling must not be touched from here.
        is_polled = poller is not None and poller is not threading.current_thread() and poller.is_alive()
        if thread is not None:
            self._closed = True
            thread.join(EXIT_SECONDS)
        elif not is_polled and self.lock.acquire(timeout=EXIT_SECONDS):
            self._closed = True
            with suppress(Plaza2Error):
                self._release()
            self.lock.release()

    def _process(self, timeout: float) -> None:
        connection = self._reconnector.connection
        if connection is None:
            time.sleep(timeout)
            return
        try:
            if self._flooded or connection.process(timeout):
                self._flooded = False
                with taking_the_interpreter():
                    until = time.perf_counter() + BURST_SECONDS
                    while not self._flooded and connection.process(0):
                        self._flooded = time.perf_counter() > until
            self._failed_polls = 0
        except Plaza2Error as error:
            if isinstance(error, CGateError) and error.call == "cg_conn_process":
                self._failed_polls = self._failed_polls + 1 if self._reconnector.active else 0
            # The code does not tell a dead router from one failed listener. Their states do.
            is_refusal = isinstance(error, CGateError) and not self._reconnector.active
            log.log(logging.DEBUG if is_refusal else logging.WARNING, "%s", error)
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

    def _release(self) -> None:
        at_exit.actions.pop(self._close_at_exit, None)
        with self._environment, ExitStack() as steps:
            steps.callback(self._reconnector.close)
            self.members.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self.start()

    async def __aexit__(self, *_: object) -> None:
        self.members.refuse_under_lock("close the session")
        await asyncio.to_thread(self.close)
