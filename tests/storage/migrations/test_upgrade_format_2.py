"""Today's commands, given what the release of database format 2 wrote."""

import pytest

from plaza2.backoffice.status import read_status
from plaza2.storage.database import Database
from tests.mirror import (
    TRADE,
    assert_mirrored,
    column,
    eventually,
    plaza2_in_process,
    query,
    syncing,
)
from tests.storage.migrations.test_upgrade import format_of, upgrade

STREAMS = ("trade", "pos", "clr", "fee", "refdata")
VIEWS = ("plaza2_trades", "plaza2_positions", "plaza2_money", "trade_orders_log_history", "plaza2_notices")


@pytest.fixture
def old_sync(relay_path, market, db_url):
    return ["sync", "--lib", relay_path, "--connect", market.url, "--db", db_url]


def proofs(db_url):
    streams = read_status(Database(db_url), 60, count_rows=True)
    return [
        (table.name, table.revision, table.rows, table.complete_to) for one in streams for table in one.tables
    ]


def test_a_database_opens_whole_and_goes_on_across_a_night(second_release, old_sync, relay, market, db_url):
    def run(*streams):
        done = second_release.plaza2(*old_sync, "--until-online", *(f"--stream={name}" for name in streams))
        assert done.returncode == 0, done.stderr

    market.step(100)
    market.clearing()
    market.heartbeat()
    run(*STREAMS)
    run("trade:user_deal,orders_log")
    query(db_url, "CREATE VIEW mine AS SELECT s.*, t.revision FROM plaza2_streams s, plaza2_tables t")
    before = proofs(db_url), [query(db_url, f"SELECT * FROM {view}") for view in VIEWS]
    assert (format_of(db_url), all(before[1][:-1])) == ("2", True)
    upgrade(db_url)
    listed = [", ".join(f'"{name}"' for name in rows[0]) if rows else "*" for rows in before[1]]
    after = [query(db_url, f"SELECT {names} FROM {view}") for names, view in zip(listed, VIEWS, strict=True)]
    # A clearing after midnight now has the date of its session.
    for row in (row for rows in (*before[1], *after) for row in rows):
        row.pop("date_clr", None)
    assert (proofs(db_url), after) == before
    assert (format_of(db_url), bool(query(db_url, "SELECT seal FROM mine"))) == ("4", True)

    with syncing(relay, market, db_url, *STREAMS):
        market.clean_up()
        market.step(50)
        eventually(lambda: assert_mirrored(db_url, market, TRADE, "orders_log", "user_deal"))
    assert "rev.user_deal=" in market.opens(TRADE)[-1]
    assert column(db_url, "SELECT count(*) FROM plaza2_trades") == [len(market.trades())]
    assert query(db_url, "SELECT * FROM plaza2_notices") == []
    assert "format 4" in second_release.plaza2("status", "--db", db_url).stderr


@pytest.mark.parametrize("db_url", ["postgresql"], indirect=True)
def test_an_old_sync_that_still_runs_is_fenced_off(second_release, old_sync, relay, market, db_url, tmp_path):
    market.set_rate(50)
    with second_release.started(tmp_path / "log", *old_sync, "--stream=trade") as old:
        eventually(lambda: plaza2_in_process("status", "--check", "--db", db_url).returncode == 0)
        assert format_of(db_url) == "2"
        with syncing(relay, market, db_url, "trade"):
            assert old.wait(40) == 1
            market.set_rate(0)
            eventually(lambda: assert_mirrored(db_url, market, TRADE, "orders_log", "user_deal"))
    assert "The database has format 4" in (tmp_path / "log").read_text()
