"""Making a table, its archive and its view fit the scheme that the server reports."""

import hashlib
import logging
from typing import Any

import sqlalchemy as sa

from plaza2.scheme.model import Message
from plaza2.scheme.types import FieldType
from plaza2.storage import history
from plaza2.storage.backend import Backend
from plaza2.storage.columns import Columns, column_type, sql_type, stored_fields, widest
from plaza2.storage.database import MAX_NAME_BYTES
from plaza2.storage.errors import SchemeConflict
from plaza2.storage.ledger import TableState

log = logging.getLogger("plaza2.storage")


def mirror_table(schema: str | None, name: str, columns: Columns, *, temporary: bool = False) -> sa.Table:
    definitions = (
        sa.Column(column, sql_type(kind), primary_key=column == "replid", autoincrement=False)
        for column, kind in columns.items()
    )
    return sa.Table(name, sa.MetaData(schema=schema), *definitions, prefixes=["TEMPORARY"] * temporary)


def archive_table(schema: str | None, name: str, columns: Columns) -> sa.Table:
    definitions = (sa.Column(column, sql_type(kind)) for column, kind in columns.items())
    return sa.Table(f"{name}_archive", sa.MetaData(schema=schema), *history.archive_columns(), *definitions)


def private_name(purpose: str, name: str) -> str:
    """A name for an index or a temporary table of `name`, short enough whatever that is."""
    return f"plaza2_{purpose}_{hashlib.sha256(name.encode()).hexdigest()[:16]}"


def adapt(backend: Backend, state: TableState, table: Message) -> None:
    """Create, add and widen what `table` needs, and note the result in `state`. Nothing is dropped."""
    name, archive = state.name, f"{state.name}_archive"
    for identifier in (archive, *table.by_name):
        if len(identifier.encode()) > MAX_NAME_BYTES:
            raise SchemeConflict(
                f"The name {identifier} is too long for SQL. Leave {table.name} out of the sync."
            )
    in_mirror, in_archive = backend.column_names(name), backend.column_names(archive)
    if in_mirror and not state.columns:
        raise SchemeConflict(
            f"The table {name} exists, and plaza2 did not make it. Rename it, or use another database."
        )
    if not in_mirror:
        state.forget_revisions()
    # A column that the user has renamed or dropped everywhere starts afresh.
    old = {
        column: kind for column, kind in state.columns.items() if column in in_mirror or column in in_archive
    }
    state.columns = new = _merge(name, old, table, archived=bool(in_archive))
    widened = {column: new[column] for column, kind in old.items() if new[column] != kind}

    def change() -> None:
        _alter(backend, mirror_table(backend.schema, name, new), in_mirror, old, widened)
        if in_archive or state.archived:
            _alter(backend, archive_table(backend.schema, name, new), in_archive, old, widened)

    if not (in_archive or state.archived):
        change()
        return
    view, key = f"{name}_history", history.identity(name, new)
    complete = set(new) <= set(in_mirror) & set(in_archive)
    if complete and not widened and backend.column_names(view) == list(new):
        return
    query = history.history_query(backend.sql_name(name), backend.sql_name(archive), list(new), key)
    backend.redefine_view(view, list(new), query, change)
    _index(backend, archive_table(backend.schema, name, new).c[key[0]])
    if backend.schema is None and key[0] != "replid":
        # SQLite has no hash join to fall back on.
        _index(backend, mirror_table(None, name, new).c[key[0]])


def _merge(name: str, old: Columns, table: Message, *, archived: bool) -> dict[str, FieldType]:
    merged = dict(old)
    for column, field in stored_fields(table).items():
        needed = column_type(field)
        if (kind := widest(old.get(column, needed), needed)) is None:
            also = f", the same in {name}_archive," if archived else ""
            raise SchemeConflict(
                f"The field {field.name} of {table.name} changed from {old[column]} to {field.type}, which "
                f"{name}.{column} cannot hold. Nothing was dropped. To go on, run `ALTER TABLE {name} RENAME "
                f"COLUMN {column} TO {column}_old`{also} and start again."
            )
        merged[column] = kind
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


def _index(backend: Backend, column: sa.ColumnElement[Any]) -> None:
    index = sa.Index(private_name("key", f"{column.table.name}.{column.name}"), column)
    index.create(backend.connection, checkfirst=True)
