from collections import Counter
from contextlib import closing
from datetime import date, datetime

from hypothesis import example, given, settings, strategies as st

from plaza2 import (
    Account,
    AggregatedBooks,
    GroupState,
    Instruments,
    OrderLogBooks,
    OrderState,
    Session,
    Side,
    SysEvent,
    Trader,
    wait_for_event,
)
from plaza2.sim import Simulator
from tests.mirror import PATIENCE, POS, TRADE, gateway

THURSDAY_NOON = datetime(2026, 9, 17, 12)
HAPPENINGS = {
    "trade": lambda sim: sim.step(40),
    "snapshot": lambda sim: sim.publish_snapshots(),
    "half a snapshot": lambda sim: sim.publish_snapshots(halfway=True),
    "clearing": lambda sim: sim.clearing(),
    "day": lambda sim: sim.start_day(),
    "night": lambda sim: sim.clean_up(),
    "calendar": lambda sim: sim.play_days(1, steps=8),
    "cut": lambda sim: sim.drop_link(),
    "life": lambda sim: (sim.new_life(TRADE), sim.new_life("FORTS_ORDLOG_REPL")),
    "join": None,
}


def levels(books):
    return {isin_id: (book.bids(), book.asks()) for isin_id, book in books.items()}


def standing(books, account):
    orders = [(o.order_id, o.side, o.price, o.rest, o.visible, o.ext_id) for o in account.active_orders]
    positions = {(item.client_code, item.isin_id): item.qty for item in account.positions if item.qty}
    return levels(books), orders, positions, account.fills, account.positions.differences()


def truth(sim):
    """The books, own orders and positions, straight from the exchange's tables."""
    books = {}
    for row in sorted(
        sim.rows("FORTS_AGGR50_REPL", "orders_aggr"), key=lambda r: r["price"] * (2 * r["dir"] - 3)
    ):
        if row["volume"]:
            books.setdefault(row["isin_id"], ([], []))[row["dir"] - 1].append((row["price"], row["volume"]))
    orders = sorted(
        (
            r["private_order_id"],
            r["dir"],
            r[price],
            r["private_amount_rest"],
            r["public_amount_rest"],
            r["ext_id"],
        )
        for table, price in (("orders", "price"), ("multileg_orders", "swap_price"))
        for r in sim.rows("FORTS_USERORDERBOOK_REPL", table)
    )
    rows = [row for row in sim.rows(POS, "position") if row["account_type"] == 2 and row["xpos"]]
    return books, orders, {(row["client_code"], row["isin_id"]): row["xpos"] for row in rows}


@settings(max_examples=10)
@example("9.9", 3, ["calendar", "join", "calendar", "calendar", "join", "clearing", "trade", "join"])
@example(
    "9.0", 1, ["trade", "half a snapshot", "join", "trade", "snapshot", "trade", "clearing", "join", "trade"]
)
@example("9.9", 2, ["join", "life", "trade", "join", "night", "trade", "cut", "day", "join", "trade"])
@given(
    st.sampled_from(["9.0", "9.9"]),
    st.integers(1, 99),
    st.lists(st.sampled_from([*HAPPENINGS, "trade", "trade", "join"]), min_size=5, max_size=12),
)
def test_joining_at_any_moment_gives_what_listening_from_the_start_does(relay, version, seed, script):
    with (
        Simulator(seed=seed, spectra=version, start=THURSDAY_NOON) as sim,
        Session(gateway(relay, sim)).start() as session,
    ):
        views = [(OrderLogBooks(session).wait_valid(PATIENCE), Account(session).wait_valid(PATIENCE))]
        aggregated = AggregatedBooks(session)
        for name in script:
            if name == "join":
                views.append((OrderLogBooks(session), Account(session)))
            else:
                HAPPENINGS[name](sim)
            session.poll(0.02)
        sim.publish_snapshots()
        expected = truth(sim)

        def all_agree():
            if not all(books.valid and account.valid for books, account in views):
                return False
            first, *others = (standing(*view) for view in views)
            return first[:3] == expected and first[4] == [] and all(other == first for other in others)

        session.wait(lambda: all_agree() and aggregated.valid and levels(aggregated) == expected[0], 20)


def test_one_object_follows_an_order_through_refills_a_move_and_a_clearing(library, market):
    where = {"isin_id": 4260, "client": "A01"}
    with Session(gateway(library, market)) as session, Trader(session) as trader:
        account = Account(session).wait_valid(PATIENCE)
        trader.cancel_all(isin_id=4260).result()
        trader.add_order(isin_id=4260, client="007", side=Side.SELL, qty=999, price=27000, type=2).result()
        bid = {"side": Side.BUY, "price": 27000}
        first = (
            trader.add_iceberg(**where, **bid, qty=10, visible=2, expires=date(2035, 1, 1))
            .result()
            .iceberg_order_id
        )
        day = trader.add_order(**where, side=Side.BUY, price=26900, qty=1).result().order_id
        trader.add_order(isin_id=4260, client="A02", side=Side.SELL, qty=3, price=27000).result()
        moved = trader.move_iceberg(first, isin_id=4260, price=26950).result().order_id
        market.clearing()
        session.wait(lambda: first in account and len(account[first].order_ids) == 3, PATIENCE)
        order = account[first]
        assert order is account[moved]
        assert [e.what for e in order.history] == [
            "added",
            "filled",
            "refilled",
            "filled",
            "moved",
            "expired",
            "re-entered",
        ]
        assert (order.state, order.rest, order.filled, order.price) == (OrderState.ACTIVE, 7, 3, 26950)
        assert [(fill.qty, fill.price) for fill in order.fills] == [(2, 27000), (1, 27000)]
        assert account[day].state is OrderState.EXPIRED
        assert (order.is_iceberg, account[day].is_iceberg) == (True, False)


def test_a_row_that_is_sent_again_after_a_cut_fills_an_order_once(relay, market):
    market.quirks(resend_last=True)
    order = {"isin_id": 4260, "price": 27000}
    with Session(gateway(relay, market)) as session, Trader(session) as trader:
        account = Account(session).wait_valid(PATIENCE)
        trader.cancel_all(isin_id=4260).result()
        trader.add_order(**order, client="007", side=Side.SELL, qty=999, type=2).result()
        bid = trader.add_order(**order, client="A01", side=Side.BUY, qty=5).result().order_id
        ask = trader.add_order(**order, client="A02", side=Side.SELL, qty=2).result().order_id
        session.wait(lambda: ask in account and account[ask].filled, PATIENCE)
        market.drop_link()
        session.wait(lambda: not account.valid, PATIENCE)
        account.wait_valid(PATIENCE)
        assert (account[bid].filled, account[ask].filled) == (2, 2)


def test_a_position_is_compared_as_of_its_last_deal(relay, market):
    def positions():
        return {row["replid"]: row for row in market.rows(POS, "position") if row["account_type"] == 2}

    earlier = positions()
    market.step(200)
    later = positions()
    behind = [row for key, row in earlier.items() if row["xpos"] != later[key]["xpos"]]
    assert behind
    market.commit(POS, [("position", row) for row in behind])
    with Session(gateway(relay, market)) as session:
        assert Account(session).wait_valid(PATIENCE).positions.differences() == []


def test_a_new_day_starts_from_yesterdays_positions(relay, market):
    market.step(200)
    held = truth(market)[2]
    market.start_day()
    with Session(gateway(relay, market)) as session:
        positions = list(Account(session).wait_valid(PATIENCE).positions)
    assert {(item.client_code, item.isin_id): item.start_of_day for item in positions} == held != {}
    assert not any(item.bought or item.sold for item in positions)


def test_a_position_that_the_deals_do_not_explain_is_reported(relay, market):
    row = next(row for row in market.rows(POS, "position") if row["account_type"] == 2)
    market.commit(POS, [("position", row | {"xpos": row["xpos"] + 1})])
    with Session(gateway(relay, market)) as session:
        [found] = Account(session).wait_valid(PATIENCE).positions.differences()
    assert (found.client_code, found.reported, found.computed, found.ahead) == (
        row["client_code"],
        row["xpos"] + 1,
        row["xpos"],
        False,
    )


def test_instruments_and_statuses_follow_a_new_session(relay, market):
    with Session(gateway(relay, market)) as session, closing(Instruments(session, statuses=True)) as listing:
        assert listing.wait_valid(PATIENCE)["vgh5"] == listing["VOLGA-3.35"] == listing[4242]
        assert (listing[4242].last_trade.year, listing[4242].last_trade.month) == (2035, 3)
        assert Counter(item.kind for item in listing) == {"future": 4, "option": 2, "spread": 1}
        market.clearing()
        assert (
            wait_for_event(session, SysEvent.SESSION_DATA_READY, sess_id=7002, timeout=PATIENCE).sess_id
            == 7002
        )
        halt = {"replid": 9, "security_group_id": 9, "type": 4, "base_contract_id": 2, "state": 2}
        market.commit("FORTS_SECURITYGROUPSTATE_REPL", [("security_group_state", halt)])
        session.wait(lambda: listing.status(listing[4250]) is GroupState.CANCEL_ONLY, PATIENCE)
        assert listing.status(listing[4242]) is GroupState.ALLOWED
        assert [item.sess_id for item in listing] == [7002] * 7
