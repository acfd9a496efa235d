import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from plaza2 import reconcile, report
from plaza2.scheme.enums import Status
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.sim import Simulator
from tests.backoffice.books import ANNA, BORIS, CALL, CLR, FEE, REFDATA, SI, TRADE, at, bookkeeping, position
from tests.mirror import column, eventually, plaza2_in_process, query, sync_once, syncing

EXPIRY = Status.EXPIRATION | Status.FUTURES_EXECUTION | Status.CLEARING_TRADE
EXERCISE = Status.EXEC | Status.CLEARING_TRADE

# The instrument; deals as quantity and flags; the clearing's opening, executed and closing; if they agree.
CASES = {
    "plain": (SI, [(6, 0), (-2, 0)], (1, 0, 5), True),
    "a missed purchase": (SI, [(6, 0)], (0, 0, 7), False),
    "no trades": (SI, [], (3, 0, 3), True),
    "no trades but a change": (SI, [], (3, 0, 4), False),
    "expiry as a count": (SI, [(2, 0)], (3, 5, 0), True),
    "a short's expiry as a count": (SI, [(-2, 0)], (-3, 5, 0), True),
    "expiry as a signed count": (SI, [], (-3, -3, 0), True),
    "expiry as a deal": (SI, [(-3, EXPIRY)], (3, 0, 0), True),
    "expiry as both": (SI, [(2, 0), (-5, EXPIRY)], (3, 5, 0), True),
    "a missed trade before expiry": (SI, [(1, 0)], (3, 5, 0), False),
    "a missed trade before an expiry deal": (SI, [(-5, EXPIRY)], (3, 5, 0), False),
    "every trade missed before expiry": (SI, [], (0, 5, 0), False),
    "a doubled trade before expiry": (SI, [(5, 0), (5, 0), (-5, EXPIRY)], (0, 5, 0), False),
    "a future from an option, which expires": (SI, [(4, EXERCISE)], (1, 5, 0), True),
    "exercise as both": (CALL, [(-2, EXERCISE)], (5, 2, 3), True),
    "exercise as a count and a lapse": (CALL, [(-3, Status.OPTION_LAPSE)], (5, 2, 0), True),
    "exercise counted twice": (CALL, [(-2, EXERCISE)], (5, 2, 1), False),
}


@pytest.fixture
def url(tmp_path):
    return f"sqlite:///{tmp_path / 'a.db'}"


def test_expiry_and_exercise_are_no_differences_and_hide_none(db_url, spectra):
    clients = {f"A001{number:03}": name for number, name in enumerate(CASES, 1)}
    with bookkeeping(db_url, spectra) as books:
        rows = []
        for client, name in clients.items():
            isin_id, deals, (opening, executed, end), _ = CASES[name]
            for qty, flags in deals:
                books.deal(qty, client=client, isin_id=isin_id, flags=flags)
            rows.append(position(opening, end, client=client, isin_id=isin_id, executed=executed))
        books.clearing(7001, *rows, position(0, 99, client="A001000", account_type=1))
    result = reconcile(db_url, 7001)
    assert [clients[one.client_code] for one in result.differences] == [n for n in CASES if not CASES[n][3]]
    assert (result.checked, result.doubts, result.verdict) == (len(CASES), (), "differs")


@pytest.mark.parametrize(("fee", "code"), [("2.35", 0), ("-2.35", 0), ("2.60", 1), ("-2.36", 1)])
def test_final_fees_are_compared_whichever_sign_the_clearing_gives(url, fee, code):
    with bookkeeping(url) as books:
        books.deal(6, "1.50")
        books.deal(1, "1.10")
        books.commit(FEE, ("adjusted_fee", {"id_deal": 1, "adjusted_fee_buy": Decimal("1.25")}))
        books.clearing(7001, position(0, 7, fee, charge_exec=Decimal(9)))
    done = plaza2_in_process("reconcile", "--sess-id", 7001, "--db", url)
    assert done.returncode == code
    assert ("1 of our fees are still estimates" if code else "agrees with the clearing") in done.stdout


def test_an_estimate_is_no_difference_while_the_fees_lag(url):
    with bookkeeping(url) as books:
        books.open(FEE, proven=at(7001, 13))
        books.deal(6, "1.50")
        books.clearing(7001, position(0, 6, "1.25"))
    result = reconcile(url, 7001)
    assert (result.verdict, "FORTS_FEE_REPL is not proven" in result.doubts[0]) == ("unknown", True)


def test_an_option_that_ends_with_no_deal_differs_even_on_its_last_day(db_url):
    with bookkeeping(db_url) as books:
        terms = {"sess_id": 7001, "isin_id": CALL, "last_trade_date": at(7001, 19), "option_series_id": 1}
        series = {"sess_id": 7001, "series_id": 1, "expiration_date": at(7001, 0)}
        books.commit(REFDATA, ("opt_sess_contents", terms), ("sess_option_series", series))
        books.deal(-6, client=BORIS, isin_id=CALL, flags=Status.OPTION_LAPSE)
        books.clearing(7001, position(6, 0, isin_id=CALL), position(6, 0, client=BORIS, isin_id=CALL))
    assert [(one.client_code, one.ours) for one in reconcile(db_url, 7001).differences] == [(ANNA, 6)]


def test_trades_with_no_row_in_the_clearing_differ(url):
    with bookkeeping(url) as books:
        books.deal(2, "1", client=BORIS)
        books.clearing(7001, position(0, 0, "3"))
    done = plaza2_in_process("reconcile", "--sess-id", 7001, "--db", url, "--json")
    found = [
        (one["client_code"], one["ours"], one["clearing"]) for one in json.loads(done.stdout)["differences"]
    ]
    assert (done.returncode, found) == (1, [(ANNA, "0.00", "3.00"), (BORIS, 2, None), (BORIS, "1.00", None)])


def _no_clearing(books):
    books.deal(1)
    books.open(CLR)


def _half_a_clearing(books):
    books.deal(1)
    table, values = position(0, 1)
    books.commit(CLR, (table, values | {"sess_id": 7001}))


def _no_trade_stream(books):
    books.clearing(7001, position(1, 1))


def _trades_stopped_at_midday(books):
    books.open(TRADE, proven=at(7001, 13))
    books.deal(1)
    books.clearing(7001, position(0, 1))


def _trades_stopped_just_before_the_clearing(books):
    books.deal(1, moment=datetime.now(EXCHANGE_ZONE).replace(microsecond=0))
    stopped = datetime.now(UTC) - timedelta(seconds=5)
    query(books.url, f"UPDATE plaza2_streams SET alive_at = '{stopped:%Y-%m-%d %H:%M:%S}'")
    table, values = position(0, 1)
    books.commit(CLR, (table, values | {"sess_id": 7001}), ("sys_events", {"event_type": 3}))


def _second_engine_stopped(books):
    books.open(f"{TRADE}_MATCH2", proven=at(7001, 13))
    books.deal(1, stream=f"{TRADE}_MATCH1")
    books.clearing(7001, position(0, 1))


def _first_synced_the_day_after(books):
    books.deal(1, sess_id=7002)
    books.clearing(7001, position(1, 1))


def _gap(books):
    books.deal(1)
    books.clearing(7001, position(0, 1))
    query(
        books.url,
        "INSERT INTO plaza2_notices (noticed_at, stream, table_name, kind, detail, span_from, span_to) "
        f"VALUES ('2021-06-03 00:00:00', '{TRADE}', 'trade_user_deal', 'gap', '', '2021-06-01 10:00:00', "
        "'2021-06-01 11:00:00')",
    )


def _archive_dropped(books):
    books.open(TRADE)
    books.clearing(7001, position(0, 1))
    books.clean_up(CLR)
    query(books.url, "DROP TABLE clr_fut_pos_archive")
    books.reopen(CLR)


@pytest.mark.parametrize(
    ("story", "said"),
    [
        (_no_clearing, "has not arrived"),
        (_half_a_clearing, "has not arrived"),
        (_no_trade_stream, "no user_deal of FORTS_TRADE_REPL"),
        (_trades_stopped_at_midday, "complete only up to 2021-06-01 13:00:00"),
        (_trades_stopped_just_before_the_clearing, "not known to have ended"),
        (_second_engine_stopped, "trade_match2_user_deal is complete only"),
        (_first_synced_the_day_after, "first sync"),
        (_gap, "reports a gap"),
        (_archive_dropped, "archive was found dropped"),
    ],
)
def test_nothing_agrees_without_proof(url, story, said):
    with bookkeeping(url) as books:
        story(books)
    done = plaza2_in_process("reconcile", "--sess-id", 7001, "--db", url, "--json")
    assert (done.returncode, json.loads(done.stdout)["verdict"]) == (1, "unknown")
    assert said in done.stderr


def test_a_gap_of_another_day_casts_no_doubt(url):
    with bookkeeping(url) as books:
        _gap(books)
        for sess_id in (7002, 7003):
            books.deal(1, sess_id=sess_id)
            books.clearing(sess_id, position(sess_id - 7001, sess_id - 7000))
    assert reconcile(url, 7003)


def test_the_simulators_days_agree_through_an_exercise_and_an_expiry(db_url, spectra):
    with Simulator(spectra=spectra, start=datetime(2026, 9, 14, 10, 0)) as sim:
        sim.clearing_style(negative_fees=spectra == "9.9")
        streams = ("trade", "fee", "clr", "refdata")
        with syncing(sim.library, sim, db_url, *streams):
            sim.play_days(3)
            for sql, count in (("plaza2_clearings", 3), ("plaza2_trades", len(sim.trades()))):
                eventually(
                    lambda sql=sql, count=count: column(db_url, f"SELECT count(*) FROM {sql}") == [count]
                )
        sync_once(sim.library, sim, db_url, *streams)
    sessions = column(db_url, "SELECT sess_id FROM plaza2_clearings")
    results = [reconcile(db_url, sess_id) for sess_id in sessions]
    assert [(one.differences, one.doubts, one.checked > 0) for one in results] == [((), (), True)] * 3
    assert {"exercise", "expiry", "regular"} <= set(column(db_url, "SELECT kind FROM plaza2_trades"))
    assert column(db_url, "SELECT count(*) FROM plaza2_trades WHERE symbol IS NULL") == [0]
    assert set(map(str, column(db_url, "SELECT other FROM plaza2_money"))) == {"0.00"}
    for subject in ("trades", "positions", "money"):
        with report(db_url, subject, sess_id=sessions[1]) as found:
            assert (found.doubts, found.count > 0) == ([], True)
