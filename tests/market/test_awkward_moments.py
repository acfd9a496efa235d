"""A late joiner and an early one, against the simulator's own matching engine."""

import random
import threading
from collections import Counter
from datetime import datetime, timedelta

import pytest

from plaza2 import Account, AggregatedBooks, OrderLogBooks, OrderState, Session, Side, Trader
from plaza2.market import tail
from plaza2.replication import proof
from plaza2.scheme.enums import Status
from plaza2.sim import Simulator
from tests.mirror import PATIENCE, POS, TRADE, gateway

HAPPENINGS = {
    "snapshot": lambda sim: sim.publish_snapshots(),
    "cut": lambda sim: sim.drop_link(),
    "clearing": lambda sim: sim.clearing(),
    "midnight": lambda sim: (sim.start_day(halfway=True), sim.start_day()),
    "night": lambda sim: sim.clean_up(),
    "night in a cut": lambda sim: (sim.router_down(), sim.step(20), sim.clean_up(), sim.router_up()),
    "life": lambda sim: (sim.new_life(TRADE), sim.new_life("FORTS_ORDLOG_REPL")),
    "expiry": lambda sim: sim.expire(4243),
}


def held(account):
    return {(item.client_code, item.isin_id): item.qty for item in account.positions if item.qty}


def seen(books, account):
    names = ("order_id", "client_code", "isin_id", "side", "price", "rest", "visible", "ext_id")
    own = [{name: getattr(order, name) for name in names} for order in account.active_orders]
    public = Counter((key, o.side, o.price, o.qty) for key, book in books.items() for o in book.orders())
    return own, public, held(account)


def engines(sim):
    standing = sim.standing()
    public = Counter((o["isin_id"], o["side"], o["price"], o["visible"]) for o in standing["orders"])
    return [order for order in standing["orders"] if order["client_code"]], public, standing["positions"]


@pytest.fixture
def session(relay, market):
    with Session(gateway(relay, market)) as opened:
        yield opened


@pytest.mark.parametrize(("version", "seed"), [("9.0", 1), ("9.9", 2)])
def test_whoever_joins_whenever_holds_what_the_engine_does_and_hears_each_event_once(relay, version, seed):
    chance = random.Random(seed)
    with (
        Simulator(seed=seed, spectra=version, start=datetime(2026, 9, 17, 12)) as sim,
        Session(gateway(relay, sim)).start() as session,
    ):
        sim.split_transactions()
        events, fills = {}, Counter()
        with session.lock:
            early = OrderLogBooks(session), Account(session)
            early[1].observers.append(lambda order, event: events.setdefault(order, []).append(event))
            early[1].positions.fill_observers.append(lambda fill: fills.update([(fill.deal_id, fill.side)]))
        for name in chance.sample(list(HAPPENINGS), len(HAPPENINGS)):
            sim.step(chance.randrange(40))
            HAPPENINGS[name](sim)
            sim.step(chance.randrange(40))
            late, truth = (OrderLogBooks(session), Account(session)), engines(sim)
            for view in (early, late):
                session.wait(
                    lambda view=view, truth=truth: all(part.valid for part in view) and seen(*view) == truth,
                    PATIENCE,
                    f"agreement after the {name}",
                )
            for part in late:
                part.close()
        with session.lock:
            assert set(fills.values()) == {1}
            assert all(order.history == told for order, told in events.items())
            assert any(event.what == "moved" for told in events.values() for event in told)
            for told in events.values():
                kinds = Counter(event.what for event in told)
                assert kinds["added"] + kinds["found"] == 1
                assert "cancelled" not in [event.what for event in told[:-1]]


@pytest.mark.parametrize("closing_deals", [True, False])
def test_a_contract_that_expires_leaves_no_position(session, market, closing_deals):
    market.start_day()
    market.step(100)
    early = Account(session).wait_valid(PATIENCE)
    told = {}
    early.positions.observers.append(lambda item: told.update({(item.client_code, item.isin_id): item.qty}))
    expiring = [key for key in held(early) if key[1] == 4242]
    market.expire(4242, closing_deals)
    market.step(100)
    late, truth = Account(session).wait_valid(PATIENCE), market.standing()["positions"]
    session.wait(lambda: held(early) == held(late) == truth and early.fills == late.fills, PATIENCE)
    assert expiring
    assert not any(told.get(key) for key in expiring)
    assert any(fill.flags & Status.FUTURES_EXECUTION for fill in late.fills) == closing_deals
    assert all(fill.fee > 0 for fill in late.fills if not fill.is_spread)


def test_the_days_deals_count_once_while_midnight_is_half_published(session, market):
    market.start_day(halfway=True)
    account = Account(session).wait_valid(PATIENCE)
    assert account.fills
    assert held(account) == market.standing()["positions"] != {}


def test_todays_fills_are_found_in_a_new_life_that_the_days_start_does_not_name(session, market):
    market.start_day()
    market.step(100)
    expected = Account(session).wait_valid(PATIENCE).fills
    before = [(table, row) for table in ("info", "position") for row in market.rows(POS, table)]
    market.new_life(TRADE, keep_rows=True)
    market.commit(POS, before)
    account = Account(session).wait_valid(PATIENCE)
    assert account.fills == expected != []
    assert (held(account), account.positions.differences()) == (market.standing()["positions"], [])


def test_an_order_that_ends_in_rows_that_were_lost_is_unknown(session, market):
    account = Account(session).wait_valid(PATIENCE)
    with Trader(session) as trader:
        number = (
            trader.add_order(isin_id=4242, client="A01", side=Side.BUY, qty=1, price=99000).result().order_id
        )
    session.wait(lambda: number in account, PATIENCE)
    placed = account[number].moment
    assert account.log_reaches(placed)
    market.router_down()
    market.clean_up()
    market.router_up()
    session.wait(lambda: account[number].state is not OrderState.ACTIVE, PATIENCE)
    assert [event.what for event in account[number].history] == ["added", "unknown"]
    assert not account.log_reaches(placed)


def test_a_silent_log_is_reopened_unnoticed_and_one_that_stays_silent_is_not_valid(
    session, market, monkeypatch
):
    monkeypatch.setattr(proof, "FIRST_SILENCE_SECONDS", 0.2)
    account = Account(session).wait_valid(PATIENCE)
    market.silence(TRADE)
    market.heartbeat(moment := market.now().replace(microsecond=0) + timedelta(seconds=1))
    validity = set()
    session.wait(lambda: validity.add(account.valid) or account.log_complete_to == moment, PATIENCE)
    assert validity == {True}
    monkeypatch.setattr(tail, "MAX_AGE", 1.0)
    account = Account(session).wait_valid(PATIENCE)
    market.silence(TRADE, later_opens=True)
    session.wait(lambda: not account.valid and account.log_complete_to is None, PATIENCE)


def test_another_thread_reads_without_the_lock_and_never_sees_a_crossed_book(session, market):
    market.split_transactions()
    session.start()
    books, account = OrderLogBooks(session).wait_valid(PATIENCE), Account(session).wait_valid(PATIENCE)
    aggregated, changed = AggregatedBooks(session).wait_valid(PATIENCE), set()
    aggregated.observers.append(changed.update)
    trading = threading.Thread(target=market.step, args=(300,))
    trading.start()
    while trading.is_alive():
        seen(books, account)
        orders = books[4242].orders()
        bids, asks = ([order.price for order in orders if order.side is side] for side in Side)
        assert not (bids and asks) or bids[0] < asks[0]
        trading.join(0.001)
    session.wait(lambda: 4242 in changed, PATIENCE)
