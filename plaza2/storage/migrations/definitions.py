"""Making a table, its archive and its view fit the scheme that the server reports."""

import hashlib
import itertools
import logging
from collections.abc import Callable, Mapping
from functools import lru_cache

import sqlalchemy as sa

from plaza2.replication.stream import Stream
from plaza2.scheme import catalogue
from plaza2.scheme.model import MessageLayout
from plaza2.scheme.types import FieldType
from plaza2.storage.backend import Backend
from plaza2.storage.columns import Columns, column_type, quote, sql_type, stored_fields, table_name, widest
from plaza2.storage.database import MAX_NAME_BYTES
from plaza2.storage.errors import SchemeConflict
from plaza2.storage.history.archive import archive_columns, history_query, identity, session_indexes
from plaza2.storage.history.filing import filed_query, filing_of, kept_columns, key_of
from plaza2.storage.own_tables import TableState

log = logging.getLogger("plaza2.storage")


def mirror_table(schema: str | None, name: str, columns: Columns, *, temporary: bool = False) -> sa.Table:
    return _mirror_table(schema, name, tuple(columns.items()), temporary)


def archive_table(schema: str | None, name: str, columns: Columns) -> sa.Table:
    return _archive_table(schema, name, tuple(columns.items()))


# SQLAlchemy compiles a statement anew for each new Table, so they are kept.
@lru_cache(maxsize=1024, typed=True)
def _mirror_table(
    schema: str | None, name: str, columns: tuple[tuple[str, FieldType], ...], temporary: bool
) -> sa.Table:
    definitions = (
        sa.Column(column, sql_type(kind), primary_key=column == "replid", autoincrement=False)
        for column, kind in columns
    )
    return sa.Table(name, sa.MetaData(schema=schema), *definitions, prefixes=["TEMPORARY"] * temporary)


@lru_cache(maxsize=256, typed=True)
def _archive_table(schema: str | None, name: str, columns: tuple[tuple[str, FieldType], ...]) -> sa.Table:
    definitions = (sa.Column(column, sql_type(kind)) for column, kind in columns)
    return sa.Table(f"{name}_archive", sa.MetaData(schema=schema), *archive_columns(), *definitions)


def private_name(purpose: str, name: str) -> str:
    """A name for an index or a temporary table of `name`, short enough whatever that is."""
    return f"plaza2_{purpose}_{hashlib.sha256(name.encode()).hexdigest()[:16]}"


def define(
    backend: Backend,
    stream: Stream,
    states: dict[str, TableState],
    tables: Mapping[str, MessageLayout],
    archive: Mapping[str, bool],
) -> None:
    """Make the database and `states` fit the tables of an opening, all by their names in lower case."""
    connection, own_tables = backend.connection, backend.own_tables
    for name, table in tables.items():
        if name not in states:
            sql_name = table_name(stream.name, name)
            if owner := own_tables.owner(connection, sql_name):
                raise SchemeConflict(f"{owner} already fills {sql_name}. Leave {table.name} out of the sync.")
            facts = catalogue.stream_facts(stream.name)
            states[name] = TableState(sql_name, table.name, archived=name in (*facts.archived, *facts.filed))
        state = states[name]
        state.source = table.name
        state.archived = archive.get(state.name, state.archived)
        _adapt(backend, state, table)
        own_tables.save_definition(connection, stream.name, state)


def fits(state: TableState, table: MessageLayout) -> bool:
    """Whether the columns that we made hold the table as the server now describes it."""
    return state.source == table.name and all(
        name in state.columns and widest(state.columns[name], column_type(field)) == state.columns[name]
        for name, field in stored_fields(table).items()
    )


def _adapt(backend: Backend, state: TableState, table: MessageLayout) -> None:
    """Create, add and widen what `table` needs, and note the result in `state`. Nothing is dropped."""
    for identifier in (f"{state.name}_archive", *table.by_name):
        if len(identifier.encode()) > MAX_NAME_BYTES:
            raise SchemeConflict(
                f"The name {identifier} is too long for SQL. Leave {table.name} out of the sync."
            )
    _fit(backend, state, table)


def repair(backend: Backend, state: TableState) -> None:
    """Follow what users renamed or dropped, in a table that the server may not be sending."""
    _fit(backend, state, None)


def renew(backend: Backend, state: TableState) -> None:
    """Repair the table, and make its view and indexes as they are made today."""
    _fit(backend, state, None, anew=True)


def _fit(backend: Backend, state: TableState, table: MessageLayout | None, *, anew: bool = False) -> None:
    name, archive, view = state.name, f"{state.name}_archive", f"{state.name}_history"
    in_mirror, in_archive = backend.column_names(name), _archive_column_names(backend, state)
    if in_mirror and not state.columns:
        raise _name_taken(name, "use another database")
    if not in_mirror and not state.reload_pending:
        state.forget_revisions()
    present = {name: in_mirror, archive: in_archive}
    old = _surviving(state.columns, {*in_mirror, *in_archive})
    state.columns = new = old if table is None else _merge(backend, old, table, present)
    widened = {column: new[column] for column, kind in old.items() if new[column] != kind}
    kept = kept_columns(state)

    def change() -> None:
        _alter(backend, mirror_table(backend.schema, name, new), in_mirror, old, widened)
        if in_archive or state.archived:
            _alter(backend, archive_table(backend.schema, name, kept), in_archive, old, widened)

    if not (in_archive or state.archived):
        change()
        return
    if _is_strangers_view(backend, view):
        if state.archived:
            raise _name_taken(view, f"give --no-archive {name}")
        change()
        return
    complete = set(new) <= set(in_mirror) and set(kept) <= set(in_archive)
    if anew or widened or not complete or backend.column_names(view) != list(kept):
        _make_history(backend, state, change)


def _make_history(backend: Backend, state: TableState, change: Callable[[], None]) -> None:
    """Make the `change` to the tables, then the view over them and the indexes that it needs."""
    name, kept, filing = state.name, kept_columns(state), filing_of(state)
    archive, key = archive_table(backend.schema, name, kept), identity(state.source, kept)
    if filing is None:
        indexed = key.indexed
        query = history_query(backend.sql_name(name), backend.table_sql(archive), list(kept), key)
    else:
        indexed, _ = key_of(state, filing)
        query = filed_query(backend.table_sql(archive), list(kept))
    backend.redefine_view(f"{name}_history", list(kept), query, change)
    for columns in [indexed] if indexed[0] == "sess_id" else [indexed, *session_indexes(kept)]:
        _index(backend, archive, columns)
    if key.is_log:
        # SQLite has no hash join, and PostgreSQL makes none while it believes the night's empty mirror.
        _index(backend, mirror_table(backend.schema, name, kept), key.indexed)


def _name_taken(name: str, otherwise: str) -> SchemeConflict:
    return SchemeConflict(f"The table {name} exists, and plaza2 did not make it. Rename it, or {otherwise}.")


def _archive_column_names(backend: Backend, state: TableState) -> list[str]:
    """None if there is no archive. A user's own table of that name is not one."""
    names = backend.column_names(f"{state.name}_archive")
    if not names or {column.name for column in archive_columns()} <= set(names):
        return names
    if state.archived:
        raise _name_taken(f"{state.name}_archive", f"give --no-archive {state.name}")
    return []


def _is_strangers_view(backend: Backend, name: str) -> bool:
    definition = backend.view_definition(name)
    return definition is not None and not ("later.archive_id" in definition or "archive_ruling" in definition)


def _retired_name(column: str, columns: Columns) -> str:
    """What a column is to be renamed to when its field has changed beyond widening."""
    names = (f"{column[:50]}_old{number if number > 1 else ''}" for number in itertools.count(1))
    return next(name for name in names if name not in columns)


def has_every_column(state: TableState, present: list[str]) -> bool:
    """A column that the user has retired, as a scheme conflict told them to, still counts."""
    return len(_surviving(state.columns, set(present))) == len(state.columns)


def _surviving(columns: Columns, present: set[str]) -> dict[str, FieldType]:
    """A retired column stays ours, so that its values reach the archive. A dropped one starts afresh."""
    found = {}
    for column, kind in columns.items():
        if column in present:
            found[column] = kind
        elif (retired := _retired_name(column, columns)) in present:
            found[retired] = kind
    return found


def _merge(
    backend: Backend, old: Columns, table: MessageLayout, present: dict[str, list[str]]
) -> dict[str, FieldType]:
    merged = dict(old)
    changes, remedy = [], []
    for column, field in stored_fields(table).items():
        needed = column_type(field)
        if (kind := widest(old.get(column, needed), needed)) is not None:
            merged[column] = kind
            continue
        changes.append(f"The field {field.name} of {table.name} changed from {old[column]} to {field.type}.")
        remedy += [
            f"ALTER TABLE {backend.sql_name(name)} RENAME COLUMN {quote(column)} "
            f"TO {quote(_retired_name(column, old))};"
            for name, columns in present.items()
            if column in columns
        ]
    if changes:
        raise SchemeConflict(
            f"{' '.join(changes)} {next(iter(present))} cannot hold both. Nothing was dropped. To keep the "
            f"old values beside the new, run `{' '.join(remedy)}`."
        )
    return merged


def _alter(backend: Backend, table: sa.Table, present: list[str], old: Columns, widened: Columns) -> None:
    if not present:
        table.create(backend.connection)
        return
    if widened := {column: kind for column, kind in widened.items() if column in present}:
        log.info(
            "Widening in %s: %s", table.name, ", ".join(f"{name} to {kind}" for name, kind in widened.items())
        )
        backend.widen(table.name, old, widened)
    if missing := [column for column in table.columns if column.name not in present]:
        from alembic.migration import MigrationContext
        from alembic.operations import Operations

        log.info("Adding to %s: %s", table.name, ", ".join(column.name for column in missing))
        operations = Operations(MigrationContext.configure(backend.connection))
        for column in missing:
            operations.add_column(table.name, sa.Column(column.name, column.type), schema=backend.schema)


def _index(backend: Backend, table: sa.Table, columns: list[str]) -> None:
    name = private_name("key", ".".join([table.name, *columns]))
    index = sa.Index(name, *(table.c[column] for column in columns))
    # The table is shared, and must not carry the index into another database.
    table.indexes.discard(index)
    backend.connection.execute(sa.schema.CreateIndex(index, if_not_exists=True))
