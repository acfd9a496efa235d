import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from plaza2 import InputError, NotSent, Side
from plaza2.trading.command import Command
from plaza2.trading.journal import Journal, settle, unsettled
from tests.mirror import environment, eventually
from tests.trading.test_trader import BID, WHERE, posted, trading


def test_an_unsettled_ext_id_is_refused_until_it_is_settled(market, tmp_path):
    market.spoil_commands(["error_before"])
    with trading(market.library, market, journal=tmp_path / "j") as (_, trader):
        trader.add_order(**BID, ext_id=77).exception()
        with pytest.raises(InputError, match="unsettled"):
            trader.add_order(**BID | {"qty": 5}, ext_id=77)
        assert len(posted(market)) == 1
        settle(tmp_path / "j", unsettled(tmp_path / "j")[0].id, "by hand")
        group = [trader.add_order(**BID | {"qty": qty}, ext_id=77) for qty in (1, 2, 3)]
        assert all(pending.result().order_id for pending in group)


def test_of_writers_that_race_only_one_gets_an_ext_id(tmp_path):
    start = threading.Barrier(4)

    def write(_):
        journal, won = Journal(tmp_path / "j"), 0
        for ext_id in range(1, 31):
            start.wait()
            try:
                won += bool(journal.before_post(Command("AddOrder", {"ext_id": ext_id}), 1))
            except InputError:
                continue
        journal.close()
        return won

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(write, range(4))) == 30


def test_a_mass_cancel_ends_the_matching_orders_that_wait(market):
    with trading(market.library, market, rate=1) as (_, trader):
        trader.add_order(**BID).result()
        mine, other = trader.add_order(**BID), trader.add_order(**BID | {"client": "A02"})
        cancel = trader.cancel_all(client="A01", side=Side.BUY)
        assert isinstance(mine.exception(), NotSent)
        assert cancel.result().num_orders
        assert other.result().order_id
    assert posted(market, "DelUserOrders")[0]["fields"]["non_system"] == 2


def test_a_mass_cancel_follows_a_waiting_order_that_it_may_be_for(market):
    with trading(market.library, market, rate=1) as (_, trader):
        trader.add_order(**BID).result()
        trader.add_order(**BID)
        trader.cancel_all(base_contract="VOLGA").result()
    assert [command["name"] for command in market.commands()] == ["AddOrder", "AddOrder", "DelUserOrders"]


def test_an_order_that_comes_back_with_reply_99_after_a_mass_cancel_is_not_sent_again(market):
    market.spoil_commands(["flood"])
    with trading(market.library, market) as (session, trader):
        # Replies are handed on under this lock.
        with session.lock:
            order, cancel = trader.add_order(**BID), trader.cancel_all(client="A01")
            eventually(lambda: posted(market, "DelUserOrders"))
        assert isinstance(order.exception(), NotSent)
        cancel.result()
    assert len(posted(market)) == 1


def test_a_move_that_leaves_no_order_says_so(market):
    with trading(market.library, market) as (_, trader):
        moved = trader.move_order(trader.add_order(**BID).result().order_id, **WHERE, price=99010).result()
        assert moved.warning is None
        gone = trader.move_order(moved.order_id1, **WHERE, price=99020, qty=9, regime=2).result()
        assert f"No new order stands in place of order {moved.order_id1}" in gone.warning


def test_of_two_processes_only_one_gets_an_ext_id(tmp_path):
    program = """if True:
        import contextlib, sys
        from plaza2.trading.journal import Command, Journal, Unsettled
        journal = Journal(sys.argv[1])
        print(flush=True), input()
        for ext_id in range(1, 101):
            with contextlib.suppress(Unsettled):
                journal.before_post(Command("AddOrder", {"ext_id": ext_id, "amount": sys.argv[2]}), 1)
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment()}
    writers = [subprocess.Popen([sys.executable, "-c", program, tmp_path / "j", n], **pipes) for n in "12"]
    for writer in writers:
        writer.stdout.readline()
    for writer in writers:
        writer.stdin.write(b"\n"), writer.stdin.flush()
    for writer in writers:
        writer.communicate(timeout=60)
    assert [writer.returncode for writer in writers] == [0, 0]
    assert sorted(entry.command.ext_id for entry in unsettled(tmp_path / "j")) == list(range(1, 101))
