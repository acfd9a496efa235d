"""Bringing a database of an earlier format up to date, in place."""

import logging
from collections.abc import Callable

import sqlalchemy as sa

from plaza2.scheme.facts import MESSAGES, MESSAGES_STREAM
from plaza2.storage.backend import Backend
from plaza2.storage.columns import quote
from plaza2.storage.history.archive import archive_columns
from plaza2.storage.history.clearing_watch import ClearingWatch
from plaza2.storage.history.clearings import Clearings, catch_up
from plaza2.storage.history.filing import Filer, filing_of, kept_columns
from plaza2.storage.migrations import definitions
from plaza2.storage.migrations.past_lives import PastLives
from plaza2.storage.own_tables import COUNT_BITS, FORMAT_VERSION, TableState, now
from plaza2.storage.views.renewal import renew_views

log = logging.getLogger("plaza2.storage")


def upgrade(backend: Backend) -> None:
    """Bring the database to the current format, inside the caller's transaction. Our tables must exist."""
    own_tables, connection = backend.own_tables, backend.connection
    backend.lock_setup()
    own_tables.check(connection, None)
    if (found := own_tables.format) == FORMAT_VERSION:
        return
    log.info("Upgrading the database from format %s to %s", found, FORMAT_VERSION)
    try:
        with backend.keeping_views():
            # A running sync takes them in this order, which avoids a deadlock.
            for table in (own_tables.tables, own_tables.notices, own_tables.streams):
                _add_columns(backend, table.name, list(table.columns))
            own_tables.format = FORMAT_VERSION
            for version in range(found + 1, FORMAT_VERSION + 1):
                _STEPS[version](backend)
        connection.execute(
            own_tables.meta.update().where(own_tables.meta.c.name == "format"), {"value": str(FORMAT_VERSION)}
        )
        renew_views(backend)
    except BaseException:
        own_tables.format = found
        raise


def _to_format_2(backend: Backend) -> None:
    own_tables, connection = backend.own_tables, backend.connection
    connection.execute(own_tables.notices.update().values(acknowledged_at=now()))
    own_tables.clearings.create(connection, checkfirst=True)
    streams = own_tables.streams
    for stream, life in connection.execute(sa.select(streams.c.stream, streams.c.lifenum)).all():
        states = own_tables.load_tables(connection, stream)
        archived = [state for state in states if _has_archive(backend, state)]
        for state in archived:
            _add_columns(backend, f"{state.name}_archive", archive_columns())
            _renew_view(backend, state)
        watch = _begin_filing(backend, stream, states, life or 0)
        if life is not None:
            moved = [state for state in archived if filing_of(state) is None]
            seen = PastLives(backend, stream, states, moved).judge(life)
            values = {"continuity": str(seen), "clearing": watch.as_text()}
            connection.execute(streams.update().where(streams.c.stream == stream), values)


def _begin_filing(backend: Backend, stream: str, states: list[TableState], life: int) -> ClearingWatch:
    """Turn on the archives that format 1 did not keep, and file what the mirror has before it can go."""
    watch = ClearingWatch()
    present = {state.source.lower(): state for state in states if backend.column_names(state.name)}
    for state in filter(filing_of, present.values()):
        if state.source.lower() != MESSAGES:
            _turn_on_filing(backend, stream, state, life, watch)
    # A table has `cleared_below` once a snapshot of it has ended.
    watch.torn = watch.pending and any(state.cleared_below is None for state in present.values())
    if watch.pending and not watch.torn:
        Clearings(backend, watch, present, life).judge_snapshot(routine=False)
    return watch


def _turn_on_filing(
    backend: Backend, stream: str, state: TableState, life: int, watch: ClearingWatch
) -> None:
    if _has_archive(backend, state):
        definitions.repair(backend, state)
        if set(kept_columns(state)) <= set(backend.column_names(f"{state.name}_archive")):
            Filer(backend, state, life).adopt()
    elif any(backend.column_names(f"{state.name}_{ending}") for ending in ("archive", "history")):
        log.warning("%s gets no history: you have a table or view of the name that it needs", state.name)
    else:
        state.archived = True
        definitions.repair(backend, state)
    backend.own_tables.save_definition(backend.connection, stream, state)
    catch_up(backend, state, life, watch)


def _to_format_3(backend: Backend) -> None:
    """Each table keeps its own proof until its stream's next commit. The column `seal` stays, unused."""
    own_tables, connection = backend.own_tables, backend.connection
    # An earlier plaza2 that still runs loses its streams, connects again, and refuses the later format.
    token = own_tables.streams.c.writer % (1 << 30) * sa.literal(1 << COUNT_BITS, sa.BigInteger) + 1
    connection.execute(own_tables.streams.update().values(writer=token))
    backend.keep_apart(own_tables.tables.name, "columns")
    for state in own_tables.load_tables(connection, None):
        own_tables.save_columns(connection, state)


def _to_format_4(backend: Backend) -> None:
    """The exchange's messages get a history, and `continuity` gets keys that an earlier plaza2 refuses."""
    own_tables, connection, streams = backend.own_tables, backend.connection, backend.own_tables.streams
    # This counts as a commit, so an earlier plaza2 that still runs loses its streams. It is no new writer.
    connection.execute(streams.update().values(writer=streams.c.writer + 1))
    life = connection.scalar(sa.select(streams.c.lifenum).where(streams.c.stream == MESSAGES_STREAM))
    for state in own_tables.load_tables(connection, MESSAGES_STREAM):
        if state.source.lower() == MESSAGES and backend.column_names(state.name):
            if _has_archive(backend, state):
                # The user chose to archive it, so its rows were moved. A new life only cleared them.
                archive = backend.sql_name(f"{state.name}_archive")
                backend.run(f"UPDATE {archive} SET archive_replaced_by = NULL")
                definitions.renew(backend, state)
            _turn_on_filing(backend, MESSAGES_STREAM, state, life or 0, ClearingWatch())


# What each format needs besides the new columns of our own tables.
_STEPS: dict[int, Callable[[Backend], None]] = {2: _to_format_2, 3: _to_format_3, 4: _to_format_4}


def _add_columns(backend: Backend, table: str, columns: list[sa.Column[object]]) -> None:
    present = backend.column_names(table)
    for column in columns:
        if "since" in column.info and column.name not in present:
            kind = column.type.compile(backend.connection.dialect)
            backend.run(f"ALTER TABLE {backend.sql_name(table)} ADD COLUMN {quote(column.name)} {kind}")


def _has_archive(backend: Backend, state: TableState) -> bool:
    """A user's own table of that name is not one."""
    marks = {column.name for column in archive_columns() if "since" not in column.info}
    return marks <= set(backend.column_names(f"{state.name}_archive"))


def _renew_view(backend: Backend, state: TableState) -> None:
    """A view that is missing, or whose mirror is, is made when its table is next synced."""
    view, inspector = f"{state.name}_history", sa.inspect(backend.connection)
    if view not in inspector.get_view_names(backend.schema) or not backend.column_names(state.name):
        return
    if "later.archive_id" not in inspector.get_view_definition(view, backend.schema):
        return
    definitions.renew(backend, state)
    backend.own_tables.save_columns(backend.connection, state)
