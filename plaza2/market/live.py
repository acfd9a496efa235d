"""What every live view of the market has."""

from abc import ABC, abstractmethod
from typing import Self

from plaza2.cgate.session import Session


class Live(ABC):
    """It stays current while its session is polled, and rebuilds itself when it has to."""

    _session: Session

    @property
    @abstractmethod
    def valid(self) -> bool:
        """Whether it is whole and caught up. While it is not, what it shows is not to be acted on."""

    @abstractmethod
    def close(self) -> None:
        """Stop following its streams."""

    def wait_valid(self, timeout: float | None = None) -> Self:
        self._session.wait(lambda: self.valid, timeout, f"{type(self).__name__} to catch up")
        return self
