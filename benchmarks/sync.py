"""Replication into SQL, through the C relay."""

import os
import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import psycopg
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from benchmarks.feeder import Load, feeding, sample_rows
from benchmarks.harness import (
    ROUNDS,
    compiled_relay,
    implementations,
    in_new_process,
    peak_megabytes,
    ratio_of,
    using,
)
from plaza2 import Gateway, Sync
from plaza2.storage.columns import table_name
from tests.postgres import Postgres
from tests.released import FIRST, Release, check_out

MILLION = 1_000_000
ORDLOG = Load("FORTS_ORDLOG_REPL", "orders_log", MILLION)
TRADE = Load("FORTS_TRADE_REPL", "orders_log", MILLION)
AGGR = Load("FORTS_AGGR50_REPL", "orders_aggr", MILLION, slots=20_000)
PACED = Load("FORTS_ORDLOG_REPL", "orders_log", 100_000, rate=20_000)


@cache
def _rows(stream: str, table: str) -> list[bytes]:
    return sample_rows(Load(stream, table, 0).message)


class Run(NamedTuple):
    rate: float
    # The processor time of all the sync's threads, from its start to its last commit.
    cpu_seconds: float
    megabytes: float


# Each implementation's run, and the baseline's rate.
Round = tuple[dict[str, Run], float]


def _sync(relay: str, url: str, db: str, load: Load) -> tuple[float, float, float]:
    """When the last row was committed, the processor time until then, and the process's peak memory."""
    sync = Sync(f"{load.stream}:{load.table}", db, Gateway(relay, url))
    finished, before = [], time.process_time()

    def watch() -> None:
        if sync.progress[0].rows >= load.rows:
            finished.append((time.monotonic(), time.process_time() - before))
            sync.stop()

    sync.run(on_poll=watch, timeout=30)
    return *finished[0], peak_megabytes()


def run(relay: str, db: str, load: Load) -> Run:
    with feeding(load, _rows(load.stream, load.table)) as (url, pipe):
        finished, cpu_seconds, megabytes = in_new_process(_sync, relay, url, db, load)
        return Run(load.rows / (finished - pipe.recv()), cpu_seconds, megabytes)


def run_each(relay: str, new_database: Callable[[], str], load: Load) -> tuple[dict[str, Run], str]:
    """Each implementation's run, and the database of the last."""
    runs = {}
    for name in implementations():
        with using(name):
            runs[name] = run(relay, db := new_database(), load)
    return runs, db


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


def against_copy(relay: str, postgres: Postgres, load: Load) -> Iterator[Round]:
    table, prepared = table_name(load.stream, load.table), bytearray()
    while True:
        ours, db = run_each(relay, partial(fresh, postgres), load)
        with psycopg.connect(db, autocommit=True) as connection, connection.cursor() as cursor:
            if not prepared:
                with cursor.copy(f"COPY {table} TO STDOUT (FORMAT BINARY)") as source:
                    for row in source:
                        prepared += row
            cursor.execute(f"TRUNCATE {table}")
            cursor.execute("CHECKPOINT")
            started = time.monotonic()
            with cursor.copy(f"COPY {table} FROM STDIN (FORMAT BINARY)") as target:
                target.write(memoryview(prepared))
            seconds = time.monotonic() - started
            assert cursor.rowcount == load.rows
        yield ours, load.rows / seconds


def against_upserts(relay: str, postgres: Postgres) -> Round:
    ours, db = run_each(relay, partial(fresh, postgres), AGGR)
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


def against_executemany(relay: str) -> Round:
    with tempfile.TemporaryDirectory() as folder:
        ours, db = run_each(relay, lambda: f"sqlite:///{tempfile.mkdtemp(dir=folder)}/ours.db", ORDLOG)
        with closing(sqlite3.connect(db.removeprefix("sqlite:///"))) as source:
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


def waits(code: Release, relay: str, postgres: Postgres) -> tuple[float, float]:
    """From the moment a row is due to leave the feeder until a query on another connection sees it.

    Returns the 99th percentile and the median, in milliseconds.
    """
    db = fresh(postgres)
    seen: list[tuple[float, int]] = []
    with (
        feeding(PACED, _rows(PACED.stream, PACED.table)) as (url, pipe),
        psycopg.connect(db, autocommit=True) as reader,
    ):
        reader.execute("LISTEN plaza2")
        arguments = "--lib", relay, "--connect", url, "--db", db, f"--stream={PACED.stream}:{PACED.table}"
        with code.started(os.devnull, "sync", *arguments):
            while not seen or seen[-1][1] < PACED.rows:
                assert list(reader.notifies(timeout=30, stop_after=1)), "the sync stopped"
                [(last,)] = reader.execute("SELECT coalesce(max(replid), 0) FROM ordlog_orders_log")
                seen.append((time.monotonic(), last))
        started = pipe.recv()
    times, lasts = np.array(seen).T
    rows = np.arange(PACED.rows)
    due = started + rows // (PACED.rate // 1000) / 1000
    p99, middle = np.percentile((times[lasts.searchsorted(rows + 1)] - due) * 1000, [99, 50])
    return p99, middle


def latency(relay: str, postgres: Postgres) -> str:
    with tempfile.TemporaryDirectory() as folder:
        both = Release(Path(__file__).parents[1]), check_out(FIRST, Path(folder))
        rounds = [[waits(code, relay, postgres) for code in both] for _ in range(ROUNDS)]
    ours, theirs = (sorted(one) for one in zip(*rounds, strict=True))
    (p99, middle), (old_p99, old_middle) = ours[ROUNDS // 2], theirs[ROUNDS // 2]
    return (
        f"Exchange commit to visible row at {PACED.rate:,} rows/s: median {middle:.0f} ms, p99 {p99:.0f} ms "
        f"(rounds {ours[0][0]:.0f} to {ours[-1][0]:.0f}; {FIRST}: {old_middle:.0f} and {old_p99:.0f} ms; "
        f"target p99 15 ms, or {FIRST}'s)"
    )


def scale(relay: str, postgres: Postgres) -> str:
    small = run(relay, fresh(postgres), ORDLOG)
    large = run(relay, fresh(postgres), replace(ORDLOG, rows=10 * MILLION))
    return (
        f"10M rows: {large.rate:,.0f} rows/s, {large.rate / small.rate:.2f} of 1M at {small.rate:,.0f} "
        f"(target 0.75); peak memory {large.megabytes:.0f} MB, and {small.megabytes:.0f} for 1M (target 300)"
    )


def ratios(work: str, rounds: list[Round], baseline: str, targets: dict[str, str]) -> Iterator[str]:
    for name in implementations():
        rates = [(ours[name].rate, theirs) for ours, theirs in rounds]
        yield ratio_of(f"{work}, in {name}", rates, baseline, targets[name], "rows")


def cpu_shares(rounds: list[Round], load: Load) -> Iterator[str]:
    for name in implementations():
        shares = sorted(ours[name].cpu_seconds * theirs / load.rows for ours, theirs in rounds)
        yield (
            f"The sync's CPU time in that run, in {name}: {median(shares):.2f} of the COPY's duration "
            f"(rounds {shares[0]:.2f} to {shares[-1]:.2f}{'; target at most 0.6' * (name == 'C')})"
        )


def figures() -> Iterator[str]:
    with compiled_relay() as relay, Postgres() as postgres:
        copy, large = "bare binary COPY", replace(ORDLOG, rows=3 * MILLION)
        rounds = list(islice(against_copy(relay, postgres, large), ROUNDS))
        yield from ratios("3M rows of ORDLOG to PostgreSQL", rounds, copy, {"C": "0.85", "Python": "0.6"})
        yield from cpu_shares(rounds, large)
        rounds = list(islice(against_copy(relay, postgres, TRADE), ROUNDS))
        yield from ratios("TRADE to PostgreSQL", rounds, copy, {"C": "0.75", "Python": "0.5"})
        rounds = [against_upserts(relay, postgres) for _ in range(ROUNDS)]
        yield from ratios("AGGR50 updates", rounds, "SQLAlchemy upserts", {"C": "5", "Python": "5"})
        rounds = [against_executemany(relay) for _ in range(ROUNDS)]
        yield from ratios("ORDLOG to SQLite", rounds, "bare executemany", {"C": "0.6", "Python": "0.4"})
        yield f"In {implementations()[0]}:"
        yield f"  {latency(relay, postgres)}"
        yield f"  {scale(relay, postgres)}"
