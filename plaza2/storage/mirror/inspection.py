"""Finding the tables that somebody else has changed."""

from collections.abc import Iterable

from plaza2.storage.backend import Backend, Layouts
from plaza2.storage.columns import quote, type_name
from plaza2.storage.errors import SchemeConflict
from plaza2.storage.history.filing import kept_columns
from plaza2.storage.migrations.definitions import has_every_column
from plaza2.storage.mirror.tally import RowTally, measure_all
from plaza2.storage.notice_writer import NoticeWriter
from plaza2.storage.own_tables import GAP, RELOADED, TableState, now
from plaza2.storage.stream_state import StreamState

# A larger table is only seen to have rows before its stream opens, unless a thorough look is asked for.
MAX_ROWS_COUNTED_AT_ONCE = 1_000_000


def relations(table: TableState) -> list[str]:
    """The mirror and, if it is archived, its archive and history."""
    return [table.name, f"{table.name}_archive", f"{table.name}_history"] if table.archived else [table.name]


def is_intact(table: TableState, layouts: Layouts) -> bool:
    """Whether its relations are all there, with all their columns."""
    columns = (table.columns, kept := kept_columns(table), kept)
    pairs = zip(relations(table), columns, strict=False)
    return all(needed.keys() <= layouts.get(name, {}).keys() for name, needed in pairs)


def require_types(backend: Backend, table: TableState, layouts: Layouts) -> None:
    """Raise SchemeConflict if a column has been given a type that would change the values put into it."""
    for name in relations(table)[:2]:
        for column, found in layouts.get(name, {}).items():
            if column in table.columns and not backend.holds(found, table.columns[column]):
                zone = f" USING {quote(column)} AT TIME ZONE 'Europe/Moscow'" if " with time" in found else ""
                raise SchemeConflict(
                    f"The column {column} of {name} was altered to {found}, a type that plaza2 cannot "
                    f"fill exactly. Run `ALTER TABLE {backend.sql_name(name)} ALTER COLUMN "
                    f"{quote(column)} TYPE {type_name(table.columns[column])}{zone}`, and convert in a view "
                    "instead. Then `plaza2 verify` shows whether the earlier rows are right."
                )


def reload_changed(
    backend: Backend, state: StreamState, notices: NoticeWriter, layouts: Layouts, *, count: str
) -> None:
    """Before the stream opens: have each chosen table loaded again if it is not as we left it.

    `count` says whose rows are counted: those of "all" tables, of the "small" ones, or "none".
    """
    tables = [table for table in state.tables.values() if state.stream.wants(table.source)]
    names = [table.name for table in tables if count != "none" or table.row_count is None]
    large = [t.name for t in tables if count == "small" and (t.row_count or 0) > MAX_ROWS_COUNTED_AT_ONCE]
    for name in backend.readable(large) if large else ():
        if backend.run(f"SELECT 1 FROM {backend.sql_name(name)} LIMIT 1").first():
            names.remove(name)
    tallies = measure_all(backend, names)
    for table in tables:
        present = list(layouts.get(table.name, ()))
        found = tallies.get(table.name) if present else RowTally(0, 0)
        if not (present and has_every_column(table, present) and (not found or found.agrees_with(table))):
            lost_from = None if found and found.rows > (table.row_count or 0) else table.oldest
            table.ask_for_reload()
            if lost_from is not None and lost_from < (table.cleared_below or 0):
                # If the exchange has cleared any of these rows since, they are a gap.
                table.cleared_below, table.proven_revision = lost_from, None
            table.complete_to = state.complete_to = None
            detail = f"found changed by somebody else at {now():%Y-%m-%d %H:%M:%S} UTC, and loaded again"
            notices.add(table.name, RELOADED, detail)
        if found:
            found.store_in(table)


def dropped_archives(
    backend: Backend, tables: Iterable[TableState], notices: NoticeWriter
) -> list[TableState]:
    """Report each of these tables whose archive is gone. The exchange cannot send its rows again."""
    found = [
        table for table in tables if table.archived and not backend.column_names(f"{table.name}_archive")
    ]
    for table in found:
        detail = (
            f"its archive was found dropped at {now():%Y-%m-%d %H:%M:%S} UTC, so earlier days are "
            "missing from the history. Put its rows back from a backup"
        )
        notices.add(table.name, GAP, detail, span_to=now())
    return found
