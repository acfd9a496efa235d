"""Multi-day orders that the clearing does not enter again."""

import logging
import time
from datetime import date

import pytest

from plaza2 import Account, Instruments, OrderState, Session, Trader
from plaza2.market import rejected_orders
from plaza2.market.rejected_orders import STREAM, TABLE
from plaza2.sim import Simulator
from tests.mirror import PATIENCE, TRADE, eventually, gateway, layout
from tests.trading.desk import BID, LOW, other_trader, standing, story, trading

LASTING = LOW | {"expires": date(2035, 1, 1)}
REJECTED = ["added", "expired", "cancelled"]


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """Longer than any test waits, so that none passes or fails by the speed of the machine."""
    monkeypatch.setattr(rejected_orders, "PATIENCE_SECONDS", 10 * PATIENCE)
    return lambda seconds: monkeypatch.setattr(rejected_orders, "PATIENCE_SECONDS", seconds)


def warnings(caplog):
    return [record.message for record in caplog.records if record.levelno >= logging.WARNING]


def reason(order):
    return order.wait(PATIENCE).rejection.code, order.rejection.text


@pytest.mark.parametrize("late", [TRADE, STREAM])
def test_a_rejected_order_ends_with_the_code_and_text_whichever_stream_is_late(exchange, late):
    with trading(exchange) as scene:
        order, kept, heard = scene.place(**LASTING), scene.place(**LASTING), []
        scene.account.on_order(lambda _, event: heard.append((event.what, event.qty, event.code, event.text)))
        exchange.reject_at_clearing(order.order_id, 333, "Нет денег")
        exchange.lag(late, 1)
        exchange.clearing()
        assert (reason(order), story(order)) == ((333, "Нет денег"), REJECTED)
        assert (order.state, order.rest, scene.trader.open_orders) == (OrderState.CANCELLED, 0, [kept])
        assert (kept.state, kept.rejection) == (OrderState.ACTIVE, None)
        eventually(lambda: ("cancelled", 5, 333, "Нет денег") in heard)
        eventually(lambda: exchange.listeners(STREAM) == 0)


def test_an_order_that_the_money_no_longer_covers_is_rejected_after_a_move_and_a_day(exchange):
    with trading(exchange) as scene:
        order = scene.place(**LASTING | {"qty": 100})
        exchange.clearing()
        eventually(lambda: len(scene.account[order.order_id].order_ids) == 2)
        order.move(99010).result(PATIENCE)
        exchange.set_money("A01", 0)
        exchange.clearing()
        assert (reason(order)[0], standing(exchange)) == (332, [])


def test_a_row_that_is_ahead_of_the_log_does_not_cost_the_order_its_last_fill(exchange):
    with trading(exchange) as scene:
        # Another order, for which no row comes, keeps the register open.
        exchange.reject_at_clearing(scene.place(**LASTING).order_id)
        with scene.session.lock:
            exchange.clearing()
            exchange.new_life(STREAM)
        order = scene.place(**LASTING | {"price": BID["price"]})
        row = {"order_id": order.order_id, "isin_id": 4242, "client_code": "PZ01A01", "ret_code": 332}
        exchange.commit(STREAM, [(TABLE, row)])
        eventually(lambda: exchange.listeners(STREAM) == 1)
        time.sleep(0.5)
        scene.sell(2).result(PATIENCE)
        eventually(lambda: order.filled == 2)
        assert not order.done


def test_an_iceberg_is_known_without_the_undocumented_field(exchange):
    assert "private_order_id" not in dict(layout(STREAM, "9.0")[TABLE])
    with trading(exchange) as scene:
        order = scene.place(**LASTING | {"price": BID["price"], "qty": 10}, visible=2)
        scene.sell(3).result(PATIENCE)
        exchange.reject_at_clearing(order.order_id)
        exchange.clearing()
        assert (reason(order)[0], order.filled, list(order.events())[-1].qty) == (332, 3, 7)
        assert exchange.rows(STREAM, TABLE)[0]["order_id"] != order.order_id


@pytest.mark.parametrize("restart", ["before the clearing", "after it", "after the next snapshot"])
def test_an_adopted_order_has_the_reason_too(exchange, restart):
    with other_trader(exchange) as earlier:
        exchange.reject_at_clearing(earlier.add_order(**LASTING, ext_id=77).result(PATIENCE).order_id)
    if restart != "before the clearing":
        exchange.clearing()
    if restart == "after the next snapshot":
        exchange.publish_snapshots()
    with trading(exchange) as scene:
        order = scene.trader.adopt(*scene.account.with_ext_id(77))
        if restart == "before the clearing":
            exchange.clearing()
        assert (reason(order)[0], story(order)) == (332, REJECTED)


@pytest.mark.parametrize(("left", "state"), [(5, OrderState.CANCELLED), (3, OrderState.UNKNOWN)])
def test_a_rejection_explains_a_missed_night_only_if_no_fill_was_missed(exchange, patience, left, state):
    patience(2 if left == 3 else 10 * PATIENCE)
    with trading(exchange) as scene:
        order = scene.place(**LASTING)
        eventually(lambda: order.order_id in scene.account)
        exchange.router_down()
        exchange.clean_up()
        row = {"order_id": order.order_id, "isin_id": 4242, "client_code": "PZ01A01", "ret_code": 332}
        exchange.commit(STREAM, [(TABLE, row | {"xamount": left})])
        exchange.router_up()
        assert order.wait(PATIENCE).state is state


def test_each_matching_engine_gets_its_own_rejections():
    with Simulator(engines=2, spectra="9.9") as sim, Session(gateway(sim.library, sim)) as session:
        other = next(one for one in Instruments(session).wait_valid(PATIENCE) if one.partition == 2)
        accounts = [Account(session, partition=engine).wait_valid(PATIENCE) for engine in (1, 2)]
        with Trader(session, account=accounts[0]) as first, Trader(session, account=accounts[1]) as second:
            there = LASTING | {"isin_id": other.isin_id, "price": other.lowest_price}
            orders = [first.place(**LASTING).result(PATIENCE), second.place(**there).result(PATIENCE)]
            for code, order in enumerate(orders, 332):
                sim.reject_at_clearing(order.order_id, code)
            sim.clearing()
            assert [reason(order)[0] for order in orders] == [332, 333]


def test_a_row_with_the_same_number_in_another_instrument_is_not_the_orders(exchange, patience):
    patience(2)
    with trading(exchange) as scene:
        order = scene.place(**LASTING)
        exchange.reject_at_clearing(order.order_id)
        with scene.session.lock:
            exchange.clearing()
            (row,) = exchange.rows(STREAM, TABLE)
            exchange.commit(STREAM, [(TABLE, row | {"isin_id": 4250})])
        assert (story(order), order.rejection) == (["added", "expired"], None)


def test_a_reason_that_comes_after_the_end_is_still_given(exchange, patience):
    patience(0)
    with trading(exchange) as scene:
        order = scene.place(**LASTING)
        exchange.reject_at_clearing(order.order_id)
        exchange.silence(STREAM, later_opens=True)
        exchange.clearing()
        assert (order.wait(PATIENCE).state, order.rejection) == (OrderState.EXPIRED, None)
        exchange.unsilence(STREAM)
        eventually(lambda: order.rejection)
        assert scene.account[order.order_id].state is OrderState.CANCELLED


def test_a_halt_does_not_wait_for_the_register(exchange):
    with trading(exchange) as scene:
        order = scene.place(**LASTING)
        exchange.reject_at_clearing(order.order_id)
        exchange.silence(STREAM, later_opens=True)
        exchange.clearing()
        eventually(lambda: order.state is OrderState.EXPIRED)
        scene.trader.halt().result(PATIENCE)


@pytest.mark.parametrize("trouble", ["refused", "another scheme"])
def test_without_the_register_the_order_expires_and_nobody_is_alarmed(exchange, caplog, trouble):
    if trouble == "refused":
        exchange.refuse(STREAM)
    else:
        exchange.set_scheme(STREAM, {TABLE: layout(STREAM, "9.0")[TABLE][:4]})
    with trading(exchange) as scene:
        order = scene.place(**LASTING)
        exchange.reject_at_clearing(order.order_id)
        exchange.clearing()
        assert (story(order), order.rejection) == (["added", "expired"], None)
        assert (scene.account.valid, scene.session.problems, warnings(caplog)) == (True, [], [])


def test_an_ordinary_clearing_does_not_open_the_register(exchange):
    with trading(exchange) as scene:
        day, lasting = scene.place(**LOW), scene.place(**LASTING)
        first = lasting.order_id
        exchange.clearing()
        eventually(lambda: day.done and lasting.order_id != first)
        time.sleep(0.5)
        assert (exchange.opens(STREAM), day.rejection) == ([], None)


@pytest.mark.parametrize("closes", [False, True])
def test_the_register_is_not_read_for_ever(exchange, monkeypatch, closes):
    with trading(exchange) as scene:
        exchange.reject_at_clearing(scene.place(**LASTING).order_id)
        with scene.session.lock:
            exchange.clearing()
            exchange.new_life(STREAM)
        eventually(lambda: exchange.listeners(STREAM) == 1)
        if closes:
            scene.account.close()
        else:
            monkeypatch.setattr(rejected_orders, "READ_SECONDS", 0)
        eventually(lambda: exchange.listeners(STREAM) == 0)
