"""Counting a stream's tables, to find those that somebody else has changed."""

import time
from collections.abc import Iterable

from plaza2.storage.backend import Backend
from plaza2.storage.migrations.definitions import has_every_column
from plaza2.storage.mirror import tally
from plaza2.storage.notice_writer import NoticeWriter
from plaza2.storage.own_tables import GAP, RELOADED, TableState, now
from plaza2.storage.stream_state import StreamState

# A larger table is not counted before the stream opens, unless it is under suspicion.
MAX_ROWS_COUNTED_AT_ONCE = 1_000_000


class Inspector:
    def __init__(self, backend: Backend, state: StreamState, notices: NoticeWriter) -> None:
        self._backend = backend
        self._state = state
        self._notices = notices
        self._counted_at: dict[str, float] = {}

    def reload_changed(self, *, suspicious: bool) -> None:
        """Before the stream opens: have each chosen table loaded again if it is not as we left it."""
        for table in self._state.tables.values():
            if self._state.stream.wants(table.source):
                self._inspect(table, suspicious)

    def require_unchanged(self, tables: Iterable[TableState]) -> None:
        """While the stream is open: count the tables whose turn has come. Raises Tampered."""
        for table in tables:
            if time.monotonic() - self._counted_at.get(table.name, 0.0) > tally.pause_for(table):
                if not (found := self._count(table)).agrees_with(table):
                    raise tally.Tampered(f"{table.name} was changed by somebody else")
                found.store_in(table)

    def dropped_archives(self, chosen: Iterable[str]) -> list[str]:
        """Report each of these tables whose archive is gone. The exchange cannot send its rows again."""
        tables = self._state.tables
        archived = (name for name in chosen if name in tables and tables[name].archived)
        found = [name for name in archived if not self._backend.column_names(f"{tables[name].name}_archive")]
        for name in found:
            detail = (
                f"its archive was found dropped at {now():%Y-%m-%d %H:%M:%S} UTC, so earlier days are "
                "missing from the history. Put its rows back from a backup"
            )
            self._notices.add(tables[name].name, GAP, detail, span_to=now())
        return found

    def _count(self, table: TableState) -> tally.Tally:
        self._counted_at[table.name] = time.monotonic()
        return tally.measure(self._backend, self._backend.sql_name(table.name))

    def _inspect(self, table: TableState, suspicious: bool) -> None:
        present = self._backend.column_names(table.name)
        self._counted_at[table.name] = time.monotonic()
        if present and not suspicious and (table.row_count or 0) > MAX_ROWS_COUNTED_AT_ONCE:
            return
        found = self._count(table) if present else tally.Tally(0, 0)
        if not (present and found.agrees_with(table) and has_every_column(table, present)):
            lost_from = table.oldest if found.rows <= (table.row_count or 0) else None
            table.ask_for_reload()
            if lost_from is not None and lost_from < (table.cleared_below or 0):
                # If the exchange has cleared any of these rows since, they are a gap.
                table.cleared_below, table.proven_revision = lost_from, None
            table.complete_to = self._state.complete_to = None
            detail = f"found changed by somebody else at {now():%Y-%m-%d %H:%M:%S} UTC, and loaded again"
            self._notices.add(table.name, RELOADED, detail)
        found.store_in(table)
