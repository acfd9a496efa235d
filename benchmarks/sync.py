"""Replication into SQL, through the C relay."""

import sqlite3
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import cache, partial

import numpy as np
import psycopg
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from benchmarks.feeder import Load, feeding, sample_rows
from benchmarks.harness import PROCESSES, compiled_relay, in_new_process, peak_megabytes, ratio
from plaza2 import Gateway, Sync
from plaza2.storage.columns import table_name
from tests.postgres import Postgres

MILLION = 1_000_000
ORDLOG = Load("FORTS_ORDLOG_REPL", "orders_log", MILLION)
TRADE = Load("FORTS_TRADE_REPL", "orders_log", MILLION)
AGGR = Load("FORTS_AGGR50_REPL", "orders_aggr", MILLION, slots=20_000)
PACED = Load("FORTS_ORDLOG_REPL", "orders_log", 200_000, rate=20_000)


@cache
def _rows(stream: str, table: str) -> list[bytes]:
    return sample_rows(Load(stream, table, 0).message)


def _sync(relay: str, url: str, db: str, load: Load) -> tuple[float, float]:
    """When the last row was committed, and the process's peak memory."""
    sync = Sync(f"{load.stream}:{load.table}", db, Gateway(relay, url))
    finished = []

    def watch() -> None:
        if sync.progress[0].rows >= load.rows:
            finished.append(time.monotonic())
            sync.stop()

    sync.run(on_poll=watch, timeout=30)
    return finished[0], peak_megabytes()


def rate_and_memory(relay: str, db: str, load: Load) -> tuple[float, float]:
    with feeding(load, _rows(load.stream, load.table)) as (url, pipe):
        finished, megabytes = in_new_process(_sync, relay, url, db, load)
        return load.rows / (finished - pipe.recv()), megabytes


def fresh(postgres: Postgres) -> str:
    db: str = postgres.new_database()
    with psycopg.connect(db, autocommit=True) as connection:
        # Earlier rounds must leave this one no work, and no full disk.
        others = (
            "SELECT datname FROM pg_database WHERE datname LIKE 'test%' AND datname <> current_database()"
        )
        for (name,) in connection.execute(others).fetchall():
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")
        connection.execute("CHECKPOINT")
    return db


def against_copy(relay: str, postgres: Postgres, load: Load) -> tuple[float, float]:
    db, table = fresh(postgres), table_name(load.stream, load.table)
    ours, _ = rate_and_memory(relay, db, load)
    with psycopg.connect(db, autocommit=True) as connection, connection.cursor() as cursor:
        with cursor.copy(f"COPY {table} TO STDOUT (FORMAT BINARY)") as source:
            prepared = memoryview(b"".join(map(bytes, source)))
        assert cursor.rowcount == load.rows
        cursor.execute(f"TRUNCATE {table}")
        cursor.execute("CHECKPOINT")
        started = time.monotonic()
        with cursor.copy(f"COPY {table} FROM STDIN (FORMAT BINARY)") as target:
            for start in range(0, len(prepared), 1 << 17):
                target.write(prepared[start : start + (1 << 17)])
        return ours, load.rows / (time.monotonic() - started)


def against_upserts(relay: str, postgres: Postgres) -> tuple[float, float]:
    db = fresh(postgres)
    ours, _ = rate_and_memory(relay, db, AGGR)
    engine = sa.create_engine(db.replace("postgresql:", "postgresql+psycopg:"), poolclass=sa.NullPool)
    table = sa.Table("aggr50_orders_aggr", sa.MetaData(), autoload_with=engine)
    insert = postgresql.insert(table)
    upsert = insert.on_conflict_do_update(index_elements=["replid"], set_=dict(insert.excluded.items()))
    with engine.begin() as connection:
        rows = [dict(row) for row in connection.execute(table.select()).mappings()]
    started = time.monotonic()
    for _ in range(2):
        with engine.begin() as connection:
            connection.execute(upsert, rows)
    return ours, 2 * len(rows) / (time.monotonic() - started)


def against_executemany(relay: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        ours, _ = rate_and_memory(relay, f"sqlite:///{folder}/ours.db", ORDLOG)
        with closing(sqlite3.connect(f"{folder}/ours.db")) as source:
            rows = source.execute("SELECT * FROM ordlog_orders_log").fetchall()
            (create,) = source.execute(
                "SELECT sql FROM sqlite_master WHERE name = 'ordlog_orders_log'"
            ).fetchone()
        with closing(sqlite3.connect(f"{folder}/bare.db")) as bare:
            bare.execute(create)
            started = time.monotonic()
            with bare:
                bare.executemany(
                    f"INSERT INTO ordlog_orders_log VALUES ({','.join('?' * len(rows[0]))})", rows
                )
            return ours, len(rows) / (time.monotonic() - started)


def latency(relay: str, postgres: Postgres) -> str:
    """From the moment a row is due to leave the feeder until a query on another connection sees it."""
    db = fresh(postgres)
    seen: list[tuple[float, int]] = []
    with (
        feeding(PACED, _rows(PACED.stream, PACED.table)) as (url, pipe),
        ProcessPoolExecutor(1, PROCESSES) as pool,
        psycopg.connect(db, autocommit=True) as reader,
    ):
        reader.execute("LISTEN plaza2")
        running = pool.submit(_sync, relay, url, db, PACED)
        while not seen or seen[-1][1] < PACED.rows:
            assert list(reader.notifies(timeout=30, stop_after=1)), "the sync stopped"
            [(last,)] = reader.execute("SELECT coalesce(max(replid), 0) FROM ordlog_orders_log")
            seen.append((time.monotonic(), last))
        running.result()
        started = pipe.recv()
    times, lasts = np.array(seen).T
    rows = np.arange(PACED.rows)
    due = started + rows // (PACED.rate // 1000) / 1000
    waits = (times[lasts.searchsorted(rows + 1)] - due) * 1000
    return (
        f"Exchange commit to visible row at {PACED.rate:,} rows/s: median {np.median(waits):.0f} ms, "
        f"p99 {np.percentile(waits, 99):.0f} ms (target p99 100 ms)"
    )


def scale(relay: str, postgres: Postgres) -> str:
    small, _ = rate_and_memory(relay, fresh(postgres), ORDLOG)
    large, megabytes = rate_and_memory(
        relay, fresh(postgres), Load(ORDLOG.stream, ORDLOG.table, 10 * MILLION)
    )
    return (
        f"10M rows: {large:,.0f} rows/s, {large / small:.2f} of 1M at {small:,.0f} (target 0.75); "
        f"peak memory {megabytes:.0f} MB (target 300)"
    )


def figures() -> Iterator[str]:
    with compiled_relay() as relay, Postgres() as postgres:
        copy = "bare binary COPY"
        yield ratio(
            "ORDLOG to PostgreSQL", partial(against_copy, relay, postgres, ORDLOG), copy, "0.6", "rows"
        )
        yield ratio("TRADE to PostgreSQL", partial(against_copy, relay, postgres, TRADE), copy, "0.5", "rows")
        yield ratio(
            "AGGR50 updates", partial(against_upserts, relay, postgres), "SQLAlchemy upserts", "5", "rows"
        )
        yield ratio(
            "ORDLOG to SQLite", partial(against_executemany, relay), "bare executemany", "0.4", "rows"
        )
        yield latency(relay, postgres)
        yield scale(relay, postgres)
