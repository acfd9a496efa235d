import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import pytest

from plaza2.scheme.enums import Status
from plaza2.storage.views.columns import VIEW_COLUMNS
from tests.backoffice.books import (
    ANNA,
    BORIS,
    CALL,
    CLR,
    FEE,
    REFDATA,
    SI,
    TRADE,
    at,
    bookkeeping,
    money,
    position,
)
from tests.mirror import column, connect, query
from tests.storage.feed import ONLINE, feeding

_BINDIR = "SELECT setting FROM pg_config WHERE name = 'BINDIR'"


def shown(url, sql):
    return [" ".join(map(str, row.values())) for row in query(url, sql)]


def test_every_view_exists_with_its_columns_whichever_stream_is_synced(db_url):
    with feeding(db_url, {"position": {"xpos": "i8"}}, "FORTS_POS_REPL") as feed:
        feed.send(feed.started(), ONLINE)
    with closing(connect(db_url)) as connection:
        for name, columns in VIEW_COLUMNS.items():
            cursor = connection.execute(f"SELECT * FROM {name}")
            assert ([one[0] for one in cursor.description], cursor.fetchall()) == (list(columns), [])


def test_a_trade_keeps_its_symbol_and_final_fee_after_the_exchange_has_moved_on(db_url, spectra):
    with bookkeeping(db_url, spectra) as books:
        books.deal(2, "1.50", code_sell=BORIS, fee_sell=Decimal("1.70"), private_order_id_buy=2**62)
        books.deal(-3, "2.00", id_deal_multileg=9)
        books.commit(TRADE, ("user_multileg_deal", {"id_deal": 9, "code_sell": ANNA, "sess_id": 7001}))
        books.deal(1, flags=Status.EXPIRATION | Status.FUTURES_EXECUTION | Status.CLEARING_TRADE)
        assert column(db_url, "SELECT DISTINCT symbol FROM plaza2_trades") == [None]
        # The first deal comes in a second stream too, and the fourth only there.
        books.deal(
            2, "1.50", code_sell=BORIS, private_order_id_buy=2**62, id_deal=1, stream=f"{TRADE}_MATCH1"
        )
        books.deal(5, "0.10", id_deal=4, stream=f"{TRADE}_MATCH1")
        adjusted = {"id_deal": 1, "adjusted_fee_buy": Decimal("1.25"), "adjusted_fee_sell": Decimal(0)}
        books.commit(f"{FEE}_MATCH1", ("adjusted_fee", adjusted))
        books.commit(REFDATA, ("fut_sess_contents", {"sess_id": 7001, "isin_id": SI, "isin": "Si-6.21"}))
        for stream in (TRADE, f"{FEE}_MATCH1", REFDATA):
            books.clean_up(stream)
    listed = "id_deal, client_code, symbol, side, qty, price, fee, fee_is_final, order_id, kind"
    assert shown(db_url, f"SELECT {listed} FROM plaza2_trades ORDER BY id_deal, side") == [
        f"1 {ANNA} Si-6.21 buy 2 100.50000 1.25 1 {2**62} regular",
        f"1 {BORIS} Si-6.21 sell 2 100.50000 0.00 1 None regular",
        f"2 {ANNA} Si-6.21 sell 3 100.50000 2.00 0 None spread_leg",
        f"3 {ANNA} Si-6.21 buy 1 100.50000 0.00 0 None expiry",
        f"4 {ANNA} Si-6.21 buy 5 100.50000 0.10 0 None regular",
    ]


@pytest.mark.parametrize("version", ["9.0", "9.9"])
def test_movements_lead_from_the_opening_balance_to_the_closing_one(db_url, version):
    day = {"amount_beg": "99999999999999.01", "pay": "-0.10", "in_out_netto": "-0.10", "vm": "0.30"}
    rows = [
        money(ANNA, **day, fee_fut="0.05", vm_mtm="7", amount_end="99999999999999.16"),
        money(BORIS, **day, fee_fut="-0.05", amount_end="99999999999999.16"),
        money("A001009", amount_beg="1", fee_opt="0.05", amount_end="0.45"),
        money("A001000", amount_beg="3", amount_end="3"),
        position(1, 0, "-0.05", executed=1),
        position(1, 0, "-0.05", client="A001000", account_type=1),
    ]
    if version == "9.0":
        rows.append(money(ANNA, asset_type=1, amount_beg="500", amount_end="600"))
    with bookkeeping(db_url, version) as books:
        books.clearing(7001, *rows)
        books.clearing(7002, money(ANNA, amount_beg="1", amount_end="1"))
    listed = "client_code, level, pay, fee, other, amount_end, collateral_end"
    collateral = "600.00" if version == "9.0" else None
    assert shown(db_url, f"SELECT {listed} FROM plaza2_money WHERE sess_id = 7001 ORDER BY 1") == [
        "A001000 firm 0.00 0.00 0.00 3.00 None",
        f"{ANNA} client -0.10 0.05 0.00 99999999999999.16 {collateral}",
        f"{BORIS} client -0.10 0.05 0.00 99999999999999.16 None",
        "A001009 client 0.00 0.05 -0.50 0.45 None",
    ]
    listed = "sess_id, client_code, symbol, qty_beg, qty, qty_executed, fee, settlement_price"
    assert shown(db_url, f"SELECT {listed} FROM plaza2_positions") == [
        f"7001 {ANNA} Si-11 1 0 1 0.05 101.00000"
    ]


def test_a_table_with_no_archive_is_read_from_its_mirror(db_url):
    off = dict.fromkeys(["trade_user_deal", "clr_money_clearing", "fee_adjusted_fee"], False)
    with bookkeeping(db_url, archive=off) as books:
        books.deal(1, "2")
        books.commit(FEE, ("adjusted_fee", {"id_deal": 1, "adjusted_fee_buy": Decimal(1)}))
        books.clearing(7001, money(ANNA, amount_end="5"))
    assert shown(db_url, "SELECT fee FROM plaza2_trades") == ["1.00"]
    assert shown(db_url, "SELECT sess_id, amount_end FROM plaza2_money") == ["7001 5.00"]


def test_an_instrument_has_one_row_with_its_last_terms(db_url, spectra):
    with bookkeeping(db_url, spectra) as books:
        for sess_id in (7001, 7002):
            step = {"sess_id": sess_id, "min_step": Decimal(1), "step_price": Decimal(sess_id)}
            option = {
                "isin_id": CALL,
                "isin": "C",
                "option_series_id": 5,
                "strike": Decimal(70),
                "fut_isin_id": SI,
            }
            books.commit(
                REFDATA,
                ("fut_sess_contents", step | {"isin_id": SI, "isin": "F", "last_trade_date": at(7017)}),
                ("fut_instruments", {"isin_id": SI, "isin": "F"}),
                ("opt_sess_contents", step | option),
                ("sess_option_series", step | {"series_id": 5, "expiration_date": at(7010)}),
            )
            books.clean_up(REFDATA)
    listed = "symbol, kind, date(expiry) AS day, step_value, option_kind, strike, underlying_isin_id"
    assert shown(db_url, f"SELECT {listed} FROM plaza2_instruments ORDER BY isin_id") == [
        "F future 2021-06-17 7002.00000 None None None",
        f"C option 2021-06-10 7002.00000 call 70.00000 {SI}",
    ]


def test_a_view_is_remade_only_when_it_changes_and_keeps_what_users_built_on_it(db_url):
    on_sqlite = db_url.startswith("sqlite")
    version = "PRAGMA schema_version" if on_sqlite else "SELECT xmin::text FROM pg_rewrite ORDER BY oid"
    with bookkeeping(db_url) as books:
        books.deal(1, "2")
        query(db_url, "CREATE VIEW mine AS SELECT fee FROM plaza2_trades")
        if not on_sqlite:
            query(db_url, "GRANT SELECT ON plaza2_trades TO PUBLIC")
        books.commit(FEE, ("adjusted_fee", {"id_deal": 1, "adjusted_fee_buy": Decimal(1)}))
        before = column(db_url, version)
        books.reopen(TRADE)
        books.reopen(FEE)
        assert column(db_url, version) == before
    with feeding(db_url, {"adjusted_fee": {"id_deal": "i8", "adjusted_fee_buy": "d28.3"}}, FEE) as feed:
        feed.send(feed.started(), ONLINE)
    assert shown(db_url, "SELECT * FROM mine") == ["1.000"]
    if not on_sqlite:
        assert column(db_url, "SELECT has_table_privilege('public', 'plaza2_trades', 'SELECT')") == [True]


def test_a_strangers_table_keeps_its_name_and_stops_nothing(db_url, caplog):
    query(db_url, "CREATE TABLE plaza2_trades AS SELECT 5 AS mine")
    with bookkeeping(db_url) as books:
        books.deal(1)
        books.reopen(TRADE)
    assert query(db_url, "SELECT * FROM plaza2_trades") == [{"mine": 5}]
    assert caplog.text.count("plaza2_trades exists, and plaza2 did not make it") == 1


def test_a_reader_of_a_view_delays_the_view_and_not_the_rows(pg_url, monkeypatch):
    monkeypatch.setattr("plaza2.storage.views.renewal.RETRY_SECONDS", 0)
    with bookkeeping(pg_url) as books:
        books.deal(1, "2")
        with closing(connect(pg_url)) as reader, reader.transaction():
            reader.execute("SELECT * FROM plaza2_trades")
            books.commit(FEE, ("adjusted_fee", {"id_deal": 1, "adjusted_fee_buy": Decimal(1)}))
        assert shown(pg_url, "SELECT fee FROM plaza2_trades") == ["2.00"]
        books.open(FEE)[0].apply([])
    assert shown(pg_url, "SELECT fee FROM plaza2_trades") == ["1.00"]


def test_writers_that_open_at_once_leave_views_of_all_their_tables(pg_url):
    rows = {
        TRADE: ("user_deal", {"id_deal": 1, "sess_id": 7001, "isin_id": SI, "code_buy": ANNA}),
        FEE: ("adjusted_fee", {"id_deal": 1, "adjusted_fee_buy": Decimal(1)}),
        REFDATA: ("fut_instruments", {"isin_id": SI, "isin": "F"}),
    }
    together = threading.Barrier(len(rows))

    def write(stream):
        with bookkeeping(pg_url) as books:
            together.wait()
            books.commit(stream, rows[stream])

    with ThreadPoolExecutor(len(rows)) as pool:
        list(pool.map(write, rows))
    assert shown(pg_url, "SELECT symbol, fee FROM plaza2_trades") == ["F 1.00"]


def grow(url, first, last, each=300):
    """Sessions `first` to `last`, straight into the archives."""
    start, end = first * each, (last + 1) * each - 1
    numbers = f"WITH RECURSIVE r(n) AS (SELECT {start} UNION ALL SELECT n + 1 FROM r WHERE n < {end})"
    session, isin, client = f"n / {each}", f"n / {each} * 10 + n % 100", "'A001' || (100 + n % 7)"
    terms = {"sess_id": session, "isin_id": isin}
    tables = {
        "trade_user_deal": terms | {"id_deal": "n", "code_buy": client, "code_sell": "''"},
        "fee_adjusted_fee": {"id_deal": "n", "adjusted_fee_buy": "1"},
        "refdata_opt_sess_contents": terms | {"isin": "'O'"},
        "refdata_fut_sess_contents": {"sess_id": session, "isin_id": "-1 - n % 50", "isin": "'F'"},
        "clr_fut_pos": terms | {"client_code": client, "account_type": "2", "isin": "'F'"},
        "clr_fut_sess_settl": terms | {"settl_price": "1"},
        "clr_money_clearing": {"sess_id": session, "client_code": f"'A001' || n % {each}"},
    }
    for name, values in tables.items():
        query(
            url,
            f"{numbers} INSERT INTO {name}_archive (archived_at, archive_reason, {', '.join(values)}) "
            f"SELECT CURRENT_TIMESTAMP, 'expired', {', '.join(values.values())} FROM r",
        )
    query(url, "ANALYZE")


def work(url, sql):
    """Pages read on PostgreSQL, and steps of the virtual machine on SQLite."""
    with closing(connect(url)) as connection:
        assert connection.execute(sql).fetchall()
        if url.startswith("sqlite"):
            steps = []
            connection.set_progress_handler(lambda: steps.append(1), 100)
            connection.execute(sql).fetchall()
            return len(steps)
        plan = connection.execute(f"EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {sql}").fetchone()[0][0]["Plan"]
        return plan["Shared Hit Blocks"] + plan["Shared Read Blocks"]


def test_ten_times_the_history_at_most_doubles_the_work_for_a_session(db_url):
    with bookkeeping(db_url) as books:
        for stream in (TRADE, FEE, CLR, REFDATA):
            books.open(stream)
    queries = [f"SELECT * FROM plaza2_{view} WHERE sess_id = " for view in ("trades", "positions", "money")]
    grow(db_url, 1, 6)
    before = {sql: work(db_url, f"{sql}6") for sql in queries}
    grow(db_url, 7, 60)
    for sql in queries:
        assert work(db_url, f"{sql}60") <= 2 * before[sql], sql


def test_restored_views_are_still_known_as_ours(postgres, pg_url, tmp_path):
    with bookkeeping(pg_url) as books:
        books.deal(1, "2")
    tools, restored = Path(column(pg_url, _BINDIR)[0]), postgres.new_database()
    subprocess.run([tools / "pg_dump", "-Fc", "-f", tmp_path / "dump", pg_url], check=True)
    subprocess.run([tools / "pg_restore", "-d", restored, tmp_path / "dump"], check=True)
    with bookkeeping(restored) as books:
        books.commit(FEE, ("adjusted_fee", {"id_deal": 1, "adjusted_fee_buy": Decimal(1)}))
    assert shown(restored, "SELECT fee FROM plaza2_trades") == ["1.00"]
