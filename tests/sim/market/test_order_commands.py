import itertools
from decimal import Decimal

import pytest

from plaza2 import Move, MoveRegime, OrderType, Rejected, Session, Side, Trader
from plaza2.scheme.enums import Status
from plaza2.sim import Simulator
from plaza2.sim.market.listing import INSTRUMENTS
from plaza2.sim.market.matching import Engine, EngineOrder
from tests.mirror import TRADE, eventually, gateway

WHERE = {"isin_id": 4242, "client": "A01"}
BID = {**WHERE, "side": Side.BUY, "qty": 5, "price": 99000}


def test_an_iceberg_trades_as_in_the_specifications_table():
    engine, item = Engine(), INSTRUMENTS[0]
    engine._order_ids = itertools.count(101)
    iceberg = EngineOrder(item, "OD01123", Side.BUY, Decimal(312), 1000, slice=100)
    events = engine.place(iceberg)
    events += engine.place(EngineOrder(item, "PJ99888", Side.BUY, Decimal(312), 1))
    events += engine.place(EngineOrder(item, "FS01020", Side.SELL, Decimal(310), 250))
    events += engine.cancel(iceberg)
    assert [(*event.shown, event.order.id, event.amount, event.rest, event.action) for event in events] == [
        (101, 100, 100, 101, 1000, 1000, 1),
        (102, 1, 1, 102, 1, 1, 1),
        (103, 250, 250, 103, 250, 250, 1),
        (101, 100, 0, 101, 100, 900, 2),
        (103, 100, 150, 103, 100, 150, 2),
        (102, 1, 0, 102, 1, 0, 2),
        (103, 1, 149, 103, 1, 149, 2),
        (104, 100, 100, 101, 100, 900, 3),
        (104, 100, 0, 101, 100, 800, 2),
        (103, 100, 49, 103, 100, 49, 2),
        (105, 100, 100, 101, 100, 800, 3),
        (105, 49, 51, 101, 49, 751, 2),
        (103, 49, 0, 103, 49, 0, 2),
        (105, 51, 0, 101, 751, 0, 0),
    ]


@pytest.fixture(scope="module")
def trading(relay):
    with Simulator() as sim, Session(gateway(relay, sim)) as session, Trader(session, rate=3000) as trader:
        yield sim, trader


def last_row(sim, order_id):
    return [row for row in sim.rows(TRADE, "orders_log") if row["private_order_id"] == order_id][-1]


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"isin_id": 1}, 4098),
        ({"client": "ZZZ"}, 34),
        ({"broker_code": "XX99"}, 2),
        ({"price": 99001}, 39),
        ({"price": 10}, 32),
        ({"price": 105000, "type": OrderType.BOC}, 82),
        ({"price": 105000, "type": OrderType.FOK, "qty": 10**6}, 4103),
    ],
)
def test_a_refusal_has_the_exchanges_code(trading, change, code):
    assert trading[1].add_order(**BID | change).exception().code == code


def test_an_order_does_not_trade_with_its_own_account(trading):
    _, trader = trading
    where = {"isin_id": 4260, "client": "A01"}
    trader.add_order(**where, side=Side.BUY, qty=10**5, price=30000).result()
    assert trader.add_order(**where, side=Side.SELL, qty=1, price=30000).exception().code == 31


def test_an_immediate_order_never_rests(trading):
    sim, trader = trading
    assert last_row(sim, trader.add_order(**BID, type=OrderType.IOC).result().order_id)["private_action"] == 0


@pytest.mark.parametrize(
    ("regime", "qty", "left"),
    [
        (MoveRegime.KEEP_QTY, None, 5),
        (MoveRegime.IF_QTY_EQUALS, 4, None),
        (MoveRegime.SET_QTY_LESS_FILLED, 7, 7),
    ],
)
def test_each_regime_of_a_move(trading, regime, qty, left):
    sim, trader = trading
    old = trader.add_order(**BID).result().order_id
    new = trader.move_order(old, **WHERE, price=99010, qty=qty, regime=regime).result().order_id1
    assert last_row(sim, old)["private_action"] == 0
    assert (last_row(sim, new)["private_amount_rest"] if new else None) == left


def test_a_pair_moves_together_or_not_at_all(trading):
    sim, trader = trading
    order_id = trader.add_order(**BID).result().order_id
    with pytest.raises(Rejected, match="code 50"):
        trader.move_order(order_id, **WHERE, price=99010, second=Move(1, 99010)).result()
    assert last_row(sim, order_id)["private_action"] == 1


def test_flood_control_answers_99_and_silence_cancels_day_orders(relay, market):
    market.set_flood_limit(2)
    market.cancel_on_disconnect(0.3)
    with Session(gateway(relay, market)) as session, Trader(session, flood_retries=0) as trader:
        day, lasting, third = (trader.add_order(**BID, expires=end) for end in (None, "20350101", None))
        assert third.exception().code == 99
    eventually(lambda: last_row(market, day.result().order_id)["xstatus"] & Status.COD_BULK_DELETE_OPERATION)
    assert last_row(market, lasting.result().order_id)["private_action"] == 1
