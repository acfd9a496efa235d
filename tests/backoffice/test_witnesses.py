"""Each witness of `reconcile` sees what the others miss, and is silent on an ordinary day."""

import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from plaza2 import InputError, accept_differences, reconcile, report
from plaza2.replication.changes import Proven
from plaza2.scheme.enums import Status
from plaza2.scheme.values import EXCHANGE_ZONE
from tests.backoffice.books import (
    ANNA,
    BORIS,
    CALL,
    CLR,
    FEE,
    REFDATA,
    SI,
    TRADE,
    at,
    bookkeeping,
    money,
    position,
)
from tests.mirror import plaza2_in_process

ROUBLES = {"step_price": Decimal(10), "step_price_curr": Decimal(10)}


def found(url, sess_id):
    return [
        (one.what, one.client_code, one.ours, one.clearing) for one in reconcile(url, sess_id).differences
    ]


def test_yesterdays_close_must_be_todays_opening(db_url):
    delivered, expiry = "A001009", Status.EXPIRATION | Status.FUTURES_EXECUTION
    with bookkeeping(db_url) as books:
        books.open(TRADE)
        books.clearing(7001, *(position(5, 5, client=client) for client in (ANNA, BORIS, delivered)))
        books.deal(-5, client=delivered, sess_id=7002, flags=expiry)
        books.clearing(7002, position(4, 4, client=BORIS))
    assert found(db_url, 7002) == [("opening", ANNA, 5, None), ("opening", BORIS, 5, 4)]
    assert "opening" not in reconcile(db_url, 7001).witnesses


def test_a_deal_that_only_the_fees_name_differs_in_its_own_session(db_url):
    with bookkeeping(db_url) as books:
        for sess_id in (7001, 7002):
            books.deal(1, sess_id=sess_id)
            books.commit(FEE, ("adjusted_fee", {"id_deal": books.last_deal, "moment": at(sess_id)}))
            books.clearing(sess_id, position(sess_id - 7001, sess_id - 7000))
        books.commit(FEE, ("adjusted_fee", {"id_deal": 77, "moment": at(7001, 21), "code_sell": BORIS}))
    assert reconcile(db_url, 7001).witnesses == ("positions", "fees")
    assert (found(db_url, 7001), [one.id_deal for one in reconcile(db_url, 7002).differences]) == ([], [77])


@pytest.mark.parametrize(
    ("vm", "prices", "differs"),
    [("30", {}, False), ("130", {}, True), ("130", {"swap_rate": Decimal(1)}, False)],
)
def test_a_makers_lost_round_trip_shows_in_the_variation_margin(db_url, vm, prices, differs):
    with bookkeeping(db_url) as books:
        books.commit(REFDATA, ("fut_sess_contents", {"sess_id": 7002, "isin_id": SI, "min_step": Decimal(1)}))
        books.clearing(7001, position(2, 2), settl_price=Decimal(100), **ROUBLES)
        books.deal(2, sess_id=7002)
        books.clearing(7002, position(2, 4, vm=Decimal(vm)), **ROUBLES, **prices)
    assert found(db_url, 7002) == [("vm", ANNA, 30, 130)] * differs


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({}, []),
        ({"amount_beg": "901", "amount_end": "881"}, ["does not open"]),
        ({"amount_end": "879"}, ["closing balance"]),
        ({"vm_mtm": "-6"}, ["variation margin"]),
    ],
)
def test_each_accounts_money_must_add_up(db_url, change, words):
    today = {"amount_beg": "900", "charges": "-20", "fee_fut": "-10", "amount_end": "880", "vm_mtm": "-7"}
    with bookkeeping(db_url) as books:
        books.open(TRADE)
        books.clearing(7001, position(1, 1), money(ANNA, amount_beg="900", amount_end="900"))
        books.clearing(7002, position(1, 1, vm=Decimal(-7)), money(ANNA, **today | change))
    differences = reconcile(db_url, 7002).differences
    assert len(differences) == len(words)
    assert all(word in one.detail for word, one in zip(words, differences, strict=True))


def test_an_accepted_difference_lets_the_night_go_on_until_its_figures_change(db_url):
    def run(*more):
        done = plaza2_in_process("reconcile", "--db", db_url, "--json", *more)
        return done.returncode, [one["reason"] for one in json.loads(done.stdout)["accepted"]]

    with bookkeeping(db_url) as books:
        books.deal(1)
        books.clearing(7001, position(0, 2), position(0, 3, client=BORIS))
        assert run() == (1, [])
        assert run("--accept", "звонок'; --", "--only", ANNA) == (1, ["звонок'; --"])
        assert run("--date", "01.06.2021", "--accept", "known") == (0, ["звонок'; --", "known"])
        books.deal(5)
        assert run() == (1, ["known"])
    with pytest.raises(InputError, match="reason"):
        accept_differences(db_url, 7001, reconcile(db_url).differences, " ")


def test_trades_are_not_proven_between_the_scheduled_end_and_the_clearing(db_url):
    def is_proven():
        with report(db_url, "trades", sess_id=7001) as rows:
            return not [doubt for doubt in rows.doubts if "estimates" not in doubt]

    now = datetime.now(EXCHANGE_ZONE).replace(microsecond=0)
    schedule = {"sess_id": 7001, "begin": now - timedelta(hours=9), "end": now - timedelta(minutes=30)}
    with bookkeeping(db_url) as books:
        books.commit(REFDATA, ("session", schedule))
        log, _ = books.open(TRADE, proven=now - timedelta(seconds=20))
        books.deal(1, moment=now - timedelta(hours=1))
        assert not is_proven()
        table, values = position(0, 1)
        event = {"event_type": 3, "server_time": now - timedelta(seconds=10)}
        books.commit(CLR, (table, values | {"sess_id": 7001}), ("sys_events", event))
        assert not is_proven()
        log.apply([Proven(datetime.now(UTC) - timedelta(seconds=5))])
        assert is_proven()


def test_what_an_exercise_left_may_not_vanish(db_url):
    with bookkeeping(db_url) as books:
        books.open(TRADE)
        books.clearing(7001, position(10, 5, isin_id=CALL, executed=5), position(5, 5, executed=5))
        books.clearing(7002)
    assert [(one.what, one.isin_id) for one in reconcile(db_url, 7002).differences] == [("opening", CALL)]


def test_an_account_may_not_vanish_nor_a_plan_go_unpaid(db_url):
    with bookkeeping(db_url) as books:
        books.open(TRADE)
        books.clearing(7001, money(ANNA, vm_mtm="500"), money(BORIS, amount_beg="9", amount_end="9"))
        books.clearing(7002, money(ANNA, fee_fut_mtm="-77"))
    assert found(db_url, 7002) == [("money", BORIS, 9, None), ("money", ANNA, 500, 0), ("money", ANNA, 0, 77)]
