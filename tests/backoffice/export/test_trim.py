"""A session leaves the database only if the export has all of it, and then never leaves the export."""

import json
import shutil
import sqlite3
from contextlib import closing

import psycopg
import pytest

from plaza2 import InputError, export_history, trim_history
from tests.backoffice.export.days import DEALS, FINISHED, THREE_DAYS, archive, stamps
from tests.mirror import column, connect, plaza2_in_process, query
from tests.storage.lives import tell


def held(db_url):
    return column(db_url, "SELECT id_deal FROM trade_user_deal_history ORDER BY 1")


@pytest.fixture
def exported(lite, out):
    tell(lite, THREE_DAYS)
    export_history(out, lite)
    return lite


def test_a_trimmed_session_stays_in_the_export_even_if_rows_come_back(db_url, out, duck):
    tell(db_url, THREE_DAYS)
    archive(db_url, "FEE", "adjusted_fee", {"id_deal": "i8"}, [{"id_deal": 1}, {"id_deal": 3}])
    export_history(out, db_url)
    before = stamps(out)
    rehearsal = trim_history(out, db_url, keep=1, dry_run=True)
    assert held(db_url) == [1, 2, 3, 4, 5]
    assert trim_history(out, db_url, keep=1) == rehearsal
    assert [(each.sess_id, each.rows) for each in rehearsal.trimmed] == [(7001, 3)]
    assert held(db_url) == [3, 4, 5]
    assert column(db_url, "SELECT id_deal FROM fee_adjusted_fee_history") == [3]
    assert export_history(out, db_url).warnings == []

    archive(db_url, "FEE", "adjusted_fee", {"id_deal": "i8"}, [{"id_deal": 1}])
    assert "1 deals of trimmed sessions again" in export_history(out, db_url).warnings[0]
    tell(db_url, "life 2; 5 7001 1; 7 7003 5; night")
    assert "1 rows of the trimmed session 7001 again" in export_history(out, db_url).warnings[0]
    assert trim_history(out, db_url, before=7002).trimmed == []
    assert (stamps(out), duck(DEALS)) == (before, FINISHED)


@pytest.mark.parametrize("fault", ["value", "more rows", "fewer rows", "lost", "cut", "swapped"])
def test_a_session_that_differs_from_the_export_stays_with_all_later_ones(exported, out, fault):
    first, second = sorted(out.glob("trade_user_deal/*/*.parquet"))
    change = "UPDATE trade_user_deal_archive SET {} WHERE id_deal = {}"
    {
        "value": lambda: query(exported, change.format("moment = '2035-03-05 12:00:00.001'", 2)),
        "more rows": lambda: query(exported, change.format("sess_id = 7001", 3)),
        "fewer rows": lambda: query(exported, change.format("archive_ruling = 'hidden'", 2)),
        "lost": first.unlink,
        "cut": lambda: first.write_bytes(first.read_bytes()[:100]),
        "swapped": lambda: shutil.copy(second, first),
    }[fault]()
    done = plaza2_in_process("trim", out, "--before", 7003, "--yes", "--db", exported)
    assert done.returncode == 1
    assert "Run `plaza2 export` first" in done.stderr
    assert column(exported, "SELECT count(*) FROM trade_user_deal_archive") == [4]


def test_a_session_that_is_unfinished_or_still_mirrored_stays(lite, out):
    tell(lite, "life 1; 5 7001 1; night; 5 7001 2; 6 7002 3")
    export_history(out, lite)
    refused = trim_history(out, lite, before=9999).refused
    assert "not cleared it from trade_user_deal" in refused[7001]
    assert refused[7002] == "it is not finished"
    assert held(lite) == [1, 2, 3]


def test_rows_that_the_history_does_not_show_are_saved_out_of_readers_sight(db_url, out, duck):
    tell(db_url, "life 1; 5 7001 1 2; life 2; 5 7001 1; night; 6 7002 3")
    export_history(out, db_url)
    [session] = trim_history(out, db_url, before=7002).trimmed
    assert (session.rows, session.set_aside) == (3, 2)
    saved = (out / "_plaza2/archives/trade_user_deal/7001.pq").as_posix()
    marks = duck(f"SELECT id_deal, archive_replaced_by FROM read_parquet('{saved}') ORDER BY archive_id")
    assert marks == [(1, 2), (2, 2), (1, None)]
    assert duck(DEALS) == [(7001, 1)]


def test_every_instrument_keeps_its_last_terms(db_url, out):
    tell(db_url, THREE_DAYS)
    terms = [
        {"sess_id": 7001, "isin_id": 1},
        {"sess_id": 7001, "isin_id": 2},
        {"sess_id": 7002, "isin_id": 2},
    ]
    archive(db_url, "REFDATA", "fut_sess_contents", {"sess_id": "i4", "isin_id": "i4"}, terms)
    export_history(out, db_url)
    before = stamps(out)
    assert not trim_history(out, db_url, before=7003).refused
    left = query(db_url, "SELECT sess_id, isin_id FROM refdata_fut_sess_contents_history ORDER BY 1")
    assert left == [terms[0], terms[2]]
    assert export_history(out, db_url).warnings == []
    assert stamps(out) == before


def test_nobody_can_change_an_archive_between_the_comparison_and_the_deletion(db_url, out):
    tell(db_url, THREE_DAYS)
    export_history(out, db_url)
    refusals = []

    def change(doing, done, total):
        if "rows" in doing:
            with closing(connect(db_url)) as other:
                other.execute("PRAGMA busy_timeout = 1" if "sqlite" in db_url else "SET lock_timeout = 1")
                with pytest.raises((sqlite3.OperationalError, psycopg.errors.LockNotAvailable)) as refusal:
                    other.execute("UPDATE trade_user_deal_archive SET replid = 0")
                refusals.append(refusal)

    assert trim_history(out, db_url, keep=1, on_progress=change).trimmed
    assert refusals


def test_a_new_folder_is_told_which_sessions_it_cannot_have(exported, out, tmp_path):
    trim_history(out, exported, keep=1)
    [warning] = export_history(tmp_path / "new", exported).warnings
    assert "trimmed sessions 7001" in warning
    assert str(out) in warning


def test_trimming_needs_an_export_a_choice_and_a_yes(exported, out, tmp_path, monkeypatch):
    def trim(*more, answer=None):
        return plaza2_in_process("trim", out, "--db", exported, *more, input=answer)

    with pytest.raises(InputError, match="is not an export"):
        trim_history(tmp_path / "typo", exported, keep=1)
    for line in (["--yes"], ["--yes", "--keep", 1, "--before", 7002], ["--keep", 1]):
        assert trim(*line).returncode == 2
    assert json.loads(trim("--keep", 1, "--dry-run", "--json").stdout)["trimmed"][0]["rows"] == 2
    monkeypatch.setattr("plaza2.cli.commands.trim._has_terminal", lambda: True)
    assert trim("--keep", 1, answer="n\n").returncode == 1
    assert held(exported) == [1, 2, 3, 4, 5]
    assert "2 rows were deleted" in trim("--keep", 1, answer="y\n").stdout
    assert held(exported) == [3, 4, 5]
