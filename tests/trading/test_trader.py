import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise

import pytest

from plaza2 import (
    Flooded,
    InputError,
    LiveTables,
    Move,
    NotSent,
    OutcomeUnknown,
    Rejected,
    Session,
    Side,
    Trader,
    WaitTimeout,
    check_order,
    unsettled,
)
from plaza2.cgate import Library
from plaza2.scheme import catalogue
from plaza2.trading.checks import CommandEncoder, find_command
from plaza2.trading.journal import settle
from tests.cgate.parts import Recorder
from tests.mirror import PATIENCE, TRADE, eventually, gateway

WHERE = {"isin_id": 4242, "client": "A01"}
# Far below the market, so it rests.
BID = {**WHERE, "side": Side.BUY, "qty": 1, "price": Decimal(99000)}


@contextmanager
def trading(library, market, **options):
    with Session(gateway(library, market)) as session, Trader(session, **options) as trader:
        yield session, trader


def posted(market, name="AddOrder"):
    return [command for command in market.commands() if command["name"] == name]


def test_orders_are_placed_moved_and_cancelled_while_the_same_connection_replicates(library, market):
    with trading(library, market) as (session, trader):
        log = LiveTables(session, "trade:orders_log").wait_online(PATIENCE)
        first, second = (trader.add_order(**BID, comment="Привет").result().order_id for _ in range(2))
        moved = trader.move_order(first, **WHERE, price=99010, qty=4, second=Move(second, 99020, 5)).result()
        assert trader.cancel_order(moved.order_id1, **WHERE).result().amount == 4
        assert trader.cancel_all(ext_id=moved.command.ext_ids[1]).result().num_orders == 1
        iceberg = trader.add_iceberg(**BID | {"qty": 100}, visible=10).result().iceberg_order_id
        iceberg = trader.move_iceberg(iceberg, isin_id=4242, price=99010).result().order_id
        assert trader.cancel_iceberg(iceberg, isin_id=4242).result().amount == 100
        session.wait(lambda: any(row.comment == "Привет" for row in log["orders_log"].values()), PATIENCE)


@pytest.mark.parametrize(("call", "outcome"), [("cg_pub_msgnew", NotSent), ("cg_pub_post", OutcomeUnknown)])
def test_only_a_failure_before_the_post_is_safe_to_repeat(relay, market, call, outcome):
    calls = Recorder(relay.calls)
    setattr(calls, call, lambda *_: 0x20000)
    with trading(Library(calls), market) as (_, trader):
        error = trader.add_order(**BID).exception()
    assert type(error) is outcome
    assert f"{call} returned INTERNAL" in str(error)


def test_the_same_call_works_under_asyncio(library, market):
    async def both(trader):
        return await asyncio.gather(trader.add_order(**BID), trader.add_order(**BID, ext_id=5))

    with trading(library, market) as (_, trader):
        first, second = asyncio.run(both(trader))
    assert 0 < first.order_id < second.order_id
    assert second.ext_id == 5


def test_all_30_commands_go_by_name_and_are_answered(library, market):
    with_passwords = replace(gateway(library, market), subsystems=("mq", "replclient", "mqpwd"))
    with Session(with_passwords) as session, Trader(session) as trader:
        for name in catalogue.COMMANDS:
            message = find_command(name)
            required = CommandEncoder(message)._required
            fields = {key: "1" if message.by_name[key].type.name[0] == "c" else 1 for key in required}
            fields |= {"ChangeClientMoney": {"mode": 12}, "ChangePassword": {"old_pwd": "demo"}}.get(name, {})
            error = trader.send(name.lower(), **fields).exception(PATIENCE)
            assert error is None or (type(error) is Rejected and name in catalogue.TRADING_COMMANDS), error
    assert [command["name"] for command in market.commands()] == list(catalogue.COMMANDS)


def test_fields_go_where_the_run_time_scheme_puts_them(library, market):
    fields = [(field.name, field.type.name) for field in find_command("AddOrder").fields]
    market.set_command_scheme({"AddOrder": [("novel", "i8"), *reversed(fields)]})
    with trading(library, market) as (_, trader):
        trader.add_order(**BID).result()
    sent = posted(market)[0]["fields"]
    assert (sent["novel"], sent["price"], sent["comment"], sent["compliance_id"]) == (0, "99000", "", " ")


def test_a_rejection_has_the_code_the_text_and_our_meaning(library, market):
    with trading(library, market) as (_, trader), pytest.raises(Rejected) as caught:
        trader.cancel_order(1, **WHERE).result()
    assert caught.value.code == 14
    assert caught.value.text
    assert "order" in caught.value.meaning.lower()


@pytest.mark.parametrize(("fate", "states"), [("error_after", ["active"]), ("cut_before", [])])
def test_a_check_settles_an_unknown_outcome(library, market, fate, states):
    market.spoil_commands([fate])
    market.set_heartbeats(0.1)
    with trading(library, market, reply_timeout=1) as (session, trader):
        doubt = trader.add_order(**BID).exception()
        assert [found.state for found in check_order(session, doubt.ext_id, doubt=doubt, linger=0)] == states
    assert posted(market, "DelUserOrders") == []


def test_a_check_counts_fills_and_never_calls_an_unread_log_empty(relay, market):
    with trading(relay, market) as (session, trader):
        reply = trader.add_order(**BID | {"price": 103000, "qty": 2}).result()
        [found] = check_order(session, reply.ext_id)
        assert (found.order_id, found.qty, found.filled, found.state) == (reply.order_id, 2, 2, "filled")
        market.refuse(TRADE)
        with pytest.raises(WaitTimeout):
            check_order(session, 1234, linger=0, timeout=0.3)


def test_a_check_finds_an_order_that_arrives_after_the_log_was_read(relay, market):
    with trading(relay, market) as (session, trader), ThreadPoolExecutor(1) as pool:
        checking = pool.submit(check_order, session, 77, linger=PATIENCE)
        eventually(lambda: market.opens(TRADE))
        assert not wait([checking], 0.5).done
        order_id = trader.add_order(**BID, ext_id=77).result().order_id
        assert [found.order_id for found in checking.result()] == [order_id]


def test_an_unknown_order_is_cancelled_by_its_ext_id_only_on_request(relay, market):
    market.spoil_commands(["cut_after"])
    with trading(relay, market, cancel_unknown=True) as (_, trader):
        [cancellation] = trader.add_order(**BID).exception().cancellation
        assert cancellation.result().num_orders == 1


def test_the_limiter_keeps_within_the_rate_and_cancels_go_first(library, market):
    market.set_flood_limit(5)
    with trading(library, market, rate=5) as (_, trader):
        orders = [trader.add_order(**BID) for _ in range(8)]
        other = trader.send("OptRecalcCS", option_series_id=1)
        cancel = trader.cancel_order(orders[0].result().order_id, **WHERE)
        assert not any(pending.exception() for pending in (*orders, other, cancel))
    names = [command["name"] for command in market.commands()]
    assert names == ["AddOrder"] * 5 + ["OptRecalcCS", "DelOrder"] + ["AddOrder"] * 3


def test_an_order_that_waited_too_long_or_was_withdrawn_is_never_sent(relay, market):
    with trading(relay, market, rate=1, max_wait=0.2) as (_, trader):
        _, stale, withdrawn = (trader.add_order(**BID) for _ in range(3))
        assert withdrawn.cancel()
        with pytest.raises(NotSent, match="waited too long for the rate limit"):
            stale.result()
    assert len(posted(market)) == 1


def test_reply_99_holds_everything_and_is_retried_a_bounded_number_of_times(library, market):
    market.spoil_commands(["flood", "ok", "flood", "flood", "flood"])
    with trading(library, market, flood_retries=2) as (_, trader):
        assert trader.add_order(**BID).result().order_id
        with pytest.raises(Flooded):
            trader.add_order(**BID).result()
        trader.send("OptRecalcCS", option_series_id=1).result()
    sent = market.commands()
    assert len(sent) == 6
    assert all(b["time"] - a["time"] >= 0.05 for a, b in pairwise(sent) if a["fate"] == "flood")


def test_heartbeats_ask_for_no_reply_and_come_at_most_once_a_second(library, market):
    with trading(library, market, heartbeat=1):
        eventually(lambda: len(posted(market, "CODHeartbeat")) >= 2)
    first, second, *_ = posted(market, "CODHeartbeat")
    assert first["flags"] == 0
    assert second["time"] - first["time"] > 0.5


@pytest.mark.parametrize(
    "options", [{"heartbeat": 0.5}, {"heartbeat": 11}, {"rate": 3001}, {"clients": "A01"}]
)
def test_settings_beyond_the_exchanges_limits_are_refused(sim, options):
    with pytest.raises(InputError), trading(sim.library, sim, **options):
        pass


def test_closing_the_session_gives_every_command_an_outcome(library, market):
    market.spoil_commands(["lose_reply"])
    with Session(gateway(library, market)) as session:
        trader = Trader(session, rate=1)
        sent, waiting = trader.add_order(**BID), trader.add_order(**BID)
    assert type(sent.exception(PATIENCE)) is OutcomeUnknown
    assert type(waiting.exception(PATIENCE)) is NotSent
    assert type(trader.add_order(**BID).exception(PATIENCE)) is NotSent


def test_a_done_callback_may_wait_for_a_reply_since_it_is_off_the_polling_thread(relay, market):
    replies, done = [], threading.Event()

    def wait_inside(_):
        replies.append(trader.add_order(**BID).result())
        done.set()

    with trading(relay, market) as (session, trader):
        with session.lock:
            trader.add_order(**BID).add_done_callback(wait_inside)
        assert done.wait(PATIENCE)
    assert replies[0].order_id


def test_the_journal_shows_what_a_crash_leaves_unsettled(relay, market, tmp_path):
    path, crashed = tmp_path / "journal", tmp_path / "crashed"
    market.spoil_commands(["ok", "flood", "ok", "ok", "error_after", "lose_reply"])
    with trading(relay, market, journal=path) as (_, trader):
        for ext_id, isin_id in ((1, 4242), (2, 4242), (3, 1), (4, 4242)):
            trader.add_order(**BID | {"isin_id": isin_id}, ext_id=ext_id).exception()
        trader.add_order(**BID, ext_id=5)
        crashed.write_bytes(path.read_bytes() + b'{"v": 1, "time": "20')
        trader.close(0)
    first, second = unsettled(crashed)
    assert (first.command.ext_id, second.command.ext_id) == (4, 5)
    settle(crashed, first.id, "found")
    assert unsettled(crashed) == [second]


def test_a_command_that_cannot_be_journalled_is_not_sent(relay, market, tmp_path):
    with trading(relay, market, journal=tmp_path / "journal") as (_, trader):
        trader._journal.close()
        trader._journal._file = open("/dev/full", "a+b", buffering=0)  # noqa: SIM115
        with pytest.raises(NotSent, match="journal cannot be written"):
            trader.add_order(**BID).result()
    assert posted(market) == []


def test_another_file_is_never_taken_for_a_journal(sim, tmp_path):
    (path := tmp_path / "limits.csv").write_text("code;limit\n")
    with pytest.raises(InputError, match="not a plaza2 journal"), trading(sim.library, sim, journal=path):
        pass
    assert path.read_text() == "code;limit\n"
