"""The SQLite backend."""

import re
import sqlite3
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import cast

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

from plaza2 import native
from plaza2.interpreter_lock import taking_the_interpreter
from plaza2.scheme.arrays import Matrix
from plaza2.scheme.model import Field
from plaza2.scheme.types import FieldType, Kind
from plaza2.scheme.values import UnreadableValue, Value
from plaza2.storage.backend import Backend, Layouts, chunks, require_all_written, upsert_clause
from plaza2.storage.columns import Columns, as_text, quote
from plaza2.storage.native_encoder import encoder_of
from plaza2.storage.sqlite import rows
from plaza2.storage.sqlite.dialect import SQLITE
from plaza2.storage.sqlite.kept_views import views_kept

# Short statements stay in the processor's cache. But each lets go of the interpreter's lock, which is slow
# to get back while the listener's callback is in Python.
ROWS_PER_STATEMENT = 1024
ROWS_PER_STATEMENT_WITH_CORE = 256


class SqliteBackend(Backend):
    """One connection to an SQLite database.

    `write_lock` is shared by a process's writers, which would otherwise poll for SQLite's one lock.

    `check_file` raises if the path no longer leads to the file that was opened.
    """

    dialect = SQLITE

    def __init__(
        self,
        connection: sa.Connection,
        write_lock: threading.Lock,
        check_file: Callable[[], None],
        *,
        writing: bool,
    ) -> None:
        super().__init__(connection, None)
        self._write_lock = write_lock
        self._check_file = check_file
        self._driver = cast(sqlite3.Connection, connection.connection.driver_connection)
        # The driver would leave table changes out of transactions, so they are begun here.
        self._driver.isolation_level = None
        sa.event.listen(
            connection, "begin", lambda _: self._driver.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
        )
        if writing:
            with write_lock:
                # A batch fits the cache, so its pages are written once, at the commit.
                self._driver.execute("PRAGMA cache_size = -16384")
                self._driver.execute("PRAGMA journal_mode = WAL")
                self._driver.execute("PRAGMA synchronous = FULL")

    @contextmanager
    def _attended(self) -> Iterator[None]:
        with self._write_lock:
            self._check_file()
            try:
                yield
            except BaseException:
                # A COMMIT that fails leaves SQLite's transaction open.
                with suppress(sqlite3.Error):
                    self._driver.rollback()
                raise

    def layouts(self, names: Collection[str]) -> Layouts:
        """SQLite cannot alter a column's type. A view whose table is gone counts as gone itself."""
        found = {}
        for name in names:
            try:
                found[name] = dict.fromkeys(self.column_names(name), "")
            except sa.exc.OperationalError as error:
                if getattr(error.orig, "sqlite_errorcode", None) != sqlite3.SQLITE_ERROR:
                    raise
        return {name: columns for name, columns in found.items() if columns}

    def keeping_views(self) -> AbstractContextManager[object]:
        return views_kept(self)

    def interrupt(self) -> None:
        self._driver.interrupt()

    def insert(self, table: sa.Table) -> sqlite.Insert:
        return sqlite.insert(table)

    def parameter(self, value: Value) -> Value:
        return as_text(value)

    def delete(self, table: sa.Table, keys: list[int]) -> None:
        for start in range(0, len(keys), 900):
            self.connection.execute(table.delete().where(table.c.replid.in_(keys[start : start + 900])))

    def load(self, table: sa.Table, fields: Mapping[str, Field], data: Matrix, *, new: bool) -> list[slice]:
        head = f"INSERT INTO {self.table_sql(table)} ({', '.join(map(quote, fields))}) VALUES"
        tail = "" if new else upsert_clause(list(fields))
        core, left_out = native.core(), []
        in_c = encoder_of(core, tuple(fields.values())) if core else None
        for part in chunks(data):
            try:
                with nullcontext() if in_c else taking_the_interpreter():
                    values = rows.encode(fields.values(), data[part], in_c)
                require_all_written(table, self._insert(head, tail, len(fields), values), len(data[part]))
            except UnreadableValue:
                left_out.append(part)
        return left_out

    def _insert(self, head: str, tail: str, width: int, values: list[object]) -> int:
        line = f"({', '.join('?' * width)})"
        best = ROWS_PER_STATEMENT_WITH_CORE if native.core() else ROWS_PER_STATEMENT
        most = min(best, self._driver.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // width)
        done = written = 0
        for count in (most, min(most, 32), 1):
            size = count * width
            starts = range(done, len(values) - size + 1, size)
            statement = f"{head} {', '.join([line] * count)} {tail}"
            batches = (values[start : start + size] for start in starts)
            written += self._driver.executemany(statement, batches).rowcount
            done += len(starts) * size
        return written

    def widen(self, table: str, old: Columns, new: Mapping[str, FieldType]) -> None:
        # No row changes its value, so users' triggers must not fire.
        triggers = self._triggers(table)
        for name in triggers:
            self.run(f"DROP TRIGGER {quote(name)}")
        if retyped := [name for name, kind in new.items() if kind.kind is not old[name].kind]:
            self._turn_into_text(table, retyped)
        for name, kind in new.items():
            if kind.kind is Kind.DECIMAL and kind.scale > old[name].scale:
                zeros = ("" if old[name].scale else ".") + "0" * (kind.scale - old[name].scale)
                self.run(f"UPDATE {quote(table)} SET {quote(name)} = {quote(name)} || '{zeros}'")
        for statement in triggers.values():
            self.run(statement)

    def _triggers(self, table: str) -> dict[str, str]:
        query = "SELECT name, sql FROM sqlite_master WHERE tbl_name = ? COLLATE NOCASE AND type = 'trigger'"
        return {row.name: row.sql for row in self.connection.exec_driver_sql(query, (table,))}

    def _turn_into_text(self, table: str, names: list[str]) -> None:
        """SQLite cannot change a column's type, so the table is made again from its own statements.

        Alembic's batch mode would lose triggers and indexes on expressions.
        """
        query = "SELECT sql FROM sqlite_master WHERE tbl_name = ? AND sql NOT NULL ORDER BY type != 'table'"
        create, *others = self.connection.exec_driver_sql(query, (table,)).scalars()
        for name in names:
            column = f"(?:{re.escape(name)}|{re.escape(quote(name))})"
            create = re.sub(rf"([(,]\s*{column}\s+)INTEGER", r"\1TEXT", create, count=1)
        # Otherwise users' views would follow the old table to its new name.
        self.run("PRAGMA legacy_alter_table = ON")
        self.run(f"ALTER TABLE {quote(table)} RENAME TO plaza2_retyped")
        self.run("PRAGMA legacy_alter_table = OFF")
        self.run(create)
        # This list leaves out generated columns, which take no values.
        stored = self.connection.exec_driver_sql("SELECT name FROM pragma_table_info(?)", (table,)).scalars()
        listed = ", ".join(map(quote, stored))
        self.run(f"INSERT INTO {quote(table)} ({listed}) SELECT {listed} FROM plaza2_retyped")
        self.run("DROP TABLE plaza2_retyped")
        for statement in others:
            self.run(statement)

    def redefine_view(self, name: str, columns: list[str], select: str, change: Callable[[], None]) -> None:
        change()
        kept = self._triggers(name).values()
        self.run(f"DROP VIEW IF EXISTS {quote(name)}")
        for statement in (f"CREATE VIEW {quote(name)} AS {select}", *kept):
            self.run(statement)
