"""Noticing that the server's answer was lost on the way."""

import contextlib
import logging
import socket
import threading
import time
from collections.abc import Iterator
from typing import Any

import psycopg
import sqlalchemy as sa

log = logging.getLogger("plaza2.storage")

# No statement is too slow as long as the server works on it. This bounds only a wait on an idle server.
LOST_ANSWER_SECONDS = 10.0

_SESSION = "FROM pg_stat_activity WHERE pid = :pid AND backend_start = :started"
_COPIED = "(SELECT bytes_processed FROM pg_stat_progress_copy WHERE pid = :pid)"
_QUESTION = (
    "SELECT state LIKE 'idle%' AS idle, state_change, extract(epoch FROM now() - state_change) AS seconds, "
    "wait_event = 'ClientRead' AS waits, {copied} AS copied " + _SESSION
)


class Watchdog:
    """Asks, on a second connection, about a session that has been busy for long.

    If the server finished long ago, the session is ended at both ends, which frees its lock and wakes the
    writer. The checkpoint then tells whether the commit happened.
    """

    def __init__(self, connection: sa.Connection, engine: sa.Engine) -> None:
        driver: Any = connection.connection.driver_connection
        identity = "SELECT pid, backend_start AS started FROM pg_stat_activity WHERE pid = pg_backend_pid()"
        with connection.begin():
            self._identity = dict(connection.execute(sa.text(identity)).mappings().one())
        self._engine = engine
        self._socket = socket.socket(fileno=socket.dup(driver.fileno()))
        self._busy_since: float | None = None
        self._copy_place: object = None
        self._copy_since = 0.0
        self._closed = threading.Event()
        threading.Thread(target=self._run, name="plaza2-watchdog", daemon=True).start()

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        self._busy_since = time.monotonic()
        try:
            yield
        finally:
            self._busy_since = None

    def cut(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._closed.set()
        self._socket.close()

    def _run(self) -> None:
        while not self._closed.wait(LOST_ANSWER_SECONDS / 5):
            since = self._busy_since
            if since is not None and time.monotonic() - since > LOST_ANSWER_SECONDS:
                # If the server cannot be reached at all, TCP keep-alive ends the wait.
                with contextlib.suppress(sa.exc.SQLAlchemyError, psycopg.Error):
                    self._inquire()

    def _inquire(self) -> None:
        with self._engine.begin() as connection:
            counts_copy = (connection.dialect.server_version_info or ()) >= (14,)
            question = _QUESTION.format(copied=_COPIED if counts_copy else "NULL")
            answer = connection.execute(sa.text(question), self._identity).first()
            if answer is None or self._is_stuck(answer):
                log.warning("PostgreSQL's answer never came. Connecting again.")
                self.cut()
                connection.execute(sa.text(f"SELECT pg_terminate_backend(pid) {_SESSION}"), self._identity)

    def _is_stuck(self, answer: sa.Row[Any]) -> bool:
        if answer.idle:
            return bool(answer.seconds > LOST_ANSWER_SECONDS)
        # In a COPY the server counts as active even while it waits for us. Only its count of bytes tells.
        place = (answer.state_change, answer.copied) if answer.waits and answer.copied is not None else None
        if place is None or place != self._copy_place:
            self._copy_place, self._copy_since = place, time.monotonic()
        return time.monotonic() - self._copy_since > LOST_ANSWER_SECONDS
