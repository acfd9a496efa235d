"""Being a stream's one writer.

Each writer takes the stream's next number. On PostgreSQL it holds an advisory lock on that number, which
ends with its session, so a dead writer is replaced at once. One that lives but cannot read the stream stops
renewing its seal, and is replaced when that has lasted for the length of a lease.
"""

import hashlib
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import sqlalchemy as sa

from plaza2.errors import Plaza2Error
from plaza2.storage.backend import Backend
from plaza2.storage.own_tables import new_seal

log = logging.getLogger("plaza2.storage")

LEASE_SECONDS = 8.0
# A writer that keeps PostgreSQL waiting for this long in the middle of a transaction has its session ended.
FROZEN_SECONDS = 20.0

_HOLDER = sa.text(
    "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND granted AND pid <> pg_backend_pid() "
    "AND database = (SELECT oid FROM pg_database WHERE datname = current_database()) "
    "AND (classid::bigint << 32) + objid::bigint = :key AND objsubid = 1"
)
_WAITING_SINCE = sa.text(
    "SELECT state_change FROM pg_stat_activity WHERE pid = :pid AND wait_event_type = 'Client'"
)


class Superseded(Plaza2Error):
    """The stream's row is not as our last commit left it: another writer has it, or it was restored."""


class _Unchanged:
    """For how long a value has been the same."""

    def __init__(self) -> None:
        self._value: object = None
        self._since = 0.0

    def seconds(self, value: object) -> float:
        if value is None or value != self._value:
            self._value, self._since = value, time.monotonic()
        return time.monotonic() - self._since


class Ownership:
    def __init__(self, backend: Backend, stream: str, lease: float | None = None) -> None:
        self.took_from_the_living = False
        self._backend = backend
        self._stream = stream
        self._lease = LEASE_SECONDS if lease is None else lease
        self._streams = backend.ledger.streams
        self._row = self._streams.c.stream == stream
        self._number = self._seal = 0
        self._locked: int | None = None
        self._unrenewed, self._frozen = _Unchanged(), _Unchanged()
        mine = self._streams.c.writer == sa.bindparam("number"), self._streams.c.seal == sa.bindparam("old")
        self._update = self._streams.update().where(self._row, *mine)

    def take(self) -> bool:
        """Inside a transaction: become the writer, unless another one lives and reads the stream."""
        execute, streams = self._backend.connection.execute, self._streams
        current = sa.select(streams.c.writer, streams.c.seal).where(self._row)
        if (row := execute(current).first()) is None:
            raise Superseded(f"{self._stream} is gone from plaza2_streams")
        holder = self._holder(row.writer)
        if holder is not None and self._unrenewed.seconds(tuple(row)) < self._lease:
            return False
        if execute(current.with_for_update(skip_locked=True)).first() != row:
            if holder is not None:
                self._end_if_frozen(holder)
            return False
        self._number, self._seal = row.writer + 1, new_seal()
        # After a restore, a writer that has not noticed yet may hold the next number.
        while not self._lock(self._number):
            self._number += 1
        taken = {"writer": self._number, "seal": self._seal, "phase": "stopped", "retired_at": None}
        execute(streams.update().where(self._row), taken)
        if holder is not None:
            log.warning("The writer of %s has stopped reading it. Taking over.", self._stream)
            self.took_from_the_living = True
        return True

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """One that goes ahead only if the stream's row is as our last one left it."""
        before = self._seal
        try:
            with self._backend.transaction():
                self.write({"seal": (seal := new_seal())})
                self._seal = seal
                yield
        except BaseException:
            self._seal = before
            raise

    def write(self, values: Mapping[str, object]) -> None:
        """Change the stream's row."""
        mine = {"number": self._number, "old": self._seal}
        if not self._backend.connection.execute(self._update, {**values, **mine}).rowcount:
            raise Superseded(f"Another writer has taken {self._stream}, or its checkpoint was changed")

    def release(self) -> None:
        if self._locked is not None:
            with self._backend.transaction():
                self._backend.connection.execute(sa.select(sa.func.pg_advisory_unlock(self._locked)))
            self._locked = None

    def _key(self, number: int) -> int:
        name = f"plaza2\0{self._backend.schema}\0{self._stream}\0{number}"
        return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "big") >> 2 | 1 << 62

    def _holder(self, number: int) -> int | None:
        """The session of the writer with this number. On SQLite, `Database.reserve` keeps others out."""
        if self._backend.schema is None:
            return None
        pid: int | None = self._backend.connection.scalar(_HOLDER, {"key": self._key(number)})
        return pid

    def _lock(self, number: int) -> bool:
        if self._backend.schema is None:
            return True
        key = self._key(number)
        if self._backend.connection.scalar(sa.select(sa.func.pg_try_advisory_lock(key))):
            self._locked = key
        return self._locked == key

    def _end_if_frozen(self, holder: int) -> None:
        """A transaction that the server is working on is left alone, however long it takes."""
        connection = self._backend.connection
        if self._frozen.seconds(connection.scalar(_WAITING_SINCE, {"pid": holder})) > FROZEN_SECONDS:
            log.warning("The writer of %s is frozen in a transaction. Ending its session.", self._stream)
            try:
                with connection.begin_nested():
                    connection.execute(sa.select(sa.func.pg_terminate_backend(holder)))
            except sa.exc.ProgrammingError:
                log.warning("This role may not end that session. Stop that writer, or use one role for both.")
