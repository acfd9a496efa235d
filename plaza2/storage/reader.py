"""Reading a mirror back, as the Python values that the stream had."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from plaza2.storage.backend import Backend
from plaza2.storage.columns import python_value
from plaza2.storage.database import Database
from plaza2.storage.errors import StorageError
from plaza2.storage.migrations.definitions import mirror_table
from plaza2.storage.own_tables import TableState


@contextmanager
def reading(database: Database) -> Iterator[Backend]:
    """One consistent view of a database that a sync has filled."""
    unfilled = StorageError(f"{database.name} has no mirror yet. Run `plaza2 sync`, or choose another --db.")
    if database.is_missing():
        raise unfilled
    with (
        database.explaining("read"),
        closing(database.connect(writing=False)) as backend,
        backend.connection.begin(),
    ):
        if not backend.own_tables.exists(backend.connection):
            raise unfilled
        backend.own_tables.check(backend.connection, None)
        yield backend


def read_rows(backend: Backend, state: TableState) -> Iterator[dict[str, Any]]:
    """A table's rows in order of replID."""
    table = mirror_table(backend.schema, state.name, state.columns)
    query = table.select().order_by(table.c.replid).execution_options(yield_per=5000)
    for row in backend.connection.execute(query):
        yield {
            name: python_value(kind, item)
            for (name, kind), item in zip(state.columns.items(), row, strict=True)
        }
