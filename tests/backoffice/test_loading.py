"""The exchange's files fill what the streams missed, and check what they gave."""

import json
from datetime import date, datetime
from decimal import Decimal

import pyarrow.parquet as pq
import pytest

from plaza2 import InputError, export_history, load_trades, reconcile, report
from plaza2.sim import Simulator
from tests.backoffice.books import ANNA, BORIS, CALL, TRADE, at, bookkeeping, money, position
from tests.mirror import column, plaza2_in_process, query, sync_once

HEADER = "id_deal;isin;price;vol;kod_buy;kod_sell;date;time;fee_buy"
GAP = (
    "INSERT INTO plaza2_notices (noticed_at, stream, table_name, kind, detail, span_from, span_to) VALUES "
    f"('2021-06-03 00:00:00', '{TRADE}', 'trade_user_deal', 'gap', '', '2021-06-01 10:00:00', "
    "'2021-06-01 11:00:00')"
)


@pytest.fixture
def save(tmp_path):
    def saved(*lines, name="f04_A001.csv", header=HEADER):
        (path := tmp_path / name).write_text("\r\n".join([header, *lines, ""]), "cp1251")
        return path

    return saved


def line(id_deal, qty, day="2021/06/01;12:00:00", *, price="100.5", client=ANNA, fee="0", isin="Si-11"):
    return f"{id_deal};{isin};{price};{qty};{client};;{day};{fee}"


def trades(url):
    found = query(url, "SELECT sess_id, id_deal, source FROM plaza2_trades ORDER BY id_deal")
    return [tuple(row.values()) for row in found]


def test_a_file_fills_a_gap_once_and_the_day_agrees(db_url, save):
    with bookkeeping(db_url) as books:
        books.deal(1)
        books.clearing(7001, position(0, 3, "1.50"))
        query(db_url, GAP)
        assert reconcile(db_url).verdict == "differs"
        path = save(line(1, 1), line(2, 2, fee="1.50"))
        counts = [json.loads(plaza2_in_process("load", path, "--db", db_url, "--json").stdout) for _ in "12"]
        assert [(one["added"], one["changed"]) for (one,) in counts] == [(2, 0), (0, 0)]
        assert trades(db_url) == [(7001, 1, "stream"), (7001, 2, "file")]
        assert (reconcile(db_url).verdict, reconcile(db_url).witnesses) == ("agrees", ("positions", "files"))
        with report(db_url, "trades", sess_id=7001) as found:
            assert [(row["isin_id"], row["fee"]) for row in found][1] == (11, Decimal("1.50"))
        books.deal(2, "1.50")
        assert trades(db_url) == [(7001, 1, "stream"), (7001, 2, "stream")]


def test_a_file_vouches_only_for_its_own_clients_and_kind_of_instrument(db_url, save):
    with bookkeeping(db_url) as books:
        books.deal(1), books.deal(1, client=BORIS), books.deal(1, isin_id=CALL)
        books.clearing(7001, position(0, 1), position(0, 1, client=BORIS), position(0, 1, isin_id=CALL))
    query(db_url, GAP)
    files = [
        save(line(1, 1), name=f"f04cl{ANNA}.csv"),
        save(line(1, 1), line(2, 1, client=BORIS)),
        save(line(3, 1, isin="Si-21"), name="o04_A001.csv"),
    ]
    verdicts = [load_trades(path, db_url) and reconcile(db_url).verdict for path in files]
    assert verdicts == ["unknown", "unknown", "agrees"]


def test_each_deal_is_compared(db_url, save):
    with bookkeeping(db_url) as books:
        for _ in range(5):
            books.deal(1)
        books.clearing(7001, position(0, 5))
    load_trades(save(line(1, 1), line(2, 2), line(3, 1, price="100.6"), line(4, 1, client=BORIS)), db_url)
    words = {2: "quantity", 3: "price", 4: BORIS, 5: "not in"}
    assert {
        one.id_deal: words[one.id_deal] in one.detail for one in reconcile(db_url).differences
    } == dict.fromkeys(words, True)
    assert load_trades(save(*(line(number, 1) for number in range(1, 6))), db_url).changed == 3
    assert reconcile(db_url)


@pytest.fixture
def june(db_url):
    """Sessions of Thursday the 3rd, Friday the 4th, Monday the 7th and Wednesday the 9th."""
    with bookkeeping(db_url) as books:
        for sess_id, day in ((7003, 3), (7004, 4), (7005, 7), (7007, 9)):
            books.clearing(sess_id, position(1, 1), date_clr=at(7000 + day, 19))
    return db_url


def test_a_trade_goes_to_the_session_that_clears_it(june, save):
    days = ["04;12:00:00", "05;12:00:00", "08;12:00:00"]
    load_trades(save(*(line(n, 1, f"2021/06/{day}") for n, day in enumerate(days, 1))), june)
    load_trades(save(line(4, 1, "2021/06/03;21:00:00"), line(5, 1, "2021/06/04;11:00:00")), june)
    assert [sess_id for sess_id, *_ in trades(june)] == [7004, 7005, 7006, 7004, 7004]
    listed = json.loads(plaza2_in_process("sessions", "--db", june, "--json").stdout)
    assert [(one["sess_id"], one["trades"], one["cleared"]) for one in listed[1:4]] == [
        (7004, 3, True),
        (7005, 1, True),
        (7006, 1, False),
    ]
    assert "not cleared" in plaza2_in_process("sessions", "--db", june, "--last", 2).stdout
    assert reconcile(june, day=date(2021, 6, 6)).sess_id == 7005


@pytest.mark.parametrize(
    ("lines", "sess_id", "words"),
    [
        ([line(1, 1, "2021/06/04;12:00:00"), line(2, 1, "2021/07/01;12:00:00")], None, "line 3.*no session"),
        ([line(1, 1, "2021/06/03;21:00:00")], None, "7003 or 7004"),
        ([line(1, 1, "2021/06/04;12:00:00")], 7003, "7004, not 7003"),
        ([line(1, 1, "2021/06/04;12:00:00"), line(1, 2, "2021/06/04;12:00:00")], None, "twice"),
    ],
)
def test_a_file_that_cannot_be_placed_loads_nothing(june, save, lines, sess_id, words):
    with pytest.raises(InputError, match=words):
        load_trades(save(*lines), june, sess_id=sess_id)
    assert column(june, "SELECT count(*) FROM plaza2_trades") == [0]


def test_a_refused_file_does_not_hold_up_the_others(june, save):
    least = "ID_DEAL;ISIN;PRICE;VOL;KOD_BUY;KOD_SELL;DATE"
    files = save("x", name="bad.csv"), save(f"1;New-1;5;1;{ANNA};{BORIS};2021/07/01", header=least)
    done = plaza2_in_process("load", *files, "--sess-id", 7020, "--db", june)
    assert (done.returncode, "bad.csv" in done.stderr, trades(june)) == (2, True, [(7020, 1, "file")] * 2)


def test_a_file_that_the_clearing_contradicts_proves_nothing(db_url, save):
    with bookkeeping(db_url) as books:
        books.open(TRADE)
        option = position(5, 5, isin_id=CALL, premium=Decimal(900))
        books.clearing(7001, position(0, 10), option)
    query(db_url, GAP)
    options = save(
        line(3, 1, isin="Si-21"), f"4;Si-21;1;1;;{ANNA};2021/06/01;12:00:00;0", name="o04_A001.csv"
    )
    steps = [save(line(1, 1), name="a.csv"), save(line(1, 1), line(2, 9)), options]
    assert [load_trades(path, db_url) and bool(reconcile(db_url).doubts) for path in steps] == [
        True,
        True,
        False,
    ]


def test_a_trade_that_is_moved_or_taken_back_is_nowhere_twice(june, save, tmp_path):
    def exported():
        assert export_history(tmp_path / "out", june).warnings == []
        files = (tmp_path / "out" / "plaza2_trades").glob("*/*.parquet")
        return sorted(
            (path.parent.name, n) for path in files for n in pq.read_table(path)["id_deal"].to_pylist()
        )

    lines = [line(number, 1, "2021/05/01;12:00:00") for number in (1, 2)]
    load_trades(save(*lines), june, sess_id=7001)
    assert len(exported()) == 2
    assert load_trades(save(*lines), june, sess_id=7002).removed == 2
    assert load_trades(save(lines[0]), june, sess_id=7002).removed == 0
    assert load_trades(save(lines[0]), june, sess_id=7002, replace=True).removed == 1
    assert (trades(june), exported()) == ([(7002, 1, "file")], [("sess_id=7002", 1)])


def test_a_clients_file_says_nothing_of_the_other_side_and_a_strangers_is_refused(db_url, save):
    with bookkeeping(db_url) as books:
        books.deal(1, code_sell=BORIS), books.deal(1, client=BORIS)
        books.clearing(7001, position(0, 1), position(0, 0, client=BORIS), money(ANNA))
    load_trades(
        save(f"1;Si-11;100.5;1;{ANNA};{BORIS};2021/06/01;12:00:00;0", name=f"f04cl{ANNA}.csv"), db_url
    )
    assert reconcile(db_url)
    with pytest.raises(InputError, match="B002001"):
        load_trades(save(line(9, 1, client="B002001")), db_url)


def test_a_day_that_the_sync_missed_is_filled_from_files_with_the_least_fields(db_url, tmp_path, save):
    streams = ("trade:user_deal", "refdata", "fee", "clr")
    with Simulator(spectra="9.9", start=datetime(2026, 9, 17, 10)) as sim:
        for moment in (datetime(2026, 9, 18, 1), datetime(2026, 9, 19, 12)):
            sim.run_until(moment)
            sync_once(sim.library, sim, db_url, *streams)
        missed = [trade for trade in sim.trades() if trade["sess_id"] == 7002]
    assert reconcile(db_url, day=date(2026, 9, 18)).verdict == "differs"
    lines = [
        f"{one['id_deal']};{one['symbol']};{one['price']};{one['qty']};"
        f"{';' * (one['side'] == 'sell')}{one['client_code']}{';' * (one['side'] == 'buy')};2026/09/18"
        for one in missed
    ]
    path = save(*lines, name="f04_PZ01.csv", header="id_deal;isin;price;vol;kod_buy;kod_sell;date")
    assert load_trades(path, db_url).sessions == (7002,)
    result = reconcile(db_url)
    assert (result.sess_id, result.differences, result.doubts) == (7002, (), ())


def test_replacing_goes_by_the_last_file_that_gave_a_trade_and_refuses_an_empty_one(june, save):
    lines = [line(number, 1, "2021/06/04;12:00:00") for number in (1, 2)]
    load_trades(save(*lines, name="a.csv"), june)
    assert load_trades(save(*lines, name="b.csv"), june).changed == 0
    assert load_trades(save(lines[0], name="b.csv"), june, replace=True).removed == 1
    with pytest.raises(InputError, match="has no trades"):
        load_trades(save(name="b.csv"), june, replace=True)
    assert trades(june) == [(7004, 1, "file")]
