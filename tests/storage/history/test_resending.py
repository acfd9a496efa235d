"""A log that is sent again within one life replaces what it covers, and a night's clean-up does not."""

from datetime import timedelta

import pytest

from plaza2.cgate.abi import MAX_REVISION
from plaza2.replication.changes import Cleared, Interrupted
from tests.mirror import TRADE, column, eventually, plaza2_in_process, query, sync_once, syncing
from tests.storage.feed import ONLINE, feeding
from tests.storage.history.test_new_life import MONDAY, TABLES, TUESDAY, history, kinds, notices

EVERYTHING = Cleared("user_deal", MAX_REVISION)
DAWN, DUSK = MONDAY.replace(hour=6), MONDAY.replace(hour=23, minute=55)
CHOICES = ["trade", "trade:user_deal"]


def deal(number, day=MONDAY):
    return {"id_deal": number, "sess_id": day.day, "moment": day + timedelta(minutes=number)}


def trade(sim, numbers, day=MONDAY):
    sim.commit(TRADE, [("user_deal", deal(number, day)) for number in numbers])


def rows(feed, numbers, day=MONDAY):
    return [feed.row(revision, **deal(number, day)) for revision, number in enumerate(numbers, 1)]


def begin_again(sim):
    for table in ("user_deal", "heartbeat"):
        sim.clear_deleted(TRADE, table, MAX_REVISION)


def forget_checkpoint(db_url):
    """The next opening asks for everything, as it does once the server has refused to resume."""
    query(db_url, "UPDATE plaza2_tables SET revision = 0")
    query(db_url, "UPDATE plaza2_streams SET continuity = NULL")


def named(db_url):
    return [text.partition("history: ")[2].partition(".")[0] for text in notices(db_url, "taken_back")]


@pytest.mark.parametrize("how", ["refused", "reloaded"])
@pytest.mark.parametrize("chosen", CHOICES)
@pytest.mark.parametrize(("sent", "lost"), [([1, 2], "3, 4"), ([], "1, 2, 3, 4"), ([5], "1, 2, 3, 4")])
def test_a_server_that_went_back_takes_back_what_it_does_not_send(
    relay, sim, db_url, how, chosen, sent, lost
):
    sim.heartbeat(DAWN)
    trade(sim, [1, 2, 3, 4])
    sync_once(relay, sim, db_url, chosen)
    begin_again(sim)
    sim.heartbeat(DAWN)
    trade(sim, sent)
    if how == "reloaded":
        forget_checkpoint(db_url)
    sync_once(relay, sim, db_url, chosen)
    assert (history(db_url), named(db_url)) == (sent, [lost])


def test_a_table_that_is_emptied_while_online_is_judged_as_its_deals_come(relay, sim, db_url):
    trade(sim, [1, 2, 3, 4])
    with syncing(relay, sim, db_url, "trade"):
        sim.clear_deleted(TRADE, "user_deal", MAX_REVISION)
        eventually(lambda: not query(db_url, "SELECT * FROM trade_user_deal"))
        assert (history(db_url), kinds(db_url)) == ([1, 2, 3, 4], set())
        for sent, lost in [(1, "2, 3, 4"), (2, "3, 4")]:
            trade(sim, [sent])
            eventually(lambda lost=lost: named(db_url) == [lost])
    assert history(db_url) == [1, 2]
    assert plaza2_in_process("history", "restore", "--notice", 1, "--db", db_url).returncode == 0
    assert history(db_url) == [1, 2, 3, 4]


@pytest.mark.parametrize("sent", [[1, 2], [1, 4], [2, 3, 4], [1, 5, 6, 7, 8]])
@pytest.mark.parametrize("how", ["emptied", "reloaded", "emptied in a reload", "emptied before a new life"])
def test_every_way_of_sending_a_day_again_ends_the_same(db_url, how, sent):
    with feeding(db_url, TABLES) as feed:
        feed.send(feed.started(), *rows(feed, [1, 2, 3, 4]), ONLINE)
        beginning = {
            "emptied": [feed.started(), EVERYTHING],
            "reloaded": [feed.started(resume=False)],
            "emptied in a reload": [feed.started(resume=False), EVERYTHING],
            "emptied before a new life": [EVERYTHING, feed.started(2)],
        }
        feed.send(*beginning[how], *rows(feed, sent), ONLINE)
    lost = ", ".join(str(number) for number in (1, 2, 3, 4) if number not in sent)
    assert (history(db_url), named(db_url)) == (sent, [lost])


@pytest.mark.parametrize("night_between", [False, True])
def test_a_snapshot_that_is_cut_is_judged_when_it_is_whole_unless_a_night_has_hidden_its_end(
    db_url, night_between
):
    with feeding(db_url, TABLES) as feed:
        feed.send(feed.started(), *rows(feed, [1, 2, 3]), ONLINE)
        feed.send(feed.started(), EVERYTHING, *rows(feed, [1]), Interrupted())
    assert (history(db_url), kinds(db_url)) == ([1, 2, 3], set())
    with feeding(db_url, TABLES) as feed:
        rest = [Cleared("user_deal", 2)] if night_between else [feed.row(2, **deal(2))]
        feed.send(feed.started(), *rest, ONLINE)
    assert (history(db_url), named(db_url)) == (([1, 2, 3], []) if night_between else ([1, 2], ["3"]))


@pytest.mark.parametrize("how", ["online", "away", "reloaded"])
@pytest.mark.parametrize("chosen", CHOICES)
def test_a_night_that_empties_the_log_before_midnight_takes_nothing_back(relay, sim, db_url, how, chosen):
    def night_and_morning():
        begin_again(sim)
        sim.heartbeat(DUSK)
        trade(sim, [3], TUESDAY)

    sim.heartbeat(DAWN)
    trade(sim, [1, 2])
    with syncing(relay, sim, db_url, chosen):
        if how == "online":
            night_and_morning()
            eventually(lambda: 3 in history(db_url))
    if how != "online":
        night_and_morning()
        if how == "reloaded":
            forget_checkpoint(db_url)
        sync_once(relay, sim, db_url, chosen)
    assert (history(db_url), kinds(db_url)) == ([1, 2, 3], set())


def test_a_table_that_is_sent_again_whole_tells_nobody_and_keeps_the_day_that_was_cleared(db_url):
    with feeding(db_url, TABLES) as feed:
        today = [feed.row(number, **deal(number, TUESDAY)) for number in (2, 3)]
        feed.send(feed.started(), *rows(feed, [1]), *today, ONLINE)
        feed.send(feed.started(), EVERYTHING, *rows(feed, [2, 3], TUESDAY), ONLINE)
    assert (history(db_url), kinds(db_url)) == ([1, 2, 3], set())


def test_several_nights_in_one_commit_take_nothing_back(db_url):
    with feeding(db_url, TABLES) as feed:
        days = [rows(feed, [2 * n, 2 * n + 1], MONDAY + timedelta(days=n)) for n in range(3)]
        feed.send(feed.started(), ONLINE, *(change for day in days for change in (*day, EVERYTHING)))
    assert (history(db_url), kinds(db_url)) == ([*range(6)], set())


def test_a_reload_forgets_the_revision_of_heartbeats_that_the_server_no_longer_has(db_url):
    with feeding(db_url, {"heartbeat": {}}) as feed:
        feed.send(feed.started(), feed.row(5), ONLINE)
        feed.send(feed.started(resume=False), feed.row(2), ONLINE)
    assert '"heartbeat_revision":2,' in column(db_url, "SELECT continuity FROM plaza2_streams")[0]
