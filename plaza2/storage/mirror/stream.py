"""One stream in the database: changes and their checkpoint go in together or not at all."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import groupby

import sqlalchemy as sa

from plaza2.replication.changes import Change, Cleared, Interrupted, Proven, Rows, Started, WentOnline
from plaza2.replication.stream import Checkpoint, Stream
from plaza2.scheme import catalogue
from plaza2.storage.backend import Backend
from plaza2.storage.history import life_change
from plaza2.storage.history.continuity import Continuity, Stop
from plaza2.storage.history.gaps import GapFinder
from plaza2.storage.migrations import definitions
from plaza2.storage.mirror import tally
from plaza2.storage.mirror.ownership import Ownership
from plaza2.storage.mirror.table import TableWriter, has_rows
from plaza2.storage.notice_writer import NoticeWriter
from plaza2.storage.own_tables import RELOADED, TableState, now
from plaza2.storage.writing.preparation import prepare, record_source, require_keys

log = logging.getLogger("plaza2.storage")

# A larger table is not counted before the stream opens, unless it is under suspicion.
MAX_ROWS_COUNTED_AT_ONCE = 1_000_000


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
        self.phase = "stopped"
        self.complete_to: datetime | None = None
        self.ownership = Ownership(backend, stream.name, lease)
        # The tables that `claim` found changed by somebody else.
        self.tampered: list[str] = []
        self._backend = backend
        self._ledger = backend.ledger
        self._stream = stream
        self._options = options
        self._is_log = catalogue.base_name(stream.name) in catalogue.LOG_STREAMS
        self._life: int | None = None
        # The life number that the rows now arriving belong to.
        self._next_life = 0
        # Whether this opening has reached ONLINE. The phase stays online through a routine reopening.
        self._online = False
        self._witnessed = False
        self._problem: str | None = None
        self._seen = Continuity()
        self._states: dict[str, TableState] = {}
        self._saved: dict[str, TableState] = {}
        self._counted_at: dict[str, float] = {}
        self._writers: dict[str, TableWriter] = {}
        self._notices = NoticeWriter(backend, stream.name)
        self._gaps = GapFinder(backend, stream.name, self._notices)
        self._taken_back = life_change.TakenBack(backend, self._notices, 0)

    def claim(self, *, prepared: bool = False, suspicious: bool = False) -> bool:
        """Become the stream's writer and read its checkpoint. False while another one reads the stream."""
        backend, streams = self._backend, self._ledger.streams
        if not prepared:
            with backend.transaction():
                prepare(backend, self._options.source, [self._stream.name])
        with backend.transaction():
            if not self.ownership.take():
                return False
            states = self._ledger.load_tables(backend.connection, self._stream.name)
            require_keys(backend, [streams.name, self._ledger.tables.name])
            require_keys(backend, [state.name for state in states], "replid")
            row = backend.connection.execute(
                sa.select(streams).where(streams.c.stream == self._stream.name)
            ).one()
            self._life, self.complete_to, self._problem = row.lifenum, row.complete_to, row.problem
            self._seen = Continuity.parse(row.continuity)
            self._states = {state.source.lower(): state for state in states}
            self._saved = {name: replace(state) for name, state in self._states.items()}
            for state in states:
                self._inspect(state, suspicious)
            self._save()
        self._notices.log_committed()
        return True

    def checkpoint(self) -> Checkpoint:
        revisions = {state.source: state.revision for state in self._states.values()}
        if not self._stream.wants(catalogue.HEARTBEAT):
            revisions[catalogue.HEARTBEAT] = self._seen.heartbeat_revision
        return Checkpoint(self._life, revisions)

    def apply(self, changes: Sequence[Change]) -> int:
        """Commit the changes as one SQL transaction. Returns the number of rows in the chosen tables."""
        count = 0
        has_data = not all(isinstance(change, Interrupted) for change in changes)
        with self._transaction({"last_commit": now()} if has_data else {}):
            for kind, group in groupby(changes, type):
                if kind is Rows:
                    count += self._write(Rows.join([rows for rows in group if isinstance(rows, Rows)]))
                else:
                    for change in group:
                        self._control(change)
            self._settle()
            self._backend.notify(self._stream.name)
        return count

    def renew(self) -> None:
        """Give a sign of life. It fails if the stream was lost, or if a table is not as we left it."""
        with self._transaction({}):
            for name in self._writers:
                state = self._states[name]
                if time.monotonic() - self._counted_at.get(state.name, 0.0) > tally.pause_for(state):
                    if not (found := self._count(state)).agrees_with(state):
                        raise tally.Tampered(f"{state.name} was changed by somebody else")
                    found.store_in(state)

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

    def _save(self, more: Mapping[str, object] | None = None) -> None:
        changed = {name: state for name, state in self._states.items() if state != self._saved.get(name)}
        self._ledger.save_progress(self._backend.connection, changed.values())
        self._saved.update((name, replace(state)) for name, state in changed.items())
        self._notices.flush()
        proven = self.complete_to if self.phase != "stopped" else None
        values = {
            "lifenum": self._life,
            "phase": self.phase,
            "problem": self._problem,
            "complete_to": self.complete_to,
            "lag_seconds": proven and round((now() - proven).total_seconds(), 3),
            "continuity": str(self._seen),
        }
        self.ownership.write(values | dict(more or {}))

    def _count(self, state: TableState) -> tally.Tally:
        self._counted_at[state.name] = time.monotonic()
        return tally.measure(self._backend, self._backend.sql_name(state.name))

    def _inspect(self, state: TableState, suspicious: bool) -> None:
        """Have a table loaded again if it is not as we left it."""
        if not self._stream.wants(state.source):
            return
        present = self._backend.column_names(state.name)
        self._counted_at[state.name] = time.monotonic()
        if present and not suspicious and (state.row_count or 0) > MAX_ROWS_COUNTED_AT_ONCE:
            return
        found = self._count(state) if present else tally.Tally(0, 0)
        if not (present and found.agrees_with(state) and set(state.columns) <= set(present)):
            lost_from = state.oldest if found.rows <= (state.row_count or 0) else None
            state.ask_for_reload()
            if lost_from is not None and lost_from < (state.cleared_below or 0):
                # If the exchange has cleared any of these rows since, they are a gap.
                state.cleared_below, state.proven_revision = lost_from, None
            state.complete_to = self.complete_to = None
            self.tampered.append(state.name)
            detail = f"found changed by somebody else at {now():%Y-%m-%d %H:%M:%S} UTC, and loaded again"
            self._notices.add(state.name, RELOADED, detail)
        found.store_in(state)

    def _write(self, rows: Rows) -> int:
        parts, count = list(rows.by_table()), 0
        if self._life == self._next_life:
            self._seen.follow(parts, is_log=self._is_log, online=self._online)
        for part in parts:
            if writer := self._writers.get(part.table.name.lower()):
                writer.write(part)
                self._taken_back.follow(writer.state, part)
                count += len(part)
        return count

    def _control(self, change: Change) -> None:
        match change:
            case Started():
                self._settle()
                routine = self.phase == "online" and change.life == self._life
                self.phase, self._online, self._problem = "online" if routine else "snapshot", False, None
                self._start(change)
            case Cleared(table=name):
                if change.everything and name == catalogue.HEARTBEAT:
                    self._seen.restart_revisions()
                if name in self._writers:
                    if not (self._online or self._witnessed) and self._life == self._next_life:
                        self._gaps.judge_clean_up(self._states[name], change, self._seen, self.complete_to)
                    self._writers[name].clear(change)
            case WentOnline():
                self._enter_life()
                for writer in self._writers.values():
                    if writer.publish():
                        self._taken_back.doubt(writer.state)
                self._gaps.finish((writer.state for writer in self._writers.values()), self._seen)
                self.phase, self._online = "online", True
            case Proven(moment=moment):
                self.complete_to = max(moment, min(self.complete_to or moment, now()))
                for writer in self._writers.values():
                    writer.state.complete_to = self.complete_to
            case Interrupted(problem=problem):
                self._settle()
                self.phase, self._online, self._problem = "stopped", False, problem

    def _settle(self) -> None:
        """Draw what follows from the rows so far. Nothing does until the snapshot is whole."""
        seen = self._seen
        if not self._online:
            return
        seen.whole_moment = seen.last_moment
        for writer in self._writers.values():
            writer.state.proven_revision = seen.proven_revision
        if len(seen.days) > seen.days_applied:
            for name, floor in seen.replaceable_after.items():
                # A table that is not chosen now is not sent again, so its days stay as they are.
                if name in self._writers and (state := self._states[name]).archived:
                    days = life_change.of_days(state, seen.days, is_log=self._is_log)
                    life_change.replace_days(self._backend, state, self._next_life, floor, days)
                    self._taken_back.doubt(state)
            seen.days_applied = len(seen.days)
            if seen.has_moved_on:
                seen.replaceable_after, seen.days, seen.days_applied = {}, [], 0
        self._taken_back.report(self._states.values())

    def _start(self, change: Started) -> None:
        backend, name = self._backend, self._stream.name
        record_source(backend, self._options.source)
        tables = {key: table for key, table in change.scheme.by_name.items() if self._stream.wants(key)}
        definitions.define(backend, self._stream, self._states, tables, self._options.archive)
        # A definition is saved with the progress so far, which the rest of this commit may undo.
        self._saved.update((key, replace(self._states[key])) for key in tables)
        for key, state in self._states.items():
            if key not in tables and self._stream.wants(key):
                # The server no longer has it, and may refuse an opening that names it.
                state.revision = 0
        self._next_life, self._witnessed = change.life, change.witnessed
        # A log's old life is void at once. Positions and limits are better old than missing.
        if not catalogue.reloads_from_zero(name):
            self._enter_life()
        reloading = [key for key in tables if key not in change.resumed]
        aside = any(has_rows(backend, self._states[key]) for key in reloading)
        if not aside:
            self._enter_life()
            for key in reloading:
                self._states[key].revision = 0
        for key in change.resumed.intersection(tables):
            self._states[key].revision = max(self._states[key].revision, change.skipped)
        # What is sent in this opening may bear on a table that was not chosen in the last.
        self._seen.days_applied = 0 if reloading and self.phase != "online" else self._seen.days_applied
        self._gaps = GapFinder(backend, name, self._notices)
        self._taken_back = life_change.TakenBack(backend, self._notices, change.life)
        self._taken_back.resume(self._states[key] for key in tables)
        self._writers = {
            key: TableWriter(
                backend,
                self._states[key],
                table,
                change.life,
                self._notices.add,
                aside=aside and key in reloading,
                fast=self._options.fast,
            )
            for key, table in tables.items()
        }

    def _enter_life(self) -> None:
        """Void what another life left, also in the tables that are not selected now."""
        if self._life not in (None, self._next_life):
            log.warning("%s: life number %s replaces %s", self._stream.name, self._next_life, self._life)
            old, floors = self._seen, dict(self._seen.replaceable_after)
            for name, state in self._states.items():
                floor = life_change.void(
                    self._backend, state, self._life, self._next_life, is_log=self._is_log
                )
                if floor is not None:
                    floors.setdefault(name, floor)
                if self._witnessed:
                    state.cleared_below = 0
            proven = self.complete_to.isoformat() if self.complete_to else None
            stop = Stop(proven, old.whole_moment or old.last_moment, old.last_sess_id)
            unseen = old.unseen_end or (None if self._witnessed else stop)
            self._seen, self.complete_to = Continuity(unseen_end=unseen, replaceable_after=floors), None
        self._life = self._next_life
