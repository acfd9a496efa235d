"""The PostgreSQL backend."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy.dialects import postgresql

from plaza2.scheme.arrays import Matrix
from plaza2.scheme.model import Field
from plaza2.scheme.types import FieldType
from plaza2.scheme.values import UnreadableValue, Value
from plaza2.storage.backend import Backend, chunks, upsert_clause
from plaza2.storage.columns import Columns, column_type, quote, sql_type
from plaza2.storage.postgres import copy
from plaza2.storage.postgres.views import attachments_set_aside, refusal_explained, views_set_aside
from plaza2.storage.postgres.watchdog import Watchdog
from plaza2.turns import turn

CHANNEL = "plaza2"
# Nothing vacuums a temporary table, so it is truncated after this many rows.
INBOX_ROWS = 20_000
# Enough to keep the server busy while the connection's thread has its turn.
CHUNKS_A_TURN = 3

# The URL overrides each of these.
CONNECTION_DEFAULTS = {
    "application_name": "plaza2",
    "connect_timeout": "10",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "3",
    "tcp_user_timeout": "30000",
}
# With these the server drops a dead writer, and its lock, within 4 s even if its machine vanished.
_SESSION_SETTINGS = {
    "tcp_keepalives_idle": "1",
    "tcp_keepalives_interval": "1",
    "tcp_keepalives_count": "2",
    "tcp_user_timeout": "3000",
    "client_connection_check_interval": "1000",
}


class PostgresBackend(Backend):
    def __init__(self, connection: sa.Connection, schema: str | None) -> None:
        with connection.begin():
            schema = schema or connection.scalar(sa.text("SELECT current_schema()")) or "public"
            for name, value in _SESSION_SETTINGS.items():
                savepoint = connection.begin_nested()
                try:
                    connection.execute(sa.select(sa.func.set_config(name, value, False)))
                    savepoint.commit()
                except sa.exc.DBAPIError:
                    # Older servers, and those on Windows, lack some of them.
                    savepoint.rollback()
        self._watchdog = Watchdog(connection)
        super().__init__(connection, schema)
        self._inboxes: dict[str, int] = {}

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
        # The lock belongs to the session that writes, so neither can outlive the other.
        return bool(self.connection.scalar(sa.select(sa.func.pg_try_advisory_lock(self._key(stream)))))

    def lock_setup(self) -> None:
        self.connection.execute(sa.select(sa.func.pg_advisory_xact_lock(self._key(""))))
        if not sa.inspect(self.connection).has_schema(str(self.schema)):
            self.run(f"CREATE SCHEMA {quote(str(self.schema))}")

    def _key(self, name: str) -> sa.ColumnElement[int]:
        digest = hashlib.sha256(f"plaza2\0{self.schema}\0{name}".encode()).digest()
        return sa.literal(int.from_bytes(digest[:8], "big", signed=True), sa.BigInteger)

    def notify(self, stream: str) -> None:
        self.connection.exec_driver_sql("SELECT pg_notify(%s, %s)", (CHANNEL, stream))

    def interrupt(self) -> None:
        self._watchdog.cut()

    def insert(self, table: sa.Table) -> postgresql.Insert:
        return postgresql.insert(table)

    def parameter(self, value: Value) -> Value:
        return value

    def delete(self, table: sa.Table, keys: list[int]) -> None:
        array = sa.literal(keys, postgresql.ARRAY(sa.BigInteger))
        self.connection.execute(table.delete().where(table.c.replid == sa.any_(array)))

    def load(self, table: sa.Table, fields: Mapping[str, Field], data: Matrix, *, new: bool) -> list[slice]:
        names = ", ".join(map(quote, fields))
        if new:
            return self._copy(f"{self.table_sql(table)} ({names})", fields, data)
        inbox = self._inbox(fields, len(data))
        left_out = self._copy(inbox, fields, data)
        self.run(
            f"WITH arrived AS (DELETE FROM {inbox} RETURNING *) "
            f"INSERT INTO {self.table_sql(table)} ({names}) SELECT * FROM arrived "
            + upsert_clause(list(fields))
        )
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

    def _copy(self, target: str, fields: Mapping[str, Field], data: Matrix) -> list[slice]:
        driver: Any = self.connection.connection.driver_connection
        parts, left_out = list(chunks(data)), []
        with driver.cursor() as cursor, cursor.copy(f"COPY {target} FROM STDIN (FORMAT BINARY)") as stream:
            stream.write(copy.HEADER)
            for first in range(0, len(parts), CHUNKS_A_TURN):
                encoded, unreadable = _encode_in_turn(fields, data, parts[first : first + CHUNKS_A_TURN])
                left_out += unreadable
                for tuples in encoded:
                    stream.write(tuples)
            stream.write(copy.TRAILER)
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


def _encode_in_turn(
    fields: Mapping[str, Field], data: Matrix, parts: list[slice]
) -> tuple[list[memoryview], list[slice]]:
    """COPY's tuples for each part that has no unreadable value, and the parts that have one."""
    encoded, unreadable = [], []
    with turn():
        for part in parts:
            try:
                encoded.append(copy.encode(fields.values(), data[part]))
            except UnreadableValue:
                unreadable.append(part)
    return encoded, unreadable
