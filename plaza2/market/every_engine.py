"""A live object for each matching engine, however many the reference data list."""

import time
from collections.abc import Callable
from typing import Generic, TypeVar

from plaza2.cgate.connection import Connection
from plaza2.cgate.session import Session
from plaza2.market.engines import REFERENCE_SECONDS, Engines
from plaza2.market.instruments import Instruments
from plaza2.replication.live import Live

T = TypeVar("T", bound=Live)


class EveryEngine(Live, Generic[T]):
    """A live object for each matching engine.

    `parts` has what `make` gives for each partition, or for `only` that one.

    None is the partition of the plain names. They serve while there is just one engine, and also while the
    engines are not known, though it is then not valid. `instruments` that are handed in are left open.
    """

    def __init__(
        self,
        session: Session,
        make: Callable[[int | None], T],
        *,
        only: int | None = None,
        instruments: Instruments | None = None,
    ) -> None:
        self.parts: dict[int | None, T] = {}
        self.listed: set[int] | None = None
        self._session, self._make, self._only = session, make, only
        self._owns_instruments = instruments is None
        self._engines: Engines | None = None
        self._connected_at = 0.0
        with session.lock:
            self.instruments = Instruments(session) if instruments is None else instruments
            session.members.add(self)

    def _parts(self) -> list[T]:
        return list(self.parts.values())

    def _is_whole(self) -> bool:
        return bool(self.parts) and (self.listed is not None or self._only is not None)

    def close(self) -> None:
        with self._session.lock:
            self._session.members.remove(self)
            if self._engines is not None:
                self._engines.close()
            if self._owns_instruments:
                self.instruments.close()
            super().close()

    def drop(self) -> None:
        """Its streams are members of their own."""

    def advance(self, connection: Connection | None) -> None:
        if connection is None:
            return
        # The reference data are not late while there is no router to bring them, or while they are coming.
        if self._engines is None:
            self._engines, self._connected_at = Engines(self._session, self.instruments), time.monotonic()
        if self.listed is not None or not self.instruments.loading:
            self.listed = self._engines.of(0)
        self._problem = self.instruments.problem if self.listed is None and self._only is None else None
        is_late = self.instruments.problem or time.monotonic() - self._connected_at > REFERENCE_SECONDS
        if self.listed is None and (self.parts or not is_late):
            return
        engines = sorted(self.listed or ())
        wanted = [*engines] if self._only is None and len(engines) > 1 else [self._only]
        if wanted != list(self.parts):
            old = self.parts
            self.parts = {key: old[key] if key in old else self._make(key) for key in wanted}
            for key in old.keys() - self.parts.keys():
                old[key].close()
