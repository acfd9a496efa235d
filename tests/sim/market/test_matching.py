from datetime import datetime, timedelta

import pytest

from plaza2.scheme.enums import Status
from plaza2.scheme.values import EXCHANGE_ZONE
from tests.sim.client import TRADE

BUY, SELL = 1, 2
DAY, IOC, FOK, BOC = 1, 2, 3, 4
CEDAR = 4260
# Prices here are counted from this one, to be within the instrument's limits.
BASE = 28_000


def add(send, client, side, size, at, kind=DAY, **more):
    order = {"isin_id": CEDAR, "client_code": client, "dir": side, "type": kind, "price": str(BASE + at)}
    if "disclose_const_amount" in more:
        return send("IcebergAddOrder", **order | {"iceberg_amount": size} | more)
    return send("AddOrder", **order | {"amount": size} | more)


def move(send, regime, *orders):
    fields = {}
    for n, (order_id, amount, price) in enumerate(orders, 1):
        fields |= {f"order_id{n}": order_id, f"amount{n}": amount, f"price{n}": str(BASE + price)}
    return send("MoveOrder", isin_id=CEDAR, client_code="A01", regime=regime, **fields)


def log(exchange):
    return exchange.rows(TRADE, "orders_log")


def resting(exchange):
    last = {r["private_order_id"]: (r["private_amount_rest"], r["price"] - BASE) for r in log(exchange)}
    return {id: order for id, order in last.items() if order[0]}


def test_only_its_owner_sees_that_an_order_is_an_iceberg(exchange, send):
    first = add(send, "A01", BUY, 1000, 312, disclose_const_amount=100)["iceberg_order_id"]
    add(send, "A02", BUY, 1, 312)
    add(send, "007", SELL, 250, 310)
    assert send("IcebergDelOrder", isin_id=CEDAR, order_id=first + 3)["code"] == 14
    assert send("IcebergDelOrder", isin_id=CEDAR, order_id=first + 4)["amount"] == 751
    own, public = log(exchange), exchange.rows("FORTS_ORDLOG_REPL", "orders_log")
    assert [row["public_action"] for row in public] == [1, 1, 1, 2, 2, 2, 2, 1, 2, 2, 1, 2, 2, 0]
    assert all(bool(row["xstatus"] & Status.ICEBERG) == (row["private_order_id"] == first) for row in own)
    assert not any(row["xstatus"] & Status.ICEBERG for row in public)
    for stream, table, marks in ((TRADE, "user_deal", [1, 0, 1, 1]), ("FORTS_DEALS_REPL", "deal", [0] * 4)):
        assert [bool(deal["xstatus_buy"] & Status.ICEBERG) for deal in exchange.rows(stream, table)] == marks


def test_icebergs_at_one_price_trade_in_the_order_of_their_slices(exchange, send):
    for client in ("A01", "A02"):
        add(send, client, BUY, 9, 0, disclose_const_amount=1)
    for size in (3, 2):
        add(send, "007", SELL, size, 0)
    slices = [deal["public_order_id_buy"] for deal in exchange.rows(TRADE, "user_deal")]
    assert len(slices) == 5
    assert slices == sorted(slices)


def test_a_moved_iceberg_keeps_its_size_under_a_new_number(exchange, send):
    old = add(send, "A01", BUY, 50, 0, disclose_const_amount=5)["iceberg_order_id"]
    new = send("IcebergMoveOrder", isin_id=CEDAR, order_id=old, price=str(BASE + 2), ext_id=8)["order_id"]
    assert new != old
    assert resting(exchange) == {new: (50, 2)}
    assert [log(exchange)[-1][name] for name in ("public_amount", "ext_id")] == [5, 8]


def test_an_order_keeps_its_marks_and_a_move_keeps_its_date(exchange, send):
    expiry = f"{datetime.now(EXCHANGE_ZONE) + timedelta(5):%Y%m%d}"
    old = add(send, "007", BUY, 3, 0, ext_id=77, comment="заявка", compliance_id="M", date_exp=expiry)
    fields = {"order_id1": old["order_id"], "price1": str(BASE + 1), "ext_id1": 78, "compliance_id": "R"}
    send("MoveOrder", isin_id=CEDAR, client_code="007", **fields)
    rows = log(exchange)
    assert [(row["ext_id"], row["compliance_id"]) for row in rows] == [(77, "M"), (77, "M"), (78, "R")]
    assert {(row["comment"], f"{row['date_exp']:%Y%m%d}") for row in rows} == {("заявка", expiry)}
    assert [bool(row["xstatus"] & Status.MOVE_OPERATION) for row in rows] == [False, True, True]


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({"dir": 3}, 35),
        ({"amount": 0}, 53),
        ({"price": "NaN"}, 35),
        ({"comment": "a\tb"}, 4180),
        ({"date_exp": "20200101"}, 35),
        ({"disclose_const_amount": 0}, 4260),
        ({"disclose_const_amount": 6}, 4261),
        ({"disclose_const_amount": 2, "variance_amount": -1}, 4264),
        ({"disclose_const_amount": 2, "type": IOC}, 35),
    ],
)
def test_a_bad_order_gets_its_code_and_leaves_no_row(exchange, send, fields, code):
    assert (add(send, "A01", BUY, 5, 0, **fields)["code"], log(exchange)) == (code, [])


@pytest.mark.parametrize(
    ("kind", "size", "price", "code", "filled", "rests", "flag"),
    [
        (DAY, 9, 1, 0, 6, 3, Status.AUCTION),
        (IOC, 9, 1, 0, 6, 0, Status.OPPOSITE),
        (FOK, 6, 1, 0, 6, 0, Status.FOK),
        (FOK, 7, 1, 4103, 0, 0, 0),
        (BOC, 1, 0, 0, 0, 1, Status.BOC),
        (BOC, 1, 1, 82, 0, 0, 0),
        (DAY, 6, 2, 0, 6, 0, Status.AUCTION),
        (DAY, 7, 2, 31, 0, 0, 0),
        (FOK, 7, 2, 31, 0, 0, 0),
        (IOC, 7, 2, 0, 6, 0, Status.OPPOSITE_ORDER_TAIL_DELETE_DUE_TO_CROSS_TRADE),
    ],
)
def test_the_type_decides_what_trades_and_rests(exchange, send, kind, size, price, code, filled, rests, flag):
    add(send, "A02", SELL, 6, 1, disclose_const_amount=2)
    own = add(send, "A01", SELL, 5, 2)["order_id"]
    reply = add(send, "A01", BUY, size, price, kind)
    assert reply["code"] == code
    assert sum(deal["xamount"] for deal in exchange.rows(TRADE, "user_deal")) == filled
    assert resting(exchange).get(reply["order_id"], (0,))[0] == rests
    assert resting(exchange)[own] == (5, 2)
    assert log(exchange)[-1]["xstatus"] & flag == flag


def test_only_its_client_cancels_an_order_and_only_once(send):
    order = {"isin_id": CEDAR, "order_id": add(send, "A01", BUY, 4, 0)["order_id"]}
    replies = [send("DelOrder", client_code=client, **order) for client in ("A02", "A01", "A01")]
    assert [(reply["code"], reply["amount"]) for reply in replies] == [(14, 0), (0, 4), (14, 0)]


@pytest.mark.parametrize(
    ("chosen", "left"),
    [
        ({}, []),
        ({"buy_sell": SELL}, [1, 3]),
        ({"code": "A02"}, [1, 2]),
        ({"ext_id": 2, "buy_sell": BUY}, [1, 3]),
        ({"base_contract_code": "AMBER"}, [1, 2, 3]),
        ({"isin_id": 4242}, [1, 2, 3]),
        ({"instrument_mask": 2}, [1, 2, 3]),
        ({"non_system": 1}, [1, 2, 3]),
    ],
)
def test_a_mass_cancel_takes_what_its_filters_choose(exchange, send, chosen, left):
    for n, (client, side, price) in enumerate((("A01", BUY, 0), ("A01", SELL, 5), ("A02", BUY, 0)), 1):
        add(send, client, side, n, price, ext_id=n)
    reply = send("DelUserOrders", **{"buy_sell": 3, "instrument_mask": 7} | chosen)
    assert [amount for amount, _ in resting(exchange).values()] == left
    assert (reply["code"], reply["num_orders"]) == (0, 3 - len(left))


@pytest.mark.parametrize(
    ("regime", "asked", "amounts"),
    [(0, 1, [6, 5]), (1, 9, [9, 5]), (2, 6, [6, 5]), (2, 7, []), (3, 9, [5, 5]), (3, 4, [5]), (3, 3, [])],
)
def test_the_regime_decides_the_quantities_of_a_moved_pair(exchange, send, regime, asked, amounts):
    bid, offer = add(send, "A01", BUY, 10, 0)["order_id"], add(send, "A01", SELL, 5, 2)["order_id"]
    add(send, "A02", SELL, 4, 0)
    # The new bid is above the old offer.
    reply = move(send, regime, (bid, asked, 3), (offer, 5, 5))
    book = resting(exchange)
    assert reply["code"] == 0
    assert [book.pop(id)[0] for id in (reply["order_id1"], reply["order_id2"]) if id] == amounts
    assert book == {}


def test_an_order_that_cannot_move_stays_while_its_pair_moves(exchange, send):
    bid, offer = add(send, "A01", BUY, 1, 0, BOC)["order_id"], add(send, "A01", SELL, 1, 2)["order_id"]
    other = add(send, "A02", SELL, 1, 3)["order_id"]
    assert move(send, 0, (bid, 0, 1), (offer, 0, 1))["code"] == 35
    assert move(send, 0, (bid, 0, 3))["code"] == 82
    reply = move(send, 0, (bid, 0, 3), (offer, 0, 9))
    assert (reply["code"], reply["order_id1"]) == (0, 0)
    assert resting(exchange) == {bid: (1, 0), other: (1, 3), reply["order_id2"]: (1, 9)}


def test_every_stream_has_a_deal_before_its_reply_comes(send):
    add(send, "A02", SELL, 1, 0)
    client, streams = send.client, set()
    for name in ("TRADE", "ORDLOG", "DEALS", "AGGR5", "POS", "PART"):
        client.listen(f"FORTS_{name}_REPL", "mode=online")
        streams.add(client.handle)
    send.post("AddOrder", isin_id=CEDAR, client_code="A01", dir=BUY, type=DAY, amount=1, price=str(BASE))
    assert {event.handle for event in client.until("REPLY") if event.kind == "COMMIT"} == streams


def test_the_crowd_uses_every_kind_of_order_and_leaves_a_users_alone(exchange, send):
    far = {add(send, "A02", BUY, 1, -1500 - n)["order_id"] for n in range(40)}
    exchange.step(300)
    assert far <= resting(exchange).keys()
    crowd = [row for row in log(exchange) if row["private_order_id"] not in far]
    assert any(row["date_exp"] for row in crowd)
    for flag in (Status.ICEBERG, Status.MOVE_OPERATION):
        assert any(row["xstatus"] & flag for row in crowd)
