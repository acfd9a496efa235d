"""Connections to PostgreSQL, with our settings in place of the database's, the role's and PGOPTIONS."""

import threading
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import psycopg
import sqlalchemy as sa

from plaza2.storage.errors import WriteRefused
from plaza2.storage.postgres.backend import PostgresBackend
from plaza2.storage.postgres.login import log_in
from plaza2.storage.postgres.pooling import require_own_session
from plaza2.storage.postgres.watchdog import STUCK_SECONDS, Watchdog

# A blocked statement gives up, so that nobody queues behind it. Autovacuum yields only after one second.
LOCK_TIMEOUT = "1200ms"
# For work that is not tried again.
PATIENT_LOCK_TIMEOUT = "30s"

_SETTINGS = {
    "statement_timeout": "0",
    "datestyle": "ISO, MDY",
    "intervalstyle": "postgres",
    "timezone": "UTC",
    "extra_float_digits": "3",
    "bytea_output": "hex",
    "standard_conforming_strings": "on",
    "quote_all_identifiers": "off",
    "client_min_messages": "warning",
    # A policy then raises an error, instead of hiding rows.
    "row_security": "off",
}
_READER = {"lock_timeout": PATIENT_LOCK_TIMEOUT, "idle_in_transaction_session_timeout": "0"}
_WRITER = {
    "lock_timeout": LOCK_TIMEOUT,
    # A frozen writer must not keep its rows locked.
    "idle_in_transaction_session_timeout": f"{STUCK_SECONDS:.0f}s",
    "default_transaction_isolation": "read committed",
}
# Each with the version that brought it.
_NEWER_TIMEOUTS = {"idle_session_timeout": 14, "transaction_timeout": 17}
# With these the server drops a dead writer, and its lock, within 4 s even if its machine vanished.
_KEEPALIVE = {
    "tcp_keepalives_idle": "1",
    "tcp_keepalives_interval": "1",
    "tcp_keepalives_count": "2",
    "tcp_user_timeout": "3000",
    "client_connection_check_interval": "1000",
}
# A schema that has a mirror already is used even if a new one has come ahead of it in the search path.
_WHERE_WE_ARE = sa.text(
    "SELECT pid, backend_start, coalesce((SELECT name FROM unnest(current_schemas(false)) WITH ORDINALITY "
    "AS path (name, place) WHERE to_regclass(format('%I.plaza2_meta', name)) IS NOT NULL ORDER BY place "
    "LIMIT 1), current_schema(), 'public') FROM pg_stat_activity WHERE pid = pg_backend_pid()"
)


class PostgresServer:
    writers = 3

    def __init__(self, url: sa.URL, schema: str | None) -> None:
        self._schema = schema
        # Of the URL's several hosts, the one that took the last writer. Readers go there from then on.
        self._primary: dict[str, object] = {}
        # Our own connections would disturb each other's test of a pooler.
        self._testing_pooler = threading.Lock()
        self._readers = sa.create_engine(url, poolclass=sa.NullPool, isolation_level="REPEATABLE READ")
        self._writers = sa.create_engine(url, poolclass=sa.NullPool, isolation_level="READ COMMITTED")
        sa.event.listen(self._readers, "do_connect", lambda *given: _open_reader(given[-1] | self._primary))
        sa.event.listen(self._readers, "begin", _begin_reading)
        sa.event.listen(self._writers, "do_connect", lambda *given: self._open_writer(given[-1]))

    def connect(self, *, writing: bool, patient: bool) -> PostgresBackend:
        with ExitStack() as on_failure:
            connection = on_failure.enter_context((self._writers if writing else self._readers).connect())
            with connection.begin():
                pid, started, found = connection.execute(_WHERE_WE_ARE).one()
                # Alembic would split a plain name at its dots.
                schema = sa.quoted_name(self._schema or found, quote=None)
                if writing:
                    _check_encoding(connection, schema)
                if writing and patient:
                    connection.exec_driver_sql(f"SET lock_timeout = '{PATIENT_LOCK_TIMEOUT}'")
            backend = PostgresBackend(connection, schema, Watchdog(connection, self._readers, pid, started))
            on_failure.pop_all()
        if writing:
            # While a restore has dropped the schema, the search path leads to another.
            self._schema = schema
        return backend

    def is_missing(self) -> bool:
        return False

    def reserve(self, stream: str) -> AbstractContextManager[object]:
        return nullcontext()

    def _open_writer(self, parameters: dict[str, Any]) -> psycopg.Connection[Any]:
        if "," in str(parameters.get("host")):
            parameters = {"target_session_attrs": "read-write", **parameters}
        with ExitStack() as on_failure:
            connection = log_in(parameters)
            on_failure.callback(connection.close)
            connection.autocommit = True
            # This waits for a place in a pool, which must not happen while the lock is held.
            connection.execute("")
            with self._testing_pooler:
                require_own_session(connection, lambda: log_in(parameters))
            _set_up_writer(connection)
            connection.autocommit = False
            info = connection.info
            self._primary = {"host": info.host, "hostaddr": info.hostaddr, "port": info.port}
            on_failure.pop_all()
        return connection


def _open_reader(parameters: dict[str, Any]) -> psycopg.Connection[Any]:
    """A reader leaves nothing in its session, so any pooler may share that."""
    connection = log_in(parameters)
    connection.prepare_threshold = None
    return connection


def _begin_reading(connection: sa.Connection) -> None:
    driver: Any = connection.connection.driver_connection
    _set(driver, _READER, local=True)


def _set(connection: psycopg.Connection[Any], more: dict[str, str], *, local: bool) -> None:
    """By a statement, since PgBouncer takes no options at login."""
    version = connection.info.server_version // 10000
    settings = _SETTINGS | more | {name: "0" for name, since in _NEWER_TIMEOUTS.items() if version >= since}
    calls = (f"set_config('{name}', '{value}', {local})" for name, value in settings.items())
    connection.execute(f"SELECT {', '.join(calls)}", prepare=False)


def _set_up_writer(connection: psycopg.Connection[Any]) -> None:
    _set(connection, _WRITER, local=False)
    for name, value in _KEEPALIVE.items():
        try:
            connection.execute("SELECT set_config(%s, %s, false)", (name, value), prepare=False)
        except psycopg.Error:
            # Older servers, and those on Windows, lack some of them.
            if connection.closed:
                raise
    [(standby, read_only, durability)] = connection.execute(
        "SELECT pg_is_in_recovery(), current_setting('transaction_read_only') = 'on', "
        "current_setting('synchronous_commit')"
    )
    if standby or read_only:
        raise psycopg.errors.ReadOnlySqlTransaction(
            "the server is a standby, which takes no writes"
            if standby
            else "the database is read-only for this role"
        )
    if durability == "off":
        connection.execute("SET synchronous_commit = local")


def _check_encoding(connection: sa.Connection, schema: str) -> None:
    encoding = connection.scalar(sa.text("SHOW server_encoding"))
    # SQL_ASCII keeps the UTF-8 that it is given. A mirror that exists goes on until a text does not fit.
    if encoding in ("UTF8", "WIN1251", "SQL_ASCII") or sa.inspect(connection).has_table(
        "plaza2_meta", schema
    ):
        return
    raise WriteRefused(
        f"The database's encoding is {encoding}, which cannot hold all of the exchange's texts. "
        "Use one made with CREATE DATABASE ... ENCODING 'UTF8' TEMPLATE template0."
    )
