"""The export holds each row of each finished session once, as the database has it."""

import json
import os
import subprocess
import sys
from datetime import datetime
from decimal import Decimal

import pytest

from plaza2 import InputError, Plaza2Error, StorageError, export_history
from tests.backoffice.export.days import DEALS, FINISHED, THREE_DAYS, actions, archive, stamps
from tests.mirror import environment, plaza2_in_process, query
from tests.storage.lives import tell


def test_values_are_exact_and_of_one_type_from_both_databases(db_url, out, duck):
    fields = {"sess_id": "i4", "id_deal": "i8", "big": "u8", "fee": "d26.2", "moment": "t", "note": "c20"}
    fields |= {"rate": "f", "raw": "b2", "dir": "i1", "huge": "d50.2"}
    fee, huge = Decimal("-999999999999999999999999.99"), Decimal("9" * 48 + ".01")
    row = {"id_deal": 2**63 - 1, "big": 2**64 - 1, "fee": fee, "note": "=Да", "rate": 0.1, "raw": b"\0\xff"}
    row |= {"moment": datetime(2035, 3, 5, 1, 2, 3, 456000), "dir": -1, "huge": huge}
    rows = [{"sess_id": 1, **row}, {"sess_id": 1, "rate": float("nan")}, {"sess_id": 2}]
    archive(db_url, "TRADE", "user_deal", fields, rows)
    export_history(out, db_url)
    chosen = "id_deal, big, fee, note, rate, raw, (moment AT TIME ZONE 'UTC')::text, dir, huge"
    assert duck(f"SELECT {chosen} FROM {{trade_user_deal}} WHERE replid = 1") == [
        (2**63 - 1, 2**64 - 1, fee, "=Да", 0.1, b"\0\xff", "2035-03-04 22:02:03.456", -1, str(huge))
    ]
    assert duck("SELECT moment IS NULL FROM {trade_user_deal} WHERE replid = 2") == [(True,)]
    assert ", ".join(line[1] for line in duck("DESCRIBE FROM {trade_user_deal}")) == (
        "BIGINT, BIGINT, BIGINT, DECIMAL(20,0), DECIMAL(26,2), TIMESTAMP WITH TIME ZONE, VARCHAR, DOUBLE, "
        "BLOB, SMALLINT, VARCHAR, BIGINT"
    )
    assert actions(export_history(out, db_url)) == {1: "unchanged"}


def test_only_a_session_that_changed_is_written_again(db_url, out, duck):
    tell(db_url, THREE_DAYS)
    assert export_history(out, db_url).unfinished == [7003]
    assert duck(DEALS) == FINISHED
    before = stamps(out)
    assert actions(export_history(out, db_url)) == {7001: "unchanged", 7002: "unchanged"}
    assert stamps(out) == before

    query(db_url, "UPDATE trade_user_deal_archive SET id_deal = 9 WHERE id_deal = 4")
    assert actions(export_history(out, db_url)) == {7001: "unchanged", 7002: "written"}
    assert plaza2_in_process("history", "hide", "--sess-id", 7001, "--db", db_url).returncode == 0
    assert actions(export_history(out, db_url, since=7002)) == {7002: "unchanged"}
    assert actions(export_history(out, db_url)) == {7001: "removed", 7002: "unchanged"}
    assert duck(DEALS) == [(7002, 3), (7002, 9)]


def test_a_session_of_many_batches_is_compared_to_its_last_row(db_url, out, duck, monkeypatch):
    monkeypatch.setattr("plaza2.backoffice.export.arrow_rows.BATCH_ROWS", 2)
    monkeypatch.setattr("plaza2.backoffice.export.arrow_rows.BATCHES_IN_GROUP", 2)
    tell(db_url, "life 1; 5 7001 1 2 3 4 5 6 7 8 9; night; 6 7002 10")
    export_history(out, db_url)
    assert actions(export_history(out, db_url)) == {7001: "unchanged"}
    for ruling, left in (("'hidden'", 8), ("NULL", 9)):
        query(db_url, f"UPDATE trade_user_deal_archive SET archive_ruling = {ruling} WHERE id_deal = 9")
        assert actions(export_history(out, db_url)) == {7001: "written"}
        assert duck(DEALS) == [(7001, deal) for deal in range(1, left + 1)]


def test_a_damaged_or_lost_file_is_written_again(lite, out, duck):
    tell(lite, THREE_DAYS)
    export_history(out, lite)
    first, second = sorted(out.glob("trade_user_deal/*/*.parquet"))
    first.write_bytes(first.read_bytes()[:-20])
    second.unlink()
    assert actions(export_history(out, lite)) == {7001: "written", 7002: "written"}
    assert duck(DEALS) == FINISHED


def test_a_kill_before_the_rename_shows_readers_nothing_new(lite, out, duck):
    tell(lite, THREE_DAYS)
    export_history(out, lite)
    query(lite, "UPDATE trade_user_deal_archive SET id_deal = 9 WHERE id_deal = 4")
    before = stamps(out)
    dying = (
        "import os, sys, plaza2; os.replace = lambda *_: os._exit(9); plaza2.export_history(*sys.argv[1:])"
    )
    assert subprocess.run([sys.executable, "-c", dying, out, lite], env=environment()).returncode == 9
    assert (stamps(out), duck(DEALS)) == (before, FINISHED)
    export_history(out, lite)
    assert duck(DEALS) == [*FINISHED[:3], (7002, 9)]
    assert not list(out.rglob("*.tmp"))


def test_a_fee_is_filed_under_the_session_of_its_deal(db_url, out, duck):
    tell(db_url, THREE_DAYS)
    archive(db_url, "FEE", "adjusted_fee", {"id_deal": "i8"}, [{"id_deal": deal} for deal in (1, 3, 5, 77)])
    export_history(out, db_url)
    assert duck("SELECT sess_id, id_deal FROM {fee_adjusted_fee} ORDER BY 1") == [
        (0, 77),
        (7001, 1),
        (7002, 3),
    ]


def test_a_table_without_sessions_is_one_file_inside_the_folder(lite, out, duck):
    archive(lite, "REFDATA", "fut_vcb", {"name": "c9"}, [{"name": "RTS"}])
    assert actions(export_history(out, lite), "refdata_fut_vcb") == {None: "written"}
    assert duck("SELECT name FROM {refdata_fut_vcb}") == [("RTS",)]


def test_a_database_that_has_forgotten_a_session_does_not_erase_it(lite, out, duck):
    tell(lite, THREE_DAYS)
    export_history(out, lite)
    query(lite, "DELETE FROM trade_user_deal_archive WHERE sess_id = 7002")
    assert "no trace of the sessions 7002" in export_history(out, lite).warnings[0]
    assert duck(DEALS) == FINISHED


def test_nothing_is_called_finished_amid_a_snapshot(lite, out):
    tell(lite, THREE_DAYS + "; reload")
    query(lite, "UPDATE plaza2_streams SET phase = 'snapshot'")
    with pytest.raises(StorageError, match="loading a snapshot"):
        export_history(out, lite)
    assert not stamps(out)


def test_a_second_export_is_refused_while_one_runs(lite, out):
    tell(lite, THREE_DAYS)
    refusals = []

    def second(doing, done, total):
        with pytest.raises(Plaza2Error, match="Another export or trim") as refusal:
            export_history(out, lite)
        refusals.append(refusal)

    assert actions(export_history(out, lite, on_progress=second)) == {7001: "written", 7002: "written"}
    assert refusals


def test_a_folder_that_is_not_this_databases_is_refused(lite, out, tmp_path):
    other, label = f"sqlite:///{tmp_path / 'other.db'}", out / "_plaza2" / "export.json"
    for url in (lite, other):
        tell(url, THREE_DAYS)
    export_history(out, lite)
    before = stamps(out)
    with pytest.raises(InputError, match="another database"):
        export_history(out, other)
    with pytest.raises(InputError, match="is a file"):
        export_history(label, lite)
    for text, problem in (
        ('{"format": 2, "database": ""}', "has format 2"),
        ("[", "damaged"),
        (None, "but no"),
    ):
        label.write_text(text) if text else label.unlink()
        with pytest.raises(InputError, match=problem):
            export_history(out, lite)
    assert stamps(out) == before


def test_the_command_says_what_it_wrote_and_what_it_left(lite, out):
    tell(lite, THREE_DAYS)
    done = plaza2_in_process("export", out, "--db", lite)
    assert (done.returncode, done.stderr) == (0, "")
    assert ["trade_user_deal", "2", "0", "0", "4"] in [line.split() for line in done.stdout.splitlines()]
    assert "left out: session 7003" in done.stdout
    files = json.loads(plaza2_in_process("export", out, "--db", lite, "--json").stdout)["files"]
    assert files[0] == {"table": "trade_user_deal", "sess_id": 7001, "rows": 2, "action": "unchanged"}


@pytest.mark.skipif(os.name != "posix", reason="it needs a pseudo-terminal")
def test_a_terminal_shows_a_progress_bar(lite, out):
    tell(lite, THREE_DAYS)
    ours, theirs = os.openpty()
    line = [sys.executable, "-m", "plaza2", "export", out, "--db", lite]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=theirs, env=environment(TERM="xterm")):
        os.close(theirs)
        shown = b""
        while b"100%" not in shown:
            shown += (more := os.read(ours, 65536))
            assert more
    os.close(ours)


def test_without_pyarrow_the_error_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    for line in (["export"], ["trim", "--keep", "1", "--yes"]):
        done = plaza2_in_process(*line, tmp_path / "out")
        assert done.returncode == 1
        assert 'pip install "plaza2[parquet]"' in done.stderr
