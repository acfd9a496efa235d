"""No trade is lost from the history, and none is there twice."""

import random
from contextlib import closing

import pytest
import sqlalchemy as sa

from plaza2 import StorageError
from plaza2.cgate.abi import MAX_REVISION
from plaza2.replication.changes import Cleared
from tests.mirror import POS, TRADE, column, connect, eventually, plaza2, query, sync_once, syncing
from tests.storage.feed import ONLINE, feeding

DEALS = {"user_deal": {"id_deal": "i8", "sess_id": "i4", "xamount": "i8"}}
EVERYTHING = Cleared("user_deal", MAX_REVISION)


def deals(*numbers):
    return [("user_deal", {"id_deal": number}) for number in numbers]


def history(db_url):
    return column(db_url, "SELECT id_deal FROM trade_user_deal_history ORDER BY id_deal")


def archive(db_url):
    sql = "SELECT id_deal, archive_lifenum, archive_reason FROM trade_user_deal_archive ORDER BY archive_id"
    return [tuple(row.values()) for row in query(db_url, sql)]


def gaps(db_url):
    return query(db_url, "SELECT table_name, detail FROM plaza2_notices WHERE kind = 'gap'")


def test_expired_rows_stay_in_the_history_and_replaced_rows_only_in_the_archive(relay, sim, db_url):
    life = sim.life_number(TRADE)
    sim.commit(TRADE, deals(1, 2))
    with syncing(relay, sim, db_url, "trade"):
        sim.clear_deleted(TRADE, "user_deal", 2)
        sim.new_life(TRADE)
        sim.commit(TRADE, deals(3))
        eventually(lambda: history(db_url) == [1, 3])
    assert archive(db_url) == [(1, life, "expired"), (2, life, "reset")]
    assert all(column(db_url, "SELECT archived_at FROM trade_user_deal_archive"))
    archived = column(db_url, "SELECT source FROM plaza2_tables WHERE archived ORDER BY source")
    assert archived == ["multileg_orders_log", "orders_log", "user_deal", "user_multileg_deal"]


def test_a_markets_deals_and_order_events_outlive_its_nights(relay, market, db_url):
    seen = {"user_deal": [], "orders_log": []}
    with syncing(relay, market, db_url, "trade"):
        for _ in range(2):
            market.step(150)
            for table, revisions in seen.items():
                revisions += [row["replrev"] for row in market.rows(TRADE, table)]
                market.clear_deleted(TRADE, table, max(revisions) + 1)
        eventually(lambda: len(archive(db_url)) == len(seen["user_deal"]))
        for table, revisions in seen.items():
            sql = f"SELECT replrev FROM trade_{table}_history ORDER BY replrev"
            eventually(lambda sql=sql, revisions=revisions: column(db_url, sql) == sorted(revisions))
    assert gaps(db_url) == []


def test_rows_move_in_the_transaction_that_removes_them_even_if_they_came_in_it(db_url):
    with feeding(db_url, DEALS) as feed:
        feed.send(feed.started(), ONLINE, feed.row(1, id_deal=1), EVERYTHING, feed.row(1, id_deal=2))
        query(db_url, "UPDATE plaza2_streams SET writer = writer + 1")
        with pytest.raises(Exception, match="Another writer"):
            feed.send(EVERYTHING)
    assert (history(db_url), archive(db_url)) == ([1, 2], [(1, 1, "expired")])


@pytest.mark.parametrize("new_life", [False, True])
def test_a_trade_sent_again_shows_once_and_a_reused_replid_hides_no_other(db_url, new_life):
    with feeding(db_url, DEALS) as feed:
        feed.send(feed.started(), ONLINE, *(feed.row(n, id_deal=n) for n in (1, 2, 3)))
        feed.send(*([Cleared("user_deal", 4), feed.started(2)] if new_life else [EVERYTHING]))
        feed.send(feed.row(1, id_deal=1), feed.row(2, id_deal=3, xamount=7), feed.row(3, id_deal=4))
        for _ in ("in the mirror", "in the archive"):
            # A clean-up has named deal 2, or else the exchange has taken it back.
            assert history(db_url) == ([1, 2, 3, 4] if new_life else [1, 3, 4])
            assert column(db_url, "SELECT xamount FROM trade_user_deal_history WHERE id_deal = 3") == [7]
            feed.send(EVERYTHING)


@pytest.mark.parametrize("sent", [[], [8], [8, 9, 10], [2, 8]])
def test_a_reload_loses_no_trade_of_a_table_that_was_emptied_unseen(db_url, sent):
    with feeding(db_url, DEALS) as feed:
        feed.send(feed.started(), feed.row(1, id_deal=1), feed.row(2, id_deal=2), ONLINE)
        feed.send(
            feed.started(resume=False), *(feed.row(n, id_deal=d) for n, d in enumerate(sent, 1)), ONLINE
        )
    assert history(db_url) == sorted({1, 2, *sent})


def test_a_reload_expires_only_the_rows_that_are_gone(db_url):
    with feeding(db_url, {"position": {"xpos": "i8"}}, POS, {"pos_position": True}) as feed:
        feed.send(feed.started(), *(feed.row(n, xpos=n) for n in (1, 2, 3)), ONLINE)
        feed.send(feed.started(resume=False), Cleared("position", 3), feed.row(4, key=2, xpos=20), ONLINE)
    assert column(db_url, "SELECT xpos FROM pos_position_history ORDER BY xpos") == [1, 20]
    assert column(db_url, "SELECT xpos FROM pos_position_archive WHERE archive_reason = 'reset'") == [3]


def test_order_events_that_differ_in_any_one_field_are_never_merged(db_url):
    names = ["public_order_id", "moment_ns", "private_order_id", "xstatus", "dir", "deal_price", "reason"]
    events = [{}, *({name: 1} for name in names)]
    sql = "SELECT count(*) FROM trade_orders_log_history"
    with feeding(db_url, {"orders_log": dict.fromkeys(names, "i8")}) as feed:
        feed.send(feed.started(), ONLINE)
        for first in (1, 100):
            feed.send(*(feed.row(n, **event) for n, event in enumerate(events, first)))
            feed.send(Cleared("orders_log", first + 3))
            assert column(db_url, sql) == [len(events)]
            feed.send(Cleared("orders_log", MAX_REVISION))
            assert column(db_url, sql) == [len(events)]


def test_the_choice_of_archive_holds_for_any_table_and_is_remembered(sim, db_url):
    sim.commit(TRADE, [*deals(1), ("heartbeat", {})])
    options = ["--archive", "trade_heartbeat", "--no-archive", "trade_user_deal"]
    where = ["--lib", "sim", "--connect", sim.url, "--db", db_url, "--stream", "trade"]
    done = plaza2("sync", *where, "--until-online", *options)
    assert done.returncode == 0, done.stderr
    for table in ("user_deal", "heartbeat"):
        sim.clear_deleted(TRADE, table, 2)
    sync_once(sim.library, sim, db_url, "trade")
    assert column(db_url, "SELECT replrev FROM trade_heartbeat_history") == [1]
    sync_once(sim.library, sim, db_url, "trade", archive={"trade_user_deal": True})
    assert history(db_url) == []


def test_turning_the_archive_off_keeps_what_it_holds(db_url):
    for number, wanted in enumerate((True, False), 1):
        with feeding(db_url, DEALS, archive={"trade_user_deal": wanted}) as feed:
            feed.send(feed.started(), ONLINE, feed.row(1, id_deal=number), EVERYTHING)
    assert history(db_url) == [1]


@pytest.mark.parametrize(
    ("kind", "ending"), [("TABLE", "archive"), ("TABLE", "history"), ("VIEW", "history")]
)
def test_a_users_object_with_the_name_of_ours_is_left_alone(db_url, kind, ending):
    name = f"trade_user_deal_{ending}"
    query(db_url, f"CREATE {kind} {name} AS SELECT 5 AS mine")
    with feeding(db_url, DEALS) as feed, pytest.raises(StorageError, match=f"{name} exists.*--no-archive"):
        feed.send(feed.started())
    with feeding(db_url, DEALS, archive={"trade_user_deal": False}) as feed:
        feed.send(feed.started(), feed.row(1), EVERYTHING)
    assert query(db_url, f"SELECT * FROM {name}") == [{"mine": 5}]


def test_a_new_life_archives_a_table_that_is_no_longer_sent_though_its_archive_was_dropped(db_url):
    with feeding(db_url, DEALS) as feed:
        feed.send(feed.started(), feed.row(1, id_deal=1), ONLINE)
    query(db_url, "DROP TABLE trade_user_deal_archive" + " CASCADE" * db_url.startswith("postgres"))
    with feeding(db_url, {"heartbeat": {}}) as feed:
        feed.send(feed.started(2), ONLINE)
    assert (history(db_url), archive(db_url)) == ([1], [(1, 1, "reset")])


def test_a_gap_is_reported_once_and_only_when_rows_left_unread(relay, sim, db_url, caplog):
    sim.commit(TRADE, deals(1, 2, 3))
    sim.clear_deleted(TRADE, "user_deal", 3)
    with syncing(relay, sim, db_url, "trade:user_deal"):
        sim.clear_deleted(TRADE, "user_deal", 4)
        eventually(lambda: archive(db_url))
    sim.commit(TRADE, deals(4))
    sync_once(relay, sim, db_url, "trade:user_deal")
    sim.clear_deleted(TRADE, "user_deal", 5)
    sync_once(relay, sim, db_url, "trade:user_deal")
    assert gaps(db_url) == []
    sim.commit(TRADE, deals(5, 6))
    sim.clear_deleted(TRADE, "user_deal", 7)
    for _ in range(2):
        sync_once(relay, sim, db_url, "trade:user_deal")
    [gap] = gaps(db_url)
    assert gap["table_name"] == "trade_user_deal"
    assert "revisions 5 to 6" in gap["detail"]
    assert [record.levelname for record in caplog.records if "5 to 6" in record.getMessage()] == ["ERROR"]
    assert history(db_url) == [3, 4]


def test_a_clean_up_that_removes_nothing_never_touches_the_table_even_after_a_restart(db_url):
    def touches(feed, change):
        statements = []
        sa.event.listen(feed.backend.connection, "before_cursor_execute", lambda *a: statements.append(a[2]))
        feed.send(change)
        return any("trade_user_deal" in statement for statement in statements)

    with feeding(db_url, DEALS) as feed:
        feed.send(feed.started(), *(feed.row(n) for n in (1, 2, 7)), ONLINE)
        assert [touches(feed, Cleared("user_deal", n)) for n in (1, 3, 3, 7)] == [False, True, False, False]
    with feeding(db_url, DEALS) as feed:
        feed.send(feed.started())
        assert not touches(feed, Cleared("user_deal", 7))
        assert [touches(feed, EVERYTHING) for _ in range(2)] == [True, False]


@pytest.mark.parametrize("seed", range(3))
def test_random_days_leave_the_archive_and_the_history_equal_to_a_model(db_url, seed):
    chance = random.Random(seed)
    life, revision, live, removed = 1, 0, {}, []
    # Every row is of one session, so the first row of a life replaces all that earlier lives left.
    replaced = 0
    # A table that was emptied goes on with new deals, as it does after a night.
    nights = 0

    def remove(below, reason):
        for key, row in sorted(live.items(), key=lambda item: item[1]):
            if row[0] < below:
                removed.append((*live.pop(key), life, reason))

    with closing(connect(db_url)) as reader:
        for _ in range(4):
            with feeding(db_url, DEALS) as feed:
                feed.send(feed.started(life), ONLINE)
                for _ in range(15):
                    batch = []
                    for verb in chance.choices(
                        ["put", "delete", "clear", "max", "life", "reload"], [20, 2, 3, 1, 1, 1], k=5
                    ):
                        key, deal = chance.randint(1, 12), chance.randint(1, 80) + 100 * nights
                        if verb == "put":
                            replaced = len(removed)
                            # The exchange holds a trade once, and never turns one trade into another.
                            key = next((k for k, row in live.items() if row[1] == deal), key)
                            revision += 1
                            live[key] = (
                                revision,
                                live[key][1] if key in live else deal,
                                chance.randrange(99),
                            )
                            batch.append(feed.row(revision, key, id_deal=live[key][1], xamount=live[key][2]))
                        elif verb == "delete":
                            revision += 1
                            live.pop(key, None)
                            batch.append(feed.row(revision, key, replact=1))
                        elif verb == "clear":
                            below = max(0, revision - chance.randint(-1, 4))
                            remove(below, "expired")
                            batch.append(Cleared("user_deal", below))
                        elif verb == "reload":
                            rows = [feed.row(r, k, id_deal=d, xamount=x) for k, (r, d, x) in live.items()]
                            batch += [feed.started(life, resume=False), *rows, ONLINE]
                        else:
                            remove(MAX_REVISION, "expired" if verb == "max" else "reset")
                            revision, life = 0, life + (verb == "life")
                            nights += verb == "max"
                            batch += [EVERYTHING] if verb == "max" else [feed.started(life), ONLINE]
                    feed.send(*batch)
                    latest = {
                        deal: amount
                        for place, (_, deal, amount, _, why) in enumerate(removed)
                        if why == "expired" or place >= replaced
                    }
                    latest |= {deal: amount for _, deal, amount in live.values()}
                    sql = "SELECT id_deal, xamount FROM trade_user_deal_history ORDER BY id_deal"
                    assert reader.execute(sql).fetchall() == sorted(latest.items())
        names = "replrev, id_deal, xamount, archive_lifenum, archive_reason"
        sql = f"SELECT {names} FROM trade_user_deal_archive ORDER BY archive_id"
        assert reader.execute(sql).fetchall() == removed
    assert {row[-1] for row in removed} == {"expired", "reset"}
