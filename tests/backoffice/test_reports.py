import csv
import json
from datetime import date, datetime
from decimal import Decimal, localcontext

import openpyxl
import pytest

from plaza2 import report
from plaza2.storage.views.columns import VIEW_COLUMNS
from tests.backoffice.books import ANNA, BORIS, FEE, REFDATA, SI, TRADE, at, bookkeeping, money, position
from tests.mirror import plaza2_in_process, query

LONG_ID = 1234567890123456789


def fill(url):
    with bookkeeping(url) as books:
        books.deal(2, "9", id_deal=LONG_ID, comment_buy='=1+1;"я"', code_buy="007")
        books.deal(-3, "9", comment_sell="<r>&</r>")
        books.deal(4, "9", client=BORIS, sess_id=7002, isin_id=12)
        fees = {LONG_ID: "0.10", 2: "0.20", 3: "90071992547409.93"}
        for id_deal, fee in fees.items():
            amounts = dict.fromkeys(("adjusted_fee_buy", "adjusted_fee_sell"), Decimal(fee))
            books.commit(FEE, ("adjusted_fee", {"id_deal": id_deal, **amounts}))
        books.commit(REFDATA, *[("fut_instruments", {"isin_id": n, "isin": f"Si-{n}"}) for n in (SI, 12)])
        for sess_id in (7001, 7002, 7004):
            accounts = [money(code, vm="1.10", amount_end="1.10") for code in (ANNA, BORIS, "A001000")]
            books.clearing(sess_id, *accounts, position(0, 1))
    return url


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    return fill(f"sqlite:///{tmp_path_factory.mktemp('reports') / 'a.db'}")


def run(url, *arguments):
    return plaza2_in_process("report", *arguments, "--db", url)


def test_rows_are_chosen_and_summed_exactly(db_url):
    def quantities(**choice):
        with report(db_url, "trades", **choice) as found:
            assert found.doubts == []
            return [row["qty"] for row in found]

    fill(db_url)
    assert quantities(sess_id=7001) == quantities(until=date(2021, 6, 1)) == [3, 2]
    assert quantities(client="007", sess_id=7001) == [3, 2]
    assert quantities(client=BORIS) == quantities(since=date(2021, 6, 2)) == quantities(symbol="Si-12") == [4]
    with localcontext(prec=5), report(db_url, "trades") as found:
        assert found.totals["Total"]["fee"] == Decimal("90071992547410.23")
    with report(db_url, "money", since=date(2021, 6, 2), until=date(2021, 6, 2)) as found:
        ends = {label: str(total["amount_end"]) for label, total in found.totals.items()}
        assert (ends, found.doubts) == ({"Total": "2.20", "Total of firms": "1.10"}, [])
    with report(db_url, "money") as found:
        assert (found.totals["Total"]["vm"], "amount_end" in found.totals["Total"]) == (
            Decimal("6.60"),
            False,
        )


@pytest.mark.parametrize("subject", ["trades", "positions", "money"])
def test_json_is_a_list_of_the_views_rows_and_a_table_has_totals(url, subject):
    done = run(url, subject, "--sess-id", 7001, "--json")
    assert (done.returncode, done.stderr) == (0, "")
    assert list(json.loads(done.stdout)[0]) == list(VIEW_COLUMNS[f"plaza2_{subject}"])
    assert "Total " in run(url, subject, "--sess-id", 7001).stdout


def test_csv_is_as_russian_excel_reads_it(url, tmp_path):
    assert run(url, "trades", "--date", "01.06.2021", "-o", tmp_path / "a.csv").returncode == 0
    text = (tmp_path / "a.csv").read_bytes().decode()
    assert text.startswith("\ufeffsess_id;id_deal;")
    row = list(csv.DictReader(text[1:].split("\r\n"), delimiter=";"))[1]
    names = ("id_deal", "client_code", "comment", "price", "moment", "symbol")
    expected = [f'="{LONG_ID}"', '="007"', '="=1+1;""я"""', "100,50000", "01.06.2021 12:00:00", "Si-11"]
    assert [row[name] for name in names] == expected


def test_xlsx_has_real_numbers_and_dates_and_text_that_stays_text(url, tmp_path):
    assert run(url, "trades", "--from", "2021-05-01", "-o", tmp_path / "a.xlsx").returncode == 0
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    names, *lines = book["trades"].iter_rows()
    rows = [{name.value: cell for name, cell in zip(names, line, strict=True)} for line in lines]
    assert [
        (rows[1][name].data_type, rows[1][name].value) for name in ("id_deal", "client_code", "comment")
    ] == [
        ("s", str(LONG_ID)),
        ("s", "007"),
        ("s", '=1+1;"я"'),
    ]
    assert (rows[1]["price"].value, rows[1]["moment"].value) == (100.5, datetime(2021, 6, 1, 12))
    assert (rows[0]["comment"].value, rows[2]["fee"].value) == ("<r>&</r>", "90071992547409.93")
    assert "first sync" in book["NOT PROVEN"]["A1"].value
    assert [cell.value for cell in book["totals"][2]][:2] == ["Total", 9]


def test_too_many_rows_for_a_sheet_are_refused_and_the_old_file_stays(url, tmp_path, monkeypatch):
    monkeypatch.setattr("plaza2.backoffice.report_files.MAX_XLSX_ROWS", 2)
    (tmp_path / "a.xlsx").write_text("old")
    done = run(url, "trades", "-o", tmp_path / "a.xlsx")
    assert (done.returncode, "write CSV" in done.stderr, (tmp_path / "a.xlsx").read_text()) == (
        2,
        True,
        "old",
    )


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("trades --sess-id 7000", "first sync"),
        ("trades --to 2021-05-31", "first sync"),
        ("trades --sess-id 7009", "not known to have ended"),
        ("trades --date 2999-01-01", "complete only up to"),
        ("money --sess-id 7003", "has not arrived"),
        ("money --date 2021-06-03", "between those of sessions 7002 and 7004"),
        ("positions --date 2021-05-31", "first clearing"),
        ("positions --date 2999-01-01", "since that of session 7004"),
    ],
)
def test_an_empty_report_that_is_not_proven_fails(url, arguments, said):
    done = run(url, *arguments.split(), "--json")
    assert (done.returncode, json.loads(done.stdout)) == (1, [])
    assert said in done.stderr


def test_an_empty_report_that_is_proven_succeeds(url):
    done = run(url, "trades", "--sess-id", 7001, "--client", "999", "--json")
    assert (done.returncode, done.stdout, done.stderr) == (0, "[]\n", "")


def test_a_trade_with_no_moment_is_not_left_out_of_a_day_in_silence(tmp_path):
    url = f"sqlite:///{tmp_path / 'a.db'}"
    with bookkeeping(url) as books:
        books.deal(1)
        books.deal(1, sess_id=7002, moment=None)
    done = run(url, "trades", "--date", "2021-06-02")
    assert (done.returncode, "date of 1 of the rows is not known" in done.stderr) == (1, True)


def test_trades_of_a_day_are_found_without_reading_the_archive(url):
    days = "moment >= '2021-06-01' AND moment < '2021-06-02'"
    steps = [
        row["detail"] for row in query(url, f"EXPLAIN QUERY PLAN SELECT * FROM plaza2_trades WHERE {days}")
    ]
    assert [step for step in steps if step.startswith("SEARCH old") and "moment>" in step]
    assert not [step for step in steps if step.startswith("SCAN old")]


def test_rows_that_are_not_proven_come_with_the_reasons(tmp_path):
    url = f"sqlite:///{tmp_path / 'a.db'}"
    with bookkeeping(url) as books:
        books.open(TRADE, proven=at(7001, 13))
        books.deal(1, "2")
    done = run(url, "trades", "--sess-id", 7001)
    assert done.returncode == 0
    for text in (done.stdout, done.stderr):
        assert "complete only up to" in text
        assert "estimates, since FORTS_FEE_REPL is not synced" in text
    assert run(url, "trades", "--sess-id", 7001, "--require-proof").returncode == 1
    assert "symbol of 1 of the rows is not known" in run(url, "trades", "--symbol", "Si").stderr


@pytest.mark.parametrize(
    "arguments",
    [
        "trades --client 7",
        "money --symbol Si",
        "trades --from 2021-06-02 --to 2021-06-01",
        "trades --to 9999-12-31",
        "trades --sess-id 99999999999",
        "trades --format xlsx",
        "trades --json -o a.csv",
        "trades -o nowhere/a.csv",
        "trades -o DATABASE",
    ],
)
def test_a_bad_choice_is_refused(url, arguments):
    words = [url.removeprefix("sqlite:///") if word == "DATABASE" else word for word in arguments.split()]
    done = run(url, *words)
    assert (done.returncode, done.stdout) == (2, "")


def test_three_characters_that_fit_two_clients_are_refused(db_url):
    with bookkeeping(db_url) as books:
        books.deal(1, client="OD01123")
        books.deal(1, client="OD02123")
        books.deal(1, client="OD01124")
        books.deal(1, client="OD01125")
        books.clearing(7001, money("OD01124"), money("OD01125"), money("OD02125"))
    for client in ("123", "125"):
        done = run(db_url, "trades", "--client", client)
        assert (done.returncode, done.stdout) == (2, "")
        assert f"OD01{client}, OD02{client}" in done.stderr
    for client in ("124", "OD01123"):
        assert len(json.loads(run(db_url, "trades", "--client", client, "--json").stdout)) == 1


@pytest.mark.parametrize("spectra", ["9.0", "9.9"])
def test_planned_money_is_shown_only_where_the_clearing_plans(tmp_path, spectra):
    url = f"sqlite:///{tmp_path / 'a.db'}"
    with bookkeeping(url, spectra) as books:
        books.clearing(7001, *(money(code, vm_mtm="-2507.50") for code in (ANNA, BORIS)))
    names, _, _, _, _, total, *_ = map(str.split, run(url, "money", "--sess-id", 7001).stdout.splitlines())
    planned = ["vm_mtm", "premium_mtm", "fee_mtm", "amount_end_mtm"]
    assert (names[8:], "-5015.00" in total) == (
        (["amount_end", *planned], True) if spectra == "9.9" else (["amount_end"], False)
    )


@pytest.mark.parametrize("subject", ["trades", "positions", "money"])
def test_every_heading_has_a_russian_one_of_its_own(url, tmp_path, subject):
    assert run(url, subject, "--sess-id", 7001, "--lang", "ru", "-o", tmp_path / "a.xlsx").returncode == 0
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    headings = [cell.value for cell in book.worksheets[0][1]]
    assert len(set(headings)) == len(VIEW_COLUMNS[f"plaza2_{subject}"])
    assert not [text for text in (*headings, *book.sheetnames) if text.isascii()]
    assert "Итого " in run(url, subject, "--sess-id", 7001, "--lang", "ru").stdout
    assert run(url, subject, "--lang", "ru", "--json").stdout == run(url, subject, "--json").stdout


def test_a_workbook_shows_a_whole_symbol_and_prints_one_page_wide(tmp_path):
    url, symbol = f"sqlite:///{tmp_path / 'a.db'}", "Si-12.26M171226CA105000"
    with bookkeeping(url) as books:
        books.clearing(7001, position(0, 1, isin=symbol))
    run(url, "positions", "-o", tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert book["positions"]["E2"].value == symbol
    assert book["positions"].column_dimensions["E"].width > len(symbol)
    for sheet in book:
        assert sheet.sheet_properties.pageSetUpPr.fitToPage
        assert (sheet.page_setup.fitToWidth or 1, sheet.page_setup.fitToHeight) == (1, 0)


def test_plain_csv_has_every_value_as_it_is(tmp_path):
    url, comment = f"sqlite:///{tmp_path / 'a.db'}", '=1,"я"\r'
    with bookkeeping(url) as books:
        books.deal(1, id_deal=LONG_ID, comment_buy=comment, moment=at(7001).replace(microsecond=123000))
        books.clearing(7001, position(0, 1))

    def first_row(subject):
        run(url, subject, "--format", "plain-csv", "-o", tmp_path / "a.csv")
        with open(tmp_path / "a.csv", encoding="utf-8", newline="") as file:
            return next(csv.DictReader(file))

    row = first_row("trades")
    expected = ["7001", str(LONG_ID), "2021-06-01T12:00:00.123+03:00", "100.50000", comment]
    assert [row[name] for name in ("sess_id", "id_deal", "moment", "price", "comment")] == expected
    assert first_row("positions")["date_clr"] == "2021-06-01"


def test_a_table_has_the_released_bytes_and_csv_only_gains_columns(second_release, tmp_path):
    url = f"sqlite:///{tmp_path / 'a.db'}"
    program = "import sys; from tests.backoffice.test_reports import fill; fill(sys.argv[1])"
    assert second_release.python("-c", program, url).returncode == 0
    for subject in ("trades", "positions"):
        line = ("report", subject, "--sess-id", 7001, "--db", url)
        old, new = second_release.plaza2(*line).stdout, plaza2_in_process(*line).stdout
        assert new.partition("Not proven")[0] == old.partition("Not proven")[0] != ""
    second_release.plaza2("report", "trades", "--db", url, "-o", tmp_path / "old.csv")
    run(url, "trades", "-o", tmp_path / "new.csv")
    files = [(tmp_path / name).read_bytes().split(b"\r\n") for name in ("old.csv", "new.csv")]
    assert all(new.startswith(old) for old, new in zip(*files, strict=True))
