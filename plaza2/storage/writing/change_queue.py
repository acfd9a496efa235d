"""The queue that stands between a stream and the database, so that neither waits for the other."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from plaza2.replication.changes import Change, Interrupted, Proven, Rows, Started, WentOnline, size_of
from plaza2.replication.stream import Checkpoint
from plaza2.scheme import catalogue

log = logging.getLogger("plaza2.storage")

MAX_QUEUE_BYTES = 32 << 20
# A commit may take this much, or up to three times more if the database writes that in COMMIT_SECONDS.
COMMIT_BYTES = 4 << 20
COMMIT_SECONDS = 0.3
# A stream that brings this much in LINGER_SECONDS is in flood, and waits so long between two commits.
FLOOD_BYTES = 256 << 10
LINGER_SECONDS = 0.04
# How long a full queue may hold up the connection before the stream is closed instead.
FULL_QUEUE_SECONDS = 2.0
# The same for all streams together, since CGate must be called every 10 s.
HOLD_UP_SECONDS = 5.0
# A follower that can read its stream calls many times in this long.
ABSENCE_SECONDS = 1.0


class HoldUp:
    """The time for which the writers of one connection may keep it waiting between two polls."""

    def __init__(self) -> None:
        self._spent = 0.0

    def renew(self) -> None:
        self._spent = 0.0

    def wait(self, changed: threading.Condition, condition: Callable[[], bool]) -> bool:
        started = time.monotonic()
        came = changed.wait_for(condition, min(FULL_QUEUE_SECONDS, HOLD_UP_SECONDS - self._spent))
        self._spent += time.monotonic() - started
        return came


class ChangeQueue:
    """One stream's changes that wait for the database.

    It is a follower's destination. After any fault it is emptied, and the stream is opened again from the
    checkpoint in the database. So a commit whose fate is unknown is neither lost nor doubled.
    """

    def __init__(self, stream: str, changed: threading.Condition, hold_up: HoldUp) -> None:
        self.size = 0
        self._stream = stream
        self._changed = changed
        self._hold_up = hold_up
        self._waiting: deque[tuple[Sequence[Change], int]] = deque()
        self._checkpoint: Checkpoint | None = None
        self._accepting = False
        self._delivering = False
        # After a reset, a listener that was open before it must not go on as if nothing had been dropped.
        self._awaits_start = False
        self._asked_at = self._called_at = -ABSENCE_SECONDS
        self._is_loading = False
        # What does not count towards the limit: the largest transaction, or a load that cannot be resumed.
        self._allowance = 0
        self._taken = 0
        self._taken_before = self._taken_at = self._linger_until = 0.0
        self._commit_bytes = COMMIT_BYTES

    def checkpoint(self) -> Checkpoint | None:
        with self._changed:
            if not self.is_wanted:
                self._changed.notify_all()
            self._asked_at, self._delivering = time.monotonic(), False
            if self._checkpoint is None or self.size:
                return None
            self._accepting = True
            return self._checkpoint

    def accept(self, changes: Sequence[Change]) -> bool:
        self._called_at = time.monotonic()
        if not changes:
            return self._accepting
        with self._changed:
            self._awaits_start &= not isinstance(changes[0], Started)
            if not self._accepting or (self._awaits_start and not isinstance(changes[0], Interrupted)):
                return False
            was_full, self._delivering = self._is_full(), True
            if all(isinstance(change, Proven) for change in changes):
                # It goes with the next commit or renewal.
                self._waiting.append((changes, 0))
                return True
            self._add(changes)
            if was_full:
                return False
            if not self._hold_up.wait(self._changed, lambda: not self._is_full()):
                log.warning("The database is slow. %s waits, and goes on from its checkpoint.", self._stream)
                return False
            return self._accepting

    def _add(self, changes: Sequence[Change]) -> None:
        size, kinds = size_of(changes), set(map(type, changes))
        self._is_loading |= Started in kinds and catalogue.reloads_from_zero(self._stream)
        if self._is_loading:
            self._allowance += size
        elif self.size + size > MAX_QUEUE_BYTES:
            sizes = (change.largest_transaction for change in changes if isinstance(change, Rows))
            self._allowance = max([self._allowance, *sizes])
        self._is_loading &= WentOnline not in kinds
        self._waiting.append((changes, size))
        self.size += size
        self._changed.notify_all()

    def _is_full(self) -> bool:
        return self.size - self._allowance > MAX_QUEUE_BYTES

    @property
    def is_wanted(self) -> bool:
        """Whether the follower has a router, and asks where to open the stream."""
        return time.monotonic() - self._asked_at < ABSENCE_SECONDS

    @property
    def is_read(self) -> bool:
        """Whether the server has opened the stream, and its connection is being served."""
        return self._delivering and time.monotonic() - self._called_at < HOLD_UP_SECONDS

    @property
    def is_in_use(self) -> bool:
        return self._accepting or self.is_wanted

    def delay(self) -> float | None:
        """In how many seconds there is something to commit. None if nothing waits."""
        if not self.size:
            return None
        return 0.0 if self.size >= COMMIT_BYTES else max(0.0, self._linger_until - time.monotonic())

    def take(self) -> list[Change]:
        changes: list[Change] = []
        with self._changed:
            if self._waiting:
                self._taken_before, self._taken_at = self._taken_at, time.monotonic()
            while self._waiting and self._taken < self._commit_bytes:
                more, size = self._waiting.popleft()
                changes += more
                self._taken += size
        return changes

    def take_proofs(self) -> list[Change] | None:
        """None if more than proofs are waiting."""
        with self._changed:
            if self.size:
                return None
            waiting, self._waiting = self._waiting, deque()
        return [change for changes, _ in waiting for change in changes]

    def committed(self, checkpoint: Checkpoint) -> None:
        """What was taken is in the database, which now stands at `checkpoint`."""
        with self._changed:
            self._pace(time.monotonic())
            self.size, self._taken, self._checkpoint = self.size - self._taken, 0, checkpoint
            self._allowance = self._allowance if self.size else 0
            self._changed.notify_all()

    def _pace(self, now: float) -> None:
        """Few and large commits spare the database, and leave the interpreter to other threads."""
        # What was taken had come since the take before. A few rows in a moment are no flood.
        share = min(1.0, max(0.125, (self._taken_at - self._taken_before) / LINGER_SECONDS))
        self._linger_until = now + LINGER_SECONDS * (self._taken > share * FLOOD_BYTES)
        in_time = self._taken * COMMIT_SECONDS / max(now - self._taken_at, 0.001)
        self._commit_bytes = min(3 * COMMIT_BYTES, max(COMMIT_BYTES, int(in_time)))

    def reset(self) -> None:
        with self._changed:
            self._checkpoint, self._accepting, self._delivering = None, False, False
            self._awaits_start = True
            self._waiting.clear()
            self.size = self._taken = self._allowance = 0
            self._changed.notify_all()
