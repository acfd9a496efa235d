"""Several processes and machines on one database."""

import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from threading import Barrier

import pytest

from plaza2 import InputError, Sync
from plaza2.replication.changes import Interrupted
from plaza2.replication.stream import Stream
from plaza2.storage.columns import quote
from plaza2.storage.database import Database
from plaza2.storage.mirror.ownership import Superseded
from plaza2.storage.mirror.stream import Mirror, MirrorOptions
from tests.faults.parts import await_equal, await_online, await_output, deals, stored_deals
from tests.mirror import POS, SERVICE, TRADE, column, connect, eventually, gateway, query, syncing

# A writer holds a second lock while it renews the views.
LOCK_HOLDERS = (
    "FROM (SELECT DISTINCT pid FROM pg_locks WHERE locktype = 'advisory' "
    "AND database = (SELECT oid FROM pg_database WHERE datname = current_database())) AS holders"
)


def test_a_standby_takes_over_within_5_seconds(launch, market, pg_url):
    first = launch(market, pg_url, "trade", "pos")
    await_online(pg_url, 2)
    second = launch(market, pg_url, "trade", "pos")
    eventually(lambda: second.output().count("Standing by") == 2)
    assert len(market.opens(TRADE)) == 1
    market.set_rate(100)
    first.kill()
    died = time.monotonic()
    taken = "SELECT 1 FROM plaza2_streams WHERE writer >> 32 = 2 AND phase = 'online'"
    eventually(lambda: len(column(pg_url, taken)) == 2)
    assert time.monotonic() - died < 5
    market.set_rate(0)
    await_equal(pg_url, market)


def test_a_writer_that_lost_its_lock_while_frozen_commits_nothing(launch, relay, sim, pg_url):
    first = launch(sim, pg_url, "trade")
    await_online(pg_url)
    first.send_signal(signal.SIGSTOP)
    # The frozen writer will find this row in its socket, long after the exchange has deleted it.
    sim.commit(TRADE, [("user_deal", {"replid": 1, "id_deal": 1})])
    assert column(pg_url, f"SELECT pg_terminate_backend(pid) {LOCK_HOLDERS}") == [True]
    sim.commit(
        TRADE, [("user_deal", {"replid": 1, "replact": 1}), ("user_deal", {"replid": 2, "id_deal": 2})]
    )
    with syncing(relay, sim, pg_url, "trade"):
        written = query(pg_url, "SELECT writer >> 32 AS number, last_commit FROM plaza2_streams")
        first.send_signal(signal.SIGCONT)
        await_output(first, "Standing by")
        assert query(pg_url, "SELECT writer >> 32 AS number, last_commit FROM plaza2_streams") == written
        assert stored_deals(pg_url) == [2]


def test_a_writer_whose_connection_outlives_its_lock_commits_nothing(db_url):
    with closing(Database(db_url).connect()) as one, closing(Database(db_url).connect()) as other:
        old, new = (Mirror(backend, Stream(TRADE), MirrorOptions("exchange")) for backend in (one, other))
        assert old.claim()
        if one.schema:
            assert not new.claim()
            with one.transaction():
                one.run("SELECT pg_advisory_unlock_all()")
        assert new.claim()
        with pytest.raises(Superseded):
            old.apply([Interrupted("from the old writer")])
    assert column(db_url, "SELECT problem FROM plaza2_streams") == [None]


def test_sqlite_refuses_a_second_writer_of_a_stream_but_not_of_another(launch, relay, sim, tmp_path):
    db_url = f"sqlite:///{tmp_path}/x.db"
    with syncing(relay, sim, db_url, "trade"):
        second = launch(sim, db_url, "trade")
        other = launch(sim, db_url, "pos", more=["--until-online"])
        assert second.wait(40) != 0
        assert "already writing FORTS_TRADE_REPL" in second.output()
        assert other.wait(40) == 0


def test_writers_that_start_together_on_an_empty_database_make_its_tables_once(db_url):
    start, schema = Barrier(6), None if db_url.startswith("sqlite") else "fresh"

    def claim(number):
        with closing(Database(db_url, schema).connect()) as backend:
            start.wait(20)
            return Mirror(backend, Stream(f"S{number}"), MirrorOptions("exchange")).claim()

    Database(db_url, schema).connect().close()
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(claim, range(6))) == [True] * 6


def test_two_processes_may_make_their_first_start_together(launch, market, pg_url):
    market.step(50)
    both = [launch(market, pg_url, "trade", "pos") for _ in range(2)]
    await_equal(pg_url, market)
    eventually(lambda: sum(process.output().count("Standing by") for process in both) == 2)
    assert not any("Cannot write" in process.output() for process in both)


@pytest.mark.parametrize("schema", ["Back Office", 'a"b;--', "100%s :x", "бэк.офис"])
def test_any_schema_name_takes_loads_reloads_and_scheme_changes(relay, sim, pg_url, schema):
    def run(*fields):
        for stream in (TRADE, POS):
            sim.set_scheme(stream, {"user_deal": [*SERVICE, *fields]})
            sim.commit(stream, [("user_deal", {"replid": 1, "id_deal": len(fields)})])
        sync = Sync(["trade", "pos"], pg_url, gateway(relay, sim), db_schema=schema)
        assert sync.run(until_online=True, timeout=10)

    run(("id_deal", "i4"))
    run(("id_deal", "i8"), ("added", "i4"))
    for table in ("trade_user_deal_history", "pos_user_deal"):
        assert stored_deals(pg_url, f"{quote(schema)}.{table}") == [2]
    assert column(pg_url, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'") == []


def test_each_schema_has_its_own_writer(launch, relay, sim, pg_url):
    sim.commit(TRADE, deals(1))
    with syncing(relay, sim, pg_url, "trade"):
        assert launch(sim, pg_url, "trade", more=["--db-schema", "other", "--until-online"]).wait(40) == 0
    assert stored_deals(pg_url, "other.trade_user_deal") == [1]


def test_a_schema_of_postgresqls_own_is_refused(relay, sim, pg_url):
    with pytest.raises(InputError, match="pg_"):
        Sync("trade", pg_url, gateway(relay, sim), db_schema="pg_temp")


def test_a_commit_notifies_with_the_streams_name(relay, sim, pg_url):
    with syncing(relay, sim, pg_url, "trade", "pos"), closing(connect(pg_url)) as listener:
        listener.execute("LISTEN plaza2")
        for number in (1, 2):
            sim.commit(TRADE, deals(number))
            assert [note.payload for note in listener.notifies(timeout=20, stop_after=1)] == [TRADE]
            assert stored_deals(pg_url)[-1] == number


def test_logical_replication_fans_the_tables_out(relay, market, own_postgres):
    source, copy = own_postgres.new_database(), own_postgres.new_database()
    market.step(50)
    with syncing(relay, market, source, "trade", "pos"):
        dump = subprocess.check_output([own_postgres._bin / "pg_dump", "--schema-only", source])
        psql = [own_postgres._bin / "psql", "-X", "-v", "ON_ERROR_STOP=1", copy]
        subprocess.run(psql, input=dump, check=True, capture_output=True)
        query(source, "CREATE PUBLICATION plaza2 FOR TABLES IN SCHEMA public")
        # Within one server, CREATE SUBSCRIPTION would wait for itself to make the slot.
        query(source, "SELECT pg_create_logical_replication_slot('plaza2', 'pgoutput')")
        query(
            copy,
            f"CREATE SUBSCRIPTION plaza2 CONNECTION '{source}' PUBLICATION plaza2 WITH (create_slot = false)",
        )
        eventually(lambda: set(column(copy, "SELECT srsubstate FROM pg_subscription_rel")) <= {"r", "s"})
        await_equal(copy, market)
        yesterday = stored_deals(source)
        market.clean_up()
        market.new_life(POS)
        market.step(50)
        await_equal(copy, market)
        assert yesterday
        assert stored_deals(copy, "trade_user_deal_history") == yesterday + stored_deals(source)
