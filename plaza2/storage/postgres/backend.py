"""The PostgreSQL backend."""

import hashlib
import logging
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, cast

import psycopg
import sqlalchemy as sa
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy.dialects import postgresql

from plaza2 import native
from plaza2.interpreter_lock import taking_the_interpreter
from plaza2.scheme.arrays import Matrix, characters
from plaza2.scheme.model import Field
from plaza2.scheme.types import FieldType, Kind
from plaza2.scheme.values import CHARACTERS, UnreadableValue, Value
from plaza2.storage.backend import Backend, chunks, require_all_written, upsert_clause
from plaza2.storage.columns import Columns, column_type, quote, sql_type
from plaza2.storage.native_encoder import Encoder
from plaza2.storage.postgres import copy
from plaza2.storage.postgres.views import attachments_set_aside, refusal_explained, views_set_aside
from plaza2.storage.postgres.watchdog import Watchdog

log = logging.getLogger("plaza2.storage")

CHANNEL = "plaza2"
# Nothing vacuums a temporary table, so it is truncated after this many rows.
INBOX_ROWS = 20_000
# Enough to keep the server busy while the connection's thread has its turn.
CHUNKS_AT_ONCE = 3
# A commit that notifies fails once the server's queue is full, so none does beyond this share of it.
FULL_NOTIFY_QUEUE = 0.9
# The one byte of the exchange's texts that PostgreSQL's WIN1251 lacks.
_NOT_IN_WIN1251 = 0x98


class PostgresBackend(Backend):
    """`readers` gives the watchdog its second connection."""

    def __init__(self, connection: sa.Connection, schema: str, readers: sa.Engine) -> None:
        super().__init__(connection, schema)
        self._driver = cast(psycopg.Connection[Any], connection.connection.driver_connection)
        self._is_win1251 = self._driver.info.parameter_status("server_encoding") == "WIN1251"
        self._inboxes: dict[str, int] = {}
        self._notifying = True
        self._watchdog = Watchdog(connection, readers)

    def close(self) -> None:
        self._watchdog.close()
        super().close()

    @contextmanager
    def _attended(self) -> Iterator[None]:
        inboxes = dict(self._inboxes)
        try:
            with self._watchdog.watching():
                yield
        except BaseException:
            # The rollback took away the inboxes that this transaction made.
            self._inboxes = {name: self._inboxes[name] for name in inboxes}
            raise

    def lock_stream(self, stream: str) -> bool:
        return bool(self.connection.scalar(sa.select(sa.func.pg_try_advisory_lock(self._key(stream)))))

    def lock_setup(self) -> None:
        # No user queues behind this lock, so it is worth a longer wait than a table's.
        usual = self.run("SHOW lock_timeout").scalar()
        self.run("SET LOCAL lock_timeout = '20s'")
        self.connection.execute(sa.select(sa.func.pg_advisory_xact_lock(self._key(""))))
        self.run(f"SET LOCAL lock_timeout = '{usual}'")
        if not sa.inspect(self.connection).has_schema(str(self.schema)):
            self.run(f"CREATE SCHEMA {quote(str(self.schema))}")

    def _key(self, name: str) -> sa.ColumnElement[int]:
        digest = hashlib.sha256(f"plaza2\0{self.schema}\0{name}".encode()).digest()
        return sa.literal(int.from_bytes(digest[:8], "big", signed=True), sa.BigInteger)

    def notify(self, stream: str) -> None:
        statement = f"SELECT pg_notify(%s, %s) WHERE pg_notification_queue_usage() < {FULL_NOTIFY_QUEUE}"
        sent = self.connection.exec_driver_sql(statement, (CHANNEL, stream)).first() is not None
        if self._notifying and not sent:
            log.warning(
                "PostgreSQL's NOTIFY queue is nearly full, so commits go on without notifications. "
                "End the session that ran LISTEN and then stayed in a transaction."
            )
        self._notifying = sent

    def interrupt(self) -> None:
        self._watchdog.cut()

    def insert(self, table: sa.Table) -> postgresql.Insert:
        return postgresql.insert(table)

    def parameter(self, value: Value) -> Value:
        return value

    def check_value(self, value: Value) -> None:
        if self._is_win1251 and isinstance(value, str) and chr(_NOT_IN_WIN1251) in value:
            raw = bytes(map(CHARACTERS.index, value))
            raise UnreadableValue(f"a WIN1251 database cannot hold byte 0x98 of the text {raw.hex()}")

    def delete(self, table: sa.Table, keys: list[int]) -> None:
        array = sa.literal(keys, postgresql.ARRAY(sa.BigInteger))
        self.connection.execute(table.delete().where(table.c.replid == sa.any_(array)))

    def load(self, table: sa.Table, fields: Mapping[str, Field], data: Matrix, *, new: bool) -> list[slice]:
        names = ", ".join(map(quote, fields))
        if new:
            return self._copy(f"{self.table_sql(table)} ({names})", table, fields, data)
        inbox = self._inbox(fields, len(data))
        left_out = self._copy(inbox, table, fields, data)
        written = self.run(
            f"WITH arrived AS (DELETE FROM {inbox} RETURNING *) "
            f"INSERT INTO {self.table_sql(table)} ({names}) SELECT * FROM arrived "
            + upsert_clause(list(fields))
        ).rowcount
        require_all_written(table, written, _count_without(data, left_out))
        return left_out

    def _inbox(self, fields: Mapping[str, Field], count: int) -> str:
        """An empty temporary table of these fields, since COPY cannot update."""
        types = tuple(column_type(field) for field in fields.values())
        name = "plaza2_inbox_" + hashlib.sha256(" ".join(map(str, types)).encode()).hexdigest()[:16]
        if name not in self._inboxes:
            dialect = self.connection.dialect
            columns = (f"c{place} {sql_type(kind).compile(dialect)}" for place, kind in enumerate(types))
            self.run(f"CREATE TEMPORARY TABLE IF NOT EXISTS {name} ({', '.join(columns)})")
            self._inboxes[name] = 0
        elif self._inboxes[name] > INBOX_ROWS:
            self.run(f"TRUNCATE {name}")
            self._inboxes[name] = 0
        self._inboxes[name] += count
        return name

    def _copy(self, target: str, table: sa.Table, fields: Mapping[str, Field], data: Matrix) -> list[slice]:
        parts = list(chunks(data))
        left_out = [part for part in parts if self._is_win1251 and _has_foreign_byte(fields, data[part])]
        parts = [part for part in parts if part not in left_out]
        with self._driver.cursor() as cursor:
            with cursor.copy(f"COPY {target} FROM STDIN (FORMAT BINARY)") as stream:
                stream.write(copy.HEADER)
                for result in _encoded(fields.values(), data, parts):
                    if isinstance(result, slice):
                        left_out.append(result)
                    else:
                        stream.write(result)
                stream.write(copy.TRAILER)
            require_all_written(table, cursor.rowcount, _count_without(data, left_out))
        return left_out

    def widen(self, table: str, old: Columns, new: Mapping[str, FieldType]) -> None:
        operations = Operations(MigrationContext.configure(self.connection))
        target = self.sql_name(table)
        with (
            refusal_explained(f"{', '.join(new)} of {table} widened"),
            attachments_set_aside(self, target),
            views_set_aside(self, target, new),
        ):
            for name, kind in new.items():
                operations.alter_column(table, name, type_=sql_type(kind), schema=self.schema)

    def redefine_view(self, name: str, columns: list[str], select: str, change: Callable[[], None]) -> None:
        before = self.column_names(name)
        if before == columns[: len(before)]:
            change()
            self.run(f"CREATE OR REPLACE VIEW {self.sql_name(name)} AS {select}")
        else:
            with (
                refusal_explained(f"{name} made again"),
                views_set_aside(self, self.sql_name(name), before, select),
            ):
                change()


def _count_without(data: Matrix, parts: list[slice]) -> int:
    return len(data) - sum(len(data[part]) for part in parts)


def _has_foreign_byte(fields: Mapping[str, Field], data: Matrix) -> bool:
    texts = (characters(data, field)[0] for field in fields.values() if field.type.kind is Kind.TEXT)
    return any((text == _NOT_IN_WIN1251).any() for text in texts)


def _encoded(fields: Collection[Field], data: Matrix, parts: list[slice]) -> Iterator[memoryview | slice]:
    """COPY's tuples for each part, or the part itself if it has an unreadable value.

    They are made as they are asked for, while the server works on the earlier ones.
    """
    core = native.core()
    encode = Encoder(core, fields).tuples if core else partial(copy.encode, fields)

    def attempt(part: slice) -> memoryview | slice:
        try:
            return encode(data[part])
        except UnreadableValue:
            return part

    if core:
        yield from map(attempt, parts)
        return
    for first in range(0, len(parts), CHUNKS_AT_ONCE):
        with taking_the_interpreter():
            several = list(map(attempt, parts[first : first + CHUNKS_AT_ONCE]))
        yield from several
