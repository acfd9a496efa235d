"""The thread that stands between a stream and the database, so that neither waits for the other."""

import contextlib
import logging
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from plaza2.backoff import Backoff
from plaza2.errors import Plaza2Error
from plaza2.replication.changes import Change, Rows, size_of
from plaza2.replication.stream import Checkpoint, Stream
from plaza2.storage.backend import Backend
from plaza2.storage.database import Database, describe_failure, is_hopeless
from plaza2.storage.errors import StorageError
from plaza2.storage.mirror import Mirror, MirrorOptions, Superseded

log = logging.getLogger("plaza2.storage")

MAX_QUEUE_BYTES = 32 << 20
MAX_COMMIT_BYTES = 4 << 20
# After a commit this large the stream is in flood, and the next one may wait a little to be larger.
FLOOD_BYTES = 256 << 10
LINGER_SECONDS = 0.04
# How long a full queue may hold up the connection before the stream is closed instead.
FULL_QUEUE_SECONDS = 2.0
# The same for all streams together, since CGate must be called every 10 s.
HOLD_UP_SECONDS = 5.0
STANDBY_SECONDS = 0.25
PING_SECONDS = 2.0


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


class Writer:
    """A follower's destination. After any fault it forgets its queue, and the stream is opened again from
    the checkpoint in the database. So a commit whose fate is unknown is neither lost nor doubled.
    """

    def __init__(
        self,
        database: Database,
        stream: Stream,
        options: MirrorOptions,
        retry_delay: float,
        hold_up: HoldUp,
    ) -> None:
        self.stream = stream
        # As of the last commit.
        self.phase = "stopped"
        self.rows = 0
        self.committed_at: float | None = None
        self.problem: str | None = None
        self.failure: BaseException | None = None
        self._database = database
        self._options = options
        self._backoff = Backoff(retry_delay)
        self._hold_up = hold_up
        self._changed = threading.Condition()
        self._queue: deque[tuple[Sequence[Change], int]] = deque()
        self._queued_bytes = 0
        self._checkpoint: Checkpoint | None = None
        self._accepting = False
        self._finishing = False
        self._has_claimed = False
        self._backend: Backend | None = None
        self._thread = threading.Thread(target=self._run, name=f"plaza2-{stream.name}", daemon=True)
        self._thread.start()

    def checkpoint(self) -> Checkpoint | None:
        with self._changed:
            if self._checkpoint is None or self._queued_bytes:
                return None
            self._accepting = True
            return self._checkpoint

    def accept(self, changes: Sequence[Change]) -> bool:
        if not changes:
            return self._accepting
        with self._changed:
            if not self._accepting:
                return False
            was_full = self._queued_bytes > MAX_QUEUE_BYTES
            size = size_of(changes)
            self._queue.append((changes, size))
            self._queued_bytes += size
            self._changed.notify_all()
            if was_full:
                return False
            if not self._hold_up.wait(self._changed, lambda: self._queued_bytes <= MAX_QUEUE_BYTES):
                log.warning(
                    "The database is slow. %s waits, and goes on from its checkpoint.", self.stream.name
                )
                return False
            return self._accepting

    def finish(self) -> None:
        """Commit what is queued, then stop."""
        with self._changed:
            self._finishing = True
            self._changed.notify_all()

    @staticmethod
    def join_all(writers: "Sequence[Writer]", patience: float) -> None:
        """Wait for their `finish`, but give up on a database that commits nothing for `patience` seconds."""

        def still_running(seconds: float) -> list[Writer]:
            deadline = time.monotonic() + seconds
            for writer in writers:
                writer._thread.join(max(0.0, deadline - time.monotonic()))
            return [writer for writer in writers if writer._thread.is_alive()]

        running, left = list(writers), None
        while running and left != (left := sum(writer._queued_bytes for writer in writers)):
            running = still_running(patience)
        for writer in running:
            log.warning(
                "The database does not answer. %s goes on from its checkpoint next time.", writer.stream.name
            )
            if (backend := writer._backend) is not None:
                # The writer may be closing it at this very moment.
                with contextlib.suppress(sqlite3.ProgrammingError):
                    backend.interrupt()
        still_running(1)

    def _run(self) -> None:
        while not self._finishing:
            try:
                self._connect_and_serve()
                return
            except Exception as error:
                failure = str(error) if isinstance(error, Superseded) else describe_failure(error)
                if failure is None:
                    self._fail(error)
                    return
                problem = f"Cannot write {self.stream.name} to {self._database.name}: {failure}."
                if is_hopeless(failure) and not self._has_claimed:
                    self._fail(StorageError(f"{problem} Check the URL and the user's rights."))
                    return
                self._report(problem, "Trying again.")
                self._backoff.failed()
                self._pause(self._backoff.remaining)

    def _connect_and_serve(self) -> None:
        self._backend = backend = self._database.connect()
        mirror = Mirror(backend, self.stream, self._options)
        try:
            # The connection may have come long after `join_all` gave up, and the stream is then another's.
            if self._finishing:
                return
            while not mirror.claim():
                self._report(f"Another plaza2 holds the lock of {self.stream.name}.", "Standing by.")
                if self._pause(STANDBY_SECONDS):
                    return
            self._has_claimed = True
            self._serve(mirror)
        except StorageError as error:
            if self._has_claimed:
                with contextlib.suppress(Exception):
                    mirror.record_stop(str(error))
            raise
        finally:
            with self._changed:
                self.phase, self._checkpoint, self._accepting = "stopped", None, False
                self._queue.clear()
                self._queued_bytes = 0
                self._changed.notify_all()
            self._backend = None
            backend.close()

    def _serve(self, mirror: Mirror) -> None:
        size = 0
        while True:
            with self._changed:
                self._queued_bytes -= size
                self._checkpoint = mirror.checkpoint()
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._queue or self._finishing, PING_SECONDS)
                if size > FLOOD_BYTES:
                    self._changed.wait_for(lambda: self._queued_bytes >= MAX_COMMIT_BYTES, LINGER_SECONDS)
                changes: list[Change] = []
                size = 0
                while self._queue and size < MAX_COMMIT_BYTES:
                    more, more_bytes = self._queue.popleft()
                    changes += more
                    size += more_bytes
            if changes:
                mirror.apply(changes)
                self._committed(mirror.phase, sum(len(part) for part in changes if isinstance(part, Rows)))
            elif self._finishing:
                return
            else:
                mirror.ping()
                self.problem = None

    def _committed(self, phase: str, rows: int) -> None:
        self.rows += rows
        self.committed_at = time.time()
        if rows or phase == "online":
            self.problem = None
            self._backoff.succeeded()
        if phase == "online" != self.phase:
            log.info("%s is online", self.stream.name)
        self.phase = phase

    def _pause(self, seconds: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self._finishing, seconds)

    def _report(self, problem: str, next_step: str) -> None:
        if problem != self.problem:
            log.warning("%s %s", problem, next_step)
        self.problem = problem

    def _fail(self, error: Exception) -> None:
        self.problem = f"{self.stream.name} has stopped. {error}"
        if not isinstance(error, Plaza2Error):
            log.debug("Where it failed:", exc_info=error)
        self.failure = error
