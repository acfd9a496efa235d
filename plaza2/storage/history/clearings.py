"""Telling when the mirror holds one whole clearing, and filing it under its session.

The exchange replaces the tables one after another, and then sends event 3. Online, that event settles it.
A snapshot may have yesterday's event or none, so there the tables must show that they belong together.

A snapshot with a new event is filed, unless the rows' sessions or revisions show that the next clearing is
being written. One with a new session and no new event is filed if the tables agree on the session, the money
has been sent again, and no table has become empty. The very first snapshot need only agree on the session,
and is filed again when the event comes.

New rows of a filed session are a correction. But rows of money with other opening amounts belong to the next
clearing, and wait for it. Rows that only vanish are the night's clean-up, and nothing is filed.
"""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from plaza2.replication.changes import Rows, TableRows
from plaza2.scheme.enums import SysEvent
from plaza2.scheme.facts import EVENTS
from plaza2.storage.backend import Backend
from plaza2.storage.history.clearing_watch import ClearingWatch
from plaza2.storage.history.filing import SESSION, Filer, filer_of, filing_of
from plaza2.storage.history.settlement import settled_in
from plaza2.storage.own_tables import TableState, now

log = logging.getLogger("plaza2.storage")

# Where no event comes, tables that have stood still for this long are not in the middle of a replacement.
QUIET_SECONDS = 1800.0


class _Contents(NamedTuple):
    """The range of revisions and sessions in a mirror table that has rows.

    A table with no sess_id has no sessions.
    """

    first_revision: int
    last_revision: int
    first_session: int | None
    last_session: int | None


def announces(part: TableRows) -> bool:
    if part.table.name.lower() != EVENTS or "event_type" not in part.table.by_name:
        return False
    return bool(
        ((part.column("event_type") == SysEvent.CLEARING_DATA_READY) & (part.column("replact") == 0)).any()
    )


def cut_after_events(parts: Sequence[Rows]) -> Iterator[Rows]:
    """The rows joined, but ending with each transaction that has an event, so that no later row is filed."""
    waiting: list[Rows] = []
    for rows in parts:
        indexes = [index for index, table in enumerate(rows.scheme.messages) if table.name.lower() == EVENTS]
        lines, start = np.flatnonzero(np.isin(rows.tables, indexes)).tolist(), 0
        for end in sorted({next((end for end in rows.commits if end > line), len(rows)) for line in lines}):
            yield Rows.join([*waiting, _between(rows, start, end)])
            waiting, start = [], end
        if start < len(rows):
            waiting.append(_between(rows, start, len(rows)) if start else rows)
    if waiting:
        yield Rows.join(waiting)


def _between(rows: Rows, start: int, end: int) -> Rows:
    sizes = np.array([table.size for table in rows.scheme.messages])[rows.tables]
    data = rows.data[int(sizes[:start].sum()) : int(sizes[:end].sum())]
    nulls = {line - start: flags for line, flags in rows.nulls.items() if start <= line < end}
    return Rows(rows.scheme, data, rows.tables[start:end], nulls, ())


def catch_up(backend: Backend, state: TableState, life: int, watch: ClearingWatch) -> None:
    """A table's archive may have been turned on. File what its mirror has, or have that judged."""
    if filer := filer_of(backend, state, life):
        filer.file()
    elif state.archived and filing_of(state):
        watch.note(state.source.lower(), time.time())


class Clearings:
    """The judge of when the mirror holds a whole clearing, which it then files.

    `tables` are the chosen ones, by the server's names in lower case. Their rows are of life `life`.
    """

    def __init__(
        self, backend: Backend, watch: ClearingWatch, tables: Mapping[str, TableState], life: int
    ) -> None:
        self._backend = backend
        self._watch = watch
        self._life = life
        # Whether rows have come online since the last commit.
        self._fresh = False
        self._states = tables
        self._events = tables.get(EVENTS)
        self._tables = {
            name: Filer(backend, table, life)
            for name, table in tables.items()
            if (filing := filing_of(table)) and filing.of_clearing
        }
        self._kept = {name: filer for name, filer in self._tables.items() if filer.state.archived}
        # The tables that held a settlement's rows when the mirror was last looked at.
        self._settled: set[str] = set()
        # The tables whose sess_id is the clearing's.
        self._dating = [n for n, filer in self._tables.items() if filer.filing.dates and not filer.is_undated]

    def news(self, parts: Sequence[TableRows]) -> list[TableRows]:
        """Of rows that are about to be written, those that are not a table's last one sent again."""
        found = []
        for part in parts:
            if state := self._states.get(part.table.name.lower()):
                found.append(part.select(np.flatnonzero(part.column("replrev") != state.revision)))
        return [part for part in found if len(part)]

    def follow(self, parts: Sequence[TableRows], *, online: bool) -> None:
        """This news has been written."""
        for part in parts:
            if (name := part.table.name.lower()) in self._tables:
                self._watch.torn |= not online
                if (part.column("replact") == 0).any():
                    self._watch.note(name, time.time())
                    self._fresh = online
        if self._events is not None and any(map(announces, parts)):
            self._watch.pending = True
            if online:
                self._take_event()
                self._file(self._without_settlement(self._contents()), announced=True)

    def judge_snapshot(self, *, routine: bool) -> None:
        """The mirror is as the exchange has it now. A `routine` opening follows one that was online."""
        watch = self._watch
        watch.torn = False
        if not watch.pending:
            return
        contents, event = self._without_settlement(self._contents()), self._take_event()
        quiet = self.is_overdue
        if event is not None and self._follows_all(event, contents):
            self._file(contents, announced=True)
            return
        watch.overtaken |= event is not None
        if quiet or not (watch.overtaken or (routine and self._expects_event())):
            self._judge_unannounced(contents, quiet=quiet)

    def judge_commit(self) -> None:
        """Online, where no event is to be expected, or none has come for long."""
        fresh, self._fresh = self._fresh, False
        if self.is_overdue or (fresh and self._watch.pending):
            contents = self._without_settlement(self._contents())
            if self.is_overdue or not self._expects_event():
                self._judge_unannounced(contents, quiet=self.is_overdue)

    @property
    def is_overdue(self) -> bool:
        return self._watch.pending and time.time() - self._watch.written_at >= QUIET_SECONDS

    def judge_before_loss(self) -> None:
        """A table is about to be emptied, so a new clearing can wait for its event no longer."""
        if self._watch.pending and not (self._watch.torn or self._watch.overtaken):
            contents = self._without_settlement(self._contents())
            session = self._session(contents)
            has_undated = any(self._tables[name].is_undated for name in contents)
            if session is not None and not self._is_filed(session) and has_undated:
                self._judge_unannounced(contents, quiet=False)

    def _expects_event(self) -> bool:
        watch = self._watch
        return self._events is not None and (watch.announced or watch.overtaken or watch.session is None)

    def _take_event(self) -> tuple[int | None, int] | None:
        """The session and revision of the last event 3, unless it has been acted on before."""
        if self._events is None or "event_type" not in self._events.columns:
            return None
        present = self._events.columns
        named = ", ".join(name if name in present else f"NULL AS {name}" for name in ("event_id", SESSION))
        row = self._backend.run(
            f"SELECT {named}, replrev FROM {self._backend.sql_name(self._events.name)} "
            f"WHERE event_type = {SysEvent.CLEARING_DATA_READY:d} ORDER BY replrev DESC LIMIT 1"
        ).first()
        if row is None or [self._life, *row] == self._watch.event:
            return None
        self._watch.event = [self._life, *row]
        return row.sess_id, row.replrev

    def _contents(self) -> dict[str, _Contents]:
        found = {}
        for name, filer in self._tables.items():
            sessions = "NULL, NULL" if filer.is_undated else f"min({SESSION}), max({SESSION})"
            mirror = self._backend.sql_name(filer.state.name)
            row = self._backend.run(f"SELECT min(replrev), max(replrev), {sessions} FROM {mirror}").one()
            if row[0] is not None:
                found[name] = _Contents._make(row)
        return found

    def _without_settlement(self, contents: dict[str, _Contents]) -> dict[str, _Contents]:
        """If the balances are a settlement session's, they are filed as that, apart from the clearing."""
        self._settled, session = set(), self._session(contents)
        tables = (self._tables[name].state for name in contents)
        if session is None or (during := settled_in(self._backend, tables, session)) is None:
            return contents
        self._settled = {name for name, filer in self._tables.items() if filer.is_undated}
        for name in self._settled & self._kept.keys() & set(self._watch.written):
            self._kept[name].file_settlement(during)
        self._watch.written = [name for name in self._watch.written if name not in self._settled]
        return {name: table for name, table in contents.items() if name not in self._settled}

    def _sessions(self, contents: Mapping[str, _Contents]) -> set[int]:
        found = (contents[name].last_session for name in self._dating if name in contents)
        return {session for session in found if session is not None}

    def _session(self, contents: Mapping[str, _Contents]) -> int | None:
        return max(self._sessions(contents), default=None)

    def _is_filed(self, session: int) -> bool:
        table = self._backend.own_tables.clearings
        return (
            self._backend.connection.execute(table.select().where(table.c.sess_id == session)).first()
            is not None
        )

    def _emptied(self, contents: Mapping[str, _Contents]) -> list[Filer]:
        """The tables that had rows in the last clearing and have none now."""
        last = self._watch.session
        empty = [filer for name, filer in self._kept.items() if name not in {*contents, *self._settled}]
        return [filer for filer in empty if last is not None and filer.holds(last)]

    def _follows_all(self, event: tuple[int | None, int], contents: Mapping[str, _Contents]) -> bool:
        """Whether an event that a snapshot brought is of the rows that are there now."""
        (named, revision), sessions = event, self._sessions(contents)
        if any(filer.filing.never_empty for filer in self._emptied(contents)):
            return False
        if all(table.last_revision < revision for table in contents.values()):
            return bool(sessions) or not self._dating
        # The event names its own session or the coming one.
        if self._dating and (len(sessions) != 1 or (named and named < max(sessions))):
            return False
        return not self._came_between(revision, contents)

    def _came_between(self, revision: int, contents: Mapping[str, _Contents]) -> bool:
        """Whether the tables share a count of revisions, by which the event follows only some rows."""
        if not any(table.first_revision < revision for table in contents.values()):
            return False
        states = [self._tables[name].state for name in contents] + [self._events] * bool(self._events)
        every = " UNION ALL ".join(
            f"SELECT replrev FROM {self._backend.sql_name(s.name)}" for s in states if s
        )
        return bool(self._backend.run(f"SELECT count(*) = count(DISTINCT replrev) FROM ({every}) t").scalar())

    def _judge_unannounced(self, contents: Mapping[str, _Contents], *, quiet: bool) -> None:
        watch, sessions, emptied = self._watch, self._sessions(contents), self._emptied(contents)
        if not self._dating:
            self._file(contents, announced=False)
        elif len(sessions) == 1 and not any(filer.filing.never_empty or not quiet for filer in emptied):
            (session,) = sessions
            undated = [name for name in contents if self._tables[name].is_undated]
            if self._is_filed(session):
                self._correct(session, [name for name in contents if name in watch.written])
            elif quiet or watch.session is None or (set(undated) <= set(watch.written) and not self._settled):
                self._file(contents, announced=False)
        if quiet:
            watch.pending = False

    def _correct(self, session: int, names: list[str]) -> None:
        """Rows of a filed session have come with no event. Those with no sess_id may be the next day's."""
        filers = [self._kept[name] for name in names if name in self._kept]
        if any(filer.is_undated and filer.opens_otherwise(session) for filer in filers):
            filers = [filer for filer in filers if not filer.is_undated]
        for filer in filers:
            if filer.is_undated:
                filer.set_aside(session)
        self._record(session, changed=sum(filer.file_session(session) for filer in filers) > 0)
        self._watch.written = [name for name in self._watch.written if name not in self._dating]
        self._watch.pending = False

    def _file(self, contents: Mapping[str, _Contents], *, announced: bool) -> None:
        watch, session = self._watch, self._session(contents)
        undated = [filer for filer in self._kept.values() if filer.is_undated]
        if session is None:
            for name, filer in self._kept.items():
                if name in contents and filer.is_undated:
                    log.warning(
                        "No table gives the clearing's session, so %s has no sess_id", filer.state.name
                    )
                    filer.file_without_session()
                elif name in contents:
                    filer.file()
        elif self._kept:
            last = session if watch.session is None else watch.session
            if last != session and sum(filer.undo_if_mistaken(last) for filer in undated):
                self._record(last, changed=True)
            for filer in undated:
                filer.drop_aside(session)
            self._record(session, changed=self._file_tables(session, contents) > 0)
            watch.session = session
        watch.announced, watch.written = announced, []
        watch.pending = watch.overtaken = False

    def _file_tables(self, session: int, contents: Mapping[str, _Contents]) -> int:
        # The clean-up of the day before may come after the event.
        both_days = any(contents[name].first_session != session for name in self._dating if name in contents)
        changed = 0
        for name, filer in self._kept.items():
            if name in self._settled:
                continue
            above = filer.last_superseded() if both_days and filer.is_undated else 0
            changed += filer.file_session(session, above=above)
            if name in contents and name not in self._dating and not filer.is_undated:
                filer.file(f"{SESSION} <> {session:d}")
        return changed

    def _record(self, session: int, *, changed: bool) -> None:
        table, execute = self._backend.own_tables.clearings, self._backend.connection.execute
        if not self._is_filed(session):
            execute(table.insert().values(sess_id=session, filed_at=now(), changes=0))
        elif changed:
            again = table.update().where(table.c.sess_id == session)
            execute(again.values(filed_at=now(), changes=table.c.changes + 1))
