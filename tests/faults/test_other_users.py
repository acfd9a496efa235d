"""Other people use the database. A sync ends equal to the exchange, or stops the stream with the remedy."""

import sqlite3
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from urllib.parse import urlsplit

import pytest

from plaza2 import InputError, StorageError, Sync
from plaza2.scheme import catalogue
from tests.faults.parts import deals, stored_deals
from tests.mirror import (
    PATIENCE,
    POS,
    SERVICE,
    TRADE,
    assert_mirrored,
    column,
    connect,
    eventually,
    gateway,
    plaza2,
    query,
    sync_once,
    syncing,
)
from tests.postgres import pgbouncer
from tests.storage.feed import ONLINE, feeding

DEALS = "trade:user_deal,heartbeat"
MIRROR = "trade_user_deal"


def await_deals(db_url, sim, *numbers):
    eventually(lambda: stored_deals(db_url) == list(numbers))
    assert_mirrored(db_url, sim, TRADE, "user_deal")


def set_default(pg_url, setting):
    query(pg_url, f"ALTER DATABASE {urlsplit(pg_url).path[1:]} SET {setting}")


def before_insert(pg_url, body, each="ROW"):
    query(
        pg_url,
        f"CREATE FUNCTION theirs() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN {body}; END$$;"
        f"CREATE TRIGGER theirs BEFORE INSERT ON {MIRROR} FOR EACH {each} EXECUTE FUNCTION theirs()",
    )


@contextmanager
def stopping_trade(relay, sim, db_url, reason):
    """What the block does must stop TRADE, for this reason, and leave POS running."""
    sync = Sync([DEALS, "pos:position"], db_url, gateway(relay, sim))
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(sync.run)
        try:
            eventually(lambda: [part.phase for part in sync.progress] == ["online"] * 2)
            yield
            eventually(lambda: "has stopped" in (sync.progress[0].problem or ""))
            sim.commit(POS, [("position", {"xpos": 7})])
            eventually(lambda: column(db_url, "SELECT xpos FROM pos_position") == [7])
            [row] = query(db_url, f"SELECT phase, problem FROM plaza2_streams WHERE stream = '{TRADE}'")
            assert row["phase"] != "online"
            assert reason in row["problem"]
        finally:
            sync.stop()
        with pytest.raises(StorageError, match=reason):
            running.result()


@pytest.mark.parametrize("how", [[], ["--single-transaction"]])
def test_a_dump_restored_under_a_running_sync_is_brought_up_to_date(relay, sim, postgres, pg_url, how):
    sim.commit(TRADE, deals(1, 2))
    with syncing(relay, sim, pg_url, DEALS):
        dump = subprocess.check_output([postgres.program("pg_dump"), "--clean", pg_url])
        sim.commit(TRADE, deals(3, 4))
        await_deals(pg_url, sim, 1, 2, 3, 4)
        psql = [postgres.program("psql"), "-X", *how, "-f", "-", pg_url]
        subprocess.run(psql, input=dump, check=True, capture_output=True)
        sim.commit(TRADE, deals(5))
        await_deals(pg_url, sim, 1, 2, 3, 4, 5)
    assert stored_deals(pg_url, f"{MIRROR}_history") == [1, 2, 3, 4, 5]
    assert MIRROR in column(pg_url, "SELECT pg_get_viewdef('plaza2_trades')")[0]


def test_a_slow_restore_is_not_disturbed_by_a_sync_that_has_rows_to_write(relay, sim, postgres, pg_url):
    sim.commit(TRADE, deals(1))
    sim.commit(TRADE, deals(2))
    with syncing(relay, sim, pg_url, DEALS):
        sim.clear_deleted(TRADE, "user_deal", sim.rows(TRADE, "user_deal")[1]["replrev"])
        await_deals(pg_url, sim, 2)
        dump = subprocess.check_output([postgres.program("pg_dump"), "--clean", pg_url], text=True)
        # It rests with all tables dropped, with all empty, and with all filled but without their keys.
        for mark in ("\nCREATE TABLE", "\nCOPY ", "\nALTER TABLE ONLY public.plaza2_meta\n"):
            assert mark in dump
            dump = dump.replace(mark, f"\nSELECT pg_sleep(1);{mark}", 1)
        psql = [postgres.program("psql"), "-X", "-v", "ON_ERROR_STOP=1", pg_url]
        with ThreadPoolExecutor(1) as pool:
            restore = pool.submit(subprocess.run, psql, input=dump, capture_output=True, text=True)
            eventually(
                lambda: restore.done() or column(pg_url, "SELECT to_regclass('plaza2_meta')") == [None]
            )
            sim.commit(TRADE, deals(3))
        assert restore.result().stderr == ""
        sim.commit(TRADE, deals(4))
        await_deals(pg_url, sim, 2, 3, 4)
    assert stored_deals(pg_url, f"{MIRROR}_history") == [1, 2, 3, 4]


def test_an_sqlite_backup_restored_under_a_running_sync_is_brought_up_to_date(relay, sim, tmp_path):
    db_url = f"sqlite:///{tmp_path}/x.db"
    sim.commit(TRADE, deals(1, 2))
    with (
        syncing(relay, sim, db_url, DEALS),
        closing(connect(db_url)) as live,
        closing(sqlite3.connect(tmp_path / "backup")) as backup,
    ):
        live.backup(backup)
        sim.commit(TRADE, deals(3, 4))
        await_deals(db_url, sim, 1, 2, 3, 4)
        backup.backup(live)
        sim.commit(TRADE, deals(5))
        await_deals(db_url, sim, 1, 2, 3, 4, 5)


def test_a_sync_whose_sqlite_file_is_replaced_stops(relay, sim, tmp_path):
    def replace_it():
        with syncing(relay, sim, f"sqlite:///{tmp_path}/x.db", DEALS) as sync:
            (tmp_path / "other").touch()
            (tmp_path / "other").replace(tmp_path / "x.db")
            sim.commit(TRADE, deals(1))
            eventually(lambda: "replaced" in (sync.progress[0].problem or ""))

    with pytest.raises(StorageError, match=r"delete x\.db-wal"):
        replace_it()


@pytest.mark.parametrize("which", ["", "WHERE id_deal = 2"])
def test_rows_that_a_user_removes_come_back_though_the_stream_is_quiet(relay, sim, db_url, which):
    sim.commit(TRADE, deals(1, 2, 3))
    with syncing(relay, sim, db_url, DEALS):
        truncates = db_url.startswith("postgres") and not which
        query(db_url, f"TRUNCATE {MIRROR}" if truncates else f"DELETE FROM {MIRROR} {which}")
        await_deals(db_url, sim, 1, 2, 3)


def test_a_table_that_was_emptied_or_dropped_between_runs_is_loaded_again(relay, sim, db_url):
    sim.commit(POS, [("position", {"xpos": 1})])
    sync_once(relay, sim, db_url, "pos:position")
    for statement in ("DELETE FROM pos_position", "DROP TABLE pos_position"):
        query(db_url, statement)
        sync_once(relay, sim, db_url, "pos:position")
        assert_mirrored(db_url, sim, POS, "position")


def test_a_table_that_is_dropped_under_the_views_comes_back_with_them(relay, sim, db_url):
    def send(number):
        sim.commit(TRADE, [("user_deal", {"id_deal": number, "code_buy": "A001007"})])

    send(1)
    with syncing(relay, sim, db_url, DEALS):
        eventually(lambda: column(db_url, "SELECT id_deal FROM plaza2_trades") == [1])
        query(db_url, f"DROP TABLE {MIRROR}" + " CASCADE" * db_url.startswith("postgres"))
        send(2)
        eventually(lambda: column(db_url, "SELECT id_deal FROM plaza2_trades ORDER BY 1") == [1, 2])


def test_our_own_tables_are_put_back_or_their_loss_is_named(db_url):
    tables = {"user_deal": {"id_deal": "i8"}}
    with feeding(db_url, tables) as feed:
        feed.send(feed.started(), feed.row(7), ONLINE)
        query(db_url, "DELETE FROM plaza2_tables")
        feed.mirror.put_back_tables()
    query(db_url, "DROP TABLE plaza2_notices")
    with feeding(db_url, tables) as feed:
        assert feed.mirror.checkpoint().revisions["user_deal"] == 7
        assert column(db_url, "SELECT table_name FROM plaza2_notices") == ["plaza2_notices"]
    query(db_url, "DELETE FROM plaza2_meta")
    with (
        pytest.raises(StorageError, match="plaza2_meta has lost its rows") as refusal,
        feeding(db_url, tables),
    ):
        pass
    query(db_url, str(refusal.value).partition(" run ")[2].rstrip("."))
    query(db_url, "DROP TABLE plaza2_tables")
    with pytest.raises(StorageError, match="plaza2_tables was dropped"), feeding(db_url, tables):
        pass


def test_a_running_sync_notices_what_is_deleted_from_our_own_tables(relay, sim, db_url):
    def run():
        with syncing(relay, sim, db_url, DEALS) as sync:
            query(db_url, "DELETE FROM plaza2_tables")
            eventually(lambda: len(column(db_url, "SELECT name FROM plaza2_tables")) == 2)
            eventually(lambda: len(sim.opens(TRADE)) > 1 and sync.progress[0].phase == "online")
            query(db_url, "DELETE FROM plaza2_meta")
            eventually(lambda: not sim.listeners(TRADE) and sync._session is None)

    with pytest.raises(StorageError, match="plaza2_meta has lost its rows"):
        run()


def test_german_dates_disturb_neither_the_sync_nor_its_readers(
    relay, relay_path, market, pg_url, monkeypatch
):
    set_default(pg_url, "datestyle = 'German, DMY'")
    set_default(pg_url, "timezone = 'Asia/Kathmandu'")
    for _ in range(2):
        market.step(20)
        sync_once(relay, market, pg_url, DEALS)
    verify = ["verify", "--stream", DEALS, "--lib", relay_path, "--connect", market.url]
    for arguments in (["status"], verify):
        done = plaza2(*arguments, "--db", pg_url)
        assert done.returncode == 0, done.stdout + done.stderr
    monkeypatch.setenv("PGDATESTYLE", "ISO")
    assert_mirrored(pg_url, market, TRADE, "user_deal")


def test_a_full_disk_that_is_reported_in_russian_is_waited_out(relay, sim, pg_url):
    with syncing(relay, sim, pg_url, DEALS) as sync:
        before_insert(pg_url, "RAISE 'на устройстве нет места' USING ERRCODE = '53100'")
        sim.commit(TRADE, deals(1))
        eventually(lambda: "нет места" in (sync.progress[0].problem or ""))
        query(pg_url, "DROP FUNCTION theirs CASCADE")
        await_deals(pg_url, sim, 1)


def test_a_missing_right_that_is_reported_in_russian_stops_the_stream(relay, sim, pg_url):
    with stopping_trade(relay, sim, pg_url, "нет доступа к таблице. Grant the right"):
        before_insert(pg_url, "RAISE 'нет доступа к таблице' USING ERRCODE = '42501'")
        sim.commit(TRADE, deals(1))


@pytest.mark.parametrize("encoding", ["LATIN1", "KOI8R"])
def test_a_database_that_cannot_hold_the_exchanges_texts_is_refused_at_once(relay, sim, postgres, encoding):
    url = postgres.new_database(f"ENCODING '{encoding}' TEMPLATE template0")
    with pytest.raises(StorageError, match=f"{encoding}.*ENCODING 'UTF8'"):
        sync_once(relay, sim, url, DEALS)


@pytest.mark.parametrize(("encoding", "odd"), [("WIN1251", None), ("SQL_ASCII", "a\x98"), ("UTF8", "a\x98")])
def test_byte_0x98_is_kept_or_reported_and_its_neighbours_are_whole(postgres, encoding, odd):
    url = postgres.new_database(f"ENCODING '{encoding}' TEMPLATE template0") + "?client_encoding=utf8"
    texts = ["Ёж № 1", "a\x98"]
    with feeding(url, {"user_deal": {"comment_buy": "c8"}}) as feed:
        first, second = feed.row(1, comment_buy=texts[0]), feed.row(2, comment_buy="a#")
        feed.send(feed.started(), first, replace(second, data=second.data.replace(b"a#", b"a\x98")), ONLINE)
    assert column(url, f"SELECT comment_buy FROM {MIRROR} ORDER BY replid") == [texts[0], odd]
    notices = column(url, "SELECT detail FROM plaza2_notices WHERE kind = 'unreadable'")
    assert ["6198" in notice for notice in notices] == ([] if odd else [True])


def test_a_users_unique_index_stops_its_stream_and_nothing_is_lost(relay, sim, db_url):
    with stopping_trade(relay, sim, db_url, "Drop that constraint or unique index"):
        query(db_url, f"CREATE UNIQUE INDEX theirs ON {MIRROR} (price)")
        sim.commit(TRADE, deals(1, 2))
    query(db_url, "DROP INDEX theirs")
    sync_once(relay, sim, db_url, DEALS)
    await_deals(db_url, sim, 1, 2)


def test_a_users_foreign_key_stops_the_clean_up_and_is_named(relay, sim, pg_url):
    sim.commit(TRADE, deals(1, 2))
    with stopping_trade(relay, sim, pg_url, "booked_deal_fkey"):
        query(pg_url, f"CREATE TABLE booked (deal bigint REFERENCES {MIRROR})")
        query(pg_url, f"INSERT INTO booked SELECT replid FROM {MIRROR}")
        sim.clear_deleted(TRADE, "user_deal", 100)


def test_forced_row_security_stops_the_stream(relay, sim, pg_url):
    name = urlsplit(pg_url).path[1:]
    query(pg_url, f"CREATE ROLE {name} LOGIN; ALTER DATABASE {name} OWNER TO {name}")
    with stopping_trade(relay, sim, pg_url.replace("postgres@", f"{name}@"), "NO FORCE ROW LEVEL SECURITY"):
        query(
            pg_url,
            f"ALTER TABLE {MIRROR} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;"
            f"CREATE POLICY theirs ON {MIRROR} USING (id_deal > 1) WITH CHECK (true)",
        )
        sim.commit(TRADE, deals(1, 2))


def test_a_trigger_that_discards_rows_stops_the_stream(relay, sim, db_url):
    with stopping_trade(relay, sim, db_url, "discards rows"):
        if db_url.startswith("sqlite"):
            query(db_url, f"CREATE TRIGGER theirs BEFORE INSERT ON {MIRROR} BEGIN SELECT RAISE(IGNORE); END")
        else:
            before_insert(db_url, "RETURN NULL")
        sim.commit(TRADE, deals(1))


def partition(pg_url, key, by, bounds):
    query(
        pg_url,
        f"ALTER TABLE pos_position RENAME TO old; ALTER INDEX pos_position_pkey RENAME TO old_pkey;"
        f"CREATE TABLE pos_position (LIKE old, PRIMARY KEY ({key})) PARTITION BY RANGE ({by});"
        f"CREATE TABLE part PARTITION OF pos_position {bounds};"
        "INSERT INTO pos_position SELECT * FROM old; DROP TABLE old",
    )


def test_a_table_partitioned_by_replid_is_kept_up_as_far_as_its_partitions_reach(relay, sim, pg_url):
    def send(*keys):
        sim.commit(POS, [("position", {"replid": key, "xpos": len(keys)}) for key in keys])
        sync_once(relay, sim, pg_url, "pos:position")
        assert_mirrored(pg_url, sim, POS, "position")

    send(1)
    partition(pg_url, "replid", "replid", "FOR VALUES FROM (0) TO (10)")
    send(1, 2)
    with pytest.raises(StorageError, match="Add a partition"):
        send(10)
    query(pg_url, "CREATE TABLE rest PARTITION OF pos_position DEFAULT")
    sim.new_life(POS)
    send(3, 11)


def test_a_table_partitioned_by_another_column_stops_its_stream(relay, sim, pg_url):
    sim.commit(POS, [("position", {"replid": 1, "isin_id": 1})])
    sync_once(relay, sim, pg_url, "pos:position")
    partition(pg_url, "replid, isin_id", "isin_id", "DEFAULT")
    sim.commit(POS, [("position", {"replid": 1, "isin_id": 2})])
    with pytest.raises(StorageError, match="partitioned only by replid"):
        sync_once(relay, sim, pg_url, "pos:position")


def test_a_clean_up_may_outlast_the_roles_statement_timeout(relay, sim, pg_url):
    sim.commit(TRADE, deals(1, 2))
    sync_once(relay, sim, pg_url, DEALS)
    query(
        pg_url,
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN PERFORM pg_sleep(0.6); "
        f"RETURN NULL; END$$; CREATE TRIGGER slow AFTER INSERT ON {MIRROR}_archive EXECUTE FUNCTION slow()",
    )
    set_default(pg_url, "statement_timeout = '400ms'")
    with syncing(relay, sim, pg_url, DEALS):
        sim.clear_deleted(TRADE, "user_deal", 100)
        eventually(lambda: stored_deals(pg_url, f"{MIRROR}_archive") == [1, 2])


def test_a_full_notify_queue_stops_no_commit(relay, sim, pg_url, caplog):
    # The real queue holds 8 GB, so functions that come first in the search path act it.
    query(
        pg_url,
        "CREATE FUNCTION pg_notification_queue_usage() RETURNS float8 LANGUAGE sql AS 'SELECT 1';"
        "CREATE FUNCTION pg_notify(text, text) RETURNS void LANGUAGE plpgsql AS "
        "$$BEGIN RAISE 'too many notifications' USING ERRCODE = '54000'; END$$",
    )
    set_default(pg_url, "search_path = public, pg_catalog")
    with syncing(relay, sim, pg_url, DEALS):
        for number in (1, 2):
            sim.commit(TRADE, deals(number))
            await_deals(pg_url, sim, *range(1, number + 1))
    assert caplog.text.count("NOTIFY queue") == 1


def test_a_scheme_change_waits_for_an_open_reader_without_holding_up_others(relay, sim, pg_url):
    # A row that came again would bring a value for the new field.
    sim.quirks(resend_last=False)
    fields = [*SERVICE, ("id_deal", "i8")]
    sim.set_scheme(TRADE, {"user_deal": fields})
    sim.commit(TRADE, deals(1))
    with syncing(relay, sim, pg_url, "trade", "pos") as sync, closing(connect(pg_url)) as reader:
        reader.execute(f"BEGIN; SELECT * FROM {MIRROR}")
        sim.set_scheme(TRADE, {"user_deal": [*fields, ("added", "i4")]})
        sim.commit(TRADE, deals(2))
        eventually(
            lambda: column(
                pg_url, f"SELECT 1 FROM pg_locks WHERE relation = '{MIRROR}'::regclass AND NOT granted"
            )
        )
        assert stored_deals(pg_url + "?options=-clock_timeout%3D20s") == [1]
        sim.commit(POS, [("position", {"xpos": 7})])
        eventually(lambda: column(pg_url, "SELECT xpos FROM pos_position") == [7])
        eventually(lambda: "Another session holds a lock" in (sync.progress[0].problem or ""))
        reader.execute("COMMIT")
        eventually(lambda: column(pg_url, f"SELECT added FROM {MIRROR} ORDER BY id_deal") == [None, 0])


def test_doctor_and_sync_refuse_pgbouncer_in_transaction_mode(relay, relay_path, sim, pg_url):
    with pgbouncer(pg_url, pool_mode="transaction") as url:
        with pytest.raises(StorageError, match="pool_mode = session"):
            sync_once(relay, sim, url, DEALS)
        done = plaza2("doctor", "--db", url, "--lib", relay_path, "--connect", sim.url)
    assert done.returncode == 1
    assert "pool_mode = session" in done.stdout


def test_all_streams_go_through_a_small_session_pool(relay, market, pg_url):
    market.step(20)
    with pgbouncer(pg_url, pool_mode="session", default_pool_size=3) as url:
        sync = Sync(list(catalogue.STREAMS), url, gateway(relay, market))
        assert sync.run(until_online=True, timeout=2 * PATIENCE)
    assert column(pg_url, "SELECT count(*) FROM plaza2_streams WHERE complete_to IS NOT NULL") == [34]
    assert_mirrored(pg_url, market, TRADE, "orders_log", "user_deal")


def test_a_misspelt_archive_is_refused(relay, sim, db_url):
    with pytest.raises((InputError, StorageError), match="trade_user_deals"):
        sync_once(relay, sim, db_url, "trade", archive={"trade_user_deals": True})
