"""Noticing a session that is stuck: the server waits for its client, which is frozen or lost the answer."""

import contextlib
import logging
import socket
import threading
import time
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import psycopg
import sqlalchemy as sa

log = logging.getLogger("plaza2.storage")

# No statement is too slow as long as the server works on it. This bounds only the server's wait for a writer.
STUCK_SECONDS = 10.0

_COPIED = "(SELECT bytes_processed FROM pg_stat_progress_copy WHERE pid = :pid)"
_PLACE = (
    "SELECT wait_event_type = 'Client' AS waits, state = 'active' AS active, state_change, backend_start, "
    "{copied} AS copied, extract(epoch FROM clock_timestamp() - state_change) AS seconds "
    "FROM pg_stat_activity WHERE pid = :pid"
)


class StuckFinder:
    """A repeated check of whether the server has waited too long for one session's client."""

    def __init__(self) -> None:
        self._place: object = None
        self._since = 0.0

    def look(self, connection: sa.Connection, pid: int) -> sa.Row[Any] | None:
        counts_copy = (connection.dialect.server_version_info or ()) >= (14,)
        query = sa.text(_PLACE.format(copied=_COPIED if counts_copy else "NULL"))
        return connection.execute(query, {"pid": pid}).first()

    def is_stuck(self, found: sa.Row[Any]) -> bool:
        if found.waits and not found.active:
            return bool(found.seconds > STUCK_SECONDS)
        # In a COPY the server counts as active even while it waits. Only its count of bytes tells.
        place = (found.state_change, found.copied) if found.waits and found.copied is not None else None
        if place is None or place != self._place:
            self._place, self._since = place, time.monotonic()
        return time.monotonic() - self._since > STUCK_SECONDS


class Watchdog:
    """The thread that ends a writer's stuck session.

    It asks, on a second connection, about a session that has been busy for long.

    If the server finished long ago, the session is ended at both ends, which frees its lock and wakes the
    writer. The checkpoint then tells whether the commit happened.
    """

    def __init__(self, connection: sa.Connection, engine: sa.Engine, pid: int, started: datetime) -> None:
        self._pid, self._started = pid, started
        driver: Any = connection.connection.driver_connection
        self._engine = engine
        self._socket = socket.socket(fileno=socket.dup(driver.fileno()))
        self._busy_since: float | None = None
        self._finder = StuckFinder()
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
        while not self._closed.wait(STUCK_SECONDS / 5):
            since = self._busy_since
            if since is not None and time.monotonic() - since > STUCK_SECONDS:
                # If the server cannot be reached at all, TCP keep-alive ends the wait.
                with contextlib.suppress(sa.exc.SQLAlchemyError, psycopg.Error):
                    self._inquire()

    def _inquire(self) -> None:
        with self._engine.begin() as connection:
            found = self._finder.look(connection, self._pid)
            if found is None or found.backend_start != self._started:
                # A balancer may have led this connection to a replica, which knows nothing of the session.
                if connection.scalar(sa.select(sa.func.pg_is_in_recovery())):
                    return
            elif self._finder.is_stuck(found):
                connection.execute(sa.select(sa.func.pg_terminate_backend(self._pid)))
            else:
                return
            log.warning("PostgreSQL's answer never came. Connecting again.")
            self.cut()
