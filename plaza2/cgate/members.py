"""The things that a session drives, and all that they may ask of it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Protocol

from plaza2.callbacks import CallbackThread
from plaza2.cgate.connection import Connection
from plaza2.errors import Plaza2Error
from plaza2.problems import Problem


class Member(Protocol):
    """Something that lives on a session's connection. Both calls come on the polling thread."""

    @property
    def problem(self) -> Problem | None:
        """Why it is not working, in a sentence."""

    def advance(self, connection: Connection | None) -> None:
        """Hand on what has arrived and open what is closed. `connection` is None unless it is active."""

    def drop(self) -> None:
        """Destroy everything made on the connection."""


class Members:
    """The door by which other packages join a session. Any thread may add or remove a member."""

    def __init__(self, lock: threading.RLock) -> None:
        # The session's own thread, once it has one.
        self.thread: threading.Thread | None = None
        self.callbacks = CallbackThread()
        self._lock = lock
        self._members: list[Member] = []
        self._last: list[Member] = []
        self._leaving: list[Member] = []
        # Each is called when the session is asked to close, while it is still being polled.
        self.before_close: list[Callable[[], object]] = []
        self._closing = ExitStack()

    def add(self, member: Member, *, last: bool = False) -> None:
        """A member that is `last` is advanced after all the others, and so sees what the poll has left."""
        with self._lock:
            self._last += [member] if last else []
            self._members = sorted([*self._members, member], key=self._last.__contains__)

    def remove(self, member: Member) -> None:
        """It is dropped at the next poll, on the polling thread."""
        with self._lock:
            if member in self._members:
                self._members = [other for other in self._members if other is not member]
                self._last = [other for other in self._last if other is not member]
                self._leaving.append(member)

    def on_close(self, callback: Callable[[], object]) -> None:
        """Run `callback` when the session closes, after the members are dropped."""
        self._closing.callback(callback)

    @property
    def lock_is_held(self) -> bool:
        """Whether the calling thread holds the session's lock."""
        # threading.Condition asks the same way; RLock has no public name for it.
        return bool(self._lock._is_owned())  # type: ignore[attr-defined]

    def refuse_under_lock(self, what: str) -> None:
        """Raise Plaza2Error if the caller holds the lock that the session's thread needs in order to act."""
        if self.lock_is_held:
            raise Plaza2Error(
                f"A thread that holds session.lock cannot {what}, since the session needs that lock to go "
                "on. Leave the `with session.lock` block first."
            )

    def __iter__(self) -> Iterator[Member]:
        return iter(self._members)

    def advance(self, connection: Connection | None) -> None:
        while self._leaving:
            self._leaving.pop().drop()
        for member in self._members:
            if member not in self._leaving:
                member.advance(connection)

    def drop(self) -> None:
        """The connection is lost. The members stay, and open again on the next one."""
        with self._lock, ExitStack() as steps:
            for member in (*self._members, *self._leaving):
                steps.callback(member.drop)
            self._leaving.clear()

    def close(self) -> None:
        with self._closing:
            self.drop()
