"""One stream in the database: changes and their checkpoint go in together or not at all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import groupby

from plaza2.replication.changes import Change, Cleared, Interrupted, Proven, Rows, Started, WentOnline
from plaza2.replication.stream import Checkpoint, Stream
from plaza2.scheme import catalogue
from plaza2.scheme.model import MessageLayout
from plaza2.storage.backend import Backend, StreamUpdate
from plaza2.storage.columns import table_name
from plaza2.storage.history.clearings import catch_up
from plaza2.storage.messages import MessageLog
from plaza2.storage.migrations import definitions
from plaza2.storage.mirror import inspection
from plaza2.storage.mirror.opening import Opening
from plaza2.storage.mirror.ownership import LEASE_SECONDS, Ownership, Superseded
from plaza2.storage.mirror.preparation import prepare, record_source, require_keys
from plaza2.storage.notice_writer import NoticeWriter
from plaza2.storage.own_tables import TableState, now
from plaza2.storage.stream_state import StreamState
from plaza2.storage.views.renewal import ViewRenewal


@dataclass(frozen=True)
class MirrorOptions:
    """The settings that a sync's mirrors share.

    `archive` turns a table's archive on or off, by its SQL name. The database remembers the choice.
    """

    source: str
    archive: Mapping[str, bool] = field(default_factory=dict)


class Mirror:
    """One stream's tables and checkpoint in the database.

    After any exception it is of no more use: a new one reads the truth from the database.
    """

    def __init__(
        self, backend: Backend, stream: Stream, options: MirrorOptions, lease: float = LEASE_SECONDS
    ) -> None:
        self.ownership = Ownership(backend, stream.name, lease)
        self._backend = backend
        self._stream = stream
        self._options = options
        self._state = StreamState(backend, stream)
        self._notices = NoticeWriter(backend, stream.name)
        self._messages = MessageLog(backend)
        # The tables whose relations were found whole, or have been made so.
        self._intact: set[str] = set()
        self.views = ViewRenewal(backend)
        self._views_are_known = False
        # Until the stream starts, this one has no tables.
        self._opening = Opening(backend, self._state, self._notices, self._messages, life=0, witnessed=False)

    @property
    def phase(self) -> str:
        return self._state.phase

    @property
    def complete_to(self) -> datetime | None:
        return self._state.complete_to

    @complete_to.setter
    def complete_to(self, moment: datetime | None) -> None:
        self._state.complete_to = moment

    @property
    def tables(self) -> list[str]:
        """The names of those that the stream is filling."""
        return [table.name for table in self._opening.tables]

    @property
    def has_work(self) -> bool:
        """Whether it needs a commit though nothing has come."""
        return self._opening.has_overdue_clearing or self.views.is_due

    def claim(self, *, prepared: bool = False, count: str = "all") -> bool:
        """Become the stream's writer and read its checkpoint. False while another one reads the stream.

        `count` is as for `inspection.reload_changed`. With "none", the views are not looked at either.
        """
        backend, state = self._backend, self._state
        if not prepared:
            with backend.transaction():
                prepare(backend, self._options.source, [self._stream.name])
        with backend.transaction():
            if not self.ownership.take():
                return False
            require_keys(backend, [backend.own_tables.streams.name, backend.own_tables.tables.name])
            state.load()
            tables = state.tables.values()
            require_keys(backend, [table.name for table in tables], "replid")
            layouts = backend.layouts([name for table in tables for name in inspection.relations(table)])
            self._intact = {table.name for table in tables if inspection.is_intact(table, layouts)}
            inspection.reload_changed(backend, state, self._notices, layouts, count=count)
            entry = self._enter({})
        self._committed(entry)
        self._views_are_known = count == "none"
        for table in tables:
            if self._stream.wants(table.source):
                inspection.require_types(backend, table, layouts)
        return True

    def checkpoint(self) -> Checkpoint:
        return self._state.checkpoint()

    def apply(self, changes: Sequence[Change]) -> int:
        """Commit the changes as one SQL transaction. Returns the number of rows in the chosen tables."""
        count = 0
        has_data = not all(isinstance(change, Interrupted | Proven) for change in changes)
        with self._backend.transaction():
            # A proof between rows must not split their COPY.
            for are_rows, group in groupby(changes, lambda change: isinstance(change, Rows | Proven)):
                parts = list(group)
                if are_rows and (rows := [part for part in parts if isinstance(part, Rows)]):
                    count += self._opening.write(rows)
                for change in (
                    [part for part in parts if isinstance(part, Proven)][-1:] if are_rows else parts
                ):
                    self._control(change)
            if self.phase == "online" or (count and self.phase == "snapshot"):
                self._state.problem = None
            self._opening.settle()
            entry = self._enter(
                {"alive_at": now()} | ({"last_commit": now()} if has_data else {}), notify=True
            )
        self._committed(entry)
        self.views.run_if_due()
        return count

    @staticmethod
    def renew(proofs: "Mapping[Mirror, Sequence[Change]]") -> None:
        """Commit the proofs of quiet streams on one connection, as their sign of life. Raises Superseded.

        After an exception, each mirror that it does not name is still of use.
        """
        entries = {}
        for mirror, changes in proofs.items():
            for change in changes:
                mirror._control(change)
            row, tables = mirror._state.unsaved()
            entries[mirror] = mirror.ownership.entry(row | {"alive_at": now()}, tables)
        backend = next(iter(entries))._backend
        with backend.transaction():
            if lost := backend.enter(list(entries.values()))[0]:
                raise Superseded(lost)
        for mirror, entry in entries.items():
            mirror._committed(entry)

    def put_back_tables(self) -> None:
        with self._backend.transaction():
            self._state.put_back_tables()
            entry = self._enter({})
        self._committed(entry)

    def record_stop(self, problem: str) -> None:
        """Say in the database why the stream stopped. This alone may follow an exception."""
        stopped = {"phase": "stopped", "problem": problem, "lag_seconds": None}
        with self._backend.transaction():
            self._backend.enter([self.ownership.entry(stopped, {})])

    def _enter(self, more: Mapping[str, object], *, notify: bool = False) -> StreamUpdate:
        """End a commit. It stands only if the stream's row is as our last one left it."""
        self._notices.flush()
        row, changed = self._state.unsaved()
        entry = self.ownership.entry(row | dict(more), changed)
        # A type may have been altered a moment ago, and a binary COPY does not notice every such change.
        written = [table for table in self._opening.tables if table.name in changed]
        names = [name for table in written for name in inspection.relations(table)[:2]]
        lost, layouts = self._backend.enter([entry], written=names, notify=notify)
        if lost:
            raise Superseded(lost)
        for table in written:
            inspection.require_types(self._backend, table, layouts)
        return entry

    def _committed(self, entry: StreamUpdate) -> None:
        self.ownership.committed()
        self._state.mark_saved(entry.values, entry.tables)
        self._notices.log_committed()
        self._messages.log_committed()

    def _control(self, change: Change) -> None:
        state, opening = self._state, self._opening
        match change:
            case Started():
                opening.end()
                # The phase stays online through a routine reopening.
                routine = state.phase == "online" and change.life == state.life
                state.phase = "online" if routine else "snapshot"
                self._opening = self._open(change)
            case Cleared():
                opening.clear(change)
            case WentOnline():
                opening.go_online()
                state.phase = "online"
            case Proven(moment=moment):
                state.complete_to = moment
                for table in opening.tables:
                    table.complete_to = state.complete_to
            case Interrupted(problem=problem):
                opening.end()
                state.phase, state.problem = "stopped", problem

    def _open(self, change: Started) -> Opening:
        backend, state, options = self._backend, self._state, self._options
        if backend.is_first("source"):
            record_source(backend, options.source)
        chosen = {name: table for name, table in change.scheme.by_name.items() if self._stream.wants(name)}
        unfit = {
            name: table for name, table in chosen.items() if not self._fits(state.tables.get(name), table)
        }
        if unfit:
            self._define(unfit)
        if unfit or not self._views_are_known:
            self.views.ask()
            self._views_are_known = True
        opening = Opening(
            backend, state, self._notices, self._messages, life=change.life, witnessed=change.witnessed
        )
        opening.begin(chosen, resumed=change.resumed, skipped=change.skipped)
        return opening

    def _fits(self, state: TableState | None, table: MessageLayout) -> bool:
        return (
            state is not None
            and state.name in self._intact
            and self._options.archive.get(state.name, state.archived) == state.archived
            and definitions.fits(state, table)
        )

    def _define(self, tables: Mapping[str, MessageLayout]) -> None:
        backend, state = self._backend, self._state
        known = [state.tables[name] for name in tables if name in state.tables]
        unarchived = [table for table in known if not table.archived]
        unarchived += inspection.dropped_archives(backend, known, self._notices)
        definitions.define(backend, self._stream, state.tables, tables, self._archive_choices())
        for table in unarchived:
            catch_up(backend, table, state.life or 0, state.clearing)
        for name in tables:
            state.forget_saved(state.tables[name].name)
            self._intact.add(state.tables[name].name)

    def _archive_choices(self) -> Mapping[str, bool]:
        """A new table of a further matching engine is archived if the plain stream's is."""
        backend, name = self._backend, self._stream.name
        if (catalogue.engine_of(name) or 1) == 1:
            return self._options.archive
        plain = backend.own_tables.load_tables(backend.connection, catalogue.base_name(name))
        new = [table for table in plain if table.source.lower() not in self._state.tables]
        return {table_name(name, table.source): table.archived for table in new} | dict(self._options.archive)
