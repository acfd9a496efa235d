from datetime import datetime, timedelta

import pytest

from plaza2 import InputError, Rejected, Session, Side, Trader
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.sim import Simulator
from plaza2.sim.market.market import Market
from plaza2.sim.streams.streams import Streams
from tests.mirror import TRADE, column, eventually, gateway, query, syncing

REFDATA = "FORTS_REFDATA_REPL"
FRIDAY, SATURDAY, SUNDAY, MONDAY = 18, 19, 20, 21


def at(day, hour, minute=0):
    return datetime(2026, 9, day, hour, minute, tzinfo=EXCHANGE_ZONE)


def events(sim):
    rows = sorted(sim.rows(REFDATA, "sys_events"), key=lambda row: row["event_id"])
    return [row["event_type"] for row in rows]


def future(sim):
    rows = [row for row in sim.rows(REFDATA, "fut_sess_contents") if row["isin_id"] == 4242]
    return max(rows, key=lambda row: row["sess_id"])


def test_a_synced_friday_to_monday_has_every_deal_once_and_no_notice(relay, db_url):
    with Simulator(spectra="9.9", start=at(FRIDAY, 10)) as sim, syncing(relay, sim, db_url, "trade"):
        deals = []
        for day in (FRIDAY, SATURDAY, SUNDAY, MONDAY):
            sim.run_until(at(day, 23, 55), steps=40)
            deals += sim.rows(TRADE, "user_deal")
        sql = "SELECT id_deal FROM trade_user_deal_history ORDER BY id_deal"
        eventually(lambda: column(db_url, sql) == sorted(deal["id_deal"] for deal in deals))
    days = {(deal["moment"].day, deal["sess_id"]) for deal in deals}
    assert days == {(FRIDAY, 7001), (SATURDAY, 7002), (SUNDAY, 7002), (MONDAY, 7002)}
    assert query(db_url, "SELECT * FROM plaza2_notices") == []


def test_todays_day_settles_while_it_trades_and_moves_the_band_at_the_clearing(relay):
    where = {"isin_id": 4242, "client": "A01"}
    bid = {**where, "side": Side.BUY, "qty": 1}
    with (
        Simulator(spectra="9.9", start=at(FRIDAY, 10)) as sim,
        Session(gateway(relay, sim)) as session,
        Trader(session) as trader,
    ):

        def refusal(price):
            with pytest.raises(Rejected) as caught:
                trader.add_order(**bid, price=price).result()
            return caught.value.code

        sim.run_until(at(FRIDAY, 20, 5))
        assert events(sim) == [1, 36, 47, 37]
        fixed = future(sim)["settlement_price_clr"]
        assert fixed != future(sim)["settlement_price"] == 101250
        first = trader.add_order(**bid, price=99000, expires=at(MONDAY, 0).date()).result().order_id
        moved = trader.move_order(first, **where, price=99010).result().order_id1
        last = sim.rows(TRADE, "orders_log")[-1]
        assert (last["private_order_id"], last["prevorder_id"], last["sess_id"]) == (moved, first, 7001)

        sim.run_until(at(FRIDAY, 23, 50))
        assert (events(sim)[-2:], refusal(99000)) == ([38, 5], 3)
        sim.run_until(at(SATURDAY, 10))
        assert (events(sim).count(8), events(sim).count(10001)) == (3, 1)
        assert moved in [row["id_ord1"] for row in sim.rows("FORTS_USERORDERBOOK_REPL", "orders")]
        terms = future(sim)
        assert (terms["settlement_price"], terms["settlement_price_open"]) == (fixed, 101250)
        assert refusal(fixed - terms["limit_down"] - 10) == refusal(fixed + terms["limit_up"] + 10) == 32
        for price in (fixed - terms["limit_down"], fixed + terms["limit_up"]):
            assert trader.add_order(**bid, price=price).result().order_id
        row = sim.rows(REFDATA, "session")[-1]
        names = ("begin", "settl_sess_begin", "clr_sess_begin", "settl_sess_t1_begin")
        expected = [at(SATURDAY, 9, 50), at(MONDAY, 20), at(MONDAY, 23, 50), at(MONDAY + 1, 20)]
        assert [row[name] for name in names] == expected


def test_the_evening_of_9_0_belongs_to_the_next_session_and_the_clock_never_goes_back():
    with Simulator(start=datetime(2026, 9, FRIDAY, 10)) as sim:
        sim.run_until(at(FRIDAY, 23, 55))
        assert events(sim) == [36, 4, 2, 5, 1]
        rows = sim.rows(TRADE, "orders_log")
        assert {(row["moment"] > at(FRIDAY, 19), row["sess_id"]) for row in rows} == {(0, 7001), (1, 7002)}
        sim.play_days(2)
        assert timedelta() <= sim.now() - at(SUNDAY, 23, 55) < timedelta(minutes=1)
        assert sim.rows(TRADE, "orders_log") == []
        with pytest.raises(InputError, match="cannot go back"):
            sim.run_until(at(SATURDAY, 12))


@pytest.mark.parametrize(("version", "kinds"), [("9.0", {4, 2, 5, 1}), ("9.3", {47, 37, 38, 5, 1})])
def test_a_day_of_steps_goes_through_the_schedule_by_the_real_clock(monkeypatch, version, kinds):
    monkeypatch.setattr("plaza2.sim.market.market.STEPS_A_DAY", 200)
    streams = Streams(version)
    market = Market(streams, 1, whole_days=True)
    for _ in range(300):
        market.step()
    table = streams[REFDATA].table("sys_events")
    rows = [table.values(row) for row in table.rows.values()]
    assert kinds <= {row["event_type"] for row in rows}
    assert max(row["sess_id"] for row in rows) == 7003
    assert market.is_open
    assert abs(market.clock.now() - datetime.now(EXCHANGE_ZONE)) < timedelta(minutes=1)


def test_an_unknown_version_is_refused():
    with pytest.raises(InputError, match="not a known version"):
        Streams("9.5")
