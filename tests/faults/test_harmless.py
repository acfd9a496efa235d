"""What an ordinary day costs the database, and the troubles that must stop no stream."""

import re
import time
from contextlib import closing
from datetime import datetime
from decimal import Decimal
from urllib.parse import urlsplit

import pytest

from plaza2 import ProblemKind
from plaza2.storage.mirror import inspection, ownership, tally
from plaza2.storage.postgres import watchdog
from plaza2.storage.writing import change_queue
from tests.faults.parts import deals, stored_deals
from tests.faults.test_other_users import set_default
from tests.mirror import (
    POS,
    SERVICE,
    TRADE,
    assert_mirrored,
    column,
    connect,
    eventually,
    plaza2_in_process,
    query,
    sync_once,
    syncing,
)

TRADE_ROW = f"SELECT phase, problem FROM plaza2_streams WHERE stream = '{TRADE}'"


@pytest.fixture(autouse=True)
def quick_checks(monkeypatch):
    monkeypatch.setattr(tally, "SHORTEST_PAUSE_SECONDS", 0.2)


def slow_down(pg_url, table, seconds):
    query(
        pg_url,
        f"CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN PERFORM pg_sleep({seconds}); "
        f"RETURN NULL; END$$; CREATE TRIGGER slow AFTER INSERT ON {table} EXECUTE FUNCTION slow()",
    )


def own_role(pg_url):
    name = urlsplit(pg_url).path[1:]
    query(pg_url, f"CREATE ROLE {name} LOGIN; ALTER DATABASE {name} OWNER TO {name}")
    return name, pg_url.replace("postgres@", f"{name}@")


def test_an_opening_with_the_same_scheme_and_rows_defines_nothing_and_writes_no_row(relay, sim, pg_url):
    sim.commit(POS, [("position", {"xpos": number}) for number in range(5)])
    versions = "SELECT xmin::text, xmax::text FROM pos_position ORDER BY replid"
    with syncing(relay, sim, pg_url, "trade", "pos", max_age=0.2):
        eventually(lambda: len(sim.opens(POS)) > 3)
        before, opens = query(pg_url, versions), len(sim.opens(POS))
        query(
            pg_url,
            "CREATE TABLE ddl (tag text); CREATE FUNCTION note() RETURNS event_trigger LANGUAGE plpgsql AS "
            "$$BEGIN INSERT INTO ddl VALUES (tg_tag); END$$; "
            "CREATE EVENT TRIGGER note ON ddl_command_start EXECUTE FUNCTION note()",
        )
        eventually(lambda: len(sim.opens(POS)) > opens + 3)
    assert (query(pg_url, versions), query(pg_url, "SELECT * FROM ddl")) == (before, [])


def test_a_trades_commit_changes_the_streams_row_and_its_own_tables(relay, sim, pg_url):
    versions = "SELECT name, xmin::text FROM plaza2_tables"
    with syncing(relay, sim, pg_url, "trade"):
        before = query(pg_url, versions)
        sim.commit(TRADE, [*deals(1), ("heartbeat", {"server_time": datetime(2020, 1, 1)})])
        eventually(lambda: stored_deals(pg_url))
        changed = {row["name"] for row in query(pg_url, versions) if row not in before}
    assert changed == {"trade_user_deal", "trade_heartbeat"}


@pytest.mark.parametrize("table", ["trade_user_multileg_deal", "trade_orders_log_archive", "plaza2_notices"])
def test_a_lock_on_a_table_that_gets_no_rows_stops_no_trade_and_no_check(relay, sim, pg_url, table, caplog):
    sim.commit(POS, [("position", {})])
    sim.commit(TRADE, [("user_multileg_deal", {"id_deal": 9})])
    with syncing(relay, sim, pg_url, "trade", "pos", max_age=1), closing(connect(pg_url)) as other:
        other.execute(f"BEGIN; LOCK {table}")
        opens = len(sim.opens(TRADE))
        eventually(lambda: len(sim.opens(TRADE)) > opens + 2)
        sim.commit(TRADE, deals(1))
        eventually(lambda: stored_deals(pg_url) == [1])
        assert [record.message for record in caplog.records if record.levelname != "INFO"] == []


def test_a_sync_starts_while_a_table_that_gets_no_rows_is_locked(relay, sim, pg_url):
    sim.commit(TRADE, [("user_multileg_deal", {"id_deal": 9})])
    sync_once(relay, sim, pg_url, "trade")
    sim.commit(TRADE, deals(1))
    with closing(connect(pg_url)) as other:
        other.execute("BEGIN; LOCK trade_user_multileg_deal, trade_user_deal_archive")
        sync_once(relay, sim, pg_url, "trade")
    assert stored_deals(pg_url) == [1]


def test_a_locked_row_of_one_stream_freezes_no_other_streams_proof(relay, sim, pg_url):
    alive = "SELECT alive_at FROM plaza2_streams WHERE stream <> 'FORTS_FEE_REPL' ORDER BY stream"
    with syncing(relay, sim, pg_url, "fee", "pos", "part", "vm"), closing(connect(pg_url)) as other:
        other.execute("BEGIN; SELECT FROM plaza2_streams WHERE stream = 'FORTS_FEE_REPL' FOR UPDATE")
        for _ in range(2):
            before = column(pg_url, alive)
            eventually(lambda before=before: all(map(datetime.__gt__, column(pg_url, alive), before)))


def test_one_stream_holds_one_connection_between_inspections(relay, sim, pg_url):
    others = "SELECT count(*) FROM pg_stat_activity WHERE usename = '%s'"
    role, url = own_role(pg_url)
    with syncing(relay, sim, url, "trade"):
        time.sleep(1)
        eventually(lambda: column(pg_url, others % role) == [1])


def test_a_slow_commit_is_cut_neither_on_a_replicas_word_nor_by_a_standby(
    relay, sim, own_postgres, monkeypatch, caplog
):
    monkeypatch.setattr(watchdog, "STUCK_SECONDS", 1)
    monkeypatch.setattr("plaza2.storage.writing.stream_writer.LEASE_SECONDS", 3)
    pg_url = own_postgres.new_database()
    sim.commit(TRADE, deals(1, 2))
    with own_postgres.replica() as replica:
        both = pg_url.replace("@", f"@127.0.0.1:{replica.port},")
        with syncing(relay, sim, both, "trade"), syncing(relay, sim, both, "trade", phase="stopped"):
            slow_down(pg_url, "trade_user_deal_archive", 5)
            sim.clear_deleted(TRADE, "user_deal", 100)
            eventually(lambda: stored_deals(pg_url, "trade_user_deal_archive") == [1, 2])
    assert (len(sim.opens(TRADE)), "never came" in caplog.text) == (1, False)


@pytest.mark.parametrize("transactions", [1, 20])
def test_positions_that_overfill_the_queue_are_loaded_once(relay, sim, pg_url, monkeypatch, transactions):
    sync_once(relay, sim, pg_url, "pos")
    slow_down(pg_url, "pos_position", 0.5)
    monkeypatch.setattr(change_queue, "MAX_QUEUE_BYTES", 10_000)
    monkeypatch.setattr(change_queue, "FULL_QUEUE_SECONDS", 0.05)
    rows = [("position", {})] * 2000
    if transactions > 1:
        sim.commit(POS, rows)
    with syncing(relay, sim, pg_url, "pos"):
        sim.commit(POS, rows if transactions == 1 else rows[:1])
        sim.commit(POS, rows[:1])
        eventually(lambda: assert_mirrored(pg_url, sim, POS, "position"))
    assert len(sim.opens(POS)) == 2


def test_a_stream_whose_connection_meets_a_read_only_spell_says_so_and_comes_back(relay, sim, pg_url):
    with syncing(relay, sim, pg_url, "trade", "pos"), closing(connect(pg_url)) as admin:
        set_default(pg_url, "default_transaction_read_only = on")
        [(token,)] = admin.execute(f"SELECT writer FROM plaza2_streams WHERE stream = '{TRADE}'")
        key = ownership.Ownership(type("", (), {"schema": "public"}), TRADE)._key(token >> 32)
        admin.execute(
            "SELECT pg_terminate_backend(pid) FROM pg_locks WHERE locktype = 'advisory' AND "
            f"(classid::bigint << 32) + objid::bigint = {key} AND database = "
            "(SELECT oid FROM pg_database WHERE datname = current_database())"
        )
        sim.commit(TRADE, deals(1))
        eventually(lambda: "read-only" in str(query(pg_url, TRADE_ROW)))
        assert query(pg_url, TRADE_ROW)[0]["phase"] == "stopped"
        admin.execute(f"ALTER DATABASE {urlsplit(pg_url).path[1:]} RESET ALL")
        eventually(lambda: query(pg_url, TRADE_ROW) == [{"phase": "online", "problem": None}])
        assert stored_deals(pg_url) == [1]


def test_a_right_that_is_granted_later_brings_the_stream_back(relay, sim, pg_url):
    name, url = own_role(pg_url)
    with syncing(relay, sim, url, "trade", "pos") as sync:
        query(pg_url, f"REVOKE INSERT ON trade_user_deal FROM {name}")
        sim.commit(TRADE, deals(1))
        eventually(lambda: "Grant the right" in str(query(pg_url, TRADE_ROW)))
        assert eventually(lambda: sync.progress[0].problem).kind is ProblemKind.DATABASE
        query(pg_url, f"GRANT INSERT ON trade_user_deal TO {name}")
        eventually(lambda: query(pg_url, TRADE_ROW) == [{"phase": "online", "problem": None}])
    assert stored_deals(pg_url) == [1]


def test_a_scheme_conflict_that_is_mended_needs_no_restart(relay, sim, db_url):
    sim.set_scheme(TRADE, {"t": [*SERVICE, ("x", "i4")]})
    with syncing(relay, sim, db_url, "trade", "pos") as sync:
        sim.set_scheme(TRADE, {"t": [*SERVICE, ("x", "c4")]})
        sim.commit(TRADE, [("t", {"x": "a"})])
        problem = eventually(lambda: (found := sync.progress[0].problem) and "RENAME" in found and found)
        assert problem.kind is ProblemKind.SCHEME
        query(db_url, problem.split("`")[1])
        eventually(lambda: column(db_url, "SELECT x FROM trade_t") == ["a"] and not sync.progress[0].problem)


def test_sequences_that_a_logical_copy_left_behind_are_moved_on(relay, sim, pg_url):
    def night(*numbers):
        sim.commit(TRADE, deals(*numbers))
        sync_once(relay, sim, pg_url, "trade")
        sim.commit(TRADE, deals(0))
        sim.clean_up()
        sync_once(relay, sim, pg_url, "trade")

    night(1, 2)
    notices = len(query(pg_url, "SELECT * FROM plaza2_notices"))
    query(pg_url, "SELECT setval(oid, 1, false) FROM pg_class WHERE relkind = 'S'")
    night(3)
    assert column(pg_url, "SELECT id_deal FROM trade_user_deal_archive ORDER BY archive_id") == [1, 2, 3]
    assert len(query(pg_url, "SELECT * FROM plaza2_notices")) > notices > 0


@pytest.mark.parametrize("which", ["", "WHERE id_deal = 2"])
@pytest.mark.parametrize("until_online", [False, True])
def test_a_large_table_that_lost_rows_between_two_runs_is_loaded_again(
    relay, sim, db_url, monkeypatch, which, until_online
):
    monkeypatch.setattr(inspection, "MAX_ROWS_COUNTED_AT_ONCE", 1)
    sim.commit(TRADE, deals(1, 2, 3))
    sync_once(relay, sim, db_url, "trade")
    query(db_url, f"DELETE FROM trade_user_deal {which}")
    if until_online:
        sync_once(relay, sim, db_url, "trade")
    else:
        with syncing(relay, sim, db_url, "trade"):
            assert which or stored_deals(db_url) == [1, 2, 3]
            eventually(lambda: stored_deals(db_url) == [1, 2, 3])
    assert stored_deals(db_url) == [1, 2, 3]


@pytest.mark.parametrize(
    "change",
    [
        "moment TYPE timestamptz USING moment AT TIME ZONE 'Europe/Moscow'",
        "moment TYPE timestamp(0)",
        "price TYPE numeric(16, 2)",
        "id_deal TYPE float8",
    ],
)
def test_no_value_goes_into_a_column_whose_new_type_would_change_it(relay, sim, pg_url, monkeypatch, change):
    monkeypatch.setattr(tally, "SHORTEST_PAUSE_SECONDS", 600)
    stream, row = (
        "FORTS_DEALS_REPL",
        {"id_deal": 7, "price": Decimal("1.005"), "moment": datetime(2035, 3, 2, 1, 2, 3, 4000)},
    )
    sim.commit(stream, [("deal", {"moment": datetime(2035, 3, 2)})])
    with syncing(relay, sim, pg_url, "deals", "pos") as sync:
        query(pg_url, f"ALTER TABLE deals_deal ALTER {change}")
        sim.commit(stream, [("deal", row)])
        problem = eventually(lambda: sync.progress[0].problem)
        assert f"column {change.split()[0]} of deals_deal" in problem
        assert column(pg_url, "SELECT count(*) FROM deals_deal") == [1]
        query(pg_url, re.search("`(ALTER.*?)`", problem)[1])
        eventually(lambda: assert_mirrored(pg_url, sim, stream, "deal") and not sync.progress[0].problem)


def test_a_column_that_a_user_has_only_widened_or_added_stops_nothing(relay, sim, pg_url):
    with syncing(relay, sim, pg_url, "pos"):
        query(
            pg_url,
            "ALTER TABLE pos_position ALTER client_code TYPE text, ALTER waprice TYPE numeric, ADD x int",
        )
        sim.commit(POS, [("position", {})])
        eventually(lambda: column(pg_url, "SELECT 1 FROM pos_position"))
    assert len(sim.opens(POS)) == 1


def test_a_schema_that_comes_first_in_the_search_path_does_not_begin_a_second_mirror(relay, sim, pg_url):
    sync_once(relay, sim, pg_url, "trade")
    query(pg_url, "CREATE SCHEMA postgres")
    sim.commit(TRADE, deals(1))
    with syncing(relay, sim, pg_url, "trade"):
        assert plaza2_in_process("status", "--check", "--db", pg_url).returncode == 0
    assert stored_deals(pg_url, "public.trade_user_deal") == [1]
    assert column(pg_url, "SELECT tablename FROM pg_tables WHERE schemaname = 'postgres'") == []


@pytest.mark.parametrize("what", ["TABLE trade_user_deal_archive", "VIEW plaza2_trades"])
def test_what_is_dropped_under_a_stream_that_stays_open_is_made_again(relay, sim, db_url, monkeypatch, what):
    monkeypatch.setattr("plaza2.storage.views.renewal.RETRY_SECONDS", 0.2)
    sim.set_heartbeats(0.2)
    with syncing(relay, sim, db_url, "trade"):
        query(db_url, f"DROP {what}" + (" CASCADE" if db_url.startswith("postgres") else ""))
        eventually(lambda: query(db_url, "SELECT * FROM plaza2_trades") == [])
    assert column(db_url, "SELECT kind FROM plaza2_notices") == (["gap"] if "archive" in what else [])
