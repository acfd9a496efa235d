"""Whether the members of an archive on a pipe follow one another in time, since they cannot be merged."""

from collections import deque
from collections.abc import Callable, Sequence

from plaza2.errors import InputError

# A sequencer waits for a missing number until this many later packets have come.
FEW_PACKETS = 64
# Where a recorder starts a new file in a burst, one feed may lag the other by more. The sequencer waits
# longer for a feed that lags.
BURST_PACKETS, BURST_NS = 1000, 10**9


class OverlapCheck:
    """The check that an archive's members follow one another in time.

    Times are as the feed writes them, and 0 where a packet has none. `in_ns` converts one.
    """

    def __init__(self, archive: str, in_ns: Callable[[int], int | None]) -> None:
        self._archive, self._in_ns = archive, in_ns
        self._recent: deque[int] = deque(maxlen=BURST_PACKETS)
        self._beginning: str | None = None
        self._previous_start = 0

    def begin(self, member: str) -> None:
        self._beginning = member

    def see(self, times: Sequence[int]) -> None:
        """Takes the times of the next packets. Raises `InputError` if their member starts too early."""
        if self._beginning is not None and (start := next(filter(None, times), 0)):
            if not self._follows(start):
                raise InputError(
                    f"Cannot read {self._archive}: {self._beginning} starts before the member ahead of it "
                    "ends, and members that come through a pipe cannot be merged by time. "
                    "Save the archive to a file, and give that."
                )
            self._beginning, self._previous_start = None, start
        self._recent.extend(times)

    def _follows(self, start: int) -> bool:
        if not (later := [time for time in self._recent if time > start]):
            return True
        if start <= self._previous_start or len(later) == BURST_PACKETS:
            return False
        if len(later) < FEW_PACKETS:
            return True
        first, last = self._in_ns(start), self._in_ns(max(later))
        return first is not None and last is not None and last - first <= BURST_NS
