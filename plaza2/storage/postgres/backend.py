"""The PostgreSQL backend."""

import hashlib
import json
import logging
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from functools import lru_cache, partial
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
from plaza2.storage.backend import (
    Backend,
    Holder,
    Layouts,
    StreamUpdate,
    chunks,
    require_all_written,
    upsert_clause,
)
from plaza2.storage.columns import Columns, column_type, quote, sql_type, type_name
from plaza2.storage.native_encoder import encoder_of
from plaza2.storage.own_tables import MOMENT, lock_key
from plaza2.storage.postgres import catalogs, copy
from plaza2.storage.postgres.dialect import POSTGRES
from plaza2.storage.postgres.outbox import Outbox, Statement
from plaza2.storage.postgres.views import attachments_set_aside, refusal_explained, views_set_aside
from plaza2.storage.postgres.watchdog import StuckFinder, Watchdog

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
    dialect = POSTGRES

    def __init__(self, connection: sa.Connection, schema: str, watchdog: Watchdog) -> None:
        super().__init__(connection, schema)
        self._driver = cast(psycopg.Connection[Any], connection.connection.driver_connection)
        self._is_win1251 = self._driver.info.parameter_status("server_encoding") == "WIN1251"
        self._inboxes: dict[str, int] = {}
        self._notifying = True
        self._watchdog = watchdog
        self._finder = StuckFinder()
        self._outbox = outbox = Outbox(self._driver)
        sa.event.listen(connection, "before_cursor_execute", lambda *_: outbox.send())

    def close(self) -> None:
        self._watchdog.close()
        super().close()

    @contextmanager
    def _attended(self) -> Iterator[None]:
        self._outbox.waiting.clear()
        with self._watchdog.watching():
            yield

    def _literal(self, value: object) -> str:
        if value is None or isinstance(value, int):
            return "NULL" if value is None else str(value)
        return psycopg.sql.quote(value, self._driver)

    def _layouts_query(self, names: Collection[str]) -> str:
        listed = ", ".join(f"to_regclass({self._literal(self.sql_name(name))})" for name in names)
        return catalogs.LAYOUTS.format(listed) if names else "SELECT NULL::json"

    def layouts(self, names: Collection[str]) -> Layouts:
        return self.run(self._layouts_query(names)).scalar() or {}

    def readable(self, names: Collection[str]) -> list[str]:
        return list(self.connection.scalars(catalogs.READABLE, {"schema": self.schema, "names": list(names)}))

    def view_words(self, name: str) -> str:
        return self.connection.scalar(catalogs.VIEW_WORDS, {"schema": self.schema, "name": name}) or ""

    def primary_keys(self, names: Collection[str]) -> Mapping[str, list[str] | None]:
        found = self.connection.execute(catalogs.KEYS, {"schema": self.schema, "names": list(names)})
        return {name: key or ([] if partitioned else None) for name, partitioned, key in found}

    def keep_apart(self, table: str, column: str) -> None:
        self.run(f"ALTER TABLE {self.sql_name(table)} ALTER COLUMN {column} SET STORAGE EXTERNAL")

    def holds(self, found: str, kind: FieldType) -> bool:
        return _holds(found, kind)

    def enter(
        self, entries: Sequence[StreamUpdate], *, written: Collection[str] = (), notify: bool = False
    ) -> tuple[set[str], Layouts]:
        """It is one statement, which goes out with the COPYs that wait."""

        def update(table: sa.Table, values: Mapping[str, object], **where: object) -> str:
            listed, matching = (
                [f"{k} = {self._literal(v)}" for k, v in one.items()] for one in (values, where)
            )
            return f"UPDATE {self.table_sql(table)} SET {', '.join(listed)} WHERE {' AND '.join(matching)}"

        rows = [
            update(self.own_tables.streams, entry.values, stream=entry.stream, writer=entry.token)
            + " RETURNING stream"
            for entry in entries
        ]
        kept = " UNION ALL ".join(f"TABLE u{place}" for place in range(len(rows)))
        for entry in entries:
            rows += (
                update(self.own_tables.tables, values, name=name) for name, values in entry.tables.items()
            )
        notified = (
            f"SELECT pg_notify('{CHANNEL}', {self._literal(entries[0].stream)}) "
            f"WHERE {notify} AND pg_notification_queue_usage() < {FULL_NOTIFY_QUEUE}"
        )
        statement = (
            f"WITH {', '.join(f'u{place} AS ({row})' for place, row in enumerate(rows))} SELECT "
            f"to_json(ARRAY({kept})), ({self._layouts_query(written)}), ({notified})"
        )
        results: list[psycopg.pq.abc.PGresult] = []
        self._outbox.waiting.append(Statement(statement, on_result=results.append))
        self._outbox.send()
        streams, layouts, sent = (results[0].get_value(0, place) for place in range(3))
        if notify and self._notifying and sent is None:
            log.warning(
                "PostgreSQL's NOTIFY queue is nearly full, so commits go on without notifications. "
                "End the session that ran LISTEN and then stayed in a transaction."
            )
        self._notifying = sent is not None if notify else self._notifying
        return {entry.stream for entry in entries} - {*json.loads(streams or "[]")}, json.loads(
            layouts or "{}"
        )

    def try_lock(self, key: int) -> bool:
        return bool(self.run(f"SELECT pg_try_advisory_lock({key:d})").scalar())

    def unlock(self, key: int) -> None:
        with self.transaction():
            self.run(f"SELECT pg_advisory_unlock({key:d})")

    def holder(self, key: int) -> Holder | None:
        found = self.connection.execute(catalogs.HOLDER, {"key": key}).first()
        return None if found is None else Holder(*found)

    def end_if_stuck(self, holder: Holder) -> None:
        found = self._finder.look(self.connection, holder.session)
        if found is not None and self._finder.is_stuck(found):
            log.warning("Another writer is frozen in a transaction. Ending its session.")
            try:
                with self.connection.begin_nested():
                    self.run(f"SELECT pg_terminate_backend({holder.session:d})")
            except sa.exc.ProgrammingError:
                log.warning("This role may not end that session. Stop that writer, or use one role for both.")

    def lock_setup(self) -> None:
        # No user queues behind this lock, so it is worth a longer wait than a table's.
        usual = self.run("SHOW lock_timeout").scalar()
        self.run("SET LOCAL lock_timeout = '20s'")
        self.run(f"SELECT pg_advisory_xact_lock({lock_key(self.schema, ''):d})")
        self.run(f"SET LOCAL lock_timeout = '{usual}'")
        if not sa.inspect(self.connection).has_schema(str(self.schema)):
            self.run(f"CREATE SCHEMA {quote(str(self.schema))}")

    def lock_against_writers(self, names: Collection[str]) -> None:
        if names:
            self.run(f"LOCK TABLE {', '.join(map(self.sql_name, names))} IN SHARE ROW EXCLUSIVE MODE")

    def mend_sequence(self, table: str, column: str) -> None:
        if self.is_first(f"sequence of {table}"):
            name = self.sql_name(table)
            self.run(catalogs.MEND_SEQUENCE.format(table=name, literal=self._literal(name), column=column))

    @contextmanager
    def by_index(self) -> Iterator[None]:
        self.run("SET LOCAL enable_seqscan = off; SET LOCAL jit = off")
        yield
        self.run("SET LOCAL enable_seqscan = DEFAULT")

    def impatient(self) -> None:
        self.run("SET LOCAL lock_timeout = '20ms'")

    def without_jit(self) -> None:
        self.run("SET LOCAL jit = off")

    def server_time(self) -> datetime:
        return cast(datetime, self.connection.scalar(sa.select(sa.func.clock_timestamp(type_=MOMENT))))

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
        if self.is_first(name):
            columns = (f"c{place} {type_name(kind)}" for place, kind in enumerate(types))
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

        def pieces() -> Iterator[bytes | memoryview]:
            yield copy.HEADER
            for result in _encoded(fields.values(), data, parts):
                if isinstance(result, slice):
                    left_out.append(result)
                else:
                    yield result
            yield copy.TRAILER

        def check(result: psycopg.pq.abc.PGresult) -> None:
            require_all_written(table, result.command_tuples or 0, _count_without(data, left_out))

        # A few rows wait for the next statement. Many are encoded while the server takes the earlier ones.
        is_large = len(parts) > 1
        statement = f"COPY {target} FROM STDIN (FORMAT BINARY)"
        self._outbox.waiting.append(Statement(statement, pieces() if is_large else list(pieces()), check))
        if is_large:
            self._outbox.send()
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


@lru_cache(maxsize=1024)
def _holds(found: str, kind: FieldType) -> bool:
    """A binary COPY takes any type of the right size, and a smaller scale or precision would round."""
    name, _, size = found.partition("(")
    if kind.kind is Kind.DECIMAL:
        return name == "numeric" and (not size or int(re.findall(r"-?\d+", size)[-1]) >= kind.scale)
    if kind.kind is Kind.TIME:
        return re.fullmatch(r"timestamp(\([3-6]\))? without time zone", found) is not None
    if kind.kind is Kind.TEXT:
        return name in ("text", "character varying")
    return found == type_name(kind).lower()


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
    encode = encoder_of(core, tuple(fields)).tuples if core else partial(copy.encode, fields)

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
