import asyncio
import threading
import time
from datetime import date

import pytest

from plaza2 import (
    AggregatedBooks,
    InputError,
    Instruments,
    LiveTables,
    OrderState,
    Plaza2Error,
    Session,
    callbacks,
)
from plaza2.callbacks import Callback, CallbackThread
from plaza2.cgate.connection import Connection
from plaza2.sim import Simulator
from tests.mirror import PATIENCE, eventually, gateway
from tests.trading.desk import BID, LOW, posted, trading


@pytest.fixture
def exchange():
    with Simulator() as sim:
        yield sim


def test_a_stuck_or_failing_callback_stops_neither_the_session_nor_later_calls(exchange, caplog):
    release, events, fills, positions, books_seen = threading.Event(), [], [], [], []
    with trading(exchange) as scene:
        books = AggregatedBooks(scene.session, 5).wait_valid(PATIENCE)
        scene.account.on_order(lambda *_: release.wait(PATIENCE) and 1 / 0)
        stop = scene.account.on_order(lambda order, event: events.append((order.client_code, event.what)))
        scene.account.on_fill(fills.append)
        scene.account.on_position(positions.append)
        books.on_change(books_seen.append)
        earlier = len(scene.account.fills)
        (held,) = (p.qty for p in scene.account.positions if (p.client_code, p.isin_id) == ("PZ01A01", 4242))
        order = scene.place(**BID)
        for rest in (4, 3):
            scene.sell(1).result(PATIENCE)
            eventually(lambda rest=rest: books[4242].bids(1)[0].qty == rest)
        order.cancel().result(PATIENCE)
        eventually(lambda: len(scene.account.fills) == earlier + 4 and books[4242].bids(1)[0].price < 101250)
        assert not events
        release.set()
        scene.session.members.callbacks.flush()
        stop()
        scene.place(**LOW | {"isin_id": 4243}).cancel().result(PATIENCE)
    assert [what for client, what in events if client == "PZ01A01"] == [
        "added",
        "filled",
        "filled",
        "cancelled",
    ]
    assert [fill.qty for fill in fills if fill.client_code == "PZ01A01"] == [1, 1]
    assert [position.qty for position in positions if position.client_code == "PZ01A01"][-1] == held + 2
    assert [book.isin_id for book in books_seen].count(4242) == 1
    assert "ZeroDivisionError" in caplog.text


def test_a_coroutine_callback_runs_on_its_loop_one_call_at_a_time():
    seen = []

    async def slow(number):
        await asyncio.sleep(0.01 * (3 - number))
        seen.append((1 // number, threading.current_thread()))

    async def main():
        callback = Callback(slow, CallbackThread())
        await asyncio.to_thread(lambda: [callback(number) for number in range(3)])
        while len(seen) < 2:
            await asyncio.sleep(0.01)

    asyncio.run(asyncio.wait_for(main(), PATIENCE))
    assert seen == [(1, threading.current_thread()), (0, threading.current_thread())]
    with pytest.raises(InputError, match="inside the loop"):
        Callback(slow, CallbackThread())


def test_calls_beyond_the_bound_are_dropped_and_counted(monkeypatch, caplog):
    monkeypatch.setattr(callbacks, "MAX_WAITING", 3)
    thread, release, seen = CallbackThread(), threading.Event(), []
    callback = Callback(lambda number: (seen.append(number), release.wait(PATIENCE)), thread)
    callback(0)
    eventually(lambda: seen)
    for number in range(1, 6):
        callback(number)
    release.set()
    eventually(lambda: "2 calls were dropped" in caplog.text)
    assert seen == [0, 1, 2, 3]


def test_the_lock_refuses_waits_and_does_not_stop_the_connection(exchange, monkeypatch):
    calls, process = [], Connection.process
    monkeypatch.setattr(Connection, "process", lambda *given: calls.append(1) or process(*given))
    with trading(exchange) as scene:
        with scene.session.lock:
            pending = scene.trader.add_order(**LOW)
            for wait in (pending.result, pending.exception, scene.session.close):
                with pytest.raises(Plaza2Error, match=r"session\.lock"):
                    wait()
            with pytest.raises(Plaza2Error, match=r"session\.lock"):
                asyncio.run(scene.account.until_valid())
            calls.clear()
            eventually(lambda: len(calls) > 10)
        assert pending.result(PATIENCE).order_id


def test_a_live_table_can_be_gone_through_while_it_changes(exchange):
    with Session(gateway(exchange.library, exchange)).start() as session:
        table = LiveTables(session, "trade:orders_log").wait_online(PATIENCE)["orders_log"]
        exchange.step(30)
        eventually(lambda: len(table) > 1)
        keys, rows = iter(table), iter(table.values())
        first = next(keys)
        next(rows)
        exchange.clean_up()
        eventually(lambda: first not in table)
        assert [table[key].replid for key in keys] == [row.replid for row in rows] != []


def test_an_option_has_its_terms(market):
    with Session(gateway(market.library, market)) as session:
        instruments = Instruments(session).wait_valid(PATIENCE)
        terms = [
            (i.option_kind, i.strike, i.underlying, i.expiry)
            for i in map(instruments.__getitem__, (5001, 5002, 4242))
        ]
    assert terms == [*((kind, 100_000, 4242, date(2035, 3, 15)) for kind in ("call", "put")), (None,) * 4]


def test_a_hung_strategy_loses_its_orders_and_a_running_one_keeps_them(exchange):
    with trading(exchange, heartbeat=1, watchdog=1) as scene:
        order = scene.place(**LOW)
        exchange.cancel_on_disconnect(2.5)
        until = time.monotonic() + 3
        eventually(lambda: scene.trader.alive() or time.monotonic() > until)
        assert order.state is OrderState.ACTIVE
        assert order.wait(PATIENCE).state is OrderState.CANCELLED
        beats = len(posted(exchange, "CODHeartbeat"))
        eventually(lambda: scene.trader.alive() or len(posted(exchange, "CODHeartbeat")) > beats)
