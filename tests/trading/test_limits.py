"""A desk's limits refuse what would pass them, and nothing else."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from plaza2 import InputError, LimitBreached, Limits, Rejected, Side
from tests.mirror import PATIENCE, TRADE, eventually
from tests.trading.desk import BID, LOW, other_trader, position, posted, standing, trading

ONE = LOW | {"qty": 1}


@pytest.fixture
def exchange(exchange):
    """Client A01 holds nothing in 4242, and the login has no orders."""
    with trading(exchange) as scene:
        scene.trader.cancel_all().result(PATIENCE)
        scene.sell(short := -position(scene.account))
        scene.place(**BID | {"qty": short}).wait(PATIENCE)
    before = len(exchange.commands())
    commands = exchange.commands
    exchange.commands = lambda: commands()[before:]
    return exchange


def refused_by(send, **terms):
    with pytest.raises(LimitBreached) as caught:
        send(**terms)
    return caught.value.limit


@pytest.mark.parametrize("price", [99000, 101250], ids=["standing", "trading"])
def test_a_burst_of_twenty_single_lots_sends_five(exchange, price):
    def buy(send):
        with suppress(LimitBreached):
            return send(**ONE | {"price": price})

    with other_trader(exchange) as other:
        other.add_order(**BID | {"client": "A02", "side": Side.SELL, "qty": 50}).result(PATIENCE)
    with trading(exchange, rate=3, limits=Limits(max_position=5)) as scene, ThreadPoolExecutor(4) as pool:
        assert position(scene.account) == 0
        for future in filter(None, pool.map(buy, [scene.trader.place, scene.trader.add_order] * 10)):
            while not future.done():
                buy(scene.trader.place)
        assert refused_by(scene.trader.place, **ONE) == "max_position"
    assert len(posted(exchange, "AddOrder")) == 1 + 5


def test_what_has_ended_or_lessens_the_position_makes_room(exchange):
    with trading(exchange, limits=Limits(max_position=5)) as scene:
        with pytest.raises(Rejected):
            scene.place(**LOW | {"price": 99001})
        scene.place(**LOW).cancel().result(PATIENCE)
        order = scene.place(**BID)
        scene.sell(5)
        order.wait(PATIENCE)
        sale = LOW | {"side": Side.SELL, "price": 103000}
        assert refused_by(scene.trader.place, **ONE) == refused_by(scene.trader.place, **sale | {"qty": 11})
        scene.place(**sale | {"qty": 10})


def test_orders_of_an_earlier_run_and_unknown_ones_count(exchange):
    with other_trader(exchange) as other:
        other.add_order(**LOW | {"qty": 2}).result(PATIENCE)
    with trading(exchange, longest_delay=600, limits=Limits(max_position=5)) as scene:
        exchange.spoil_commands(["error_before"])
        assert scene.trader.add_order(**LOW | {"qty": 2}).exception(PATIENCE)
        scene.place(**ONE)
        assert refused_by(scene.trader.place, **ONE) == "max_position"


def test_a_move_cannot_grow_an_order_past_the_limit(exchange):
    with trading(exchange, limits=Limits(max_position=5)) as scene:
        order = scene.place(**LOW | {"qty": 3})
        assert isinstance(order.move(99010, qty=6).exception(PATIENCE), LimitBreached)
        move = {"order_id": order.order_id, "isin_id": 4242, "client": "A01", "price": 99010, "qty": 6}
        assert refused_by(scene.trader.move_order, **move) == "max_position"
        assert order.move(99010, qty=5).result(PATIENCE).move(99020).result(PATIENCE).rest == 5
        assert refused_by(scene.trader.place, **ONE) == "max_position"


def test_open_orders_are_counted(exchange):
    with trading(exchange, limits=Limits(max_open_orders=2)) as scene:
        first, _ = scene.trader.place(**ONE), scene.trader.add_order(**ONE)
        assert refused_by(scene.trader.place, **ONE) == "max_open_orders"
        first.result(PATIENCE).move(99010).result(PATIENCE).cancel().result(PATIENCE)
        scene.place(**ONE)


@pytest.mark.parametrize(
    ("limits", "good", "bad"),
    [
        ({"check_price_step": True}, {}, {"price": 99005}),
        ({"max_distance": "0.01"}, {"price": 100500}, {"price": 100000}),
        ({"max_distance": 0.01}, {"price": 102000, "side": Side.SELL}, {"price": 102500}),
        ({"max_order_value": 1_000_000}, {"qty": 1}, {"qty": 50}),
    ],
)
def test_prices_and_values_are_judged(exchange, limits, good, bad):
    with trading(exchange, limits=Limits(**limits)) as scene:
        order = scene.place(**LOW | good)
        for send in (scene.trader.place, scene.trader.add_order):
            assert [refused_by(send, **LOW | bad)] == list(limits)
        assert isinstance(order.move(**{"price": order.price} | bad).exception(PATIENCE), LimitBreached)
    assert len(exchange.commands()) == 1


def test_an_account_that_is_not_valid_refuses_orders_and_no_cancel(exchange):
    with trading(exchange, limits=Limits(max_position=50)) as scene:
        order = scene.place(**LOW)
        exchange.refuse(TRADE), exchange.refuse(f"{TRADE}_MATCH1"), exchange.fail_listeners(TRADE)
        scene.session.wait(lambda: not scene.account.valid, PATIENCE)
        with pytest.raises(LimitBreached, match="not valid"):
            scene.trader.place(**ONE)
        order.cancel()
        eventually(lambda: not standing(exchange))
        exchange.refuse(TRADE, False)
        scene.account.wait_valid(PATIENCE)
        scene.place(**ONE)


@pytest.mark.parametrize(
    "wrong",
    [{"max_position": -1}, {"max_position": True}, {"max_distance": "2%"}, {"max_order_value": "nan"}],
)
def test_a_senseless_limit_is_refused(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Limits(**wrong)


def test_the_distance_is_from_the_market_as_it_is_now(exchange):
    with trading(exchange, limits=Limits(max_distance="0.01")) as scene:
        scene.place(**ONE | {"price": 100500})
        (row,) = (row for row in exchange.rows("FORTS_COMMON_REPL", "common") if row["isin_id"] == 4242)
        exchange.commit("FORTS_COMMON_REPL", [("common", row | {"best_buy": 102990, "best_sell": 103010})])
        eventually(lambda: scene.trader._placer._guard.quotes.price(4242) == 103000)
        with scene.session.lock:
            assert refused_by(scene.trader.place, **ONE | {"price": 100500}) == "max_distance"


def test_moves_by_their_replies_numbers_are_judged_while_the_log_lags(exchange):
    where = {"isin_id": 4242, "client": "A01"}
    with trading(exchange, limits=Limits(max_order_value=10**7, max_position=5)) as scene:
        exchange.lag(TRADE, 1)
        number = scene.trader.add_order(**ONE).result(PATIENCE).order_id
        for price, qty in ((99010, None), (99020, 2), (99030, None)):
            number = scene.trader.move_order(number, **where, price=price, qty=qty).result(PATIENCE).order_id1
        assert refused_by(scene.trader.move_order, order_id=number, **where, price=99040, qty=6)


def test_a_lost_move_gives_its_room_back(exchange):
    exchange.set_heartbeats(0.1)
    with trading(exchange, reply_timeout=0.2, limits=Limits(max_position=5)) as scene:
        order = scene.place(**ONE)
        exchange.spoil_commands(["lose_request"])
        assert "never took effect" in str(order.move(99010, qty=5).exception(PATIENCE))
        time.sleep(0.3)
        scene.place(**LOW | {"qty": 4})
