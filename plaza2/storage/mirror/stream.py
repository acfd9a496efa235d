"""One stream in the database: changes and their checkpoint go in together or not at all."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from itertools import groupby

from plaza2.replication.changes import Change, Cleared, Interrupted, Proven, Rows, Started, WentOnline
from plaza2.replication.stream import Checkpoint, Stream
from plaza2.storage.backend import Backend
from plaza2.storage.history.clearings import catch_up
from plaza2.storage.migrations import definitions
from plaza2.storage.mirror.inspection import Inspector
from plaza2.storage.mirror.opening import Opening
from plaza2.storage.mirror.ownership import Ownership
from plaza2.storage.mirror.preparation import prepare, record_source, require_keys
from plaza2.storage.notice_writer import NoticeWriter
from plaza2.storage.own_tables import now
from plaza2.storage.stream_state import StreamState
from plaza2.storage.views.renewal import ViewRenewal


@dataclass(frozen=True)
class MirrorOptions:
    """`archive` turns a table's archive on or off, by its SQL name. The database remembers the choice."""

    source: str
    archive: Mapping[str, bool] = field(default_factory=dict)
    fast: bool = True


class Mirror:
    """After any exception it is of no more use: a new one reads the truth from the database."""

    def __init__(
        self, backend: Backend, stream: Stream, options: MirrorOptions, lease: float | None = None
    ) -> None:
        self.ownership = Ownership(backend, stream.name, lease)
        self._backend = backend
        self._stream = stream
        self._options = options
        self._state = StreamState(backend, stream)
        self._notices = NoticeWriter(backend, stream.name)
        self._inspector = Inspector(backend, self._state, self._notices)
        self._views = ViewRenewal(backend)
        # Until the stream starts, this one has no tables.
        self._opening = Opening(backend, self._state, self._notices, life=0, witnessed=False)

    @property
    def phase(self) -> str:
        return self._state.phase

    @property
    def complete_to(self) -> datetime | None:
        return self._state.complete_to

    @complete_to.setter
    def complete_to(self, moment: datetime | None) -> None:
        self._state.complete_to = moment

    def claim(self, *, prepared: bool = False, suspicious: bool = False) -> bool:
        """Become the stream's writer and read its checkpoint. False while another one reads the stream."""
        backend = self._backend
        if not prepared:
            with backend.transaction():
                prepare(backend, self._options.source, [self._stream.name])
        with backend.transaction():
            if not self.ownership.take():
                return False
            require_keys(backend, [backend.ledger.streams.name, backend.ledger.tables.name])
            self._state.load()
            require_keys(backend, [table.name for table in self._state.tables.values()], "replid")
            self._inspector.reload_changed(suspicious=suspicious)
            self._save({})
        self._notices.log_committed()
        return True

    def checkpoint(self) -> Checkpoint:
        return self._state.checkpoint()

    def apply(self, changes: Sequence[Change]) -> int:
        """Commit the changes as one SQL transaction. Returns the number of rows in the chosen tables."""
        count = 0
        has_data = not all(isinstance(change, Interrupted) for change in changes)
        with self._transaction({"last_commit": now()} if has_data else {}):
            for kind, group in groupby(changes, type):
                if kind is Rows:
                    count += self._opening.write([rows for rows in group if isinstance(rows, Rows)])
                else:
                    for change in group:
                        self._control(change)
            self._opening.settle()
            self._backend.notify(self._stream.name)
        return count

    def renew(self) -> None:
        """Give a sign of life. It fails if the stream was lost, or if a table is not as we left it."""
        with self._transaction({}):
            self._backend.ledger.check(self._backend.connection, self._options.source)
            self._state.put_back_tables()
            self._inspector.require_unchanged(self._opening.tables)

    def record_stop(self, problem: str) -> None:
        """Say in the database why the stream stopped. This alone may follow an exception."""
        with self.ownership.transaction():
            self.ownership.write({"phase": "stopped", "problem": problem, "lag_seconds": None})

    @contextmanager
    def _transaction(self, values: Mapping[str, object]) -> Iterator[None]:
        with self.ownership.transaction():
            yield
            self._save({**values, "alive_at": now()})
        self._notices.log_committed()
        self._views.run_if_due()

    def _save(self, more: Mapping[str, object]) -> None:
        self._state.save_tables()
        self._notices.flush()
        self.ownership.write(self._state.as_row() | dict(more))

    def _control(self, change: Change) -> None:
        state, opening = self._state, self._opening
        match change:
            case Started():
                opening.end()
                # The phase stays online through a routine reopening.
                routine = state.phase == "online" and change.life == state.life
                state.phase, state.problem = "online" if routine else "snapshot", None
                self._opening = self._open(change)
            case Cleared():
                opening.clear(change)
            case WentOnline():
                opening.go_online()
                state.phase = "online"
            case Proven(moment=moment):
                state.complete_to = max(moment, min(state.complete_to or moment, now()))
                for table in opening.tables:
                    table.complete_to = state.complete_to
            case Interrupted(problem=problem):
                opening.end()
                state.phase, state.problem = "stopped", problem

    def _open(self, change: Started) -> Opening:
        backend, state, options = self._backend, self._state, self._options
        record_source(backend, options.source)
        chosen = {name: table for name, table in change.scheme.by_name.items() if self._stream.wants(name)}
        unarchived = [name for name in chosen if name in state.tables and not state.tables[name].archived]
        unarchived += self._inspector.dropped_archives(chosen)
        definitions.define(backend, self._stream, state.tables, chosen, options.archive)
        for name in unarchived:
            catch_up(backend, state.tables[name], state.life or 0, state.clearing)
        self._views.ask()
        # A definition is saved with the progress so far, which the rest of this commit may undo.
        state.mark_saved(chosen)
        opening = Opening(backend, state, self._notices, life=change.life, witnessed=change.witnessed)
        opening.begin(chosen, resumed=change.resumed, skipped=change.skipped, fast=options.fast)
        return opening
