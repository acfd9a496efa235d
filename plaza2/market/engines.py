"""Which matching engines there are, with or without the reference data."""

import time

from plaza2.cgate.session import Session
from plaza2.market.instruments import Instruments
from plaza2.problems import ProblemKind
from plaza2.replication.stream import Stream, partitioned
from plaza2.replication.subscription import Subscription

# Reference data that have not come by then are not waited for.
REFERENCE_SECONDS = 2.0


class Engines:
    """The reference data say. Without them, a refusal of the second engine's log shows that there is one."""

    def __init__(self, session: Session, instruments: Instruments) -> None:
        self._session, self._instruments = session, instruments
        self._started = time.monotonic()
        self._is_listed = False
        self._second: Subscription | None = None

    @property
    def is_listed(self) -> bool:
        """Whether the reference data have come. They stay through a cut."""
        self._is_listed = self._is_listed or self._instruments.valid
        return self._is_listed

    def of(self, isin_id: int) -> set[int] | None:
        """The engines on which the instrument may trade, or all of them for 0. None while that is not known.

        It is empty if the reference data name none. Ask again and again, under the session's lock.
        """
        if self.is_listed:
            self.close()
            return self._instruments.partitions_of(isin_id)
        is_late = self._instruments.problem or time.monotonic() - self._started > REFERENCE_SECONDS
        if self._second is None and is_late:
            second = Stream(partitioned("FORTS_TRADE_REPL", 2))
            self._second = Subscription(self._session, second, lambda _: self.close())
        if self._second is None or self._second.revisions:
            return None
        problem = self._second.problem
        return {1} if problem and problem.kind is ProblemKind.REFUSED else None

    def close(self) -> None:
        if self._second is not None:
            self._second.close()
