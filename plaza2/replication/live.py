"""What every object that follows streams in memory has."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Self

from plaza2.cgate.session import Session
from plaza2.errors import SchemeMismatch
from plaza2.problems import Problem
from plaza2.replication.subscription import Subscription


class Live(ABC):
    """An object that stays current while its session is polled, and rebuilds itself when it has to.

    Leaving its `with` or `async with` block closes it, and `closed` says whether it is. Entering the block
    does not wait for it to be valid.
    """

    closed = False
    _session: Session
    # What is wrong with the object itself, rather than with one of its streams.
    _problem: Problem | None = None

    @abstractmethod
    def _parts(self) -> "Iterable[Live | Subscription | None]":
        """What it is made of. None stands for a part that it still lacks."""

    def _is_whole(self) -> bool:
        """What must hold besides its parts being valid."""
        return True

    @property
    def valid(self) -> bool:
        """Whether it is whole and proven current. While it is not, what it shows is not to be acted on."""
        with self._session.lock:
            return all(part is not None and part.valid for part in self._parts()) and self._is_whole()

    @property
    def online(self) -> bool:
        """The same as `valid`."""
        return self.valid

    @property
    def problem(self) -> Problem | None:
        """What keeps it from being valid, if an attempt has failed. The session has the router's problems."""
        return next((part.problem for part in self._present() if part.problem), self._problem)

    @property
    def failure(self) -> SchemeMismatch | None:
        """Why it will never be valid, if that is so."""
        return next((part.failure for part in self._present() if part.failure), None)

    def close(self) -> None:
        """Stop following its streams. It keeps what it has, and is no longer valid."""
        with self._session.lock:
            self.closed = True
            for part in self._present():
                part.close()

    def is_on(self, session: Session) -> bool:
        return self._session is session

    def wait_valid(self, timeout: float | None = None) -> Self:
        """Poll the session until this object is valid, and return it.

        Raises WaitTimeout after `timeout` seconds, or SchemeMismatch if the scheme lacks what it needs.
        """
        self._session.wait(self._is_ready, timeout, self._awaited)
        return self

    def wait_online(self, timeout: float | None = None) -> Self:
        """The same as `wait_valid` with this `timeout`."""
        return self.wait_valid(timeout)

    async def until_valid(self, timeout: float | None = None) -> Self:
        """Like `wait_valid` with this `timeout`, but for a coroutine. It starts the session's thread."""
        await self._session.until(self._is_ready, timeout, self._awaited)
        return self

    @property
    def _awaited(self) -> str:
        return f"{type(self).__name__} to catch up"

    def _is_ready(self) -> bool:
        if self.failure is not None:
            raise self.failure
        return self.valid

    def _present(self) -> "Iterator[Live | Subscription]":
        return (part for part in self._parts() if part is not None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
