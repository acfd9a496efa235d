"""An exported table reads as one, and exactly, in pandas, Polars and DuckDB."""

from datetime import date, datetime
from decimal import Decimal

import pytest

from plaza2 import export_history, trim_history
from tests.backoffice.export.days import archive, stamps
from tests.mirror import query

pd, pl = (pytest.importorskip(name, reason=f"{name} is not installed") for name in ("pandas", "polars"))

LONG_ID = 1234567890123456789
FIELDS = {"sess_id": "i4", "id_deal": "i8", "qty": "i4", "fee": "d16.2", "date_clr": "t", "moment": "t"}
MIDNIGHT = datetime(2035, 3, 5)


def deals(*sessions, **more):
    row = {"qty": 1, "fee": Decimal("0.25"), "date_clr": MIDNIGHT, "moment": MIDNIGHT, **more}
    return [{"sess_id": n, "id_deal": LONG_ID + n, **row} for n in sessions]


def assert_the_day_is_the_same_everywhere(out, duck):
    folder = out / "trade_user_deal"
    duck("SET TimeZone = 'America/New_York'")
    assert duck("SELECT DISTINCT date_clr::date FROM {trade_user_deal}") == [(date(2035, 3, 5),)]
    assert set(pl.read_parquet(folder)["date_clr"].dt.date()) == {date(2035, 3, 5)}
    frame = pd.read_parquet(folder)
    assert set(frame.date_clr) == {pd.Timestamp(MIDNIGHT)}
    assert set(frame.moment) == {pd.Timestamp("2035-03-04 21:00Z")}


def test_a_new_or_wider_field_reaches_trimmed_and_skipped_sessions(db_url, out, duck):
    archive(db_url, "TRADE", "user_deal", FIELDS, deals(1, 2, 3))
    export_history(out, db_url)
    assert trim_history(out, db_url, before=2).trimmed
    wider = FIELDS | {"qty": "i8", "fee": "d26.5", "order_id": "i8"}
    archive(db_url, "TRADE", "user_deal", wider, deals(4, 5, order_id=LONG_ID))
    assert export_history(out, db_url, since=3).warnings == []
    frame, table = pd.read_parquet(out / "trade_user_deal"), pl.read_parquet(out / "trade_user_deal")
    assert frame.order_id.tolist() == [pd.NA, pd.NA, pd.NA, LONG_ID]
    assert table["order_id"].to_list() == [None, None, None, LONG_ID]
    assert table["sess_id"].to_list() == frame.sess_id.tolist() == [1, 2, 3, 4]
    assert set(table["fee"]) == {Decimal("0.25")}
    assert_the_day_is_the_same_everywhere(out, duck)
    before = stamps(out)
    assert (export_history(out, db_url).warnings, stamps(out)) == ([], before)


def test_a_database_that_lacks_a_field_does_not_erase_its_values(lite, out, duck):
    archive(lite, "TRADE", "user_deal", FIELDS, deals(1, 2))
    export_history(out, lite)
    query(lite, "UPDATE trade_user_deal_archive SET qty = NULL")
    assert export_history(out, lite).warnings
    assert duck("SELECT qty FROM {trade_user_deal}") == [(1,)]


def test_a_released_folder_opens_whole(second_release, lite, out, duck):
    program = f"""if True:
        import datetime, sys, plaza2
        from decimal import Decimal
        from tests.backoffice.export.days import archive
        archive(sys.argv[2], "TRADE", "user_deal", {FIELDS!r}, {deals(1, 2, 3, 4)!r})
        plaza2.export_history(*sys.argv[1:])
        assert plaza2.trim_history(*sys.argv[1:], before=2).trimmed"""
    done = second_release.python("-c", program, out, lite)
    assert done.returncode == 0, done.stderr
    assert trim_history(out, lite, before=3).trimmed
    assert export_history(out, lite).warnings == []
    assert pd.read_parquet(out / "trade_user_deal").id_deal.tolist() == [LONG_ID + n for n in (1, 2, 3)]
    assert_the_day_is_the_same_everywhere(out, duck)
