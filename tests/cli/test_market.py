import csv
import json
from decimal import Decimal

import pytest

from tests.mirror import POS, TRADE, column, eventually, started


def printed(result):
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize("isin_id", [4242, 4300])
def test_both_sources_give_the_same_book_and_open_only_their_own_streams(run, exchange, lib, isin_id):
    exchange.step(300)
    line = f"book --isin-id {isin_id} --depth 3 --once --json --lib {lib} --source"
    book = printed(run(line, "ordlog"))
    assert book == printed(run(line, "aggr"))
    bids, asks = ([Decimal(price) for price, _ in book[side]] for side in ("bids", "asks"))
    assert bids[::-1] + asks == sorted(bids + asks)
    assert 0 < len(bids) <= 3
    assert exchange.opens("FORTS_REFDATA_REPL") == []


def test_a_ladder_has_bars(run, exchange):
    assert "█" in run("book --symbol VGH5 --once").stdout


def test_a_live_book_prints_each_change(exchange, tmp_path):
    exchange.set_rate(200)
    with started(
        log := tmp_path / "log", *f"book --isin-id 4242 --json --lib sim --connect {exchange.url}".split()
    ):
        eventually(lambda: len({line for line in log.read_text().splitlines() if line.startswith("{")}) > 2)


def test_recover_agrees_with_the_exchange_and_its_csv_is_inert(run, exchange):
    run("order add --isin-id 4242 --client A01 --side buy --qty 2 --price 99000 --comment =1+1 --yes")
    report = printed(run("recover --json"))
    held = {
        (r["client_code"], r["isin_id"]): r["xpos"]
        for r in exchange.rows(POS, "position")
        if r["account_type"] == 2
    }
    assert {(row["client_code"], row["isin_id"]): row["qty"] for row in report["positions"]} == held
    assert report["fills"]
    assert report["differences"] == []
    rows = list(csv.DictReader(run("recover --csv").stdout.splitlines()))
    assert len(rows) == len(report["orders"])
    assert (rows[-1]["comment"], rows[-1]["side"], rows[-1]["rest"]) == ("'=1+1", "buy", "2")
    assert "Active orders" in run("recover").stdout


def test_instruments_are_found_by_any_part_of_their_names(run, exchange):
    [found] = printed(run("instruments amber --json --status"))
    assert (found["isin_id"], found["partition"], found["status"]) == (4250, 1, "allowed")
    assert len(printed(run("instruments опцион --json"))) == 2


def test_tail_prints_rows_as_json_lines(run, exchange):
    lines = [
        json.loads(line) for line in run("tail trade --table user_deal --until-online").stdout.splitlines()
    ]
    expected = [
        ("user_deal", row["id_deal"], f"{row['price']:f}") for row in exchange.rows(TRADE, "user_deal")
    ]
    assert [(line["table"], line["id_deal"], line["price"]) for line in lines] == expected


def test_wait_finds_an_event_in_the_snapshot_or_in_the_mirror(run, exchange, tmp_path):
    assert printed(run("wait session_data_ready --timeout 30 --json"))["sess_id"] == 7001
    assert run("wait clearing_started --timeout 0.5").exit_code == 1
    assert run("wait clearing_data_ready --stream trade").exit_code == 2
    db_url = f"sqlite:///{tmp_path}/plaza2.db"
    with started(
        tmp_path / "log", *f"sync --stream pos --db {db_url} --lib sim --connect {exchange.url}".split()
    ):
        eventually(lambda: column(db_url, "SELECT phase FROM plaza2_streams") == ["online"])
        exchange.clearing()
        line = "wait session_data_ready --mirror --stream pos --sess-id 7002 --timeout 30 --json"
        assert printed(run(line))["sess_id"] == 7002


def test_today_skips_yesterday_on_a_first_load_and_after_a_restart(run, exchange, db_url):
    exchange.start_day()
    start = exchange.rows(POS, "info")[0]["trades_rev"]
    for flags in ("--today", ""):
        assert run(f"sync --stream trade --stream deals --until-online {flags} --db {db_url}").exit_code == 0
        for table, source in (
            ("trade_user_deal", (TRADE, "user_deal")),
            ("deals_deal", ("FORTS_DEALS_REPL", "deal")),
        ):
            today = [row["replrev"] for row in exchange.rows(*source) if row["replrev"] > start]
            assert column(db_url, f"SELECT replrev FROM {table} ORDER BY 1") == today
        exchange.step(60)
    assert today
    assert column(db_url, "SELECT count(*) FROM plaza2_notices") == [0]
