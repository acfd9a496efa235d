"""The one rule for how far a stream is complete, and for when only opening it again can show more.

ONLINE proves the moment at which the opening began. After that, a log is proven by its heartbeats, and any
other stream by the library's pings, which would have failed a listener whose link was gone.

Pings prove nothing for a time in which the process was frozen, or had not taken all that CGate held for it. A
heartbeat that is ahead of our clock counts only up to that clock, and if the clock is set back, the proof
moves back with it.
"""

import time
from collections import deque
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from plaza2.replication.changes import Change, Proven, Rows, Started, WentOnline, time_in
from plaza2.replication.clock import ClockOffset
from plaza2.scheme import catalogue

DEFAULT_MAX_AGE = 60.0
# The library fails a listener after three missed pings, which are 10 s apart. One more is for its timers.
PING_SECONDS = 31.0
# A proof by pings is this much older again by the time that it is committed.
COMMIT_SECONDS = 4.0
# How often the proof is told to the destination, which also shows it that the stream is being read.
PULSE_SECONDS = 0.5
# A log is opened again after this much silence. Each time that no heartbeat follows, it doubles.
FIRST_SILENCE_SECONDS = 10.0
# The share of the allowed age after which a new proof is sought. The rest is for the reopening itself.
RENEWAL_SHARE = 0.75
_CLOCK_STEP = timedelta(seconds=1)


def proof_at(clock: float) -> Proven:
    """The proof of a moment that is given on the monotonic clock."""
    return Proven(datetime.now(UTC) - timedelta(seconds=time.monotonic() - clock), clock)


class Prover:
    """The source of one stream's proofs, through all its openings. Times are on the monotonic clock."""

    def __init__(self, stream: str, max_age: float) -> None:
        self.online = False
        self.clock_offset = ClockOffset()
        self._stream = stream
        self._longest = max_age * RENEWAL_SHARE
        self._pings_suffice = max_age >= PING_SECONDS + COMMIT_SECONDS
        self._is_log = catalogue.stream_facts(stream).log
        self._clocks: list[tuple[int, str]] = []
        self._opened = proof_at(time.monotonic())
        self._proof: Proven | None = None
        # The moments at which nothing was waiting in the library, until the pings vouch for them.
        self._drained: deque[Proven] = deque()
        self._online_at = self._heard_at = self._told_at = self._called_at = self._beat_at = 0.0
        self._silence = FIRST_SILENCE_SECONDS
        self._was_left_alone = False

    def begin(self, opened: Proven) -> None:
        """The changes that follow are of an opening that began at that moment."""
        if self.online:
            self._silence = min(2 * self._silence, self._longest)
        self.online = self._was_left_alone = False
        self._opened, self._proof, self._called_at = opened, None, time.monotonic()
        self._drained.clear()

    def with_proof(self, changes: Sequence[Change], drained_at: float | None) -> Sequence[Change]:
        """The changes, and after them the proof. `drained_at` is None unless the listener is ACTIVE."""
        now = time.monotonic()
        self._was_left_alone |= now - self._called_at > PING_SECONDS
        self._called_at = now
        before = self._proof
        for change in changes:
            self._follow(change, now)
        if drained_at is not None and self.online and not self._is_log:
            self._count_pings(drained_at)
        if self._proof is None or (self._proof is before and now - self._told_at < PULSE_SECONDS):
            return changes
        self._told_at, by_now = now, proof_at(self._proof.clock)
        if self._proof.moment > by_now.moment + _CLOCK_STEP:
            # Our clock has been set back.
            self._proof = by_now
        return [*changes, self._proof]

    def needs_opening(self) -> bool:
        if self._proof is None:
            return False
        now = time.monotonic()
        # A long load leaves an old proof. Heartbeats get their chance, and the database a rest.
        if now - self._online_at < min(self._online_at - self._opened.clock, self._silence, self._longest):
            return False
        is_old = now - self._proof.clock >= self._longest
        if self._is_log:
            return is_old or now - self._heard_at >= self._silence
        # The server drops a listener that is not polled, and the library may take as long again to see it.
        return self._was_left_alone or (is_old and not self._pings_suffice)

    def _follow(self, change: Change, now: float) -> None:
        self._heard_at = now
        match change:
            case Rows() if self._proof is not None:
                for index, name in self._clocks:
                    if (row := change.last_of(index)) is not None and (moment := time_in(row, name)):
                        if self._is_log:
                            self.clock_offset.hear(moment)
                        # An exchange whose clock is ahead of ours must not vouch for our future.
                        self._hear_time(Proven(min(moment, datetime.now(UTC)), now))
            case Started(scheme=scheme):
                self.online, self._proof = False, None
                fields = (catalogue.clock_field(self._stream, table.name) for table in scheme)
                self._clocks = [(index, name) for index, name in enumerate(fields) if name]
            case WentOnline():
                self.online, self._proof, self._online_at = True, self._opened, now

    def _hear_time(self, proof: Proven) -> None:
        if self._is_log:
            # However late a heartbeat is, nothing proves more. Their period is not documented.
            period = proof.clock - self._beat_at if self._beat_at else 0.0
            self._silence = max(FIRST_SILENCE_SECONDS, min(2 * period, self._longest))
            self._proof, self._beat_at = proof, proof.clock
        elif self._proof is not None and proof.moment > self._proof.moment:
            age = datetime.now(UTC) - proof.moment
            self._proof = Proven(proof.moment, proof.clock - age.total_seconds())

    def _count_pings(self, drained_at: float) -> None:
        """A ping that the library took in the last 30 s had come after the last idle moment before them."""
        marks = self._drained
        if drained_at >= (marks[-1].clock + PULSE_SECONDS if marks else self._opened.clock):
            marks.append(proof_at(drained_at))
        while marks and drained_at - marks[0].clock >= PING_SECONDS:
            mark = marks.popleft()
            if self._proof is not None and mark.clock > self._proof.clock:
                self._proof = mark
