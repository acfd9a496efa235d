"""Applying today's rule for a new life to the archives of format 1, which hid all that a life left."""

import heapq
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import groupby
from typing import NamedTuple

import sqlalchemy as sa

from plaza2.scheme import catalogue
from plaza2.scheme.types import Kind
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.storage.backend import Backend
from plaza2.storage.history import life_change
from plaza2.storage.history.archive import RESET
from plaza2.storage.history.continuity import Continuity, Day
from plaza2.storage.history.taken_back import describe_taken_back, taken_back_deals
from plaza2.storage.migrations.definitions import archive_table
from plaza2.storage.notice_writer import NoticeWriter
from plaza2.storage.own_tables import TAKEN_BACK, TableState, now


class _Removal(NamedTuple):
    """The rows that one statement moved to an archive. `table` is the table's name in the stream."""

    at: datetime
    life: int
    reason: str
    table: str
    first_id: int
    last_id: int

    @property
    def rows(self) -> str:
        return f"archive_id BETWEEN {self.first_id:d} AND {self.last_id:d}"


@dataclass
class _Life:
    number: int
    removals: list[_Removal] = field(default_factory=list)

    @property
    def voided(self) -> list[_Removal]:
        """What its end removed. Earlier resets are of rows that a reload no longer had."""
        last = {removal.table: removal for removal in self.removals}
        return [removal for removal in last.values() if removal.reason == RESET]


class PastLives:
    """The past lives of one stream, in the archives of format 1.

    `archived` are those of its tables that have an archive, with format 2's columns.
    """

    def __init__(
        self, backend: Backend, stream: str, states: list[TableState], archived: list[TableState]
    ) -> None:
        self._backend = backend
        self._stream = stream
        self._is_log = catalogue.stream_facts(stream).log
        self._mirrors = self._as_found(states, "")
        self._archives = self._as_found(archived, "_archive")

    def judge(self, current: int) -> Continuity:
        """Mark the rows that stay hidden. Gives what a sync of life `current` needs in order to go on."""
        for table in self._archives:
            self._mark(table, "archive_lifenum", f"archive_reason = '{RESET}'")
        lives, seen = self._lives(current), Continuity()
        for life, following in zip(lives, [*lives[1:], None], strict=True):
            seen = Continuity(replaceable_after=seen.replaceable_after)
            self._replace_days(life, seen, is_current=following is None)
            if following is not None:
                self._end(life, following.number, seen)
        if self._is_log:
            self._find_last_row(lives[-1], seen)
        self._report(lives)
        return seen

    def _as_found(self, states: list[TableState], suffix: str) -> dict[str, TableState]:
        """The tables that exist, without the columns that users have dropped."""
        found = {}
        for state in states:
            if present := self._backend.column_names(state.name + suffix):
                columns = {name: kind for name, kind in state.columns.items() if name in present}
                found[state.source.lower()] = replace(state, columns=columns)
        return found

    def _lives(self, current: int) -> list[_Life]:
        """In the order of time, since life numbers may go down or come again."""
        in_order = heapq.merge(*map(self._removals, self._archives), key=lambda removal: removal.at)
        lives = [_Life(number, list(group)) for number, group in groupby(in_order, lambda one: one.life)]
        return lives if lives and lives[-1].number == current else [*lives, _Life(current)]

    def _removals(self, table: str) -> list[_Removal]:
        archive = archive_table(self._backend.schema, self._archives[table].name, {}).c
        marks = archive.archived_at, archive.archive_lifenum, archive.archive_reason
        first, last = sa.func.min(archive.archive_id), sa.func.max(archive.archive_id)
        query = sa.select(*marks, first, last).where(archive.archive_lifenum.is_not(None))
        found = self._backend.connection.execute(query.group_by(*marks).order_by(first))
        return [_Removal(at, life, reason, table, first, last) for at, life, reason, first, last in found]

    def _replace_days(self, life: _Life, seen: Continuity, *, is_current: bool) -> None:
        if not seen.replaceable_after:
            return
        for removal in life.removals:
            if removal.reason == RESET or not (seen.days and seen.has_moved_on):
                seen.days += [day for day in self._days_removed(removal) if day not in seen.days]
        if is_current:
            seen.days += [day for day in self._days_mirrored() if day not in seen.days]
        for table, floor in seen.replaceable_after.items():
            state = self._archives[table]
            # A table that has not been chosen since its life ended was not sent again.
            if not is_current or state.cleared_below is not None:
                days = life_change.of_days(state, seen.days, is_log=self._is_log)
                life_change.replace_days(self._backend, state, life.number, floor, days)
        if seen.days and seen.has_moved_on:
            seen.replaceable_after, seen.days = {}, []

    def _end(self, life: _Life, following: int, seen: Continuity) -> None:
        for removal in life.voided:
            if life_change.has_days(self._archives[removal.table], is_log=self._is_log):
                self._mark(removal.table, "NULL", removal.rows)
                seen.replaceable_after.setdefault(removal.table, removal.first_id - 1)
            else:
                self._mark(removal.table, f"{following:d}", removal.rows)

    def _find_last_row(self, life: _Life, seen: Continuity) -> None:
        """By it a day that is missed across the next new life is known."""
        last = {removal.table: removal for removal in life.removals}
        rows = [
            (moment, day[1] or 0)
            for days in (self._days_mirrored(), *map(self._days_removed, last.values()))
            for day, moment in days.items()
            if moment is not None
        ]
        if rows:
            moment = max(rows)[0]
            seen.last_moment = moment.isoformat(timespec="milliseconds")
            seen.last_sess_id = max(session for at, session in rows if at.date() == moment.date()) or None

    def _report(self, lives: list[_Life]) -> None:
        notices = NoticeWriter(self._backend, self._stream)
        for table in self._archives.keys() & self._mirrors.keys():
            state, mirrored = self._archives[table], self._mirrors[table].columns
            shared = {name: kind for name, kind in state.columns.items() if name in mirrored}
            state = replace(state, columns=shared, archived=True)
            for life in dict.fromkeys(life.number for life in lives):
                if deals := taken_back_deals(self._backend, state, life):
                    detail = describe_taken_back(deals, life)
                    notices.add(state.name, TAKEN_BACK, detail, lifenum=life, acknowledged_at=now())
        notices.flush()

    def _mark(self, table: str, replaced_by: str, rows: str) -> None:
        archive = self._backend.sql_name(f"{self._archives[table].name}_archive")
        self._backend.run(f"UPDATE {archive} SET archive_replaced_by = {replaced_by} WHERE {rows}")

    def _days_removed(self, removal: _Removal) -> dict[Day, datetime | None]:
        return self._days(self._archives[removal.table], "_archive", removal.rows)

    def _days_mirrored(self) -> dict[Day, datetime | None]:
        found: dict[Day, datetime | None] = {}
        for state in self._mirrors.values():
            for day, moment in self._days(state, "", "true").items():
                found[day] = max(filter(None, (moment, found.get(day))), default=None)
        return found

    def _days(self, state: TableState, suffix: str, rows: str) -> dict[Day, datetime | None]:
        """The days and sessions of some rows, and the time of the last row of each."""
        clock = catalogue.table_facts(state.source).time_field
        dated = self._is_log and clock in state.columns and state.columns[clock].kind is Kind.TIME
        keys = [f"date({clock})"] * dated + ["sess_id"] * ("sess_id" in state.columns)
        if not keys or catalogue.table_facts(state.source).outside_log:
            return {}
        query = (
            f"SELECT {f'max({clock})' if dated else 'NULL'}, {'sess_id' if 'sess_id' in keys else 'NULL'} "
            f"FROM {self._backend.sql_name(state.name + suffix)} WHERE {rows} GROUP BY {', '.join(keys)}"
        )
        found: dict[Day, datetime | None] = {}
        for row in self._backend.run(query):
            last, session = row[0], row[-1]
            moment = last and datetime.fromisoformat(str(last)).replace(tzinfo=EXCHANGE_ZONE)
            if moment or session is not None:
                found[moment.date().isoformat() if moment else None, session] = moment
        return found
