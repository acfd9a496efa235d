"""Cancels always go out, stale wishes never do, and an order means the same all day."""

import asyncio
import gc
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import pytest

import plaza2
from plaza2 import Account, InputError, NotSent, OrderState, OutcomeUnknown, Session, Side, Trader
from tests.mirror import PATIENCE, POS, TRADE, eventually, gateway
from tests.trading.desk import BID, LOW, other_trader, position, posted, standing, story, trading

ASK = BID | {"client": "A02", "side": Side.SELL}


def test_an_order_that_is_later_than_the_reply_timeout_is_not_called_absent(exchange):
    exchange.set_heartbeats(0.1)
    with trading(exchange, longest_delay=4, reply_timeout=0.2) as scene:
        exchange.spoil_commands(["delay:2.5", "delay:2.5"])
        placing = scene.trader.place(**LOW)
        doubt = scene.trader.add_order(**LOW).exception(PATIENCE)
        assert len(plaza2.check_order(scene.session, doubt.ext_id, doubt=doubt, linger=0)) == 1
        assert placing.result(PATIENCE).state is OrderState.ACTIVE
    assert len(standing(exchange)) == 2


def test_a_lost_order_is_absent_once_the_longest_delay_has_passed(exchange):
    exchange.set_heartbeats(0.1)
    with trading(exchange, longest_delay=1.5, reply_timeout=0.2) as scene:
        exchange.spoil_commands(["lose_request"])
        started = time.monotonic()
        with pytest.raises(NotSent, match="never arrived"):
            scene.place(**LOW)
        assert time.monotonic() - started > 1.5


def test_the_longest_delay_is_a_minute_unless_it_is_set(monkeypatch):
    monkeypatch.delenv("PLAZA2_LONGEST_DELAY")
    assert plaza2.Gateway().longest_delay == 60


@pytest.mark.parametrize("way", ["cancel_all", "each"])
def test_cancels_in_a_finally_go_out_after_ctrl_c_with_the_rate_used_up(exchange, way):
    with suppress(KeyboardInterrupt), trading(exchange, rate=10) as scene:
        placings = [scene.trader.place(**LOW) for _ in range(12)]
        try:
            placings[9].result(PATIENCE)
            raise KeyboardInterrupt
        finally:
            if way == "each":
                for placing in placings:
                    placing.order.cancel()
            else:
                scene.trader.cancel_all(client="A01")
    assert (len(posted(exchange, "AddOrder")), standing(exchange)) == (10, [])


def test_cancels_go_out_when_the_program_ends_without_closing_its_trader(exchange):
    program = f"""
import plaza2
from plaza2.sim import simulated_gateway
trader = plaza2.Trader(plaza2.Session(simulated_gateway({exchange.url!r})), rate=2)
for _ in range(2):
    trader.add_order(isin_id=4242, client="A01", side=plaza2.Side.BUY, qty=1, price=99000).result()
trader.cancel_all(client="A01")
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=PATIENCE)
    assert (len(posted(exchange, "AddOrder")), standing(exchange)) == (2, [])


def test_an_order_that_stands_when_its_trader_closes_is_not_done_and_is_named(exchange, caplog):
    with suppress(KeyboardInterrupt), trading(exchange) as scene:
        order, gone = scene.place(**LOW), scene.place(**LOW).cancel().result(PATIENCE)
        raise KeyboardInterrupt
    assert (order.done, gone.done, scene.trader.open_orders) == (False, True, [order])
    assert f"order {order.order_id} " in caplog.text
    assert f"order {gone.order_id} " not in caplog.text


def test_no_move_goes_out_later_than_max_wait_after_its_call(exchange):
    with trading(exchange, rate=5, max_wait=0.5) as scene:
        order = scene.place(**LOW)
        moves = [order.move(99010 + 10 * n) for n in range(40)]
        errors = [move.exception(PATIENCE) for move in moves]
        time.sleep(1)
    assert len(posted(exchange, "MoveOrder")) == errors.count(None) <= 4
    assert {type(error) for error in errors if error} == {NotSent}


def test_a_move_whose_caller_has_stopped_waiting_is_withdrawn(exchange):
    async def impatient(order):
        for _ in range(2):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(order.move(99010), 0.05)

    with trading(exchange, rate=1) as scene:
        order = scene.place(**LOW)
        asyncio.run(impatient(order))
        assert order.move(99020).result(PATIENCE).price == 99020
    assert [move["fields"]["price1"] for move in posted(exchange, "MoveOrder")] == ["99020"]


def test_a_lost_move_does_not_hold_up_the_next(exchange):
    with trading(exchange, longest_delay=600) as scene:
        order = scene.place(**LOW)
        exchange.spoil_commands(["cut_before"])
        lost = order.move(99010)
        eventually(lambda: posted(exchange, "MoveOrder"))
        assert order.move(99020).result(PATIENCE).price == 99020
        assert isinstance(lost.exception(PATIENCE), NotSent)
        assert [one["price"] for one in standing(exchange)] == [99020]


def test_a_late_move_and_the_next_leave_one_order(exchange):
    with trading(exchange, longest_delay=600, reply_timeout=0.2) as scene:
        order = scene.place(**LOW)
        exchange.spoil_commands(["delay:1"])
        late = order.move(99010)
        assert order.move(99020).result(PATIENCE).price == 99020
        eventually(lambda: all(move["processed"] for move in posted(exchange, "MoveOrder")))
        assert isinstance(late.exception(PATIENCE), NotSent)
        assert [one["price"] for one in standing(exchange)] == [99020]


def test_cancelling_a_multi_day_order_that_was_not_listed_again_ends(exchange):
    with trading(exchange) as scene:
        order = scene.place(**LOW, expires=exchange.now().date())
        exchange.clearing()
        assert order.cancel().result(PATIENCE).done


def test_an_order_that_says_filled_is_in_the_position_while_the_deals_lag(exchange):
    with trading(exchange, rate=1000) as scene:
        scene.sell(50).result(PATIENCE)
        exchange.lag(TRADE, 0.3, "user_deal")
        before = position(scene.account)
        while position(scene.account) < before + 3:
            assert scene.place(**BID | {"qty": 1}).wait(PATIENCE).state is OrderState.FILLED
        time.sleep(0.6)
        assert (len(posted(exchange, "AddOrder")), position(scene.account)) == (4, before + 3)


def test_the_mornings_fills_do_not_come_as_new(exchange):
    with other_trader(exchange) as other, Session(gateway(exchange.library, exchange)) as session:
        other.add_order(**ASK | {"qty": 9}).result(PATIENCE)
        other.add_order(**BID | {"qty": 2}).result(PATIENCE)
        account, heard = Account(session), []
        account.on_fill(heard.append)
        account.wait_valid(PATIENCE)
        other.add_order(**BID | {"qty": 3}).result(PATIENCE)
        session.wait(lambda: len(heard) >= 2, PATIENCE)
        assert [fill.qty for fill in heard] == [3, 3]
        assert 2 in [fill.qty for fill in account.fills]


def test_an_order_that_is_filled_during_a_cut_with_a_new_life_says_so(exchange):
    with trading(exchange) as scene, other_trader(exchange) as other:
        order = scene.place(**BID)
        next(iter(order.events(PATIENCE)))
        exchange.refuse(TRADE), exchange.refuse(f"{TRADE}_MATCH1"), exchange.fail_listeners(TRADE)
        other.add_order(**ASK).result(PATIENCE)
        exchange.new_life(TRADE, keep_rows=True)
        exchange.publish_snapshots()
        day = {"replid": 1, "trades_rev": 0, "trades_lifenum": exchange.life_number(TRADE)}
        exchange.commit(POS, [("info", day)])
        exchange.refuse(TRADE, False)
        assert (order.wait(PATIENCE).state, order.filled) == (OrderState.FILLED, 5)


def test_the_users_ext_id_means_its_order_all_day(exchange):
    with trading(exchange) as scene:
        ended, moved = scene.place(**LOW, ext_id=501), scene.place(**LOW, ext_id=502)
        ended.move(99010), moved.move(99010).result(PATIENCE)
        eventually(lambda: ended.price == 99010)
        assert scene.trader.cancel_all(ext_id=ended.ext_id).result(PATIENCE).num_orders == 1
        assert story(ended) == ["added", "moved", "cancelled"]
    exchange.publish_snapshots()
    with trading(exchange) as scene:
        found = [[order.state for order in scene.account.with_ext_id(n)] for n in (501, 502, 503)]
        assert found == [[OrderState.CANCELLED], [OrderState.ACTIVE], []]


def test_cancel_unknown_after_a_lost_move_leaves_no_order(exchange):
    with trading(exchange, cancel_unknown=True) as scene:
        order = scene.place(**LOW)
        exchange.spoil_commands(["error_before"])
        assert isinstance(order.move(99010).exception(PATIENCE), NotSent | OutcomeUnknown)
        assert (order.wait(PATIENCE).state, standing(exchange)) == (OrderState.CANCELLED, [])


def test_numpys_integers_are_quantities_and_true_is_not(exchange):
    with trading(exchange) as scene:
        order = scene.place(**LOW | {"qty": np.int64(2), "isin_id": np.int32(4242), "price": np.int64(99000)})
        assert order.move(99010, qty=np.uint8(3)).result(PATIENCE).rest == 3
        for wrong in (
            {"qty": True},
            {"qty": np.True_},
            {"isin_id": True},
            {"price": True},
            {"visible": True},
        ):
            with pytest.raises(InputError):
                scene.trader.place(**LOW | wrong)
        with pytest.raises(InputError):
            order.move(99020, qty=True)
    assert len(exchange.commands()) == 2


def test_waits_that_time_out_are_not_kept(exchange):
    async def events_left(order):
        for _ in range(200):
            with suppress(TimeoutError):
                await asyncio.wait_for(order.ended, 0.0001)
        gc.collect()
        return sum(isinstance(one, asyncio.Event | asyncio.Future) for one in gc.get_objects())

    with trading(exchange) as scene:
        order = scene.place(**LOW)
        assert asyncio.run(events_left(order)) < 50
        assert order.cancel().result(PATIENCE).done


def test_stop_sending_lets_cancels_through(exchange):
    with Session(gateway(exchange.library, exchange)) as session, Trader(session) as trader:
        trader.add_order(**LOW).result(PATIENCE)
        trader.stop_sending("the desk said so")
        with pytest.raises(NotSent, match="the desk said so"):
            trader.add_order(**LOW).result(PATIENCE)
        assert trader.cancel_all(client="A01").result(PATIENCE).num_orders == 1
