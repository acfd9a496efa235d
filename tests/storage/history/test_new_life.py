"""A new life keeps the past, and notices tell only what a person must know."""

from datetime import UTC, datetime, timedelta

import pytest

from plaza2.replication.changes import Cleared, Interrupted, Proven
from plaza2.scheme.values import EXCHANGE_ZONE
from tests.mirror import TRADE, column, eventually, query, sync_once, syncing
from tests.storage.feed import ONLINE, feeding

FRIDAY = datetime(2026, 9, 18, 12, tzinfo=EXCHANGE_ZONE)
MONDAY, TUESDAY = FRIDAY + timedelta(days=3), FRIDAY + timedelta(days=4)
TABLES = {"user_deal": {"id_deal": "i8", "sess_id": "i4", "moment": "t"}}


def deals(numbers, moment, sess_id):
    return [("user_deal", {"id_deal": n, "moment": moment, "sess_id": sess_id}) for n in numbers]


def history(db_url):
    return column(db_url, "SELECT id_deal FROM trade_user_deal_history ORDER BY id_deal")


def notices(db_url, kind, table="trade_user_deal"):
    return column(
        db_url, f"SELECT detail FROM plaza2_notices WHERE kind = '{kind}' AND table_name = '{table}'"
    )


def kinds(db_url):
    return set(column(db_url, "SELECT kind FROM plaza2_notices"))


@pytest.mark.parametrize("dated", [True, False])
def test_a_running_sync_keeps_friday_and_names_what_monday_lost(relay, sim, db_url, dated):
    sim.commit(TRADE, deals(range(100), FRIDAY if dated else None, 7001))
    with syncing(relay, sim, db_url, "trade"):
        sim.new_life(TRADE)
        sim.commit(TRADE, deals(range(100, 120), MONDAY if dated else None, 7002))
        eventually(lambda: len(history(db_url)) == 120)
        assert kinds(db_url) == set()
        sim.new_life(TRADE)
        for number in range(100, 115):
            sim.commit(TRADE, deals([number], MONDAY if dated else None, 7002))
        eventually(lambda: history(db_url) == [*range(115)])
        [notice] = notices(db_url, "taken_back")
        assert ": 115, 116, 117, 118, 119." in notice
        sim.commit(TRADE, deals(range(115, 120), MONDAY if dated else None, 7002))
        eventually(lambda: len(history(db_url)) == 120)
        assert kinds(db_url) == {"sent_again"}


def test_a_sync_that_was_stopped_for_each_new_life_ends_the_same(relay, sim, db_url):
    for numbers, moment, session in [(range(100), FRIDAY, 1), (range(100, 120), MONDAY, 2)]:
        sim.commit(TRADE, deals(numbers, moment, session))
        sync_once(relay, sim, db_url, "trade")
        sim.new_life(TRADE)
    assert len(history(db_url)) == 120
    sim.commit(TRADE, deals(range(100, 115), MONDAY, 2))
    sync_once(relay, sim, db_url, "trade")
    assert history(db_url) == [*range(115)]
    assert kinds(db_url) == {"taken_back"}
    assert column(db_url, "SELECT count(*) FROM trade_user_deal_archive") == [120]


def test_friday_evening_stays_though_it_has_mondays_session(db_url):
    with feeding(db_url, TABLES) as feed:
        feed.send(feed.started(), feed.row(1, id_deal=1, sess_id=2, moment=FRIDAY.replace(hour=21)), ONLINE)
        feed.send(feed.started(2), ONLINE, feed.row(1, id_deal=2, sess_id=2, moment=MONDAY))
    assert history(db_url) == [1, 2]


def test_a_day_that_comes_again_with_heartbeats_and_no_deal_has_lost_them_all(relay, sim, db_url):
    sim.commit(TRADE, deals([1], FRIDAY, 1) + deals([2], MONDAY, 2))
    with syncing(relay, sim, db_url, "trade:user_deal"):
        sim.new_life(TRADE)
        sim.heartbeat(MONDAY)
        eventually(lambda: history(db_url) == [1])
    assert ": 2." in notices(db_url, "taken_back")[0]


def trade_a_day(sim, number, moment):
    sim.heartbeat(moment)
    sim.commit(TRADE, deals([number], moment, 7000 + number))
    sim.skip_revisions(500)
    sim.heartbeat(moment.replace(hour=23, minute=55))


@pytest.mark.parametrize("chosen", ["trade", "trade:user_deal"])
def test_sparse_deals_are_no_gap_but_a_missed_day_is_one_with_its_span(relay, sim, db_url, chosen):
    sim.share_revisions()
    for number in range(5):
        trade_a_day(sim, number, MONDAY + timedelta(days=number))
        if number != 3:
            sync_once(relay, sim, db_url, chosen)
            assert kinds(db_url) == ({"gap"} if number == 4 else set())
        sim.clean_up()
    [gap] = notices(db_url, "gap")
    assert "from 2026-09-23 23:55:00 to 2026-09-25 12:00:00" in gap
    assert history(db_url) == [0, 1, 2, 4]


def test_a_heartbeat_proves_nothing_about_a_table_that_counts_its_own_revisions(relay, sim, db_url):
    sim.commit(TRADE, [*deals([1], MONDAY, 1), *[("heartbeat", {"server_time": MONDAY})] * 9])
    sync_once(relay, sim, db_url, "trade")
    sim.commit(TRADE, deals([2], MONDAY, 1))
    sim.clear_deleted(TRADE, "user_deal", 3)
    sync_once(relay, sim, db_url, "trade")
    assert "revisions 2 to 2" in notices(db_url, "gap")[0]


def test_the_log_proves_nothing_about_a_table_that_was_left_out(relay, sim, db_url):
    sim.share_revisions()
    for number, chosen in enumerate(["trade", "trade:orders_log", "trade"]):
        trade_a_day(sim, number, MONDAY + timedelta(days=number))
        sync_once(relay, sim, db_url, chosen)
        sim.clean_up()
    assert notices(db_url, "gap")
    assert not notices(db_url, "gap", "trade_orders_log")


@pytest.mark.parametrize(("first", "missed"), [(MONDAY, False), (TUESDAY, True)])
def test_a_day_missed_across_a_new_life_is_a_gap_and_a_weekend_is_not(relay, sim, db_url, first, missed):
    sim.share_revisions()
    trade_a_day(sim, 1, FRIDAY)
    sync_once(relay, sim, db_url, "trade")
    sim.new_life(TRADE)
    trade_a_day(sim, 2, first)
    sync_once(relay, sim, db_url, "trade")
    span = "from 2026-09-18 23:55:00 to 2026-09-22 12:00:00"
    assert [span in notice for notice in notices(db_url, "gap")] == [True] * missed


@pytest.mark.parametrize(
    ("hour", "minute", "cleared", "missed"), [(23, 55, 1, False), (15, 0, 1, True), (23, 55, 90, True)]
)
def test_the_unread_end_of_a_life_or_start_of_the_next_is_a_gap(db_url, hour, minute, cleared, missed):
    proven = FRIDAY.replace(hour=hour, minute=minute).astimezone(UTC)
    with feeding(db_url, TABLES) as feed:
        feed.send(feed.started(), feed.row(1, id_deal=1, sess_id=1, moment=FRIDAY), ONLINE, Proven(proven))
        feed.send(Interrupted(), feed.started(2), Cleared("user_deal", cleared))
    with feeding(db_url, TABLES) as feed:
        feed.send(feed.started(2), feed.row(99, id_deal=2, sess_id=2, moment=MONDAY), ONLINE)
    assert bool(notices(db_url, "gap")) == missed


@pytest.mark.parametrize(
    ("dealt", "stopped", "missed"), [(24, 25, True), (24, 49, True), (24, 56, False), (12.3, 25, False)]
)
def test_a_stop_within_a_weekend_is_a_gap_only_if_it_was_seen_to_trade(tmp_path, dealt, stopped, missed):
    """The hours are counted from Friday's noon."""
    db_url = f"sqlite:///{tmp_path / 'a.db'}"
    with feeding(db_url, TABLES) as feed:
        deal = feed.row(1, id_deal=1, sess_id=2, moment=FRIDAY + timedelta(hours=dealt))
        feed.send(feed.started(), deal, ONLINE, Proven(FRIDAY + timedelta(hours=stopped)))
        feed.send(Interrupted(), feed.started(2), feed.row(1, id_deal=2, sess_id=2, moment=MONDAY), ONLINE)
    assert bool(notices(db_url, "gap")) == missed


def test_a_session_that_is_skipped_across_a_new_life_is_a_gap_though_no_row_has_a_time(tmp_path):
    db_url = f"sqlite:///{tmp_path / 'a.db'}"
    with feeding(db_url, TABLES) as feed:
        for life, sess_id in enumerate((7001, 7002, 7004), 1):
            assert kinds(db_url) == set()
            feed.send(feed.started(life), feed.row(1, id_deal=life, sess_id=sess_id), ONLINE, Interrupted())
    assert kinds(db_url) == {"gap"}


def test_rows_that_a_user_deleted_and_the_exchange_then_cleared_are_a_gap(relay, sim, db_url):
    sim.commit(TRADE, deals([1, 2], MONDAY, 1))
    sync_once(relay, sim, db_url, "trade")
    query(db_url, "DELETE FROM trade_user_deal")
    sim.clear_deleted(TRADE, "user_deal", 2)
    sync_once(relay, sim, db_url, "trade")
    assert history(db_url) == [2]
    assert "revisions 1 to 1" in notices(db_url, "gap")[0]
