"""A row leaves the export only if the database says that it was corrected, taken back or hidden."""

import shutil
import sqlite3
from contextlib import closing
from decimal import Decimal

import pytest

from plaza2 import export_history, trim_history
from plaza2.backoffice.exported import exported_sessions
from plaza2.storage.database import Database
from plaza2.storage.reader import reading
from tests.backoffice.books import ANNA, BORIS, FEE, REFDATA, TRADE, bookkeeping, money, position
from tests.backoffice.export.days import DEALS, FINISHED, THREE_DAYS, actions, archive, stamps
from tests.mirror import plaza2_in_process, query
from tests.storage.lives import tell

TRADES = "SELECT id_deal, fee FROM {plaza2_trades} ORDER BY 1"


def copy(source, target):
    paths = (url.removeprefix("sqlite:///") for url in (source, target))
    with closing(sqlite3.connect(next(paths))) as one, closing(sqlite3.connect(next(paths))) as other:
        one.backup(other)


def charge(books, id_deal, fee):
    books.commit(FEE, ("adjusted_fee", {"id_deal": id_deal, "adjusted_fee_buy": Decimal(fee)}))


def test_a_mornings_backup_does_not_erase_the_day(lite, out, duck):
    with bookkeeping(lite) as books:
        books.commit(REFDATA, ("fut_instruments", {"isin_id": 11, "isin": "Si"}))
        books.deal(1, "9")
        copy(lite, f"{lite}.bak")
        books.commit(REFDATA, ("fut_instruments", {"isin_id": 12, "isin": "Eu"}))
        books.deal(1, "9")
        for id_deal in (1, 2, 77):
            charge(books, id_deal, "3")
        books.clearing(7001, position(0, 2), money(ANNA))
    export_history(out, lite)
    tables = [path.name for path in out.iterdir() if path.name != "_plaza2"]
    before = {name: set(duck(f"SELECT COLUMNS(*)::text FROM {{{name}}}")) for name in tables}
    identity = query(lite, "SELECT value FROM plaza2_meta WHERE name = 'identity'")[0]["value"]
    copy(f"{lite}.bak", lite)
    query(lite, f"INSERT INTO plaza2_meta VALUES ('identity', '{identity}')")
    assert "has them as unfinished" in " ".join(export_history(out, lite).warnings)
    with bookkeeping(lite) as books:
        books.clean_up(TRADE)
        books.deal(1, sess_id=7002, id_deal=3, replid=99, replrev=99)
    for action in ({"written", "unchanged"}, {"unchanged"}):
        result = export_history(out, lite)
        assert {file.action for file in result.files} <= action
        assert "lacks 1 exported rows of trade_user_deal, in the sessions 7001" in " ".join(result.warnings)
        assert {name: set(duck(f"SELECT COLUMNS(*)::text FROM {{{name}}}")) for name in tables} == before
        assert duck(TRADES) == [(1, 3), (2, 3)]


def test_new_rows_join_the_kept_ones_and_a_trim_loses_neither(db_url, out, duck, monkeypatch):
    monkeypatch.setattr("plaza2.backoffice.export.arrow_rows.BATCH_ROWS", 2)
    tell(db_url, "life 1; 5 7001 1 2 3 4 5; night; 6 7002 8")
    export_history(out, db_url)
    query(db_url, "DELETE FROM trade_user_deal_archive WHERE id_deal IN (2, 5)")
    tell(db_url, "life 1; night; 5 7001 6 7; night")
    assert trim_history(out, db_url, before=7002).refused
    assert "lacks 2 exported rows" in export_history(out, db_url).warnings[0]
    assert trim_history(out, db_url, before=7002).trimmed[0].rows == 5
    assert export_history(out, db_url).warnings == []
    assert duck(DEALS) == [(7001, deal) for deal in range(1, 8)]


def test_a_fee_whose_deal_is_lost_stays_in_its_session_once(db_url, out, duck):
    tell(db_url, THREE_DAYS)
    archive(db_url, "FEE", "adjusted_fee", {"id_deal": "i8"}, [{"id_deal": 1}, {"id_deal": 2}])
    export_history(out, db_url)
    query(db_url, "DELETE FROM trade_user_deal_archive WHERE id_deal = 2")
    export_history(out, db_url)
    assert duck("SELECT sess_id, id_deal FROM {fee_adjusted_fee} ORDER BY 2") == [(7001, 1), (7001, 2)]


def test_an_order_event_is_known_by_all_its_fields(db_url, out, duck):
    fields = {"sess_id": "i4", "public_order_id": "i8", "moment_ns": "u8", "action": "i1"}
    rows = [{"sess_id": 1, "action": 1}, {"sess_id": 1, "action": 2}, {"sess_id": 2}]
    archive(db_url, "TRADE", "orders_log", fields, rows)
    export_history(out, db_url)
    query(db_url, "DELETE FROM trade_orders_log_archive WHERE action = 2")
    assert "lacks 1" in export_history(out, db_url).warnings[0]
    assert duck("SELECT action FROM {trade_orders_log}") == [(1,), (2,)]


def test_a_dropped_archive_takes_no_row_from_the_views(db_url, out, duck):
    with bookkeeping(db_url) as books:
        books.deal(1)
        books.clearing(7001, position(0, 1), money(ANNA))
    export_history(out, db_url)
    query(db_url, "DROP TABLE clr_fut_pos_archive" + (" CASCADE" if "postgres" in db_url else ""))
    with bookkeeping(db_url) as books:
        books.open("FORTS_CLR_REPL")
    assert export_history(out, db_url).warnings
    assert duck("SELECT qty FROM {plaza2_positions}") == duck("SELECT xpos_end FROM {clr_fut_pos}") == [(1,)]


def test_a_table_that_gains_sessions_keeps_its_rows(lite, out, duck):
    archive(lite, "INFO", "notes", {"n": "i4"}, [{"n": 1}, {"n": 2}])
    export_history(out, lite)
    query(lite, "DELETE FROM info_notes_archive WHERE n = 2")
    archive(lite, "INFO", "notes", {"n": "i4", "sess_id": "i4"}, [])
    export_history(out, lite)
    assert duck("SELECT sess_id, n FROM {info_notes}") == [(0, 1), (0, 2)]


def test_ordinary_corrections_go_through_in_silence(db_url, out, duck):
    with bookkeeping(db_url) as books:
        books.deal(1, "9")
        books.deal(1, "9")
        charge(books, 3, "5")
        books.clearing(7001, position(0, 2), position(0, 1, client=BORIS), money(ANNA), money(BORIS))
        assert export_history(out, db_url).warnings == []
        charge(books, 1, "3")
        books.deal(1, "9")
        books.clearing(7001, position(0, 3), money(ANNA))
        books.clean_up(TRADE)
    assert plaza2_in_process("history", "hide", "--deal", 2, "--db", db_url).returncode == 0
    assert export_history(out, db_url).warnings == []
    assert duck(TRADES) == [(1, 3), (3, 5)]
    assert duck("SELECT client_code, qty FROM {plaza2_positions}") == [(ANNA, 3)]
    assert duck("SELECT client_code FROM {clr_money_clearing}") == [(ANNA,)]
    assert duck("SELECT DISTINCT sess_id FROM {fee_adjusted_fee}") == [(7001,)]

    # The correction accounts for what it removed, and for no later loss.
    query(db_url, "DELETE FROM clr_fut_pos_archive")
    assert export_history(out, db_url).warnings
    assert duck("SELECT client_code, qty FROM {plaza2_positions}") == [(ANNA, 3)]


def test_a_deal_that_was_taken_back_leaves_in_silence(lite, out, duck):
    tell(lite, "life 1; 5 7001 1 2; 6 7002 3")
    export_history(out, lite)
    tell(lite, "life 2; 5 7001 1; 6 7002 3")
    assert (export_history(out, lite).warnings, duck(DEALS)) == ([], [(7001, 1)])


def test_a_backup_from_before_a_correction_does_not_undo_it(lite, out, duck):
    with bookkeeping(lite) as books:
        books.clearing(7001, position(0, 2), position(0, 1, client=BORIS), money(ANNA))
        export_history(out, lite)
        copy(lite, f"{lite}.bak")
        books.clearing(7001, position(0, 3), money(ANNA))
    export_history(out, lite)
    copy(f"{lite}.bak", lite)
    assert "earlier state" in export_history(out, lite).warnings[0]
    assert duck("SELECT client_code, qty FROM {plaza2_positions}") == [(ANNA, 3)]


def test_a_settlement_does_not_account_for_a_lost_clearing(lite, out, duck):
    with bookkeeping(lite) as books:
        books.clearing(7001, position(0, 2), money(ANNA, amount_end="5"))
    export_history(out, lite)
    query(
        lite, "UPDATE clr_money_clearing_archive SET archive_reason = 'settlement', archive_replaced_by = 1"
    )
    assert export_history(out, lite).warnings
    for table in ("plaza2_money", "clr_money_clearing"):
        assert duck(f"SELECT amount_end FROM {{{table}}}") == [(5,)]


def test_a_damaged_file_is_set_aside(lite, out):
    tell(lite, THREE_DAYS)
    export_history(out, lite)
    file = out / "trade_user_deal/sess_id=7001/data.parquet"
    file.write_bytes(cut := file.read_bytes()[:-20])
    assert "was damaged" in export_history(out, lite).warnings[0]
    assert (out / "_plaza2/damaged/trade_user_deal/7001.pq").read_bytes() == cut


def records(url):
    with reading(Database(url)) as backend:
        return exported_sessions(backend)


def test_the_record_is_written_only_when_it_changes(db_url, out, tmp_path, monkeypatch):
    tell(db_url, THREE_DAYS)
    export_history(out, db_url)
    assert {n: record.folder for n, record in records(db_url).items()} == {7001: str(out), 7002: str(out)}
    shutil.move(out, moved := tmp_path / "moved")
    export_history(moved, db_url)
    assert records(db_url)[7001].folder == str(moved)
    monkeypatch.delattr("plaza2.backoffice.export.exporting.record_exported")
    before = stamps(moved)
    assert actions(export_history(moved, db_url)) == {7001: "unchanged", 7002: "unchanged"}
    assert stamps(moved) == before


def test_a_role_that_only_reads_exports_in_silence(db_url, out, duck):
    if "postgres" not in db_url:
        pytest.skip("SQLite has no roles")
    tell(db_url, THREE_DAYS)
    export_history(out, db_url, since=7002)
    name = query(db_url, "SELECT current_database() AS name")[0]["name"]
    query(db_url, f'ALTER DATABASE "{name}" SET default_transaction_read_only = on')
    done = plaza2_in_process("export", out, "--db", db_url)
    query(db_url, f'BEGIN READ WRITE; ALTER DATABASE "{name}" RESET ALL; COMMIT')
    assert (done.returncode, done.stderr, duck(DEALS), list(records(db_url))) == (0, "", FINISHED, [7002])
