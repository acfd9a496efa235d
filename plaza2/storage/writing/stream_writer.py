"""One stream's dealings with the database: claiming it, committing, and giving it up."""

import contextlib
import logging
import time

from plaza2.backoff import Backoff
from plaza2.errors import Plaza2Error
from plaza2.replication.stream import Stream
from plaza2.storage.backend import Backend
from plaza2.storage.errors import StorageError, WriteRefused
from plaza2.storage.failures import Cause, Failure, classify
from plaza2.storage.mirror import ownership
from plaza2.storage.mirror.ownership import Superseded
from plaza2.storage.mirror.preparation import BeingRestored
from plaza2.storage.mirror.stream import Mirror, MirrorOptions
from plaza2.storage.mirror.tally import Tampered
from plaza2.storage.writing.change_queue import ChangeQueue

log = logging.getLogger("plaza2.storage")

RENEWAL_SECONDS = 2.0
# So many surprises, with no quiet spell between them, are not a passing event.
MAX_SURPRISES = 5
QUIET_SECONDS = 10.0
LONGEST_LEASE_SECONDS = 40.0


class StreamWriter:
    """`step` runs on the thread of the connection that serves the stream. Any thread may read the rest."""

    def __init__(
        self, stream: Stream, queue: ChangeQueue, options: MirrorOptions, database: str, retry_delay: float
    ) -> None:
        self.stream = stream
        self.queue = queue
        # As of the last commit.
        self.phase = "stopped"
        self.rows = 0
        self.committed_at: float | None = None
        self.complete_to: float | None = None
        self.standby = False
        self.problem: str | None = None
        self.failure: BaseException | None = None
        # Set when our own tables must be looked at again before the next claim.
        self.needs_preparing = False
        self._options = options
        self._database = database
        self._backoff = Backoff(retry_delay)
        self._mirror: Mirror | None = None
        self._owns = False
        self._due = 0.0
        self._lease = ownership.LEASE_SECONDS
        self._surprises = 0
        self._owned_since = 0.0

    def delay(self) -> float | None:
        """In how many seconds `step` has something to do. None if that depends on the follower."""
        left = max(0.0, self._due - time.monotonic())
        if self._owns:
            waiting = self.queue.delay()
            return left if waiting is None else min(left, waiting)
        return max(left, self._backoff.remaining) if self.failure is None and self.queue.is_wanted else None

    def step(self, backend: Backend, standby_pause: float) -> bool:
        """Returns whether it went well. Raises only if the connection is lost."""
        try:
            if not self._owns:
                self._claim(backend, standby_pause)
            else:
                self._commit()
                if self._owns and time.monotonic() >= self._due:
                    self._renew()
        except Exception as error:
            failure = classify(error)
            if failure is not None and failure.cause is Cause.CONNECTION:
                raise
            self._recover(error, failure)
            return False
        return True

    def _commit(self) -> None:
        if self._mirror is None or not (changes := self.queue.take()):
            return
        mirror = self._mirror
        rows = mirror.apply(changes)
        self.rows, self.committed_at = self.rows + rows, time.time()
        self.complete_to = mirror.complete_to.timestamp() if mirror.complete_to else None
        if rows or mirror.phase == "online":
            self.problem = None
            self._backoff.succeeded()
        if mirror.phase == "online" != self.phase:
            log.info("%s is online", self.stream.name)
            self._lease = ownership.LEASE_SECONDS
        self.phase = mirror.phase
        if mirror.phase == "stopped":
            # The stream is not being read, so a standby that can read it must get its chance.
            self._release()
        else:
            self.queue.committed(mirror.checkpoint())

    def forget(self) -> None:
        """The stream is ours no longer."""
        self._mirror, self._owns, self._due, self.phase = None, False, 0.0, "stopped"
        self.queue.reset()

    def report(self, problem: str, next_step: str) -> None:
        if problem != self.problem:
            log.warning("%s %s", problem, next_step)
        self.problem = problem

    def fail(self, error: BaseException) -> None:
        self.problem = f"{self.stream.name} has stopped. {error}"
        if not isinstance(error, Plaza2Error):
            log.debug("Where it failed:", exc_info=error)
        self.failure = error

    def _claim(self, backend: Backend, standby_pause: float) -> None:
        mirror = self._mirror = self._mirror or Mirror(backend, self.stream, self._options, self._lease)
        self._owns = mirror.claim(prepared=True, suspicious=self._surprises > 0)
        self.standby = not self._owns
        if self.standby:
            self.report(f"Another plaza2 holds the lock of {self.stream.name}.", "Standing by.")
            self._due, self.complete_to = time.monotonic() + standby_pause, None
            return
        if self.problem and self.problem.startswith("Another plaza2"):
            self.problem = None
        if mirror.ownership.took_from_the_living:
            # If the server is slow to open the stream, two syncs must not take it from each other for ever.
            self._lease = min(2 * self._lease, LONGEST_LEASE_SECONDS)
        self.complete_to = mirror.complete_to.timestamp() if mirror.complete_to else None
        self._owned_since = time.monotonic()
        self._due = self._owned_since + RENEWAL_SECONDS
        self.queue.committed(mirror.checkpoint())

    def _renew(self) -> None:
        if self._mirror is not None and self.queue.is_read:
            self._mirror.renew()
            if self.phase == "online" and time.monotonic() - self._owned_since > QUIET_SECONDS:
                self._surprises = 0
        elif not self.queue.is_in_use:
            self._release()
            return
        self._due = time.monotonic() + RENEWAL_SECONDS

    def _release(self) -> None:
        mirror = self._mirror
        self.forget()
        if mirror is not None:
            mirror.ownership.release()

    def _recover(self, error: Exception, failure: Failure | None) -> None:
        """The connection is good, so the other streams on it go on."""
        text = str(failure) if failure else f"{error}."
        problem = f"Cannot write {self.stream.name} to {self._database}: {text}"
        surprise = isinstance(error, Tampered) or (failure is not None and failure.cause is Cause.CHANGED)
        self._surprises += surprise
        final: Exception | None = None
        if failure is not None and failure.cause is Cause.REFUSED:
            final = WriteRefused(problem)
        elif surprise and self._surprises > MAX_SURPRISES:
            remedy = " Stop whatever else writes to it, or the trigger or rule that changes our rows."
            final = WriteRefused(problem if failure else problem + remedy)
        elif failure is None and not isinstance(error, Superseded | BeingRestored | Tampered):
            final = error
        if self._mirror is not None and self._owns:
            with contextlib.suppress(Exception):
                self._mirror.record_stop(str(final) if isinstance(final, StorageError) else problem)
        self._release()
        self.needs_preparing = True
        if final is not None:
            self.fail(final)
        else:
            self.report(problem, "Trying again.")
            self._backoff.failed()
