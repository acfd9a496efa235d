"""`history hide` and `restore` change what the history shows, and nothing else."""

import json
from datetime import datetime

import pytest

from plaza2.scheme.values import EXCHANGE_ZONE
from tests.cli.staging import add_notice
from tests.mirror import TRADE, column, eventually, query, sync_once, syncing

FRIDAY = datetime(2026, 3, 6, 23, 59, 59, 999000, EXCHANGE_ZONE)
SATURDAY = datetime(2026, 3, 7, tzinfo=EXCHANGE_ZONE)


@pytest.fixture
def archived(relay, sim, db_url, monkeypatch):
    """Deals 1 and 2 expired in life 1. Life 2 sent 3 and 6 again and took 4 and 5 back. 6 is still live."""
    sim.commit(TRADE, [("user_deal", {"id_deal": 6, "sess_id": 11, "isin_id": 1, "moment": SATURDAY})])
    sync_once(relay, sim, db_url, "trade")
    copies = [(1, 1, "NULL"), (2, 1, "NULL"), *((deal, 1, 2) for deal in (3, 4, 5, 6)), (3, 2, "NULL")]
    for deal, life, replaced_by in copies:
        session, moment = (10, FRIDAY) if deal < 3 else (11, SATURDAY)
        query(
            db_url,
            "INSERT INTO trade_user_deal_archive (archive_lifenum, archived_at, archive_reason, "
            f"archive_replaced_by, id_deal, sess_id, isin_id, moment) VALUES ({life}, '2026-03-08', 'reset', "
            f"{replaced_by}, {deal}, {session}, 1, '{moment.isoformat(' ', 'milliseconds')[:23]}')",
        )
    query(db_url, "UPDATE plaza2_streams SET lifenum = 2")
    monkeypatch.setenv("PLAZA2_DB", db_url)
    return db_url


def history(db_url):
    return column(db_url, "SELECT id_deal FROM trade_user_deal_history ORDER BY 1")


def test_each_selector_chooses_its_rows_and_each_command_undoes_the_other(run, archived):
    notice = add_notice(archived, TRADE, "taken_back", lifenum=2)
    assert history(archived) == [1, 2, 3, 6]
    for line, counts, shown in [
        (f"restore --notice {notice}", (2, 0, 0), [1, 2, 3, 4, 5, 6]),
        (f"restore --notice {notice}", (0, 2, 0), [1, 2, 3, 4, 5, 6]),
        (f"hide --notice {notice}", (2, 0, 0), [1, 2, 3, 6]),
        ("hide --date 2026-03-06", (2, 0, 0), [3, 6]),
        ("restore --sess-id 10 --deal 2", (1, 0, 0), [2, 3, 6]),
        ("restore --date 2026-03-07 --table TRADE_user_deal_history", (2, 1, 1), [2, 3, 4, 5, 6]),
        ("hide --lifenum 2", (1, 0, 1), [2, 4, 5, 6]),
        ("hide --deal 2 --deal 4 --deal 6", (2, 0, 1), [5, 6]),
        ("restore --lifenum 1", (4, 1, 1), [1, 2, 3, 4, 5, 6]),
    ]:
        result = run(f"history {line} --json")
        assert result.exit_code == 0, result.output
        [table] = json.loads(result.stdout)["tables"]
        found = (table["changed"], table["unchanged"], table["in_mirror"])
        assert (found, history(archived)) == (counts, shown), line
    assert "3 rows hidden; 1 still in the mirror" in run("history hide --sess-id 11").stdout
    rulings = column(archived, "SELECT archive_ruling FROM trade_user_deal_archive ORDER BY archive_id")
    assert rulings == ["restored", "restored", "hidden", "hidden", "hidden", None, "hidden"]


def test_a_ruling_that_cannot_be_carried_out_is_refused_and_changes_nothing(run, archived):
    gap = add_notice(archived, TRADE, "gap")
    for line, cause in [
        ("hide --table trade_user_deal", "Choose the rows"),
        ("hide --deal 6", "still in the mirror"),
        ("hide --deal 1 --deal 77", "matches deal 77"),
        ("restore --sess-id 99999999999", "No row"),
        ("hide --deal 99999999999999999999", "range"),
        ("hide --date 06.03.2026", "%Y-%m-%d"),
        ("hide --date 2026-03-06 --sess-id 11", "No row"),
        ("hide --deal 1 --table trade_user_deals", "The tables that have one: "),
        ("hide --deal 1 --table trade_orders_log", "No row of trade_orders_log"),
        (f"restore --notice {gap}", "Only taken_back"),
        ("restore --notice 99", "no notice 99"),
    ]:
        result = run(f"history {line}")
        assert (result.exit_code, cause in result.stderr) == (2, True), result.output
    assert set(column(archived, "SELECT archive_ruling FROM trade_user_deal_archive")) == {None}


def test_the_trades_that_a_new_life_took_back_can_be_restored_under_a_running_sync(run, relay, sim, db_url):
    def send(*numbers):
        sim.commit(TRADE, [("user_deal", {"id_deal": n, "sess_id": 11, "moment": SATURDAY}) for n in numbers])

    send(1, 2, 3)
    with syncing(relay, sim, db_url, "trade"):
        sim.new_life(TRADE)
        send(1, 4)
        eventually(lambda: history(db_url) == [1, 4])
        [notice] = eventually(
            lambda: column(db_url, "SELECT id FROM plaza2_notices WHERE kind = 'taken_back'")
        )
        assert "2 rows restored" in run(f"history restore --notice {notice} --db {db_url}").stdout
        send(2, 5)
        eventually(lambda: history(db_url) == [1, 2, 3, 4, 5])
