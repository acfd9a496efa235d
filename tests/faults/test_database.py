"""The database is restarted, full, locked, slow or deaf."""

import itertools
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from plaza2 import Sync
from plaza2.storage.postgres import watchdog
from plaza2.storage.writing import change_queue
from tests.faults.parts import Proxy, await_equal, await_online, await_output, deals, stored_deals
from tests.mirror import (
    POS,
    SERVICE,
    TRADE,
    column,
    connect,
    eventually,
    gateway,
    query,
    sync_once,
    syncing,
)


def test_postgresql_may_be_down_at_the_start_be_restarted_and_crash(launch, market, own_postgres):
    db_url = own_postgres.new_database()
    own_postgres.stop()
    market.set_rate(100)
    process = launch(market, db_url, "trade", "pos")
    await_output(process, "Cannot write")
    for mode in ("fast", "immediate"):
        own_postgres.start()
        last = market.rows(TRADE, "orders_log")[-1]["replrev"]
        eventually(lambda n=last: column(db_url, f"SELECT 1 FROM trade_orders_log WHERE replrev > {n}"))
        own_postgres.stop(mode)
    own_postgres.start()
    market.set_rate(0)
    await_equal(db_url, market)
    assert process.poll() is None


@pytest.mark.parametrize("how", ["drop", "silence"])
@pytest.mark.parametrize("word", [b"COMMIT", b"FROM STDIN"])
def test_a_lost_answer_loses_and_doubles_nothing(relay, sim, pg_url, monkeypatch, how, word):
    monkeypatch.setattr(watchdog, "STUCK_SECONDS", 0.5)
    sim.commit(TRADE, deals(1, 2))
    with Proxy(pg_url) as proxy, syncing(relay, sim, proxy.url, "trade"):
        proxy.lose(word, how, after=b"FROM STDIN")
        sim.clear_deleted(TRADE, "user_deal", 2)
        sim.commit(TRADE, deals(3))
        assert proxy.lost.wait(20)
        sim.commit(TRADE, deals(4))
        eventually(lambda: stored_deals(pg_url) == [2, 3, 4])
    assert stored_deals(pg_url, "trade_user_deal_archive") == [1]
    assert sim.opens(TRADE)[-1].endswith(f"rev.user_deal={3 if word == b'COMMIT' else 2}")


@pytest.mark.parametrize(
    "word", [b"pg_catalog.version", b"set_config", b"datestyle", b"pg_try_advisory_lock"]
)
def test_a_connection_lost_while_it_is_set_up_is_made_again(relay, sim, pg_url, word):
    sim.commit(TRADE, deals(1))
    with Proxy(pg_url) as proxy:
        proxy.lose(word, "drop")
        sync_once(relay, sim, proxy.url, "trade:user_deal")
        assert proxy.lost.is_set()
    assert stored_deals(pg_url) == [1]


def test_a_full_disk_under_postgresql_is_waited_out(launch, market, pg_url):
    process = launch(market, pg_url, "trade", "pos")
    await_online(pg_url, 2)
    query(
        pg_url,
        "CREATE FUNCTION full_disk() RETURNS trigger LANGUAGE plpgsql AS "
        "$$BEGIN RAISE 'No space left on device' USING ERRCODE = '53100'; END$$;"
        "CREATE TRIGGER full_disk BEFORE INSERT ON trade_user_deal FOR EACH ROW EXECUTE FUNCTION full_disk()",
    )
    market.step(100)
    eventually(lambda: "No space left" in process.output() and len(market.opens(TRADE)) > 2)
    query(pg_url, "DROP FUNCTION full_disk CASCADE")
    await_equal(pg_url, market)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_under_sqlite_is_waited_out(launch, market, tmp_path):
    db_url = f"sqlite:///{tmp_path}/x.db"
    process = launch(market, db_url, "trade", "pos")
    await_online(db_url, 2)
    resource = pytest.importorskip("resource")
    before = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (40_000, before[1]))
    market.step(300)
    await_output(process, "Cannot write")
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, before)
    await_equal(db_url, market)
    assert column(db_url, "PRAGMA integrity_check") == ["ok"]


def test_a_locked_sqlite_is_waited_out_and_a_reader_then_blocks_nothing(launch, market, tmp_path):
    db_url = f"sqlite:///{tmp_path}/x.db"
    with closing(connect(db_url)) as other:
        # Until the file is in WAL mode, even a reader locks it.
        other.executescript("CREATE TABLE mine (x); BEGIN; SELECT * FROM mine")
        process = launch(market, db_url, "trade", "pos")
        await_output(process, "database is locked")
        other.execute("COMMIT")
        await_online(db_url, 2)
        other.executescript("BEGIN; SELECT * FROM trade_user_deal")
        market.step(50)
        await_equal(db_url, market)
        other.executescript("BEGIN IMMEDIATE")
        complaints = process.output().count("database is locked")
        market.step(50)
        eventually(lambda: process.output().count("database is locked") > complaints)
    await_equal(db_url, market)


def test_blocked_streams_hold_bounded_memory_and_stop_neither_polling_nor_the_others(
    relay, sim, pg_url, monkeypatch
):
    limit, streams = 50_000, [f"WIDE{number}_REPL" for number in range(6)]
    monkeypatch.setattr(change_queue, "MAX_QUEUE_BYTES", limit)
    monkeypatch.setattr(change_queue, "FULL_QUEUE_SECONDS", 0.5)
    monkeypatch.setattr(change_queue, "HOLD_UP_SECONDS", 0.5)
    # A queue takes whatever one poll brings, which at full speed is all the rows of this test.
    monkeypatch.setattr("plaza2.cgate.session.BURST_SECONDS", 0.0002)
    for stream in streams:
        sim.set_scheme(stream, {"t": [*SERVICE, ("text", "c1000")]})
    sync, polls, queued = Sync([*streams, "pos"], pg_url, gateway(relay, sim)), [], []

    def on_poll():
        polls.append(time.monotonic())
        queued.append(max(part.queue.size for part in sync._survey.writers))

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(sync.run, on_poll=on_poll)
        try:
            await_online(pg_url, 7)
            with closing(connect(pg_url)) as blocker:
                blocker.execute(f"BEGIN; LOCK {', '.join(f'wide{number}_t' for number in range(6))}")
                for _, stream in itertools.product(range(40), streams):
                    sim.commit(stream, [("t", {})] * 120)
                sim.commit(POS, [("position", {"xpos": 5})])
                eventually(lambda: column(pg_url, "SELECT xpos FROM pos_position") == [5])
                assert limit < max(queued) < 40 * 120 * 1000 / 2
                assert max(later - earlier for earlier, later in itertools.pairwise(polls)) < 2
            for number in range(6):
                eventually(lambda n=number: column(pg_url, f"SELECT count(*) FROM wide{n}_t") == [4800])
        finally:
            sync.stop()
            running.result()
