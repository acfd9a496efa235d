"""Today's commands, given what an earlier release's commands wrote."""

import gzip
from datetime import datetime

import pytest

from plaza2.cgate.abi import MAX_REVISION
from tests.mirror import (
    POS,
    TRADE,
    assert_mirrored,
    column,
    eventually,
    plaza2,
    query,
    sync_once,
)
from tests.storage.migrations.test_upgrade import contents, format_of, history


@pytest.fixture
def exchange(relay_path, sim):
    return "--lib", relay_path, "--connect", sim.url


def deals(day, numbers):
    moment = datetime(2035, 3, day, 12)
    return [("user_deal", {"id_deal": number, "sess_id": day, "moment": moment}) for number in numbers]


def test_a_sync_upgrades_and_goes_on_from_the_old_checkpoint(
    released, exchange, relay, sim, db_url, tmp_path
):
    sim.commit(TRADE, deals(2, range(100)))
    sim.commit(POS, [("position", {"xpos": 5})])
    arguments = *exchange, "--db", db_url, "--stream", "trade", "--stream", "pos"
    with released.started(tmp_path / "log", "sync", *arguments) as old:
        eventually(lambda: len(history(db_url)) == 100)
        for count in (20, 15):
            sim.new_life(TRADE)
            sim.commit(TRADE, deals(5, range(100, 100 + count)))
            eventually(lambda count=count: len(history(db_url)) == count)
        eventually(lambda: column(db_url, "SELECT phase FROM plaza2_streams") == ["online"] * 2)
        old.terminate()
        assert old.wait(20) == 0
    [revision] = column(db_url, "SELECT revision FROM plaza2_tables WHERE name = 'trade_user_deal'")
    sim.commit(TRADE, deals(5, [200]))
    opens = len(sim.opens(TRADE))
    sync_once(relay, sim, db_url, "trade", "pos")
    assert f"rev.user_deal={revision}" in sim.opens(TRADE)[opens]
    assert history(db_url) == [*range(115), 200]
    assert assert_mirrored(db_url, sim, TRADE, "user_deal")
    assert assert_mirrored(db_url, sim, POS, "position")
    [notice] = query(db_url, "SELECT * FROM plaza2_notices")
    assert (notice["kind"], bool(notice["acknowledged_at"])) == ("taken_back", True)
    assert all(str(number) in notice["detail"] for number in range(115, 120))


def test_format_1_is_read_unchanged_and_a_day_missed_across_its_upgrade_is_a_gap(
    released, exchange, relay, sim, db_url
):
    sim.commit(TRADE, deals(2, [1, 2]))
    done = released.plaza2("sync", *exchange, "--db", db_url, "--stream", "trade", "--until-online")
    assert done.returncode == 0, done.stderr
    before = contents(db_url)
    status = plaza2("status", "--db", db_url)
    assert (status.returncode, TRADE in status.stdout) == (0, True), status.stderr
    verify = plaza2("verify", *exchange, "--db", db_url, "--stream", "trade")
    assert verify.returncode == 0, verify.stdout + verify.stderr
    assert (format_of(db_url), contents(db_url)) == ("1", before)

    sim.commit(TRADE, deals(3, [3, 4]) + deals(4, [5]))
    sim.clear_deleted(TRADE, "user_deal", sim.rows(TRADE, "user_deal")[-1]["replrev"])
    sync_once(relay, sim, db_url, "trade")
    assert history(db_url) == [1, 2, 5]
    assert column(db_url, "SELECT kind FROM plaza2_notices WHERE acknowledged_at IS NULL") == ["gap"]


@pytest.mark.parametrize(("day", "gaps"), [(6, []), (8, ["gap"])])
def test_a_new_life_just_after_the_upgrade_is_a_gap_only_if_a_day_was_missed(
    released, exchange, relay, sim, tmp_path, day, gaps
):
    db_url = f"sqlite:///{tmp_path}/plaza2.db"
    sim.commit(TRADE, deals(5, [1]))
    done = released.plaza2("sync", *exchange, "--db", db_url, "--stream", "trade", "--until-online")
    assert done.returncode == 0, done.stderr
    sim.new_life(TRADE)
    sim.commit(TRADE, deals(day, [2]))
    sync_once(relay, sim, db_url, "trade")
    assert history(db_url) == [1, 2]
    assert column(db_url, "SELECT kind FROM plaza2_notices WHERE table_name = 'trade_user_deal'") == gaps


def test_an_old_sync_that_still_runs_stops_and_writes_nothing_more(
    released, exchange, relay, sim, db_url, tmp_path
):
    sim.commit(TRADE, deals(2, [1]))
    log = tmp_path / "log"
    with released.started(log, "sync", *exchange, "--db", db_url, "--stream", "trade") as old:
        eventually(lambda: history(db_url) == [1])
        sync_once(relay, sim, db_url, "pos")
        sim.commit(TRADE, deals(2, [2]))
        sim.clear_deleted(TRADE, "user_deal", MAX_REVISION)
        assert old.wait(40) == 1
    assert "The database has format 4" in log.read_text()
    assert column(db_url, "SELECT id_deal FROM trade_user_deal") == history(db_url) == [1]


def test_an_old_recording_replays(each_release, market, tmp_path):
    path, db_url = tmp_path / "day.rec", f"sqlite:///{tmp_path}/plaza2.db"

    def holds(word):
        try:
            return path.exists() and word in gzip.decompress(path.read_bytes())
        except EOFError:
            return False

    arguments = (
        "record",
        path,
        "--lib",
        "sim",
        "--connect",
        market.url,
        "--stream",
        "trade",
        "--stream",
        "pos",
    )
    with each_release.started(tmp_path / "log", *arguments) as old:
        eventually(lambda: holds(b"user_deal") and holds(b"position"))
        market.step(60)
        market.commit(TRADE, [("user_deal", {"price": None, "comment_buy": "the last"})])
        market.commit(POS, [("position", {"client_code": "the end"})])
        eventually(lambda: holds(b"the last") and holds(b"the end"))
        old.terminate()
        assert old.wait(20) == 0
    done = plaza2("replay", path, "--db", db_url)
    assert done.returncode == 0, done.stderr
    assert assert_mirrored(db_url, market, TRADE, "orders_log", "user_deal")
    assert assert_mirrored(db_url, market, POS, "position")
