"""What PostgreSQL and SQLite each do in their own way."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from plaza2.scheme.arrays import Matrix
from plaza2.scheme.model import Field
from plaza2.scheme.types import FieldType
from plaza2.scheme.values import Value
from plaza2.storage.columns import Columns, quote
from plaza2.storage.errors import WriteRefused
from plaza2.storage.own_tables import Ledger

# Rows converted at once: few enough to stay in the processor's cache.
CHUNK_ROWS = 4096

# Every opening asks these of every table, and SQLAlchemy's reflection takes many times as long.
_SQLITE_COLUMNS = sa.text("SELECT name FROM pragma_table_xinfo(:name)")
_POSTGRES_COLUMNS = sa.text(
    "SELECT attname::text FROM pg_attribute WHERE attrelid = to_regclass(:name) AND attnum > 0 "
    "AND NOT attisdropped ORDER BY attnum"
)
_SQLITE_VIEW = sa.text(
    "SELECT CASE type WHEN 'view' THEN sql ELSE '' END FROM sqlite_master WHERE name = :name COLLATE NOCASE"
)
_POSTGRES_VIEW = sa.text(
    "SELECT CASE relkind WHEN 'v' THEN pg_get_viewdef(oid) ELSE '' END FROM pg_class "
    "WHERE oid = to_regclass(:name)"
)


class Backend(ABC):
    """One connection to the database, used by one thread."""

    def __init__(self, connection: sa.Connection, schema: str | None) -> None:
        self.connection = connection
        self.schema = schema
        self.ledger = Ledger(schema)

    def run(self, sql: str) -> sa.CursorResult[Any]:
        """Run SQL that has no parameters, so that nothing in a name is taken for one."""
        return self.connection.exec_driver_sql(sql, execution_options={"no_parameters": True})

    def sql_name(self, name: str) -> str:
        return f"{quote(self.schema)}.{quote(name)}" if self.schema else quote(name)

    def table_sql(self, table: sa.Table) -> str:
        return self.sql_name(table.name) if table.schema else quote(table.name)

    def column_names(self, name: str) -> list[str]:
        """The columns of a table or view, in order. None if it does not exist."""
        if self.schema is None:
            return list(self.connection.scalars(_SQLITE_COLUMNS, {"name": name}))
        return list(self.connection.scalars(_POSTGRES_COLUMNS, {"name": self.sql_name(name)}))

    def view_definition(self, name: str) -> str | None:
        """None if nothing has that name, and empty if it is not a view."""
        query = _SQLITE_VIEW if self.schema is None else _POSTGRES_VIEW
        found: str | None = self.connection.scalar(
            query, {"name": self.sql_name(name) if self.schema else name}
        )
        return found

    def close(self) -> None:
        self.connection.invalidate()
        self.connection.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._attended(), self.connection.begin():
            yield

    @abstractmethod
    def _attended(self) -> AbstractContextManager[object]:
        """What surrounds each transaction."""

    @abstractmethod
    def lock_stream(self, stream: str) -> bool:
        """Take the lock that a sync of format 1 holds on its stream. False if one holds it."""

    @abstractmethod
    def lock_setup(self) -> None:
        """Keep other writers from creating our tables until this transaction ends."""

    @abstractmethod
    def notify(self, stream: str) -> None:
        """Tell listeners about this transaction when it commits."""

    @abstractmethod
    def interrupt(self) -> None:
        """From another thread: make the running statement fail."""

    @abstractmethod
    def insert(self, table: sa.Table) -> postgresql.Insert | sqlite.Insert:
        """An INSERT that can take ON CONFLICT."""

    @abstractmethod
    def parameter(self, value: Value) -> Value:
        """A value as the driver must get it."""

    def check_value(self, value: Value) -> None:  # noqa: B027
        """Raise UnreadableValue if this database cannot hold the value."""

    @abstractmethod
    def delete(self, table: sa.Table, keys: list[int]) -> None:
        """Delete the rows with these replIDs."""

    @abstractmethod
    def load(self, table: sa.Table, fields: Mapping[str, Field], data: Matrix, *, new: bool) -> list[slice]:
        """The fast path: insert or update rows of distinct replIDs, which `new` says are not there yet.

        Returns the parts of `data` that it left out because of an unreadable value.
        """

    @abstractmethod
    def widen(self, table: str, old: Columns, new: Mapping[str, FieldType]) -> None:
        """Give columns their `new` types, keeping rows, indexes, grants and views."""

    @abstractmethod
    def redefine_view(self, name: str, columns: list[str], select: str, change: Callable[[], None]) -> None:
        """Make the `change` to the tables under a view of ours, and create or replace the view."""


def chunks(data: Matrix) -> Iterator[slice]:
    return (slice(start, start + CHUNK_ROWS) for start in range(0, len(data), CHUNK_ROWS))


def require_all_written(table: sa.Table, written: int, given: int) -> None:
    if written < given:
        raise WriteRefused(
            f"{table.name} took only {written} of {given} rows. A trigger or a rule on it discards rows, and "
            "the mirror must take them all. Drop it, and filter in a view instead."
        )


def upsert_clause(names: list[str]) -> str:
    assignments = ", ".join(f"{quote(name)} = excluded.{quote(name)}" for name in names if name != "replid")
    return f"ON CONFLICT (replid) DO UPDATE SET {assignments}"
