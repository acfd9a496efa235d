from decimal import Decimal

import pytest

from plaza2 import AggregatedBooks, OrderLogBooks, Session
from plaza2.scheme.enums import Status, SysEvent
from tests.mirror import PATIENCE, gateway

AGGR, ORDBOOK, ORDLOG = "FORTS_AGGR5_REPL", "FORTS_ORDBOOK_REPL", "FORTS_ORDLOG_REPL"


@pytest.fixture
def session(relay, sim):
    with Session(gateway(relay, sim)) as opened:
        yield opened


def shows(session, book, bids, asks=()):
    session.wait(lambda: (book.bids(), book.asks()) == (list(bids), list(asks)), PATIENCE)
    return True


def test_the_aggregated_example_of_the_specification(session, sim):
    def slot(key, price, volume):
        return "orders_aggr", {
            "replid": key,
            "isin_id": 12345,
            "price": price,
            "volume": volume,
            "dir": 1 + (key > 2),
        }

    sim.commit(AGGR, [slot(key, 0, 0) for key in (1, 2, 3, 4)])
    book = AggregatedBooks(session, 5).wait_valid(PATIENCE)[12345]
    asks = [(7, 10), (8, 10)]
    for change, expected in [
        ((1, 5, 10), ([(5, 10)], [])),
        ((2, 4, 10), ([(5, 10), (4, 10)], [])),
        ((3, 8, 10), ([(5, 10), (4, 10)], [(8, 10)])),
        ((4, 7, 10), ([(5, 10), (4, 10)], asks)),
        ((2, 4, 15), ([(5, 10), (4, 15)], asks)),
        ((1, 0, 0), ([(4, 15)], asks)),
        ((1, 5, 8), ([(5, 8), (4, 15)], asks)),
        ((2, 6, 10), ([(6, 10), (5, 8)], asks)),
        ((2, 4, 15), ([(5, 8), (4, 15)], asks)),
    ]:
        sim.commit(AGGR, [slot(*change)])
        assert shows(session, book, *expected)
    sim.commit(
        AGGR,
        [("orders_aggr", {"replid": 1, "replact": 1}), ("orders_aggr", slot(3, 8, 1)[1] | {"isin_id": 1})],
    )
    assert shows(session, book, [(4, 15)], [(7, 10)])
    sim.clear_deleted(AGGR, "orders_aggr", 13)
    assert shows(session, book, [(4, 15)])


def test_aggregated_books_are_not_valid_during_a_clearing(session, sim):
    books = AggregatedBooks(session, 5).wait_valid(PATIENCE)
    for key, event in enumerate((SysEvent.CLEARING_STARTED, SysEvent.SESSION_DATA_READY), 1):
        slot = {"replid": key, "isin_id": key, "price": 5, "volume": 1, "dir": 1}
        sim.commit(AGGR, [("sys_events", {"event_type": event}), ("orders_aggr", slot)])
        assert shows(session, books[key], [(5, 1)])
        assert books.valid == (event is SysEvent.SESSION_DATA_READY)


def test_aggregated_books_are_not_valid_once_the_pings_have_failed_their_listener(session, sim):
    slot = {"replid": 1, "isin_id": 1, "price": 5, "volume": 1, "dir": 1}
    sim.commit(AGGR, [("orders_aggr", slot)])
    books = AggregatedBooks(session, 5).wait_valid(PATIENCE)
    sim.silence(AGGR, later_opens=True, fail_after=0.2)
    sim.commit(AGGR, [("orders_aggr", slot | {"volume": 2})])
    session.wait(lambda: not books.valid, PATIENCE)
    sim.unsilence(AGGR)
    assert books.wait_valid(PATIENCE)[1].bids() == [(5, 2)]


def order(number, price, rest=1, table="orders_log", **more):
    values = {"public_order_id": number, "isin_id": 1, "dir": 1, "public_action": 1, "sess_id": 5}
    return table, values | {"price": Decimal(price), "public_amount_rest": rest, **more}


def info(sim, revision, state=1, life=0):
    life = life or sim.life_number(ORDLOG)
    return "info", {"replid": 1, "publication_state": state, "trades_rev": revision, "trades_lifenum": life}


def test_the_log_opens_at_the_snapshots_place_and_nonquote_orders_stay_out(session, sim):
    sim.commit(ORDLOG, [order(1, 9), order(2, "-0.5", 4)])
    sim.commit(
        ORDBOOK,
        [order(2, "-0.5", 4, "orders"), order(3, 7, 1, "orders", xstatus=Status.NON_QUOTE), info(sim, 2)],
    )
    sim.commit(
        ORDLOG, [order(4, -2), order(5, 8, xstatus=Status.NON_QUOTE), order(2, "-0.5", 3, public_action=2)]
    )
    books = OrderLogBooks(session).wait_valid(PATIENCE)
    assert books[1].bids() == [(Decimal("-0.5"), 3), (-2, 1)]
    assert [resting.order_id for resting in books[1].orders()] == [2, 4]
    assert (
        f"lifenum={sim.life_number(ORDLOG)};rev.orders_log=2;rev.multileg_orders_log=2"
        in sim.opens(ORDLOG)[0]
    )


def test_a_deleted_order_leaves_the_book_whatever_rest_its_row_shows(session, sim):
    sim.commit(ORDBOOK, [info(sim, 0)])
    sim.commit(ORDLOG, [order(1, 9), order(2, 8, 4), order(2, 8, 4, public_action=0)])
    assert OrderLogBooks(session).wait_valid(PATIENCE)[1].bids() == [(9, 1)]


@pytest.mark.parametrize("flaw", ["unfinished", "lower life", "higher life", "too old"])
def test_a_snapshot_that_cannot_be_continued_is_not_used(session, sim, flaw):
    sim.commit(ORDLOG, [order(1, 1), order(2, 2), order(3, 3)])
    life = sim.life_number(ORDLOG) + {"lower life": -1, "higher life": 1}.get(flaw, 0)
    sim.commit(ORDBOOK, [order(1, 1, 1, "orders", replid=1), info(sim, 1, flaw != "unfinished", life)])
    if flaw == "too old":
        sim.clear_deleted(ORDLOG, "orders_log", 3)
    books = OrderLogBooks(session)
    session.wait(lambda: books.valid or any("snapshot" in problem for problem in session.problems), PATIENCE)
    assert not books.valid
    sim.commit(ORDBOOK, [order(9, 9, 1, "orders", replid=1), info(sim, 3)])
    assert books.wait_valid(PATIENCE)[1].bids() == [(9, 1)]


def test_half_a_matching_transaction_is_not_shown_until_something_ends_it(session, sim):
    sim.commit(ORDBOOK, [info(sim, 0)])
    books, changed = OrderLogBooks(session).wait_valid(PATIENCE), []
    books.observers.append(changed.append)
    sim.commit(ORDLOG, [order(1, 9, xstatus=Status.LAST_REC), order(2, 8, isin_id=2)])
    assert shows(session, books[1], [(9, 1)])
    assert (books[2].bids(), changed) == ([], [{1}])
    sim.heartbeat()
    assert shows(session, books[2], [(8, 1)])


def test_the_latest_event_says_whether_a_clearing_is_on_whatever_row_came_last(session, sim):
    events = [(2, SysEvent.SESSION_DATA_READY), (1, SysEvent.CLEARING_STARTED)]
    sim.commit(AGGR, [("sys_events", {"event_id": key, "event_type": kind}) for key, kind in events])
    assert AggregatedBooks(session, 5).wait_valid(PATIENCE).valid
