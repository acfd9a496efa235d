from decimal import Decimal

import pytest

from plaza2 import Cleared, InputError, LiveTables, Session, WaitTimeout, transactions
from plaza2.cgate.abi import MAX_REVISION
from plaza2.replication.stream import Stream, parse_streams
from tests.mirror import PATIENCE, POS, TRADE, gateway


@pytest.fixture
def session(library, sim):
    with Session(gateway(library, sim)) as opened:
        yield opened


def deal(number, **more):
    return "user_deal", {"id_deal": number, **more}


def live_rows(tables, name):
    rows = (dict(row) for _, row in sorted(tables[name].items()))
    return [{key: value for key, value in row.items() if key != "replact"} for row in rows]


@pytest.mark.parametrize("resend_last", [False, True])
def test_each_transaction_comes_once_across_a_cut(session, sim, resend_last):
    sim.quirks(resend_last=resend_last)
    sim.commit(TRADE, [deal(1, price=Decimal("-0.5"))])
    flow = transactions(session, "trade:user_deal", timeout=PATIENCE)
    snapshot = []
    while not (transaction := next(flow)).online:
        snapshot += transaction.rows
    assert [(row.table, row.id_deal, row.price) for row in snapshot] == [("user_deal", 1, Decimal("-0.5"))]
    sim.fail_listeners(TRADE, mid_transaction=True)
    sim.commit(TRADE, [deal(2), deal(3), deal(4)])
    assert [row.id_deal for row in next(item for item in flow if item.rows).rows] == [2, 3, 4]


def test_a_new_life_is_told_as_a_clean_up_of_everything(session, sim):
    sim.commit(TRADE, [deal(1)])
    flow = transactions(session, "trade:user_deal", timeout=PATIENCE)
    life = next(item for item in flow if item.online).life_number
    sim.new_life(TRADE)
    transaction = next(flow)
    assert (transaction.life_number, transaction.changes) == (life + 1, (Cleared("user_deal", MAX_REVISION),))


def test_iteration_can_end_with_the_snapshot(session, sim):
    sim.commit(TRADE, [deal(1), deal(2)])
    found = [row.id_deal for item in transactions(session, "trade", until_online=True) for row in item.rows]
    assert found == [1, 2]


@pytest.mark.parametrize("threaded", [False, True])
def test_live_tables_follow_the_market_through_faults(library, market, threaded):
    with Session(gateway(library, market)) as session:
        if threaded:
            session.start()
        trade, positions = LiveTables(session, "trade"), LiveTables(session, "pos")
        held = positions.wait_online(PATIENCE)["position"]
        for fault in (market.drop_link, market.clean_up, lambda: market.new_life(TRADE, online_again=False)):
            fault()
            market.step(40)
            orders, expected = market.rows(TRADE, "orders_log"), market.rows(POS, "position")
            session.wait(
                lambda rows=orders: trade.online and live_rows(trade, "orders_log") == rows, PATIENCE
            )
            session.wait(lambda rows=expected: live_rows(positions, "position") == rows, PATIENCE)
        assert len(held) == len(expected) > 0


def test_a_clean_up_keeps_the_live_row_at_its_revision(session, sim):
    sim.commit(TRADE, [deal(1), deal(2), deal(3)])
    deals = LiveTables(session, "trade").wait_online(PATIENCE)["user_deal"]
    sim.clear_deleted(TRADE, "user_deal", next(row.replrev for row in deals.values() if row.id_deal == 2))
    session.wait(lambda: len(deals) < 3, PATIENCE)
    assert [row.id_deal for row in deals.values()] == [2, 3]


def test_a_wait_that_times_out_says_why(session, sim):
    sim.refuse(POS)
    tables = LiveTables(session, "pos")
    session.wait(lambda: session.connected and session.problems, PATIENCE)
    with pytest.raises(WaitTimeout, match=r"FORTS_POS_REPL was refused.*this login may receive it"):
        tables.wait_online(0.1)


def test_a_stream_named_twice_gets_the_tables_of_both():
    assert parse_streams(["mm:fut_mm_info", "FORTS_MM_REPL:cs_mm_rule"]) == [
        Stream("FORTS_MM_REPL", ("fut_MM_info", "cs_mm_rule"))
    ]


@pytest.mark.parametrize("text", ["trade:a;scheme=x", "trade:", "FORTS_TRADE_REPL;x=1", "trad"])
def test_a_stream_cannot_carry_a_setting(text):
    with pytest.raises(InputError):
        Stream.parse(text)
