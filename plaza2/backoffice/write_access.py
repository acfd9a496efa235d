"""The transaction in which a person's command changes a mirror's records."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

import sqlalchemy as sa

from plaza2.storage.backend import Backend
from plaza2.storage.database import Database
from plaza2.storage.migrations.upgrade import upgrade
from plaza2.storage.reader import reading


@contextmanager
def write_access(database: Database) -> Iterator[Backend]:
    """An earlier format is upgraded first. After an exception nothing has changed, the format included."""
    # This refuses a database without a mirror, which a writing connection would create or alter.
    with reading(database):
        pass
    with (
        database.explaining("change"),
        closing(database.connect(patient=True)) as backend,
        backend.transaction(),
    ):
        upgrade(backend)
        yield backend


def create_if_missing(backend: Backend, table: sa.Table) -> None:
    """For a table that its first use makes. Another command may be making it too."""
    if not backend.column_names(table.name):
        backend.lock_setup()
        table.create(backend.connection, checkfirst=True)
