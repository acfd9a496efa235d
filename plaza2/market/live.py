"""What every live view of the market has."""

from abc import ABC, abstractmethod
from typing import Self

from plaza2.cgate.session import Session
from plaza2.errors import SchemeMismatch


class Live(ABC):
    """It stays current while its session is polled, and rebuilds itself when it has to."""

    _session: Session

    @property
    @abstractmethod
    def valid(self) -> bool:
        """Whether it is whole and caught up. While it is not, what it shows is not to be acted on."""

    @property
    @abstractmethod
    def failure(self) -> SchemeMismatch | None:
        """Why it will never be valid, if that is so."""

    @abstractmethod
    def close(self) -> None:
        """Stop following its streams."""

    def is_on(self, session: Session) -> bool:
        return self._session is session

    def wait_valid(self, timeout: float | None = None) -> Self:
        """Poll the session until this object is valid, and return it.

        Raises WaitTimeout after `timeout` seconds, or SchemeMismatch if the scheme lacks what it needs.
        """
        self._session.wait(lambda: self.valid or self.failure, timeout, f"{type(self).__name__} to catch up")
        if self.failure is not None:
            raise self.failure
        return self

    async def until_valid(self, timeout: float | None = None) -> Self:
        """Like `wait_valid` with this `timeout`, but for a coroutine. It starts the session's thread."""
        what = f"{type(self).__name__} to catch up"
        await self._session.until(lambda: self.valid or self.failure, timeout, what)
        if self.failure is not None:
            raise self.failure
        return self
