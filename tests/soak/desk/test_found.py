"""What the desk's campaign has found, as ordinary tests."""

import time
from datetime import date, datetime, timedelta

import pytest

from plaza2 import LimitBreached, Limits, OrderState, OutcomeUnknown, Side
from plaza2.sim import Simulator
from tests.mirror import PATIENCE, TRADE, eventually
from tests.trading.desk import BID, LOW, other_trader, position, posted, standing, trading


def test_a_fill_that_the_positions_show_first_counts_twice_only_until_the_log_shows_it():
    """FORTS_POS_REPL does not say which order has traded, so the limit errs on the safe side."""
    with Simulator() as sim:
        held = sim.standing()["positions"].get(("PZ01A01", 4242), 0)
        with trading(sim, limits=Limits(max_position=held + 25)) as desk, other_trader(sim) as other:
            order = desk.place(**BID | {"qty": 20})
            eventually(lambda: order.order_id in desk.account)
            sim.silence(TRADE, fail_after=None)
            other.add_order(**BID | {"client": "A02", "side": Side.SELL, "qty": 20}).result(PATIENCE)
            eventually(lambda: position(desk.account) == held + 20)
            with pytest.raises(LimitBreached, match=f"could be {held + 45} long"):
                desk.place(**LOW)
            sim.fail_listeners(TRADE)
            order.wait(PATIENCE)
            desk.account.wait_valid(PATIENCE)
            assert desk.place(**LOW).rest == 5


@pytest.mark.parametrize("fate", ["ok", "error_after"])
def test_an_order_that_was_placed_and_moved_in_missed_rows_is_followed_on(fate):
    with Simulator() as sim, trading(sim, reply_timeout=2) as desk:
        sim.set_heartbeats(0.05)
        sim.refuse(TRADE)
        sim.fail_listeners(TRADE)
        order = desk.place(**BID)
        desk.sell(2).result(PATIENCE)
        sim.spoil_commands([fate])
        moving = order.move(99000)
        eventually(lambda: posted(sim, "MoveOrder"))
        sim.new_life(TRADE)
        sim.refuse(TRADE, False)
        moving.result(PATIENCE)
        assert (order.done, order.price, order.filled, order.rest) == (False, 99000, 2, 3)
        desk.trader.halt().result(PATIENCE)
        assert standing(sim) == []


@pytest.mark.parametrize("fate", ["ok", "error_after"])
@pytest.mark.parametrize(("qty", "rest"), [(None, 3), (8, 6)])
def test_what_a_move_carried_over_tells_the_fills_in_missed_rows(fate, qty, rest):
    with Simulator() as sim, trading(sim, longest_delay=PATIENCE) as desk:
        order = desk.place(**BID)
        next(iter(order.events(PATIENCE)))
        sim.refuse(TRADE)
        sim.fail_listeners(TRADE)
        desk.sell(2).result(PATIENCE)
        sim.spoil_commands([fate])
        moving = order.move(99000, qty=qty)
        eventually(lambda: posted(sim, "MoveOrder"))
        sim.new_life(TRADE)
        sim.refuse(TRADE, False)
        moving.result(PATIENCE)
        assert (order.filled, order.rest) == (2, rest)


def test_a_move_whose_order_came_and_went_in_missed_rows_is_not_called_unsent():
    with Simulator() as sim, trading(sim, reply_timeout=1) as desk:
        sim.set_heartbeats(0.05)
        order = desk.place(**BID)
        next(iter(order.events(PATIENCE)))
        sim.refuse(TRADE)
        sim.fail_listeners(TRADE)
        sim.spoil_commands(["error_after"])
        moving = order.move(BID["price"] + 10)
        eventually(lambda: posted(sim, "MoveOrder"))
        desk.sell(5).result(PATIENCE)
        time.sleep(1.5)
        sim.new_life(TRADE)
        sim.refuse(TRADE, False)
        assert isinstance(moving.exception(PATIENCE), OutcomeUnknown)


def test_a_multi_day_order_that_a_snapshot_lacks_in_a_clearing_is_cancelled_when_it_returns():
    evening = datetime(2031, 9, 18, 23, 40)
    with Simulator(spectra="9.9", start=evening) as sim, trading(sim) as desk:
        sim.set_heartbeats(0.05)
        order = desk.place(**LOW, expires=date(2031, 10, 1))
        next(iter(order.events(PATIENCE)))
        sim.run_until(evening + timedelta(minutes=12), steps=0)
        eventually(lambda: desk.account.positions.is_clearing)
        sim.new_life(TRADE)
        eventually(lambda: order.state is OrderState.UNKNOWN)
        cancelling = order.cancel()
        eventually(lambda: posted(sim, "DelOrder") or cancelling.done())
        assert not cancelling.done()
        sim.run_until(evening + timedelta(minutes=46), steps=0)
        cancelling.result(PATIENCE)
        assert (order.state, standing(sim)) == (OrderState.CANCELLED, [])


@pytest.mark.parametrize("fate", ["ok", "error_after"])
def test_a_multi_day_order_that_was_moved_and_listed_again_in_missed_rows_is_followed_on(fate):
    evening = datetime(2031, 9, 18, 23, 40)
    with Simulator(spectra="9.9", start=evening) as sim, trading(sim, reply_timeout=2) as desk:
        sim.set_heartbeats(0.05)
        order = desk.place(**LOW, expires=date(2031, 10, 1))
        next(iter(order.events(PATIENCE)))
        sim.refuse(TRADE)
        sim.fail_listeners(TRADE)
        sim.spoil_commands([fate])
        moving = order.move(LOW["price"] + 10)
        eventually(lambda: posted(sim, "MoveOrder"))
        sim.run_until(evening + timedelta(hours=10), steps=0)
        sim.refuse(TRADE, False)
        moving.result(PATIENCE)
        assert (order.done, order.price) == (False, LOW["price"] + 10)
        order.cancel().result(PATIENCE)
        assert standing(sim) == []
