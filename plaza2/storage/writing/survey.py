"""What a sync reads and tells of all its streams every few seconds, on whichever connection is free."""

import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import sqlalchemy as sa

from plaza2.storage.backend import Backend
from plaza2.storage.engines import MAP, listed_engines
from plaza2.storage.failures import Cause, classify
from plaza2.storage.own_tables import COUNT_BITS, GRAVE_NOTICES
from plaza2.storage.writing.stream_writer import StreamWriter

SURVEY_SECONDS = 2.0


class Survey:
    """A sync's look at all its streams, every few seconds.

    `problem_of` gives what keeps a stream from working, for those who read the database.
    """

    def __init__(self, problem_of: Callable[[StreamWriter], str | None]) -> None:
        # Those of the whole sync.
        self.writers: list[StreamWriter] = []
        # The unacknowledged notices of each stream.
        self.notices: Counter[str] = Counter()
        # The further matching engines that the reference data have listed. None if there is no list.
        self.engines: set[int] | None = None
        # Whether each stream of the database is retired.
        self.retired: dict[str, bool] = {}
        # When the last survey that has ended began, on the monotonic clock.
        self.taken_at = self._began_at = -math.inf
        self._problem_of = problem_of

    @property
    def is_current(self) -> bool:
        """Whether it has seen the snapshots of all the streams that are online."""
        return all(writer.online_at <= self.taken_at for writer in self.writers)

    def run_if_due(self, backend: Backend) -> None:
        began = time.monotonic()
        if self._began_at > max([began - SURVEY_SECONDS, *(writer.online_at for writer in self.writers)]):
            return
        self._began_at, own_tables = began, backend.own_tables
        try:
            with backend.transaction():
                readable = backend.readable([own_tables.notices.name, own_tables.streams.name, MAP])
                if own_tables.notices.name in readable:
                    notices = own_tables.notices.c
                    grave = notices.acknowledged_at.is_(None), notices.kind.in_(GRAVE_NOTICES)
                    counts = sa.select(notices.stream, sa.func.count()).where(*grave).group_by(notices.stream)
                    self.notices = Counter({row[0]: row[1] for row in backend.connection.execute(counts)})
                if own_tables.streams.name in readable:
                    rows = {
                        row.stream: row for row in backend.connection.execute(own_tables.streams.select())
                    }
                    self.retired = {name: row.retired_at is not None for name, row in rows.items()}
                    if MAP in readable and (engines := listed_engines(backend)) is not None:
                        self.engines = engines | (self.engines or set())
                    for writer in self.writers:
                        self._tell(backend, writer, rows.get(writer.stream.name))
        except sa.exc.DBAPIError as error:
            if (failure := classify(error)) is None or failure.cause is Cause.CONNECTION:
                raise
        self.taken_at = max(self.taken_at, began)

    def _tell(self, backend: Backend, writer: StreamWriter, row: sa.Row[Any] | None) -> None:
        """A stream whose own connection is lost cannot say by itself that it has stopped."""
        if row is None or writer.standby:
            return
        is_ours = writer.token is not None and writer.token >> COUNT_BITS == row.writer >> COUNT_BITS
        phase = "stopped" if is_ours and writer.mirror is None else row.phase
        problem = self._problem_of(writer) or (None if phase == "online" else row.problem)
        if (is_ours or phase == "stopped") and (phase, problem) != (row.phase, row.problem):
            streams = backend.own_tables.streams
            free = sa.select(streams.c.stream).where(
                streams.c.stream == row.stream, streams.c.writer == row.writer
            )
            update = streams.update().where(streams.c.stream.in_(free.with_for_update(skip_locked=True)))
            backend.connection.execute(update, {"phase": phase, "problem": problem})
