"""Taking rows out of a mirror, and into its archive."""

from typing import Any

import sqlalchemy as sa

from plaza2.storage.backend import Backend
from plaza2.storage.history.filing import moves_rows
from plaza2.storage.migrations.definitions import archive_table
from plaza2.storage.own_tables import BIG_INTEGER, MOMENT, TableState, now


def remove(
    backend: Backend,
    state: TableState,
    table: sa.Table,
    condition: sa.ColumnElement[bool],
    life: int | None,
    reason: str,
    replaced_by: int | None = None,
) -> int:
    """Delete rows from `table`, the mirror or its stand-in, keeping them if it is archived. Returns how many.

    With `replaced_by`, a life number, they leave the history too.
    """
    if moves_rows(state):
        marks: dict[str, sa.ColumnElement[Any]] = {
            "archive_lifenum": sa.literal(life, BIG_INTEGER),
            "archived_at": sa.literal(now(), MOMENT),
            "archive_reason": sa.literal(reason),
            "archive_replaced_by": sa.literal(replaced_by, BIG_INTEGER),
        }
        archive = archive_table(backend.schema, state.name, state.columns)
        backend.mend_sequence(archive.name, "archive_id")
        rows = sa.select(*marks.values(), *table.columns).where(condition).order_by(table.c.replrev)
        backend.connection.execute(archive.insert().from_select([*marks, *state.columns], rows))
    return backend.connection.execute(table.delete().where(condition)).rowcount
