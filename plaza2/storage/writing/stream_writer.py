"""One stream's dealings with the database: claiming it, committing, and giving it up."""

import contextlib
import logging
import time

from plaza2.backoff import Backoff
from plaza2.problems import Problem, ProblemKind
from plaza2.replication.stream import Stream
from plaza2.storage.backend import Backend
from plaza2.storage.errors import SchemeConflict, WriteRefused
from plaza2.storage.failures import Cause, classify
from plaza2.storage.mirror.ownership import LEASE_SECONDS, Superseded
from plaza2.storage.mirror.preparation import BeingRestored
from plaza2.storage.mirror.stream import Mirror, MirrorOptions
from plaza2.storage.mirror.tally import Tampered
from plaza2.storage.writing.change_queue import ChangeQueue

log = logging.getLogger("plaza2.storage")

# So many surprises, with no quiet spell between them, are not a passing event.
MAX_SURPRISES = 5
QUIET_SECONDS = 10.0
# What only a person can mend is tried again this many times more slowly.
REFUSAL_SLOWNESS = 3


class StreamWriter:
    """The writer of one stream, which claims it, commits its changes and gives it up.

    Its methods run on the thread of the connection that serves the stream. Any thread may read the rest.

    With `thorough`, even the largest tables are counted before the stream first opens.
    """

    def __init__(
        self,
        stream: Stream,
        queue: ChangeQueue,
        options: MirrorOptions,
        database: str,
        retry_delay: float,
        *,
        thorough: bool,
    ) -> None:
        self.stream = stream
        self.queue = queue
        # The mirror while the stream is ours, and the token with which it last became so.
        self.mirror: Mirror | None = None
        self.token: int | None = None
        # As of the last commit.
        self.phase = "stopped"
        self.rows = 0
        self.committed_at: float | None = None
        self.complete_to: float | None = None
        # On the monotonic clock.
        self.online_at = 0.0
        self.problem: Problem | None = None
        # What a person must mend. The stream is tried again all the same.
        self.failure: Exception | None = None
        # Set by another thread, which has found this changed in the database.
        self.suspicion: str | None = None
        # Set when our own tables must be looked at again before the next claim.
        self.needs_preparing = True
        self._options = options
        self._database = database
        self._backoff = Backoff(retry_delay)
        self._slow_backoff = Backoff(retry_delay * REFUSAL_SLOWNESS)
        self._candidate: Mirror | None = None
        self._count = "all" if thorough else "small"
        self._due = 0.0
        self._lease = LEASE_SECONDS
        self._surprises = 0

    @property
    def standby(self) -> bool:
        return (problem := self.problem) is not None and problem.kind is ProblemKind.STANDBY

    def delay(self) -> float | None:
        """In how many seconds `step` has something to do. None if that depends on the follower."""
        if self.mirror is not None:
            return 0.0 if self.suspicion or self.mirror.has_work else self.queue.delay()
        pauses = (self._due - time.monotonic(), self._backoff.remaining, self._slow_backoff.remaining)
        return max(pauses) if self.queue.is_wanted else None

    def step(self, backend: Backend, standby_pause: float) -> bool:
        """Returns whether it went well. Raises if the connection is lost, or the sync cannot go on."""
        try:
            if self.mirror is None:
                self._claim(backend, standby_pause)
            elif self.suspicion:
                self.mirror.put_back_tables()
                raise Tampered(f"{self.suspicion} was changed by somebody else")
            else:
                self._commit(self.mirror)
        except Exception as error:
            self.recover(error)
            return False
        return True

    def _claim(self, backend: Backend, standby_pause: float) -> None:
        mirror = self._candidate = self._candidate or Mirror(backend, self.stream, self._options, self._lease)
        if not mirror.claim(prepared=True, count=self._count):
            problem = Problem(ProblemKind.STANDBY, f"Another plaza2 holds the lock of {self.stream.name}.")
            self.report(problem, "Standing by.")
            self._due, self.complete_to, self.failure = time.monotonic() + standby_pause, None, None
            self._count = "small" if self._count == "none" else self._count
            return
        if self.standby:
            self.problem = None
        self.mirror, self.token, self._lease = mirror, mirror.ownership.token, mirror.ownership.lease
        self._count, self.suspicion = "none", None
        self.note_proof()
        self.queue.committed(mirror.checkpoint())

    def _commit(self, mirror: Mirror) -> None:
        rows = mirror.apply(self.queue.take())
        self.rows, self.committed_at = self.rows + rows, time.time()
        if mirror.phase == "online" != self.phase:
            log.info("%s is online", self.stream.name)
            self._lease, self.online_at = LEASE_SECONDS, time.monotonic()
            self._slow_backoff.succeeded()
        if mirror.phase == "online" or (rows and self.failure is None):
            self.problem = self.failure = None
            self._backoff.succeeded()
        self.note_proof()
        self.phase = mirror.phase
        if mirror.phase == "stopped":
            # The stream is not being read, so a standby that can read it must get its chance.
            self.release()
        else:
            self.queue.committed(mirror.checkpoint())

    def note_proof(self) -> None:
        moment = self.mirror and self.mirror.complete_to
        self.complete_to = moment.timestamp() if moment else None

    def forget(self) -> None:
        """The stream is ours no longer."""
        if self._count == "none" and self._candidate is not None and self._candidate.views.is_owed:
            # The next mirror must look at the views.
            self._count = "small"
        self.mirror, self._candidate, self._due, self.phase = None, None, 0.0, "stopped"
        self.queue.reset()

    def release(self) -> None:
        mirror = self._candidate
        self.forget()
        if mirror is not None:
            mirror.ownership.release()

    def report(self, problem: Problem, next_step: str) -> None:
        if problem != self.problem:
            log.log(logging.ERROR if self.failure else logging.WARNING, "%s %s", problem, next_step)
        self.problem = problem

    def recover(self, error: Exception) -> None:
        """Give the stream up for now, so that the others on the connection go on. Raises as `step` does."""
        failure = classify(error)
        cause = failure.cause if failure else None
        if cause is Cause.CONNECTION:
            raise error
        if cause is Cause.CHANGED and self.mirror is not None and self.mirror.ownership.is_lost():
            # The rows that were in the way are the new writer's.
            error, failure, cause = Superseded([self.stream.name]), None, None
        text = f"Cannot write {self.stream.name} to {self._database}: {failure or f'{error}.'}"
        if surprise := cause is Cause.CHANGED or isinstance(error, Tampered):
            was_quiet = self.phase == "online" and time.monotonic() - self.online_at > QUIET_SECONDS
            self._count, self._surprises = "all", 1 if was_quiet else self._surprises + 1
        elif self._count == "none" and isinstance(error, Superseded):
            self._count = "small"
        refusal: Exception | None = None
        if cause is Cause.REFUSED:
            refusal = WriteRefused(text)
        elif surprise and self._surprises > MAX_SURPRISES:
            remedy = " Stop whatever else writes to it, or the trigger or rule that changes our rows."
            refusal = WriteRefused(text if failure else text + remedy)
        elif failure is None and not isinstance(error, Superseded | BeingRestored | Tampered):
            refusal = error
        if refusal is not None:
            text = f"{self.stream.name} has stopped. {refusal}"
        if self._candidate is not None and self._candidate.ownership.token:
            with contextlib.suppress(Exception):
                self._candidate.record_stop(text)
        self.release()
        if not isinstance(refusal, SchemeConflict | WriteRefused | None):
            raise error
        self.needs_preparing, self.failure = True, refusal or self.failure
        kind = ProblemKind.SCHEME if isinstance(error, SchemeConflict) else ProblemKind.DATABASE
        self.report(Problem(kind, text), "Trying again.")
        (self._backoff if refusal is None else self._slow_backoff).failed()
