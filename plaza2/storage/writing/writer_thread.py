"""A thread with one connection to the database, which several streams share."""

import contextlib
import logging
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence

import sqlalchemy as sa

from plaza2.backoff import Backoff
from plaza2.storage.backend import Backend
from plaza2.storage.database import Database
from plaza2.storage.errors import StorageError
from plaza2.storage.failures import Cause, classify
from plaza2.storage.mirror.preparation import BeingRestored, prepare
from plaza2.storage.own_tables import GRAVE_NOTICES
from plaza2.storage.writing.stream_writer import StreamWriter

log = logging.getLogger("plaza2.storage")

STANDBY_SECONDS = 0.25
LONGEST_STANDBY_SECONDS = 2.0
SURVEY_SECONDS = 2.0
# How long our tables may be gone, as they are for a moment during a restore, before they are made anew.
RESTORE_SECONDS = 10.0


class WriterThread:
    """`problem_of` gives what keeps a stream from working, for those who read the database.

    `all_streams` are those of the whole sync. Each thread enters them all in plaza2_streams, so that one
    whose own thread never gets a connection is still seen to be missing.
    """

    def __init__(
        self,
        database: Database,
        source: str,
        all_streams: Sequence[str],
        retry_delay: float,
        problem_of: Callable[[str], str | None],
    ) -> None:
        self.changed = threading.Condition()
        self.writers: list[StreamWriter] = []
        # The unacknowledged notices of each stream.
        self.notices: Counter[str] = Counter()
        self._database = database
        self._source = source
        self._all_streams = all_streams
        self._problem_of = problem_of
        self._backoff = Backoff(retry_delay)
        self._finishing = False
        self._has_worked = False
        self._missing_since: float | None = None
        self._backend: Backend | None = None
        self._thread = threading.Thread(target=self._run, name="plaza2-writer", daemon=True)

    def start(self) -> None:
        for writer in self.writers:
            writer.problem = (
                f"{writer.stream.name} is waiting for a connection to {self._database.name}. If this lasts, "
                "check the limit of connections of the server or the pooler."
            )
        self._thread.start()

    def finish(self) -> None:
        """Commit what is queued, then stop."""
        with self.changed:
            self._finishing = True
            self.changed.notify_all()

    @staticmethod
    def join_all(threads: "Sequence[WriterThread]", patience: float) -> None:
        """Wait for their `finish`, but give up on a database that commits nothing for `patience` seconds."""

        def still_running(seconds: float) -> list[WriterThread]:
            deadline = time.monotonic() + seconds
            for thread in threads:
                if thread._thread.is_alive():
                    thread._thread.join(max(0.0, deadline - time.monotonic()))
            return [thread for thread in threads if thread._thread.is_alive()]

        queues = [writer.queue for thread in threads for writer in thread.writers]
        running, left = list(threads), None
        while running and left != (left := sum(queue.size for queue in queues)):
            running = still_running(patience)
        for thread in running:
            thread._warn_of_leaving()
            if (backend := thread._backend) is not None:
                # The thread may be closing it at this very moment.
                with contextlib.suppress(sqlite3.ProgrammingError):
                    backend.interrupt()
        still_running(1)

    def _warn_of_leaving(self) -> None:
        names = ", ".join(writer.stream.name for writer in self.writers)
        log.warning("The database does not answer. %s goes on from its checkpoint next time.", names)

    def _run(self) -> None:
        while not self._finishing:
            try:
                self._connect_and_serve()
                return
            except Exception as error:
                failure = classify(error)
                if failure is None and not isinstance(error, BeingRestored):
                    self._fail_all(error)
                    return
                problem = f"Cannot write to {self._database.name}: {failure or f'{error}.'}"
                hopeless = failure is not None and failure.hopeless_at_start and not self._has_worked
                if hopeless or (failure is not None and failure.cause is Cause.REFUSED):
                    self._fail_all(StorageError(problem))
                    return
                if self._finishing:
                    self._warn_of_leaving()
                elif any(writer.problem != problem for writer in self.writers if writer.failure is None):
                    log.warning("%s Trying again.", problem)
                for writer in self.writers:
                    writer.problem = problem if writer.failure is None else writer.problem
                self._backoff.failed()
                with self.changed:
                    self.changed.wait_for(lambda: self._finishing, self._backoff.remaining)

    def _fail_all(self, error: Exception) -> None:
        for writer in self.writers:
            writer.fail(error)

    def _connect_and_serve(self) -> None:
        self._backend = backend = self._database.connect()
        try:
            # The connection may have come long after `join_all` gave up, and the streams are then another's.
            if not self._finishing:
                self._prepare(backend)
                for writer in self.writers:
                    writer.problem = None if writer.failure is None else writer.problem
                self._serve(backend)
        finally:
            for writer in self.writers:
                writer.forget()
            self._backend = None
            backend.close()

    def _prepare(self, backend: Backend) -> None:
        since = self._missing_since = self._missing_since or time.monotonic()
        may_create = not self._has_worked or time.monotonic() - since > RESTORE_SECONDS
        with backend.transaction():
            prepare(backend, self._source, self._all_streams, may_create=may_create)
        self._has_worked, self._missing_since = True, None
        self._backoff.succeeded()
        for writer in self.writers:
            writer.needs_preparing = False

    def _serve(self, backend: Backend) -> None:
        standby_pause = min(LONGEST_STANDBY_SECONDS, STANDBY_SECONDS * len(self.writers))
        survey_at, rounds = 0.0, 0
        while not self._finishing:
            due = [writer for writer in self.writers if writer.delay() == 0]
            # A stream in trouble may wait for a lock at each try, so the others go between any two tries.
            troubled = [writer for writer in due if writer.problem and not writer.standby]
            rounds += 1
            for writer in due:
                if not self._finishing and (
                    writer not in troubled or writer is troubled[rounds % len(troubled)]
                ):
                    if writer.needs_preparing:
                        self._prepare(backend)
                    writer.step(backend, standby_pause)
            if time.monotonic() >= survey_at:
                self._survey(backend)
                survey_at = time.monotonic() + SURVEY_SECONDS
            with self.changed:
                delays = [delay for writer in self.writers if (delay := writer.delay()) is not None]
                if not self._finishing and (pause := min([*delays, survey_at - time.monotonic()])) > 0:
                    self.changed.wait(pause)
        for writer in self.writers:
            while writer.queue.size:
                if not writer.step(backend, standby_pause):
                    self._warn_of_leaving()
                    return

    def _survey(self, backend: Backend) -> None:
        """Count the notices, and say why each stream that nobody writes is not written."""
        notices, streams = backend.ledger.notices, backend.ledger.streams
        grave = notices.c.acknowledged_at.is_(None), notices.c.kind.in_(GRAVE_NOTICES)
        counts = sa.select(notices.c.stream, sa.func.count()).where(*grave).group_by(notices.c.stream)
        stopped = streams.c.phase == "stopped"
        try:
            with backend.transaction():
                execute = backend.connection.execute
                self.notices = Counter({row[0]: row[1] for row in execute(counts)})
                for stream, told in execute(
                    sa.select(streams.c.stream, streams.c.problem).where(stopped)
                ).all():
                    if (problem := self._problem_of(stream)) not in (None, told):
                        free = sa.select(streams.c.stream).where(stopped, streams.c.stream == stream)
                        row = streams.c.stream.in_(free.with_for_update(skip_locked=True))
                        execute(streams.update().where(row), {"problem": problem})
        except sa.exc.DBAPIError as error:
            if (failure := classify(error)) is None or failure.cause is not Cause.BUSY:
                raise
