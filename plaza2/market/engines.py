"""Which matching engines there are, with or without the reference data."""

import time

from plaza2.cgate.session import Session
from plaza2.market.instruments import Instruments
from plaza2.problems import ProblemKind
from plaza2.replication.changes import Started
from plaza2.replication.stream import Stream, partitioned
from plaza2.replication.subscription import Subscription

# Reference data that have not come by then are not waited for.
REFERENCE_SECONDS = 2.0


class Engines:
    """The matching engines that there are.

    The reference data list them. Without those, there is one engine if the second's log alone is refused.

    A refusal alone shows nothing, since a router may refuse every new opening while its listeners work.
    """

    def __init__(self, session: Session, instruments: Instruments) -> None:
        self._session, self._instruments = session, instruments
        self._started = time.monotonic()
        self._is_listed = self._is_confirming = False
        self._second: Subscription | None = None
        self._first: Subscription | None = None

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
            self._second = self._try(2)
        if self._second is None or self._second.revisions:
            return None
        if not (self._second.problem and self._second.problem.kind is ProblemKind.REFUSED):
            return None
        if self._first is None:
            self._first = self._try(None)
        elif self._first.revisions and not self._is_confirming:
            # The refusals may have ended just before the first log opened.
            self._second.close()
            self._second, self._is_confirming = self._try(2), True
        elif self._is_confirming:
            return {1}
        return None

    def close(self) -> None:
        for probe in filter(None, (self._first, self._second)):
            probe.close()

    def _try(self, engine: int | None) -> Subscription:
        """It has `revisions` once it has opened."""
        probe: Subscription = Subscription(
            self._session,
            Stream(partitioned("FORTS_TRADE_REPL", engine)),
            lambda change: probe.close() if isinstance(change, Started) else None,
        )
        return probe
