from collections import Counter
from decimal import Decimal

import pytest

from plaza2 import InputError, MoveRegime, Rejected, Session, Side, Trader
from plaza2.sim import Simulator
from plaza2.sim.market.listing import CLIENTS, INSTRUMENTS
from tests.sim.client import Poster

PART, VM = "FORTS_PART_REPL", "FORTS_VM_REPL"
WHERE = {"isin_id": 4260, "client": "A01"}
BID = {**WHERE, "side": Side.BUY, "price": 27000}
MARGIN = 5000


@pytest.fixture
def trader(market):
    with Session(market.gateway) as session, Trader(session, rate=3000) as trader:
        yield trader


def part(sim, code="PZ01A01"):
    return next(row for row in sim.rows(PART, "part") if row["client_code"] == code)


def held(sim):
    return sim.standing()["positions"][("PZ01A01", 4260)]


def leave_free(sim, amount):
    row = part(sim)
    sim.set_money("A01", row["money_blocked"] + row["fee"] + amount)


def refusal(pending):
    with pytest.raises(Rejected) as refused:
        pending.result()
    return refused.value.code


def test_until_its_money_is_set_a_client_is_not_checked(market, trader):
    trader.add_order(**BID, qty=10**6).result()
    assert (part(market)["limits_set"], part(market)["money_free"] < 0) == (0, True)


def test_the_last_kopeck_decides_and_a_cancel_frees_the_margin(market, trader):
    assert held(market) > 0
    leave_free(market, 3 * MARGIN - Decimal("0.01"))
    before = market.standing()
    assert refusal(trader.add_order(**BID, qty=3)) == 332
    assert market.standing() == before
    leave_free(market, 3 * MARGIN)
    order_id = trader.add_order(**BID, qty=3).result().order_id
    assert (part(market)["money_free"], part(market)["limits_set"]) == (0, 1)
    assert refusal(trader.add_order(**BID, qty=1)) == 332
    trader.cancel_order(order_id, **WHERE).result()
    assert part(market)["money_free"] == 3 * MARGIN
    market.set_money("PZ01A01", None)
    trader.add_order(**BID, qty=10**6).result()


def test_a_move_pays_only_for_what_it_adds_and_a_refused_one_leaves_the_order(market, trader):
    leave_free(market, 3 * MARGIN)
    order_id = trader.add_order(**BID, qty=3).result().order_id

    def move(qty):
        return trader.move_order(order_id, **WHERE, price=27001, qty=qty, regime=MoveRegime(1))

    assert refusal(move(4)) == 332
    assert move(3).result().code == 0


def test_a_client_with_no_money_can_close_but_not_turn_round_further(market, trader):
    market.set_money("A01", 0)
    offer, qty = {**WHERE, "side": Side.SELL, "price": 30000}, held(market)
    assert refusal(trader.add_order(**offer, qty=2 * qty + 1)) == 332
    trader.add_order(**offer, qty=qty).result()


@pytest.mark.parametrize(
    ("name", "size"),
    [("AddOrder", {"amount": 9}), ("IcebergAddOrder", {"iceberg_amount": 9, "disclose_const_amount": 3})],
)
def test_dont_check_money_lets_an_order_pass(market, send_to, name, size):
    market.set_money("A01", 0)
    fields = {"isin_id": 4260, "client_code": "A01", "dir": 1, "type": 1, "price": "27000", **size}
    assert [send_to(market)(name, **fields, dont_check_money=flag)["code"] for flag in (0, 1)] == [332, 0]


@pytest.fixture
def send_to(connect):
    return lambda sim: Poster(connect(sim.port))


@pytest.mark.parametrize(
    ("client", "amount"), [("ZZZ", 1), ("A01", -1), ("A01", "nan"), ("A01", "0.001"), ("A01", "x")]
)
def test_bad_money_is_refused(exchange, client, amount):
    with pytest.raises(InputError):
        exchange.set_money(client, amount)


def test_margin_follows_the_positions_and_the_resting_orders(market):
    for play in (lambda: market.step(1500), market.clearing, lambda: market.expire(4260), market.clean_up):
        play()
        truth, offered = market.standing(), Counter()
        for order in truth["orders"]:
            offered[order["client_code"], order["isin_id"], order["side"]] += order["rest"]
        for client in CLIENTS:
            margin = 0
            for item in INSTRUMENTS:
                now = truth["positions"].get((client, item.isin_id), 0)
                buys, sells = (offered[client, item.isin_id, side] for side in Side)
                margin += max(abs(now + buys), abs(now - sells)) * item.margin
            assert part(market, client)["money_blocked"] == margin
        assert part(market, "PZ01000")["money_blocked"] == sum(
            part(market, c)["money_blocked"] for c in CLIENTS
        )


def vm_rows(sim):
    return sim.rows(VM, "fut_vm") + sim.rows(VM, "opt_vm")


def test_variation_margin_is_the_deals_against_the_last_price(market):
    market.step(500)
    prices = {row["isin_id"]: row["market_price"] for row in market.rows("FORTS_COMMON_REPL", "common")}
    items, expected = {item.isin_id: item for item in INSTRUMENTS}, Counter()
    for deal in market.trades():
        item, qty = items[deal["isin_id"]], deal["qty"] if deal["side"] == "buy" else -deal["qty"]
        for code in (deal["client_code"], "PZ01000"):
            expected[code, item.isin_id] += qty * item.roubles(prices[item.isin_id] - deal["price"])
    assert any(expected.values())
    assert {(row["client_code"], row["isin_id"]): row["vm"] for row in vm_rows(market)} == dict(expected)


def test_a_clearing_leaves_rows_only_for_open_positions_in_the_new_session():
    with Simulator(spectra="9.9") as sim:
        sim.expire(4260)
        sim.clearing()
        rows = [row for row in vm_rows(sim) if row["client_code"] in CLIENTS]
        assert {(row["client_code"], row["isin_id"]) for row in rows} == sim.standing()["positions"].keys()
        assert {row["sess_id"] for row in rows} == {7002}


def test_a_still_market_rewrites_no_row(market):
    before = market.rows(PART, "part"), vm_rows(market)
    market.heartbeat()
    assert (market.rows(PART, "part"), vm_rows(market)) == before
