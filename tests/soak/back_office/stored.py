"""The database as a driver alone reads it. It imports nothing from plaza2."""

import sqlite3
from contextlib import contextmanager
from datetime import UTC, datetime
from decimal import Decimal

import psycopg

# What a reader may meet while a table is being made or altered.
PASSING = (psycopg.errors.UndefinedTable, psycopg.errors.DeadlockDetected, sqlite3.OperationalError)


def sql_name(stream, table):
    return f"{stream.lower().removeprefix('forts_').replace('_repl', '')}_{table.lower()}"


def moment(value, zone=UTC):
    value = datetime.fromisoformat(value) if isinstance(value, str) else value
    return value and value.replace(tzinfo=value.tzinfo or zone)


class Stored:
    def __init__(self, url):
        self.url, self.is_sqlite = url, url.startswith("sqlite")
        self.connect()

    def connect(self):
        if self.is_sqlite:
            path = self.url.removeprefix("sqlite:///")
            self.connection = sqlite3.connect(path, isolation_level=None, timeout=30)
        else:
            # A prepared statement would not outlive a change of the scheme.
            self.connection = psycopg.connect(self.url, autocommit=True, prepare_threshold=None)
            self.run("SET jit = off")

    def close(self):
        self.connection.close()

    def run(self, sql):
        return self.connection.execute(sql)

    def all(self, sql):
        return self.run(sql).fetchall()

    def records(self, sql):
        cursor = self.run(sql)
        names = [column[0] for column in cursor.description]
        return [dict(zip(names, row, strict=True)) for row in cursor.fetchall()]

    @contextmanager
    def snapshot(self):
        self.run("BEGIN" if self.is_sqlite else "BEGIN ISOLATION LEVEL REPEATABLE READ")
        try:
            yield
        finally:
            self.run("ROLLBACK")

    def as_stored(self, value):
        """What the database contract makes of a field's value."""
        if isinstance(value, datetime):
            value = value.replace(tzinfo=None)
            return value.isoformat(" ", "milliseconds") if self.is_sqlite else value
        return f"{value:f}" if self.is_sqlite and isinstance(value, Decimal) else value

    def streams(self):
        rows = self.records("SELECT stream, phase, lifenum, complete_to, problem, writer FROM plaza2_streams")
        return {row["stream"]: row | {"complete_to": moment(row["complete_to"])} for row in rows}

    def notices(self):
        rows = self.records("SELECT * FROM plaza2_notices ORDER BY id")
        return [row | {name: moment(row[name]) for name in ("span_from", "span_to")} for row in rows]

    def end_other_sessions(self):
        """On PostgreSQL. Returns how many there were."""
        others = (
            "datname = current_database() AND pid <> pg_backend_pid() AND backend_type = 'client backend'"
        )
        ended = self.all(f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {others}")
        return sum(one for (one,) in ended)
