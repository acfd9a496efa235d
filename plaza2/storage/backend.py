"""What PostgreSQL and SQLite each do in their own way."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import datetime
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from plaza2.scheme.arrays import Matrix
from plaza2.scheme.model import Field
from plaza2.scheme.types import FieldType
from plaza2.scheme.values import Value
from plaza2.storage.columns import Columns, quote
from plaza2.storage.dialect import Dialect
from plaza2.storage.errors import WriteRefused
from plaza2.storage.own_tables import now, own_tables_of

# Rows converted at once: few enough to stay in the processor's cache.
CHUNK_ROWS = 4096

# For each table or view that exists, the database's name for the type of each column.
Layouts = Mapping[str, Mapping[str, str]]


class StreamUpdate(NamedTuple):
    """What a commit says of one stream: new values for its row, and by name for those of its tables."""

    stream: str
    token: int
    values: Mapping[str, object]
    tables: Mapping[str, Mapping[str, object]]


class Holder(NamedTuple):
    """The session that holds a writer's lock, and its transaction if it is in one."""

    session: int
    transaction: str | None


class Backend(ABC):
    """One connection to the database, used by one thread. A method with a body here suits a database that
    is one file, in which a transaction that writes holds everything.
    """

    dialect: Dialect

    def __init__(self, connection: sa.Connection, schema: str | None) -> None:
        self.connection = connection
        self.schema = schema
        self.own_tables = own_tables_of(schema)
        self._done: set[str] = set()

    def run(self, sql: str) -> sa.CursorResult[Any]:
        """Run SQL that has no parameters, so that nothing in a name is taken for one."""
        return self.connection.exec_driver_sql(sql, execution_options={"no_parameters": True})

    def sql_name(self, name: str) -> str:
        return f"{quote(self.schema)}.{quote(name)}" if self.schema else quote(name)

    def table_sql(self, table: sa.Table) -> str:
        return self.sql_name(table.name) if table.schema else quote(table.name)

    def ask(self, query: str, name: str) -> list[str]:
        """One of the dialect's queries. SQLAlchemy's reflection takes many times as long."""
        return list(self.connection.scalars(sa.text(query), {"name": name, "qualified": self.sql_name(name)}))

    def column_names(self, name: str) -> list[str]:
        """The columns of a table or view, in order. None if it does not exist."""
        return self.ask(self.dialect.columns, name)

    def view_definition(self, name: str) -> str | None:
        """None if nothing has that name, and empty if it is not a view."""
        return next(iter(self.ask(self.dialect.view, name)), None)

    def view_words(self, name: str) -> str:
        """Text with a view's aliases and the names of what it reads, or empty. It waits for no lock."""
        return self.view_definition(name) or ""

    @abstractmethod
    def layouts(self, names: Collection[str]) -> Layouts:
        """This waits for no lock."""

    def readable(self, names: Collection[str]) -> list[str]:
        """Those of the tables that exist and can be read without waiting."""
        return list(self.layouts(names))

    def is_first(self, task: str) -> bool:
        """True once for each task, and again after a transaction has failed, which may have undone it."""
        return not (task in self._done or self._done.add(task))  # type: ignore[func-returns-value]

    def close(self) -> None:
        self.connection.invalidate()
        self.connection.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        try:
            with self._attended(), self.connection.begin():
                yield
        except BaseException:
            self._done.clear()
            raise

    @abstractmethod
    def _attended(self) -> AbstractContextManager[object]:
        """What surrounds each transaction."""

    def enter(
        self, entries: Sequence[StreamUpdate], *, written: Collection[str] = (), notify: bool = False
    ) -> tuple[set[str], Layouts]:
        """The last statement of a commit. Returns the streams whose token was not the entry's.

        It also returns those layouts of the `written` tables that somebody may have altered. With `notify`,
        listeners hear of the first stream.
        """
        streams, tables, lost = self.own_tables.streams, self.own_tables.tables, set()
        for stream, token, values, changed in entries:
            mine = streams.update().where(streams.c.stream == stream, streams.c.writer == token)
            if not self.connection.execute(mine, values).rowcount:
                lost.add(stream)
            for name, progress in changed.items():
                self.connection.execute(tables.update().where(tables.c.name == name), progress)
        return lost, {}

    def try_lock(self, key: int) -> bool:
        """Take a lock that lasts as long as the connection. A file has `Database.reserve` instead."""
        return True

    def unlock(self, key: int) -> None:  # noqa: B027
        """Call it outside a transaction."""

    def holder(self, key: int) -> Holder | None:
        return None

    def end_if_stuck(self, holder: Holder) -> None:  # noqa: B027
        """End a session for which the server has long been waiting in the middle of a transaction."""

    def lock_setup(self) -> None:  # noqa: B027
        """Keep other writers from creating our tables until this transaction ends."""

    def lock_against_writers(self, names: Collection[str]) -> None:  # noqa: B027
        """Until this transaction ends."""

    def primary_keys(self, names: Collection[str]) -> Mapping[str, list[str] | None]:
        """Of those tables that can lose or change their key. None for one that a restore is filling."""
        return {}

    def mend_sequence(self, table: str, column: str) -> None:  # noqa: B027
        """Before an insert: a copy by logical replication has the rows, but not their sequence."""

    def keep_apart(self, table: str, column: str) -> None:  # noqa: B027
        """Store a column's long texts outside their rows."""

    def holds(self, found: str, kind: FieldType) -> bool:
        """Whether a column whose type is `found` keeps values of our type as they are."""
        return True

    def by_index(self) -> AbstractContextManager[object]:
        """The statements inside it look rows up one by one, however small the planner believes a table."""
        return nullcontext()

    def impatient(self) -> None:  # noqa: B027
        """For the rest of this transaction, a statement that meets a lock fails at once."""

    def without_jit(self) -> None:  # noqa: B027
        """For a transaction that reads a view of many small subqueries."""

    def keeping_views(self) -> AbstractContextManager[object]:
        """Users' views go on working though the tables under them gain columns inside it."""
        return nullcontext()

    def server_time(self) -> datetime:
        return now()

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
            "the mirror must take them all. Drop that trigger or rule, and filter in a view instead."
        )


def upsert_clause(names: list[str]) -> str:
    assignments = ", ".join(f"{quote(name)} = excluded.{quote(name)}" for name in names if name != "replid")
    return f"ON CONFLICT (replid) DO UPDATE SET {assignments}"
