"""A thread with one connection to the database, which several streams share."""

import contextlib
import logging
import sqlite3
import threading
import time
from collections.abc import Sequence

import sqlalchemy as sa

from plaza2.backoff import Backoff
from plaza2.problems import Problem, ProblemKind
from plaza2.storage.backend import Backend
from plaza2.storage.database import Database
from plaza2.storage.errors import WriteRefused
from plaza2.storage.failures import Cause, classify
from plaza2.storage.mirror.ownership import Superseded
from plaza2.storage.mirror.preparation import BeingRestored, prepare
from plaza2.storage.mirror.stream import Mirror
from plaza2.storage.writing.stream_writer import StreamWriter
from plaza2.storage.writing.survey import Survey

log = logging.getLogger("plaza2.storage")

STANDBY_SECONDS = 0.25
LONGEST_STANDBY_SECONDS = 2.0
RENEWAL_SECONDS = 2.0
# A thread that is finishing gives up once its commits have failed for this long.
LEAVING_SECONDS = 0.5
# How long our tables may be gone, as they are for a moment during a restore, before they are made anew.
RESTORE_SECONDS = 10.0


class WriterThread:
    """A thread with one connection to the database, which several streams share.

    `error` is what has ended the thread, if it is something that trying again cannot mend.
    """

    def __init__(self, database: Database, source: str, survey: Survey, retry_delay: float) -> None:
        self.changed = threading.Condition()
        self.writers: list[StreamWriter] = []
        self.error: Exception | None = None
        self._database = database
        self._source = source
        self._survey = survey
        self._backoff = Backoff(retry_delay)
        self._finishing = False
        self._has_worked = self._met_lock = False
        self._missing_since: float | None = None
        self._backend: Backend | None = None
        self._thread = threading.Thread(target=self._run, name="plaza2-writer", daemon=True)

    @property
    def is_connected(self) -> bool:
        return self._backend is not None

    def start(self) -> None:
        for writer in self.writers:
            text = (
                f"{writer.stream.name} is waiting for a connection to {self._database.name}. If this lasts, "
                "check the limit of connections of the server or the pooler."
            )
            writer.problem = Problem(ProblemKind.DATABASE, text)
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
                if failure is None and not isinstance(error, BeingRestored | WriteRefused):
                    log.debug("Where it failed:", exc_info=error)
                    self.error = error
                    return
                text = f"Cannot write to {self._database.name}: {failure or f'{error}'.rstrip('.') + '.'}"
                refusal = error if isinstance(error, WriteRefused) else None
                if (
                    failure
                    and not self._has_worked
                    and (failure.hopeless_at_start or failure.cause is Cause.REFUSED)
                ):
                    refusal = WriteRefused(text)
                if self._finishing:
                    self._warn_of_leaving()
                elif refusal is None and any(writer.problem != text for writer in self.writers):
                    log.warning("%s Trying again.", text)
                for writer in self.writers:
                    writer.problem, writer.failure = Problem(ProblemKind.DATABASE, text), refusal
                self._backoff.failed()
                with self.changed:
                    self.changed.wait_for(lambda: self._finishing, self._backoff.remaining)

    def _connect_and_serve(self) -> None:
        self._backend = backend = self._database.connect()
        try:
            # The connection may have come long after `join_all` gave up, and the streams are then another's.
            if not self._finishing:
                self._prepare(backend)
                for writer in self.writers:
                    writer.problem = writer.failure = None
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
            # All of the sync's, so that one whose own thread has no connection is seen to be missing.
            streams = [writer.stream.name for writer in self._survey.writers]
            prepare(backend, self._source, streams, may_create=may_create)
        self._has_worked, self._missing_since = True, None
        self._backoff.succeeded()
        for writer in [writer for writer in self.writers if writer.stream.name in streams]:
            writer.needs_preparing = False

    def _serve(self, backend: Backend) -> None:
        standby_pause = min(LONGEST_STANDBY_SECONDS, STANDBY_SECONDS * len(self.writers))
        renew_at, rounds = 0.0, 0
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
            if time.monotonic() >= renew_at:
                self._renew(backend)
                renew_at = time.monotonic() + RENEWAL_SECONDS
            self._survey.run_if_due(backend)
            with self.changed:
                delays = [delay for writer in self.writers if (delay := writer.delay()) is not None]
                if not self._finishing and (pause := min([*delays, renew_at - time.monotonic()])) > 0:
                    self.changed.wait(pause)
        wasted = 0.0
        for writer in self.writers:
            # A step that fails empties its queue.
            while writer.queue.size and wasted < LEAVING_SECONDS:
                started = time.monotonic()
                if not writer.step(backend, standby_pause):
                    wasted += time.monotonic() - started
                    log.warning("%s goes on from its checkpoint next time.", writer.stream.name)
        if any(writer.queue.size for writer in self.writers):
            self._warn_of_leaving()

    def _renew(self, backend: Backend) -> None:
        """Commit the proofs of the quiet streams that are being read, and let go of those that are not."""
        owners, proofs = {}, {}
        for writer in self._unlocked(backend) if self._met_lock else self.writers:
            if writer.mirror is not None and writer.queue.is_read:
                if (changes := writer.queue.take_proofs()) is not None:
                    owners[writer.stream.name], proofs[writer.mirror] = writer, changes
            elif writer.mirror is not None and not writer.queue.is_in_use:
                writer.release()
        try:
            if proofs:
                Mirror.renew(proofs)
        except Exception as error:
            self._met_lock = (failure := classify(error)) is not None and failure.cause is Cause.BUSY
            if not self._met_lock:
                for name in error.streams if isinstance(error, Superseded) else owners:
                    owners[name].recover(error)
        else:
            for writer in owners.values():
                writer.note_proof()

    def _unlocked(self, backend: Backend) -> list[StreamWriter]:
        """Those whose rows nobody else holds, so that one locked row freezes no other stream's proof."""
        streams = backend.own_tables.streams
        with backend.transaction():
            free = set()
            if backend.readable([streams.name]):
                names = streams.c.stream.in_([writer.stream.name for writer in self.writers])
                query = sa.select(streams.c.stream).where(names).with_for_update(skip_locked=True)
                free = set(backend.connection.scalars(query))
        self._met_lock = len(free) < len(self.writers)
        return [writer for writer in self.writers if writer.stream.name in free]
