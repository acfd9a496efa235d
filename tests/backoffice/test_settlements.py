"""Money under T+1, and the amounts that come with a trade from other streams."""

from datetime import date, timedelta
from decimal import Decimal

import pytest

from plaza2 import report
from plaza2.storage.history import clearings
from tests.backoffice.books import (
    ANNA,
    BROKER_FEE,
    CALL,
    CLR,
    FEE,
    REFDATA,
    SI,
    at,
    bookkeeping,
    money,
    position,
)
from tests.mirror import query

CLEARED = {"amount_beg": "1000", "amount_end": "1000", "vm_mtm": "-2507.50", "charges_mtm": "-20"}
SETTLED = {"amount_beg": "1000", "amount_end": "-1527.50", "vm": "-2507.50", "charges": "-20"}


def rows(url, subject, *names, sess_id=7001):
    with report(url, subject, sess_id=sess_id) as found:
        return [tuple(row[name] for name in names) for row in found], found.doubts


def settlements(url):
    found = query(url, "SELECT sess_id, amount_end, fee FROM plaza2_settlements")
    return [(row["sess_id"], str(row["amount_end"]), str(row["fee"])) for row in found]


@pytest.mark.parametrize("sign", ["-", ""])
def test_charges_include_the_fees(db_url, sign):
    fees = {"fee_fut": f"{sign}10", "fee_opt": f"{sign}5", "charges": f"{sign}20"}
    planned = {f"{name}_mtm": value for name, value in fees.items()} | {"vm_mtm": "-100"}
    with bookkeeping(db_url) as books:
        books.clearing(7001, money(ANNA, amount_beg="1000", amount_end="980", **fees, **planned))
    assert rows(db_url, "money", "fee", "other", "fee_mtm", "amount_end_mtm") == ([(20, 0, 20, 860)], [])


@pytest.mark.parametrize("date_clr", [at(7001, 0), at(7001, 23), at(7002, 0) + timedelta(minutes=24)])
def test_a_settlement_does_not_replace_the_clearings_balances(db_url, monkeypatch, date_clr):
    with bookkeeping(db_url) as books:
        formed = max(date_clr, at(7001, 23))
        books.clearing(7001, money(ANNA, replid=1, **CLEARED, date_money_clearing=formed), date_clr=date_clr)
        books.commit(CLR, money(ANNA, replid=1, **SETTLED, date_money_clearing=at(7002, 20)))
        assert settlements(db_url) == [(7002, "-1527.50", "20.00")]
        monkeypatch.setattr(clearings, "QUIET_SECONDS", 0)
        books.reopen(CLR)
        monkeypatch.undo()
        assert rows(db_url, "money", "amount_end", "vm_mtm") == ([(1000, Decimal("-2507.50"))], [])
        books.clearing(7002, money(ANNA, **SETTLED, date_money_clearing=at(7002, 23)), date_clr=at(7002, 23))
    assert rows(db_url, "money", "amount_end", sess_id=7002) == ([(Decimal("-1527.50"),)], [])
    assert len(settlements(db_url)) == 1


def test_a_clearing_that_is_first_seen_after_the_settlement_has_positions_and_no_money(db_url):
    with bookkeeping(db_url) as books:
        books.clearing(7001, position(1, 1), money(ANNA, **SETTLED, date_money_clearing=at(7002, 20)))
    balances, doubts = rows(db_url, "money", "amount_end")
    assert (balances, ["were missed" in doubt for doubt in doubts]) == ([], [True])
    assert (rows(db_url, "positions", "qty"), len(settlements(db_url))) == (([(1,)], []), 1)


def test_a_penalty_and_a_brokers_fee_stay_with_their_trade(db_url):
    with bookkeeping(db_url) as books:
        books.deal(-1, "10.25", reason_sell=7)
        books.commit(FEE, ("penalty", {"id_deal": 1, "sess_id": 7001, "penalty_sell": Decimal("51.25")}))
        books.commit(BROKER_FEE, ("broker_fee", {"id_deal": 1, "broker_fee_sell": Decimal(3)}))
        books.clearing(7001, position(1, 0))
        books.clean_up(FEE), books.clean_up(BROKER_FEE)
    found = rows(db_url, "trades", "kind", "fee", "fee_is_final", "penalty", "broker_fee")
    assert found == ([("forced", 0, 1, Decimal("51.25"), 3)], [])


def test_a_premium_in_currency_and_a_forced_exits_payment_are_shown(db_url):
    with bookkeeping(db_url) as books:
        option = position(0, 1, isin_id=CALL, premium_in_settl_currency=Decimal("-1.50"))
        books.clearing(7001, position(1, 0, pay_enforcement_exec=Decimal(40)), option)
    found, _ = rows(db_url, "positions", "pay_enforcement_exec", "premium_in_settl_currency")
    assert found == [(40, None), (None, Decimal("-1.50"))]


@pytest.mark.parametrize(
    ("price", "step", "worth", "value"),
    [
        ("101250", "10", "18.51234", "562311.12"),
        ("0.5", "1", "0.01", "0.03"),
        ("-37.63", "0.01", "7.5", "-84667.50"),
    ],
)
def test_a_trades_value_is_rounded_for_each_contract(db_url, price, step, worth, value):
    terms = {"sess_id": 7001, "min_step": Decimal(step), "step_price": Decimal(worth)}
    with bookkeeping(db_url) as books:
        option = {"sess_id": 7001, "isin_id": CALL, "option_series_id": 1}
        series = terms | {"series_id": 1}
        books.commit(REFDATA, ("fut_sess_contents", terms | {"isin_id": SI}))
        books.commit(REFDATA, ("opt_sess_contents", option), ("sess_option_series", series))
        for isin_id in (SI, CALL, 99):
            books.deal(-3, price=Decimal(price), isin_id=isin_id)
        books.clearing(7001)
    found, _ = rows(db_url, "trades", "value_rub", "date_clr")
    assert found == [(worth, at(7001, 19)) for worth in (Decimal(value), Decimal(value), None)]


def test_a_month_of_trades_is_the_sessions_of_a_month_of_positions(db_url):
    def sessions(subject, **more):
        with report(db_url, subject, since=date(2021, 6, 1), until=date(2021, 6, 6), **more) as found:
            return [row["sess_id"] for row in found]

    with bookkeeping(db_url) as books:
        for sess_id, traded, cleared in ((7001, at(7001) - timedelta(2), 1), (7002, at(7005), 7)):
            books.deal(1, sess_id=sess_id, moment=traded)
            books.clearing(sess_id, position(0, 1), date_clr=at(7000 + cleared, 23))
    assert (sessions("trades"), sessions("positions"), sessions("trades", by="moment")) == (
        [7001],
        [7001],
        [7002],
    )
