"""Being a stream's one writer.

One token in the stream's row says who that is, that nobody has restored the database under it, and that it
still reads the stream: it holds the writer's number and a count, which each commit checks and raises. A lock
on the number ends with the writer's session, so a dead writer is replaced at once, and a deaf one when its
token has stood still for the length of a lease.
"""

import logging
import time
from collections.abc import Collection, Mapping
from contextlib import suppress

import sqlalchemy as sa

from plaza2.errors import Plaza2Error
from plaza2.storage.backend import Backend, Holder, StreamUpdate
from plaza2.storage.own_tables import COUNT_BITS, lock_key

log = logging.getLogger("plaza2.storage")

LEASE_SECONDS = 8.0
LONGEST_LEASE_SECONDS = 40.0


class Superseded(Plaza2Error):
    """The loss of a writer's hold on its streams.

    The rows of `streams` are not as our last commit left them.
    """

    def __init__(self, streams: Collection[str]) -> None:
        super().__init__("Another writer has taken the stream, or its checkpoint was changed")
        self.streams = streams


class Ownership:
    def __init__(self, backend: Backend, stream: str, lease: float = LEASE_SECONDS) -> None:
        self.token = 0
        # It grows with each takeover, or two syncs would take a stream that is slow to open from each other.
        self.lease = lease
        self._backend = backend
        self._stream = stream
        self._locked: int | None = None
        self._seen: tuple[int, Holder | None] = (0, None)
        self._seen_at = 0.0

    def take(self) -> bool:
        """Inside a transaction: become the writer, unless another one lives and reads the stream."""
        backend, streams = self._backend, self._backend.own_tables.streams
        row = streams.c.stream == self._stream
        current = sa.select(streams.c.writer).where(row)
        if (token := backend.connection.scalar(current)) is None:
            raise Superseded([self._stream])
        number = token >> COUNT_BITS
        if (holder := backend.holder(self._key(number))) is not None and not self._has_lapsed(token, holder):
            return False
        if backend.connection.scalar(current.with_for_update(skip_locked=True)) != token:
            return False
        # After a restore, a writer that has not noticed yet may hold the next number.
        while not backend.try_lock(self._key(number := number + 1)):
            pass
        self._locked, self.token = self._key(number), number << COUNT_BITS
        taken = {"writer": self.token, "phase": "stopped", "retired_at": None}
        backend.connection.execute(streams.update().where(row), taken)
        if holder is not None:
            log.warning("The writer of %s has stopped reading it. Taking over.", self._stream)
            self.lease = min(2 * self.lease, LONGEST_LEASE_SECONDS)
        return True

    def entry(self, values: Mapping[str, object], tables: Mapping[str, Mapping[str, object]]) -> StreamUpdate:
        """Call `committed` once it is."""
        return StreamUpdate(self._stream, self.token, {**values, "writer": self._next_token()}, tables)

    def committed(self) -> None:
        self.token = self._next_token()

    def is_lost(self) -> bool:
        """Whether the stream's row shows another writer."""
        backend, streams = self._backend, self._backend.own_tables.streams
        with suppress(sa.exc.DBAPIError), backend.transaction():
            token = backend.connection.scalar(
                sa.select(streams.c.writer).where(streams.c.stream == self._stream)
            )
            return token is not None and token >> COUNT_BITS != self.token >> COUNT_BITS
        return False

    def release(self) -> None:
        if self._locked is not None:
            self._backend.unlock(self._locked)
            self._locked = None

    def _next_token(self) -> int:
        number, count = divmod(self.token, 1 << COUNT_BITS)
        return number << COUNT_BITS | (count + 1) % (1 << COUNT_BITS)

    def _has_lapsed(self, token: int, holder: Holder) -> bool:
        """A writer cannot renew its token during a long transaction, so that time does not count."""
        before, self._seen = self._seen, (token, holder)
        if is_busy := holder.transaction is not None and holder == before[1]:
            self._backend.end_if_stuck(holder)
        if is_busy or token != before[0]:
            self._seen_at = time.monotonic()
        return time.monotonic() - self._seen_at >= self.lease

    def _key(self, number: int) -> int:
        return lock_key(self._backend.schema, f"{self._stream}\0{number}") % (1 << 64) >> 2 | 1 << 62
