"""What a sync costs the database and the exchange while little happens, beside the release before."""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from statistics import median

import psycopg

from benchmarks.harness import compiled_relay
from benchmarks.wire import CountingProxy
from plaza2.scheme import catalogue
from plaza2.sim import Simulator
from tests.mirror import TRADE, column, eventually
from tests.postgres import Postgres
from tests.released import SECOND, Release, check_out

IDLE_STREAMS, IDLE_SECONDS, TRADES = 30, 60, 200
OWN_TABLES = (
    "SELECT sum(pg_total_relation_size(oid)) FROM pg_class WHERE relname ~ '^plaza2_(streams|tables)$'"
)


@contextmanager
def syncing(
    code: Release, relay: str, sim: Simulator, db: str, streams: list[str]
) -> Iterator[CountingProxy]:
    with closing(CountingProxy(db)) as proxy, tempfile.NamedTemporaryFile() as log:
        arguments = ["--lib", relay, "--connect", sim.url, "--db", proxy.url]
        process: subprocess.Popen[bytes]
        with code.started(log.name, "sync", *arguments, *(f"--stream={name}" for name in streams)) as process:
            eventually(lambda: column(db, "SELECT phase FROM plaza2_streams") == ["online"] * len(streams))
            time.sleep(1)
            yield proxy
            assert process.poll() is None


def idle(code: Release, relay: str, db: str) -> str:
    """The three logs get a heartbeat every second, and nothing else happens."""
    streams = list(catalogue.STREAMS[:IDLE_STREAMS])
    with Simulator(spectra="9.9") as sim:
        sim.step(200)
        sim.set_heartbeats(1)
        with syncing(code, relay, sim, db, streams) as proxy:
            before = proxy.counts["statements"], sum(len(sim.opens(name)) for name in streams)
            time.sleep(IDLE_SECONDS)
            after = proxy.counts["statements"], sum(len(sim.opens(name)) for name in streams)
    return f"{after[0] - before[0]:,} statements and {after[1] - before[1]} openings"


def trades(code: Release, relay: str, db: str, tables: list[str]) -> str:
    """Each trade is committed by itself, while another session holds a snapshot."""
    with Simulator(market=False) as sim, psycopg.connect(db, autocommit=True) as report:
        sim.share_revisions()
        sim.heartbeat()
        with syncing(code, relay, sim, db, [TRADE]) as proxy:
            report.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM plaza2_streams")
            [size], first = column(db, OWN_TABLES), len(proxy.commits)
            for number in range(1, TRADES + 1):
                sim.commit(TRADE, [(table, {"id_deal": number}) for table in tables])
                eventually(lambda number=number: len(proxy.commits) >= first + number)
            dead = (column(db, OWN_TABLES)[0] - size) / TRADES / 1000
    statements, trips = (median(figures) for figures in zip(*proxy.commits[first:], strict=True))
    return f"{statements:g} statements, {trips:g} round trips and {dead:.1f} kB of dead bookkeeping"


def figures() -> Iterator[str]:
    with compiled_relay() as relay, Postgres() as postgres, tempfile.TemporaryDirectory() as folder:
        both = Release(Path(__file__).parents[1]), check_out(SECOND, Path(folder))
        ours, theirs = (idle(code, relay, postgres.new_database()) for code in both)
        work = f"{IDLE_STREAMS} idle streams for {IDLE_SECONDS} s"
        yield f"{work}: {ours} ({SECOND}: {theirs}; target 2,000 and 0)"
        for tables in (["user_deal"], ["orders_log", "user_deal"]):
            ours, theirs = (trades(code, relay, postgres.new_database(), tables) for code in both)
            work = f"A trade's commit to {' and '.join(tables)}"
            yield f"{work}: {ours} ({SECOND}: {theirs}; target 6, 4 and 2)"
