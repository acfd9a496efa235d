"""The files here are made from the format's description, since no real one could be had."""

import zipfile
from dataclasses import replace
from datetime import date, time
from decimal import Decimal

import pytest

from plaza2.backoffice.trade_files import saved_table
from plaza2.backoffice.trade_files.file_trade import FileTrade
from plaza2.backoffice.trade_files.reading import read_trades
from plaza2.errors import InputError

ROW = {
    "id_deal": "1900000000000000123",
    "isin": "VOLGA-3.35",
    "price": "101250.50000",
    "vol": "15",
    "kod_buy": "PZ01A01",
    "kod_sell": "",
    "date": "2026/09/14",
    "time": "15:04:05",
    "comm_buy": "Заявка",
    "no_buy": "1900000000000000777",
    "signs_buy": "4",
    "fee_buy": "-3.50",
}
TRADE = FileTrade(
    line=2,
    id_deal=1900000000000000123,
    side="buy",
    client_code="PZ01A01",
    symbol="VOLGA-3.35",
    qty=15,
    price=Decimal("101250.5"),
    day=date(2026, 9, 14),
    time_of_day=time(15, 4, 5),
    fee=Decimal("-3.5"),
    order_id=1900000000000000777,
    comment="Заявка",
    xstatus=4,
)


def table(*changes, separator=";", cell="{}"):
    rows = [ROW | change for change in changes or [{}]]
    lines = [rows[0], *(row.values() for row in rows)]
    return "".join(separator.join(map(cell.format, line)) + "\n" for line in lines)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="cp1251"):
        (tmp_path / "f04.csv").write_bytes(text.encode(encoding))
        return list(read_trades(tmp_path / "f04.csv"))

    return read


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("separator", ";,\t|")
@pytest.mark.parametrize("cell", ["{}", " {} ", '"{}"', '="{}"', '"=""{}"""'])
def test_a_file_reads_the_same_however_it_was_saved(read, encoding, separator, cell):
    assert read(table(separator=separator, cell=cell).replace("\n", "\r\n"), encoding) == [TRADE]


def test_a_title_empty_rows_and_a_repeated_header_are_passed_over(read):
    text = table().replace("id_deal", "ID_DEAL")
    assert read(f"sep=;\nСделки;;\n\n{text};;;\n{text}") == [replace(TRADE, line=line) for line in (5, 8)]


def test_each_side_with_a_code_is_a_trade_and_few_columns_are_needed(read):
    header = "id_deal;isin;price;vol;kod_buy;kod_sell;date_clr\n"
    found = read(f"{header}1;X;-5;2;PZ01A01;PZ01007;15.09.2026\n2;X;5;2;;;15.09.2026")
    assert [(one.side, one.client_code, one.day.day) for one in found] == [
        ("buy", "PZ01A01", 15),
        ("sell", "PZ01007", 15),
    ]
    assert read(header) == []


@pytest.mark.parametrize(
    ("column", "texts"),
    [
        ("price", ["101250,5", "101 250,50", "101\xa0250.5", "101,250.50", "101.250,5"]),
        ("date", ["14.09.2026", "14.09.26", "9/14/2026", "9/14/26", "14/09/2026", "2026-09-14 00:00:00"]),
        ("date", ["20260914", "46279", "14-Sep-26", "14 сентября 2026"]),
        ("time", ["3:04:05 PM", "15:04:05.000"]),
        ("vol", ["15.0", "15,00"]),
    ],
)
def test_a_spreadsheets_spellings_mean_the_same(read, column, texts):
    for text in texts:
        assert read(table({column: text})) == [TRADE]


@pytest.mark.parametrize(
    ("column", "text", "cause"),
    [
        ("id_deal", "1,9E+18", "Excel"),
        ("id_deal", "1900000000000120000", "Excel"),
        ("id_deal", str(2**63), "too large"),
        ("id_deal", "9" * 5000, "too large"),
        ("id_deal", "", "empty"),
        ("kod_buy", "1007", "7 characters"),
        ("date", "03/04/2026", "ambiguous"),
        ("date", "2026/02/30", "not a date"),
        ("price", "100000000000", "11 digits"),
        ("price", "1.000001", "5 after"),
        ("price", "12.май", "not a number"),
        ("price", "101,250", "ambiguous"),
        ("vol", "1.5", "whole"),
        ("vol", "0", "above 0"),
        ("comm_buy", "a\0b", "NUL"),
        ("comm_buy", "a;b", "stray"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_damage_is_refused_with_the_file_the_line_and_the_cause(read, column, text, cause):
    with pytest.raises(InputError, match=f"f04.csv, line 2: .*{cause}"):
        read(table({column: text}))


def test_other_cells_settle_what_one_leaves_open(read):
    assert read(table({"date": "03/04/2026"}, {"date": "03/13/2026"}))[0].day == date(2026, 3, 4)
    assert read(table({"date": "03/04/2026", "date2": "03.04.2026"}))[0].day == date(2026, 4, 3)
    assert read(table({"id_deal": "1900000000000120000"}, {}))[0].id_deal == 1900000000000120000
    assert read(table({"price": "12,345", "fee_buy": "1"}))[0].price == Decimal("12.345")


@pytest.mark.parametrize("text", ["1,9E+18", "1900000000000120000"])
def test_a_rounded_order_number_is_not_known(read, text):
    assert read(table({"no_buy": text})) == [replace(TRADE, order_id=None)]


def test_xstatus_is_signed(read):
    texts = (str(2**63 + 1), "0x8000000000000001", str(1 - 2**63))
    assert {one.xstatus for one in read(table(*({"signs_buy": text} for text in texts)))} == {1 - 2**63}


def test_a_quote_in_a_comment_swallows_no_row(read):
    assert [one.comment for one in read(table({"comm_buy": '"a'}, {"comm_buy": 'b"'}))] == ['"a', 'b"']


def test_a_file_that_is_cut_inside_a_row_is_refused(read):
    text = table({}, {})
    assert len(read(text[:-1])) == 2
    for lost in (2, 4, 10, 60):
        with pytest.raises(InputError, match=r"line 3: .*cut short"):
            read(text[:-lost])


def test_what_is_no_file_of_trades_is_named(read, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "f04.xlsx", "w") as book:
        book.writestr("sheet", table())
    with pytest.raises(InputError, match="Excel workbook or a zip"):
        list(read_trades(tmp_path / "f04.xlsx"))
    for text, cause in (("", "empty"), ("a;b\n", "no header"), (table().replace("vol", "n"), "lacks vol")):
        with pytest.raises(InputError, match=cause):
            read(text)
    monkeypatch.setattr(saved_table, "SIZE_LIMIT", 100)
    with pytest.raises(InputError, match="limit of 100 bytes"):
        read(table())
