"""Halting a trader, and going on with an earlier run's orders."""

import asyncio
from contextlib import suppress

import pytest

from plaza2 import InputError, Instruments, NotSent, OrderState, Plaza2Error, Session, Trader
from plaza2.cgate import Publisher
from plaza2.sim import Simulator
from tests.mirror import PATIENCE, TRADE, eventually, gateway
from tests.trading.desk import BID, LOW, other_trader, posted, standing, story, trading


def test_a_halt_withdraws_cancels_and_refuses_until_it_is_resumed(exchange):
    async def halt(trader):
        await trader.halt()

    with trading(exchange, rate=5) as scene:
        trader = scene.trader
        trader.add_order(**LOW).result(PATIENCE)
        scene.place(**LOW | {"qty": 100}, visible=10)
        placings = [trader.place(**LOW) for _ in range(8)]
        asyncio.run(asyncio.wait_for(halt(trader), PATIENCE))
        assert (standing(exchange), trader.open_orders) == ([], [])
        assert [type(placing.exception()) for placing in placings[3:]] == [NotSent] * 5
        for send in (trader.place, trader.add_order):
            with pytest.raises(NotSent, match="halted"):
                send(**LOW).result(PATIENCE)
        trader.resume()
        assert scene.place(**LOW).move(99010).result(PATIENCE).state is OrderState.ACTIVE


def test_a_halt_with_nothing_to_cancel_sends_nothing(exchange):
    with other_trader(exchange) as other, trading(exchange, cancel_on_close=True) as scene:
        other.add_order(**LOW).result(PATIENCE)
        scene.trader.halt().result(PATIENCE)
    assert (len(exchange.commands()), len(standing(exchange))) == (1, 1)


def test_a_halt_of_everything_takes_other_runs_orders_but_only_of_its_clients(exchange):
    with other_trader(exchange) as other:
        other.add_order(**LOW), other.add_order(**LOW | {"client": "A02"}).result(PATIENCE)
    with trading(exchange, clients=["A01"]) as scene:
        scene.trader.halt(everything=True).result(PATIENCE)
    assert standing(exchange) == []
    assert 99000 in [order["price"] for order in standing(exchange, "PZ01A02")]


def test_a_halt_waits_for_an_order_that_is_still_on_its_way(exchange):
    with trading(exchange, longest_delay=600, reply_timeout=0.2) as scene:
        exchange.spoil_commands(["delay:1.5"])
        scene.trader.place(**LOW)
        scene.trader.halt().result(PATIENCE)
        assert ([one["processed"] for one in exchange.commands()], standing(exchange)) == ([True, True], [])


def test_a_halt_is_not_complete_while_the_log_cannot_show_it(exchange):
    with trading(exchange) as scene:
        next(iter(scene.place(**LOW).events(PATIENCE)))
        exchange.lag(TRADE, 1)
        halt = scene.trader.halt()
        eventually(lambda: not standing(exchange))
        assert not halt.done()
        halt.result(PATIENCE)


def test_a_halt_goes_on_through_lost_cancels(exchange):
    with trading(exchange) as scene:
        scene.place(**LOW)
        exchange.spoil_commands(["error_before"] * 3 + ["cut_before"])
        scene.trader.halt().result(PATIENCE)
        assert standing(exchange) == []


def test_a_halt_that_can_see_no_more_says_so(exchange):
    with trading(exchange) as scene:
        scene.place(**LOW)
        scene.account.close()
        with pytest.raises(Plaza2Error, match="may still stand"):
            scene.trader.halt().result(PATIENCE)


@pytest.mark.parametrize("error", [None, KeyboardInterrupt])
def test_cancel_on_close_leaves_no_order(exchange, error):
    with suppress(KeyboardInterrupt), trading(exchange, rate=3, cancel_on_close=True) as scene:
        orders = [scene.place(**LOW) for _ in range(3)]
        if error:
            raise error
    assert ([order.done for order in orders], standing(exchange)) == ([True] * 3, [])


def test_the_controls_need_an_account(exchange):
    with Session(gateway(exchange.library, exchange)) as session:
        with pytest.raises(InputError, match="account"):
            Trader(session, cancel_on_close=True)
        with Trader(session) as trader, pytest.raises(InputError, match="account"):
            trader.halt()


@pytest.mark.parametrize("visible", [None, 2])
def test_a_restarted_strategy_goes_on_with_its_order(exchange, visible):
    with trading(exchange) as scene:
        scene.place(**BID, visible=visible, ext_id=501)
        scene.sell(1).result(PATIENCE)
    with trading(exchange) as scene:
        (found,) = scene.account.with_ext_id(501)
        order = scene.trader.adopt(found)
        assert order is scene.trader.adopt(found)
        assert (order.ext_id, order.rest, scene.trader.open_orders) == (501, 4, [order])
        order.move(99010).result(PATIENCE)
        assert story(order.cancel().result(PATIENCE))[-2:] == ["moved", "cancelled"]
        assert scene.trader.adopt(found).done
    assert (standing(exchange), len(posted(exchange, "DelUserOrders"))) == ([], 0)


def test_only_an_order_of_the_traders_own_clients_is_adopted(exchange):
    with other_trader(exchange) as other:
        other.add_order(**LOW | {"client": "A02"}, ext_id=7).result(PATIENCE)
    with trading(exchange, clients=["A01"]) as scene:
        for wrong in (scene.account.with_ext_id(7)[0], 7):
            with pytest.raises(InputError):
                scene.trader.adopt(wrong)


@pytest.mark.parametrize("send", ["place", "add_order"])
def test_ctrl_c_just_after_a_post_does_not_hide_the_order(exchange, monkeypatch, send):
    def post(publisher, name, *arguments, real=Publisher.post, **more):
        real(publisher, name, *arguments, **more)
        if name == "AddOrder":
            raise KeyboardInterrupt

    monkeypatch.setattr(Publisher, "post", post)
    with pytest.raises(KeyboardInterrupt), trading(exchange, cancel_on_close=True) as scene:
        getattr(scene.trader, send)(**LOW)
    assert (len(posted(exchange, "AddOrder")), standing(exchange)) == (1, [])


def test_a_halt_from_a_signals_handler_in_the_middle_of_a_post_goes_through(exchange, monkeypatch):
    def post(publisher, name, *arguments, real=Publisher.post, **more):
        halts.extend([scene.trader.halt()] if name == "AddOrder" else [])
        real(publisher, name, *arguments, **more)

    halts = []
    monkeypatch.setattr(Publisher, "post", post)
    with trading(exchange) as scene:
        scene.trader.place(**LOW)
        assert isinstance(scene.trader.place(**LOW).exception(PATIENCE), NotSent)
        halts[0].result(PATIENCE)
        assert (len(posted(exchange, "AddOrder")), standing(exchange)) == (1, [])


def test_cancels_go_out_although_the_account_has_closed_first(exchange, caplog):
    with trading(exchange, cancel_on_close=True) as scene:
        scene.place(**LOW), scene.trader.add_order(**LOW).result(PATIENCE)
        scene.account.close()
    assert (standing(exchange), "may still stand" in caplog.text) == ([], True)


def test_a_halt_retries_its_cancel_on_an_engine_that_the_account_does_not_see():
    with Simulator(engines=2) as sim, trading(sim) as scene:
        other = next(one for one in Instruments(scene.session).wait_valid(PATIENCE) if one.partition == 2)
        price = other.lowest_price
        scene.trader.add_order(**LOW | {"isin_id": other.isin_id, "price": price}).result(PATIENCE)
        sim.spoil_commands(["error_before"])
        scene.trader.halt().result(PATIENCE)
        assert [one["processed"] for one in posted(sim, "DelUserOrders")] == [False, True]
        assert standing(sim) == []


def test_no_move_goes_out_after_a_halt_from_a_signals_handler(exchange):
    with trading(exchange) as scene:
        order = scene.place(**LOW)
        with scene.session.lock:
            with scene.trader._placer._lock:
                halt = scene.trader.halt()
            raw = scene.trader.move_order(order.order_id, isin_id=4242, client="A01", price=101300)
            moves = [raw, order.move(101300)]
        halt.result(PATIENCE)
        assert [type(move.exception(PATIENCE)) for move in moves] == [NotSent] * 2
    assert (posted(exchange, "MoveOrder"), standing(exchange)) == ([], [])


def test_no_waiting_order_goes_out_after_a_halt_from_a_signals_handler(exchange):
    with trading(exchange, rate=1, max_wait=PATIENCE) as scene:
        scene.place(**LOW)
        # The session's lock keeps the next poll away, and the other two are those of an interrupted post.
        with scene.session.lock:
            waiting = scene.trader.add_order(**LOW)
            with scene.trader._placer._lock, scene.trader._commands._lock:
                halt = scene.trader.halt()
            eventually(lambda: waiting.done() or len(posted(exchange, "AddOrder")) > 1)
        assert "halted" in str(waiting.exception(PATIENCE))
        halt.result(PATIENCE)
        assert (len(posted(exchange, "AddOrder")), standing(exchange)) == (1, [])
        scene.trader.resume()
        assert scene.place(**LOW).state is OrderState.ACTIVE
