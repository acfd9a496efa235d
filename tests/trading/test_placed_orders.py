import asyncio
import threading

import pytest

import plaza2
from plaza2 import InputError, NotSent, OrderState, Plaza2Error, Rejected, Session, Side, Trader
from plaza2.sim import Simulator, process
from tests.mirror import PATIENCE, TRADE, eventually
from tests.trading.desk import BID, LOW, posted, story, trading


def test_the_first_program_of_a_strategy_runs_word_for_word(monkeypatch, capsys):
    listing = (
        "import dataclasses as d, decimal; import plaza2.sim.market.listing as m; "
        "m.CLIENTS['PZ01123'] = 'Ours'; hundred = decimal.Decimal(100); "
        "one = d.replace(m.INSTRUMENTS[3], isin_id=1, price=hundred, limit=hundred / 2); "
        "m.INSTRUMENTS = (*m.INSTRUMENTS[:3], one, *m.INSTRUMENTS[4:]); from plaza2.sim.server"
    )
    monkeypatch.setattr(process, "_START", process._START.replace("from plaza2.sim.server", listing))

    async def strategy(gateway):
        async with plaza2.Session(gateway) as session:
            account = await plaza2.Account(session).until_valid(30)
            with plaza2.Trader(session, account=account) as trader:
                order = await trader.place(isin_id=1, client="123", side=plaza2.Side.BUY, qty=5, price=100)
                async for event in order.events():
                    if event.what == "filled":
                        await order.cancel()
                print(order.state, order.filled)

    def sell_two():
        with Session(sim.gateway) as session, Trader(session) as trader:
            eventually(lambda: posted(sim, "AddOrder"))
            trader.add_order(isin_id=1, client="A02", side=Side.SELL, qty=2, price=100).result()

    with Simulator() as sim:
        seller = threading.Thread(target=sell_two)
        seller.start()
        asyncio.run(asyncio.wait_for(strategy(sim.gateway), PATIENCE))
        seller.join()
    assert capsys.readouterr().out == "cancelled 2\n"


def test_an_order_is_followed_through_moves_that_are_still_in_flight(exchange):
    with trading(exchange) as scene:
        order = scene.place("VGH5", client="PZ01A01", side=Side.BUY, qty=5, price=101250)
        first, early = order.order_id, iter(order.events(PATIENCE))
        assert next(early).what == "added"
        scene.sell(2).result()
        order.move(99000)
        assert order.move(99010, qty=6).result(PATIENCE) is order
        assert (order.price, order.filled, order.rest) == (99010, 2, 4)
        with pytest.raises(Rejected):
            order.move(99011).result(PATIENCE)
        with scene.session.lock:
            moving, cancelling = order.move(99020), order.cancel()
        assert cancelling.result(PATIENCE).state is OrderState.CANCELLED
        assert moving.result() is order.cancel().result() is order.wait()
        assert story(order) == ["added", "filled", "moved", "moved", "moved", "cancelled"]
        assert [event.what for event in early] == story(order)[1:]
        assert first != order.order_id == posted(exchange, "DelOrder")[-1]["fields"]["order_id"]
        with pytest.raises(NotSent, match="has ended"):
            order.move(99000).result()

        iceberg = scene.place(**LOW | {"qty": 100}, visible=10)
        iceberg.move(99010)
        assert story(iceberg.cancel().result(PATIENCE)) == ["added", "moved", "cancelled"]
        assert scene.trader.open_orders == []


def test_a_cancel_that_loses_the_race_with_a_fill_is_no_error(exchange):
    with trading(exchange) as scene:
        order = scene.place(**BID)
        with scene.session.lock:
            scene.sell(2), scene.sell(3)
            cancels = [order.cancel(), order.cancel()]
        assert [cancel.result(PATIENCE).state for cancel in cancels] == [OrderState.FILLED] * 2
        assert [command["code"] for command in posted(exchange, "DelOrder")] == [14]
        assert story(order) == ["added", "filled", "filled"]


def test_a_reply_that_comes_before_the_log_row_loses_no_event(exchange):
    with trading(exchange) as scene:
        exchange.silence(TRADE)
        order = scene.place(**BID)
        scene.sell(5).result()
        assert (order.state, order.rest, order.done) == (OrderState.ACTIVE, 5, False)
        exchange.fail_listeners(TRADE), exchange.drop_link()
        assert story(order) == ["added", "filled"]


def test_an_unknown_outcome_is_found_in_the_log_and_never_sent_again(exchange, tmp_path):
    with trading(exchange, journal=tmp_path / "journal") as scene:
        older = scene.place(**LOW, ext_id=77)
        for fate, ext_id in (("error_after", 77), ("cut_after", None)):
            exchange.spoil_commands([fate, fate, "error_before"])
            opens = len(exchange.opens(TRADE))
            order = scene.place(**LOW, ext_id=ext_id)
            eventually(lambda fate=fate, opens=opens: "cut" not in fate or len(exchange.opens(TRADE)) > opens)
            opens = len(exchange.opens(TRADE))
            assert order.order_id != older.order_id
            order.move(99010).result(PATIENCE)
            eventually(lambda fate=fate, opens=opens: "cut" not in fate or len(exchange.opens(TRADE)) > opens)
            assert story(order.cancel().result(PATIENCE)) == ["added", "moved", "cancelled"]
        assert (len(posted(exchange, "AddOrder")), len(posted(exchange, "MoveOrder"))) == (3, 2)
    assert not [entry for entry in plaza2.unsettled(tmp_path / "journal") if entry.command.places_orders]


def test_a_move_whose_rows_were_missed_does_not_lose_the_order(exchange):
    with trading(exchange) as scene:
        order = scene.place(**BID)
        scene.sell(2).result()
        eventually(lambda: order.filled)
        exchange.silence(TRADE)
        moving = order.move(99000)
        eventually(lambda: posted(exchange, "MoveOrder"))
        exchange.new_life(TRADE)
        exchange.publish_snapshots()
        exchange.drop_link()
        assert (moving.result(PATIENCE).state, order.price, order.filled) == (OrderState.ACTIVE, 99000, 2)
        assert story(order.cancel().result(PATIENCE)) == ["added", "filled", "unknown", "found", "cancelled"]


def test_an_order_is_absent_only_when_a_heartbeat_proves_it(exchange):
    exchange.set_heartbeats(None)
    with trading(exchange, reply_timeout=0.3) as scene:
        exchange.spoil_commands(["error_before"])
        placing = scene.trader.place(**LOW)
        # The same ext_id on other terms is another order.
        eventually(lambda: posted(exchange, "AddOrder"))
        scene.trader.add_order(**LOW | {"client": "A02"}, ext_id=placing.order.ext_id).result()
        with pytest.raises(TimeoutError):
            placing.result(1.2)
        assert placing.order.state is OrderState.UNKNOWN
        exchange.set_heartbeats(0.1)
        with pytest.raises(NotSent, match="never arrived"):
            placing.result(PATIENCE)
        assert len(posted(exchange, "AddOrder")) == 2


def test_a_cancelled_task_leaves_its_posted_order_with_the_trader(exchange):
    async def give_up(trader):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(trader.place(**LOW), 0.05)
        (order,) = trader.open_orders
        return await order.cancel()

    with trading(exchange) as scene:
        exchange.spoil_commands(["delay:1"])
        assert story(asyncio.run(give_up(scene.trader))) == ["added", "cancelled"]


def test_what_cannot_be_placed_or_followed_is_refused():
    with Simulator(engines=2) as sim:
        with trading(sim) as scene:
            with pytest.raises(InputError, match="matching engine 2"):
                scene.trader.place(**LOW | {"isin_id": 4250, "price": 74})
            with pytest.raises(InputError, match="Did you mean VGH5"):
                scene.trader.place("VGH6", **LOW | {"isin_id": None})
            with pytest.raises(InputError, match="does not belong to broker"):
                scene.trader.add_order(**LOW | {"client": "PZ01A01"}, broker_code="XX99")
            assert not sim.commands()
            with pytest.raises(Rejected, match="39"):
                scene.place(**LOW | {"price": 99001})
            order = scene.place(**LOW)
            with scene.session.lock, pytest.raises(Plaza2Error, match=r"session\.lock"):
                order.wait()
        with pytest.raises(Plaza2Error, match="may still stand"):
            story(order)


def test_an_order_ends_with_its_session_unless_it_has_an_expiry_date(exchange):
    with trading(exchange) as scene:
        day, lasting = (
            scene.place(**LOW),
            scene.place(**LOW, expires=exchange.now().date().replace(2034, 1, 1)),
        )
        first = lasting.order_id
        exchange.clearing()
        assert story(day) == ["added", "expired"]
        eventually(lambda: lasting.order_id != first)
        assert story(lasting.cancel().result(PATIENCE))[-2:] == ["re-entered", "cancelled"]


def test_closing_the_account_ends_every_wait_and_refuses_new_orders(exchange):
    with trading(exchange) as scene:
        order = scene.place(**LOW)
        scene.account.close()
        with pytest.raises(Plaza2Error, match="may still stand, but the account was closed"):
            order.wait(PATIENCE)
        with pytest.raises(InputError, match="account was closed"):
            scene.place(**LOW)
        assert len(exchange.commands()) == 1


def test_the_cap_on_clients_takes_seven_characters(exchange):
    with trading(exchange, clients=["PZ01A01"]) as scene:
        scene.place(**LOW | {"client": "PZ01A01"}).cancel().result(PATIENCE)
        for client in ("XX99A01", "PZ01A02", "A01"):
            with pytest.raises(InputError, match="allowed clients"):
                scene.place(**LOW | {"client": client})


def test_without_the_reference_data_another_engines_order_is_not_called_absent():
    with Simulator(engines=2) as sim:
        sim.refuse("FORTS_REFDATA_REPL"), sim.set_heartbeats(0.1)
        with trading(sim, reply_timeout=0.5) as scene:
            assert scene.place(**LOW).cancel().result(PATIENCE).state is OrderState.CANCELLED
            with pytest.raises(InputError, match="give its isin_id"):
                scene.place("VGH5", **LOW | {"isin_id": None})
            sim.spoil_commands(["error_after"])
            with pytest.raises(plaza2.OutcomeUnknown):
                scene.place(**LOW | {"isin_id": 4250, "price": 70})


def test_an_order_that_traded_in_rows_that_were_lost_is_not_called_absent(exchange):
    exchange.set_heartbeats(0.1)
    with trading(exchange, reply_timeout=0.5) as scene:
        exchange.silence(TRADE), exchange.spoil_commands(["error_after"])
        placing = scene.trader.place(**BID | {"qty": 1, "price": 101400})
        eventually(lambda: posted(exchange, "AddOrder"))
        exchange.new_life(TRADE), exchange.publish_snapshots(), exchange.drop_link()
        with pytest.raises(plaza2.OutcomeUnknown):
            placing.result(PATIENCE)
