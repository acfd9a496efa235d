import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest

from plaza2.backoffice import resync as resyncing
from plaza2.errors import WaitTimeout
from plaza2.replication.stream import Stream
from plaza2.storage.database import Database
from plaza2.storage.errors import SchemeConflict, StorageError
from plaza2.storage.own_tables import OwnTables
from tests.mirror import (
    PATIENCE,
    POS,
    SERVICE,
    TRADE,
    assert_mirrored,
    column,
    eventually,
    gateway,
    plaza2,
    query,
    sync_once,
    syncing,
)


@pytest.fixture
def url(tmp_path):
    return f"sqlite:///{tmp_path / 'plaza2.db'}"


def resync(sim, db_url, stream="pos", timeout=PATIENCE):
    resyncing.resync(gateway(sim.library, sim), db_url, None, Stream.parse(stream), timeout)


def damaged(sim, db_url):
    sim.commit(POS, [("position", {"xpos": 1})])
    sync_once(sim.library, sim, db_url, "pos")
    query(db_url, "UPDATE pos_position SET xpos = 999")


def pending(db_url):
    return column(db_url, "SELECT name FROM plaza2_tables WHERE reload_pending")


@pytest.mark.parametrize("running", [False, True])
def test_resync_mends_damage_and_keeps_history(market, db_url, running):
    for change in (market.clean_up, lambda: market.step(60), lambda: None):
        sync_once(market.library, market, db_url, "trade")
        change()
    history = sorted(column(db_url, "SELECT id_deal FROM trade_user_deal_history"))
    first, second, *_ = column(db_url, "SELECT replid FROM trade_user_deal ORDER BY 1")
    assert len(history) > len(market.rows(TRADE, "user_deal"))
    gaps = "SELECT count(*) FROM plaza2_notices WHERE kind = 'gap'"
    known_gaps = column(db_url, gaps)
    with syncing(market.library, market, db_url, "trade") if running else nullcontext():
        query(db_url, f"UPDATE trade_user_deal SET xamount = 999 WHERE replid = {first}")
        query(db_url, f"UPDATE trade_user_deal SET replid = -1 WHERE replid = {second}")
        resync(market, db_url, "trade")
        assert assert_mirrored(db_url, market, TRADE, "user_deal")
    assert sorted(column(db_url, "SELECT id_deal FROM trade_user_deal_history")) == history
    assert column(db_url, gaps) == known_gaps


def test_the_command_reloads_a_format_1_database(sim, url):
    damaged(sim, url)
    for table in OwnTables(None).metadata.tables.values():
        for added in (item for item in table.columns if item.info.get("since", 1) > 1):
            query(url, f"ALTER TABLE {table.name} DROP COLUMN {added.name}")
    query(url, "UPDATE plaza2_meta SET value = '1' WHERE name = 'format'")
    result = plaza2("resync", "pos", "--json", "--lib", "sim", "--connect", sim.url, "--db", url)
    assert (result.returncode, json.loads(result.stdout)) == (0, {"reloaded": POS})
    assert assert_mirrored(url, sim, POS, "position")


def test_a_stream_that_says_online_is_not_thereby_reloaded(sim, url):
    damaged(sim, url)
    query(url, "UPDATE plaza2_streams SET phase = 'online'")
    # A frozen sync holds the stream.
    with Database(url).reserve(POS), pytest.raises(WaitTimeout, match="has not been reloaded"):
        resync(sim, url, timeout=0.5)
    assert "pos_position" in pending(url)
    sync_once(sim.library, sim, url, "pos")
    assert assert_mirrored(url, sim, POS, "position")
    assert not pending(url)


def test_resync_takes_over_from_a_sync_that_ends_meanwhile(sim, url):
    damaged(sim, url)
    with ThreadPoolExecutor(1) as pool:
        with Database(url).reserve(POS):
            reloading = pool.submit(resync, sim, url)
            eventually(lambda: pending(url))
        reloading.result()
    assert assert_mirrored(url, sim, POS, "position")


def test_a_table_that_the_running_sync_has_not_chosen_is_named(sim, url, monkeypatch):
    monkeypatch.setattr(resyncing, "PASSED_OVER_SECONDS", 0.3)
    damaged(sim, url)
    with syncing(sim.library, sim, url, "pos:info"), pytest.raises(StorageError, match="has not chosen it"):
        resync(sim, url, "pos:position")
    assert column(url, "SELECT xpos FROM pos_position") == [999]


def test_a_refused_stream_is_not_waited_for_without_end(sim, url, monkeypatch):
    monkeypatch.setattr(resyncing, "IDLE_SECONDS", 2)
    damaged(sim, url)
    sim.refuse(POS)
    with pytest.raises(WaitTimeout, match="was refused"):
        resync(sim, url, timeout=None)
    assert column(url, "SELECT xpos FROM pos_position") == [999]


def test_a_stream_that_stops_gives_its_cause(sim, url):
    damaged(sim, url)
    sim.set_scheme(POS, {"position": [*SERVICE, ("xpos", "c9")]})
    with pytest.raises(SchemeConflict, match="xpos"):
        resync(sim, url)


def test_what_is_retired_or_not_mirrored_is_refused_and_nothing_changes(sim, url):
    sync_once(sim.library, sim, url, "pos:position")
    for stream in ("pos:info", "trade"):
        with pytest.raises(StorageError, match="does not mirror"):
            resync(sim, url, stream)
    query(url, "UPDATE plaza2_streams SET retired_at = '2026-03-02 10:00:00'")
    with pytest.raises(StorageError, match="is retired"):
        resync(sim, url)
    assert not pending(url)


def test_resync_outlasts_a_restart_of_postgresql(sim, own_postgres, caplog):
    url = own_postgres.new_database()
    damaged(sim, url)
    sim.refuse(POS)
    with ThreadPoolExecutor(1) as pool:
        reloading = pool.submit(resync, sim, url)
        eventually(lambda: len(sim.opens(POS)) > 1)
        own_postgres.stop()
        eventually(lambda: "Cannot read" in caplog.text or reloading.done())
        own_postgres.start()
        sim.refuse(POS, False)
        reloading.result()
    assert assert_mirrored(url, sim, POS, "position")
