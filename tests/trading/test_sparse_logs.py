"""Orders on an exchange that sends the least it can: no flags, moments, instruments or day's start."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, timedelta

import pytest

from plaza2 import NotSent, OrderState, Session, Side, check_order
from plaza2.scheme.enums import Status
from plaza2.trading.settling import ExpectedOrder
from tests.mirror import PATIENCE, TRADE, eventually, gateway, plaza2_in_process
from tests.trading.desk import story, trading

BID = {"isin_id": 1, "client": "123", "side": Side.BUY, "qty": 5, "price": 100}
DELETE, ADD = 0, 1


def publish(sim):
    info = {"publication_state": 1, "trades_lifenum": sim.life_number(TRADE)}
    sim.commit("FORTS_USERORDERBOOK_REPL", [("info", info)])


def log(sim, number, action, **more):
    values = {"private_order_id": number, "private_action": action, "isin_id": 1, "dir": 1, "price": 100}
    amounts = {"private_amount": 5, "private_amount_rest": 5 * action}
    sim.commit(TRADE, [("orders_log", values | amounts | {"client_code": "PZ01123", "sess_id": 1} | more)])


def placed(sim, scene, **more):
    sim.spoil_commands(["lose_request"])
    placing = scene.trader.place(**BID)
    log(sim, 1, ADD, ext_id=placing.order.ext_id, **more)
    return placing.result(5)


def test_an_unflagged_row_is_shown_although_the_reference_data_never_come(sim):
    publish(sim), sim.silence("FORTS_REFDATA_REPL", later_opens=True)
    with trading(sim, reply_timeout=0.3) as scene:
        assert placed(sim, scene, moment=datetime.now(UTC).replace(microsecond=0)).order_id == 1
        sim.spoil_commands(["lose_request"])
        lost = scene.trader.place(**BID)
        eventually(lost.order._driver.entry.pending.done)
        sim.set_heartbeats(0.1)
        with pytest.raises(NotSent, match="never arrived"):
            lost.result(PATIENCE)


def test_a_multi_day_order_that_a_clearing_deletes_is_followed_into_the_next_session(sim):
    publish(sim)
    lasting = {"date_exp": datetime(date.today().year + 2, 1, 1)}
    with trading(sim, reply_timeout=0.3) as scene:
        order = placed(sim, scene, **lasting)
        log(sim, 1, DELETE, **lasting)
        eventually(lambda: order.state is OrderState.EXPIRED)
        log(sim, 2, ADD, id_ord1=1, sess_id=2, **lasting)
        log(sim, 2, DELETE, id_ord1=1, sess_id=2, xstatus=Status.DELETE_OPERATION, **lasting)
        assert story(order) == ["added", "expired", "re-entered", "cancelled"]


def test_an_order_is_absent_from_a_whole_log_before_the_first_snapshot(sim):
    sim.set_heartbeats(0.1)
    with Session(gateway(sim.library, sim)) as session:
        assert check_order(session, ExpectedOrder(77, reply_timeout=0.2), linger=0, timeout=10) == []


def test_an_old_moment_does_not_hide_an_order_that_can_only_be_ours(sim):
    sim.set_heartbeats(0.1)
    old, now = datetime(2020, 1, 1), datetime.now(UTC)
    log(sim, 1, ADD, ext_id=1 << 30, moment=old)
    with Session(gateway(sim.library, sim)).start() as session, ThreadPoolExecutor(1) as pool:
        checking = pool.submit(check_order, session, ExpectedOrder(77, now), timeout=10)
        # The reference data are asked for once the log has been read.
        eventually(lambda: sim.listeners(TRADE) and sim.opens("FORTS_REFDATA_REPL"))
        log(sim, 2, ADD, ext_id=77, moment=old)
        assert [order.order_id for order in checking.result()] == [2]
        assert check_order(session, ExpectedOrder(1 << 30, now), timeout=10)


def test_a_login_with_one_log_and_no_reference_data_gets_its_answers(sim):
    for name in ("FORTS_REFDATA_REPL", f"{TRADE}_MATCH2"):
        sim.refuse(name)
    publish(sim), sim.heartbeat(datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=1))
    sim.set_heartbeats(0.1)
    way = f"--json --lib sim --connect {sim.url}"
    recovered = plaza2_in_process(*f"recover {way}".split())
    assert (recovered.returncode, json.loads(recovered.stdout)["partitions"]) == (0, [1])
    checked = plaza2_in_process(*f"order check --ext-id 77 --reply-timeout 0.2 --timeout 10 {way}".split())
    assert (checked.returncode, json.loads(checked.stdout)["found"]) == (0, False)


def test_a_move_whose_rows_bear_no_flags_does_not_lose_the_order(sim):
    publish(sim)
    with trading(sim, reply_timeout=1) as scene:
        order = placed(sim, scene)
        sim.spoil_commands(["lose_request"])
        moving = order.move(101)
        eventually(lambda: len(sim.commands()) == 2)

        log(sim, 1, DELETE)
        eventually(
            lambda: order.state is OrderState.CANCELLED and order._driver._moves.posted[0].sent.outcome
        )
        log(sim, 2, ADD, ext_id=sim.commands()[1]["fields"]["ext_id1"], price=101)
        assert (moving.result(PATIENCE).order_id, order.state) == (2, OrderState.ACTIVE)
