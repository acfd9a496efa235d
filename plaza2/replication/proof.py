"""How far a stream is proven complete, and when to ask the exchange for a new proof."""

import time
from collections.abc import Sequence
from datetime import UTC, datetime

from plaza2.replication.changes import Change, Proven, Rows, Started, WentOnline, time_in
from plaza2.scheme import catalogue

DEFAULT_MAX_AGE = 60.0
# A stream with heartbeats is opened again after this much silence. Each time that none follow, it doubles.
FIRST_SILENCE_SECONDS = 10.0
# The share of the allowed age after which a new proof is sought. The rest is for the reopening itself.
RENEWAL_SHARE = 0.75


class Prover:
    """Finds the proofs among the changes of one opening, which began at `opened_at` if that is known.

    ONLINE proves the moment at which the opening began. After it, a heartbeat proves its own time.
    """

    def __init__(self, stream: str, opened_at: datetime | None) -> None:
        self.complete_to: datetime | None = None
        self.online = False
        # Whether a live row has told the time.
        self.has_ticked = False
        self._stream = stream
        self._opened_at = opened_at
        self._clocks: list[tuple[int, str]] = []

    def with_proof(self, changes: Sequence[Change]) -> Sequence[Change]:
        """The changes, and after them a `Proven` if they prove a later moment."""
        moments: list[datetime | None] = []
        for change in changes:
            match change:
                case Rows() if self.online:
                    for index, name in self._clocks:
                        if (row := change.last_of(index)) is not None and (moment := time_in(row, name)):
                            # An exchange whose clock is ahead of ours must not vouch for our future.
                            moments.append(min(moment, datetime.now(UTC)))
                            self.has_ticked = True
                case Started(scheme=scheme):
                    self.online, self.complete_to, moments = False, None, []
                    fields = (catalogue.clock_field(self._stream, table.name) for table in scheme)
                    self._clocks = [(index, name) for index, name in enumerate(fields) if name]
                case WentOnline():
                    self.online = True
                    moments.append(self._opened_at)
        latest = max(filter(None, moments), default=None)
        if latest is None or (self.complete_to is not None and latest <= self.complete_to):
            return changes
        self.complete_to = latest
        return [*changes, Proven(latest)]


class Renewal:
    """Says when a stream that is online must be opened again, to stay proven within `max_age` seconds."""

    def __init__(self, stream: str, max_age: float) -> None:
        self._longest = max_age * RENEWAL_SHARE
        expects_rows = catalogue.has_heartbeat(stream)
        self._first = min(FIRST_SILENCE_SECONDS, self._longest) if expects_rows else self._longest
        self._silence = self._first

    def is_due(self, prover: Prover, started: float, online: float, heard: float) -> bool:
        """The times, on the monotonic clock, are those of the snapshot's two ends and of the last change."""
        if prover.complete_to is None:
            return False
        now, silence = time.monotonic(), self._first if prover.has_ticked else self._silence
        # A long load leaves an old proof. Heartbeats get their chance, and the database a rest.
        if now - online < min(online - started, self._first):
            return False
        age = (datetime.now(UTC) - prover.complete_to).total_seconds()
        if now - heard < silence and age < self._longest:
            return False
        self._silence = min(2 * silence, self._longest)
        return True
