"""One stream in the database: changes and their checkpoint go in together or not at all."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import sqlalchemy as sa

from plaza2.errors import Plaza2Error
from plaza2.replication.changes import Change, Cleared, Interrupted, Rows, Started, WentOnline
from plaza2.replication.stream import Checkpoint, Stream
from plaza2.scheme import catalogue
from plaza2.scheme.model import Message
from plaza2.storage import definitions, history
from plaza2.storage.backend import Backend
from plaza2.storage.columns import table_name
from plaza2.storage.errors import SchemeConflict
from plaza2.storage.ledger import TableState, now
from plaza2.storage.table import TableWriter, has_rows, void

log = logging.getLogger("plaza2.storage")

MAX_WARNINGS_PER_COMMIT = 10
ALIVE_SECONDS = 5.0


class Superseded(Plaza2Error):
    """Another writer has taken the stream."""


@dataclass(frozen=True)
class MirrorOptions:
    """`archive` turns a table's archive on or off, by its SQL name. The database remembers the choice."""

    source: str
    archive: Mapping[str, bool] = field(default_factory=dict)
    fast: bool = True


class Mirror:
    """After any exception it is of no more use: a new one reads the truth from the database."""

    def __init__(self, backend: Backend, stream: Stream, options: MirrorOptions) -> None:
        self.phase = "stopped"
        self._backend = backend
        self._ledger = backend.ledger
        self._stream = stream
        self._options = options
        self._row = self._ledger.streams.c.stream == stream.name
        self._life: int | None = None
        # The life number that the rows now arriving belong to.
        self._next_life = 0
        self._number = 0
        self._signed_at = 0.0
        self._problem: str | None = None
        self._states: dict[str, TableState] = {}
        self._writers: dict[str, TableWriter] = {}
        self._touched: set[str] = set()
        self._notices: list[dict[str, object]] = []

    def claim(self) -> bool:
        """Become the stream's writer and read its checkpoint. False while another one lives."""
        backend, streams = self._backend, self._ledger.streams
        execute = backend.connection.execute
        with backend.transaction():
            if not backend.lock_stream(self._stream.name):
                return False
            backend.lock_setup()
            if not self._ledger.exists(backend.connection):
                self._ledger.create(backend.connection)
            self._ledger.check(backend.connection, self._options.source)
        with backend.transaction():
            taken = streams.update().where(self._row).values(writer=streams.c.writer + 1, phase="stopped")
            if not execute(taken).rowcount:
                execute(streams.insert().values(stream=self._stream.name, phase="stopped", writer=1))
            self._life, self._number = execute(
                sa.select(streams.c.lifenum, streams.c.writer).where(self._row)
            ).one()
            for state in self._ledger.load_tables(backend.connection, self._stream.name):
                if not backend.column_names(state.name):
                    state.forget_revisions()
                self._states[state.source.lower()] = state
        return True

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(self._life, {state.source: state.revision for state in self._states.values()})

    def apply(self, changes: Sequence[Change]) -> None:
        """Commit the changes as one SQL transaction."""
        backend = self._backend
        with backend.transaction():
            for kind, group in groupby(changes, type):
                if kind is Rows:
                    self._write(Rows.join([rows for rows in group if isinstance(rows, Rows)]))
                else:
                    for change in group:
                        self._control(change)
            for table in self._touched:
                self._ledger.save_revisions(backend.connection, self._states[table])
            if self._notices:
                backend.connection.execute(self._ledger.notices.insert(), self._notices)
            has_data = not all(isinstance(change, Interrupted) for change in changes)
            self._sign({"last_commit": now()} if has_data else {})
            backend.notify(self._stream.name)
        for notice in self._notices[:MAX_WARNINGS_PER_COMMIT]:
            log.error("%s: %s. This is recorded in plaza2_notices.", notice["table_name"], notice["detail"])
        self._touched.clear()
        self._notices.clear()

    def ping(self) -> None:
        """Fail now, and not at the next row, if the connection or the stream was lost."""
        with self._backend.transaction():
            streams = self._ledger.streams
            if self.phase != "stopped" and time.monotonic() - self._signed_at > ALIVE_SECONDS:
                self._sign({})
            elif (
                self._backend.connection.scalar(sa.select(streams.c.writer).where(self._row)) != self._number
            ):
                raise Superseded(f"Another writer has taken {self._stream.name}")

    def record_stop(self, problem: str) -> None:
        """Say in the database why the stream stopped. This alone may follow an exception."""
        with self._backend.transaction():
            stopped = self._ledger.streams.update().values(phase="stopped", problem=problem)
            self._backend.connection.execute(
                stopped.where(self._row, self._ledger.streams.c.writer == self._number)
            )

    def _sign(self, values: Mapping[str, object]) -> None:
        streams = self._ledger.streams
        mine = streams.update().where(self._row, streams.c.writer == self._number)
        values = {"lifenum": self._life, "phase": self.phase, "problem": self._problem, **values}
        self._signed_at = time.monotonic()
        if not self._backend.connection.execute(mine, {**values, "alive_at": now()}).rowcount:
            raise Superseded(f"Another writer has taken {self._stream.name}")

    def _write(self, rows: Rows) -> None:
        for part in rows.by_table():
            name = part.table.name.lower()
            if name in self._writers:
                self._writers[name].write(part)
                self._touched.add(name)

    def _control(self, change: Change) -> None:
        match change:
            case Started():
                self._start(change)
                self.phase, self._problem = "snapshot", None
            case Cleared(table=name) if name in self._writers:
                self._look_for_gap(change)
                self._writers[name].clear(change)
                self._touched.add(name)
            case WentOnline():
                self._enter_life()
                for writer in self._writers.values():
                    writer.publish()
                self._touched.update(self._writers)
                self.phase = "online"
            case Interrupted(problem=problem):
                self.phase, self._problem = "stopped", problem

    def _start(self, change: Started) -> None:
        backend = self._backend
        if self._ledger.check(backend.connection, self._options.source) is None:
            source = backend.insert(self._ledger.meta).values(name="source", value=self._options.source)
            backend.connection.execute(source.on_conflict_do_nothing())
            self._ledger.check(backend.connection, self._options.source)
        tables = {name: table for name, table in change.scheme.by_name.items() if self._stream.wants(name)}
        for name, table in tables.items():
            self._define(name, table)
        for name, state in self._states.items():
            if name not in tables and self._stream.wants(name):
                # The server no longer has it, and may refuse an opening that names it.
                state.revision = 0
                self._touched.add(name)
        self._next_life = change.life
        # A log's old life is void at once. Positions and limits are better old than missing.
        if not catalogue.reloads_from_zero(self._stream.name):
            self._enter_life()
        reloading = [name for name in tables if name not in change.resumed]
        aside = any(has_rows(backend, self._states[name]) for name in reloading)
        if not aside:
            self._enter_life()
            for name in reloading:
                self._states[name].revision = 0
        for name in change.resumed.intersection(tables):
            self._states[name].revision = max(self._states[name].revision, change.skipped)
        self._touched.update(tables)
        self._writers = {
            name: TableWriter(
                backend,
                self._states[name],
                table,
                change.life,
                self._notice,
                aside=aside and name in reloading,
                fast=self._options.fast,
            )
            for name, table in tables.items()
        }

    def _define(self, name: str, table: Message) -> None:
        connection, stream = self._backend.connection, self._stream.name
        if name not in self._states:
            sql_name = table_name(stream, name)
            if owner := self._ledger.owner(connection, sql_name):
                raise SchemeConflict(f"{owner} already fills {sql_name}. Leave {table.name} out of the sync.")
            archived = history.archived_by_default(stream, name)
            self._states[name] = TableState(sql_name, table.name, archived=archived)
        state = self._states[name]
        state.source = table.name
        state.archived = self._options.archive.get(state.name, state.archived)
        definitions.adapt(self._backend, state, table)
        self._ledger.save_definition(connection, stream, state)

    def _enter_life(self) -> None:
        """Void what another life left, also in the tables that are not selected now."""
        if self._life not in (None, self._next_life):
            log.warning("%s: life number %s replaces %s", self._stream.name, self._next_life, self._life)
            for state in self._states.values():
                void(self._backend, state, self._life)
            self._touched.update(self._states)
        self._life = self._next_life

    def _look_for_gap(self, change: Cleared) -> None:
        state = self._states[change.table]
        is_log = (
            catalogue.base_name(self._stream.name) in catalogue.LOG_STREAMS and change.table != "heartbeat"
        )
        if self.phase != "snapshot" or change.everything or state.cleared_below is None:
            return
        first_missed = max(state.revision + 1, state.cleared_below)
        if (is_log or state.archived) and self._life == self._next_life and change.below > first_missed:
            self._notice(
                state.name,
                "gap",
                f"rows may be missing. We were away too long: revisions {first_missed} to {change.below - 1} "
                "left the server before they were read. Fill the gap from the exchange's reports",
            )

    def _notice(self, table: str, kind: str, detail: str) -> None:
        self._notices.append(
            {
                "noticed_at": now(),
                "stream": self._stream.name,
                "table_name": table,
                "kind": kind,
                "detail": detail,
            }
        )
