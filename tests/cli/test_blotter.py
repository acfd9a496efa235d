import json
import signal
import subprocess
import time

import pytest

from plaza2 import Positions, Session, Side, Trader
from plaza2.cli.blotter import Blotter
from plaza2.cli.blotter_screen import draw
from plaza2.sim import Simulator
from tests.mirror import POS, command, environment, eventually, gateway
from tests.platforms import posix_only
from tests.storage.history.test_messages import REFDATA, say

PARTS = ["orders", "fills", "positions", "funds"]
TRADE = "FORTS_TRADE_REPL"


@pytest.fixture
def session(market):
    with Session(gateway(market.library, market)) as session:
        yield session.start()


def frame_when(blotter, condition):
    return eventually(lambda: condition(frame := blotter.read(10)) and frame)


def live(blotter):
    return frame_when(blotter, lambda frame: not frame.stale and frame.messages_are_current)


def screen(frame, width=80, height=24):
    return [line.plain for line in draw(frame, "12:00:00", {}, width, height)]


def own_orders(sim):
    return [order["order_id"] for order in sim.standing()["orders"] if order["client_code"]]


def ids(frame, part="orders", key="order_id"):
    return [row[key] for row in frame.parts[part] or ()]


def test_a_cut_marks_every_part_stale_keeps_its_rows_and_mends_by_itself(market, session):
    blotter = Blotter(session, None, None)
    before = live(blotter)
    assert (before.problems, ids(before)) == ([], own_orders(market))
    assert "STALE" not in "".join(screen(before))
    market.router_down()
    market.step(200)
    cut = frame_when(blotter, lambda frame: frame.problems)
    assert (cut.stale, cut.parts) == (PARTS, before.parts)
    assert sum("STALE" in line for line in screen(cut)) == 5
    market.router_up()
    after = live(blotter)
    assert (after.problems, ids(after)) == ([], own_orders(market))


@pytest.mark.parametrize("stream", ["FORTS_PART_REPL", "FORTS_VM_REPL"])
def test_a_login_without_the_funds_still_has_live_orders(market, session, stream):
    market.refuse(stream)
    frame = frame_when(
        Blotter(session, None, None), lambda frame: frame.stale == ["funds"] and frame.problems
    )
    assert (frame.parts["funds"], ids(frame)) == (None, own_orders(market))
    assert all(text in "\n".join(screen(frame)) for text in ("NOT THE FUNDS", stream, "Funds: not known"))


def test_an_engine_that_is_refused_makes_it_stale_though_the_other_shows():
    with Simulator(engines=2) as sim, Session(gateway(sim.library, sim)).start() as session:
        sim.refuse(f"{TRADE}_MATCH2")
        blotter = Blotter(session, None, None)
        frame = frame_when(blotter, lambda frame: frame.parts["orders"] and frame.problems)
        assert "orders" in frame.stale
        sim.refuse(f"{TRADE}_MATCH2", False)
        assert ids(live(blotter)) == own_orders(sim)


def test_many_orders_fit_any_terminal_and_no_number_is_cut(market, session):
    with Trader(session, rate=3000) as trader:
        for _ in range(60):
            newest = trader.add_order(isin_id=4242, client="A01", side=Side.BUY, qty=1, price=99000).result()
    frame = live(Blotter(session, None, None))
    usual = screen(frame)
    assert f"of {len(own_orders(market))}" in usual[1]
    assert str(newest.order_id) in usual[3]
    assert (len(usual), usual[-1][:4]) == (24, "PZ01")
    for width, height in [(80, 24), (45, 14), (200, 60), (1, 1)]:
        lines = screen(frame, width, height)
        assert len(lines) <= height
        assert all(len(line) <= width for line in lines if line.startswith("PZ01"))


def test_text_from_the_exchange_cannot_steer_the_terminal(market, session):
    blotter = Blotter(session, None, None)
    live(blotter)
    row = next(row for row in market.rows(TRADE, "orders_log") if row["private_action"] == 1)
    del row["replid"], row["replrev"]
    numbers = dict.fromkeys(("private_order_id", "public_order_id"), 2 * 10**12)
    market.commit(TRADE, [("orders_log", row | numbers | {"comment": "\x1b[2J[red]x\n"})])
    market.heartbeat()
    frame = frame_when(blotter, lambda frame: 2 * 10**12 in ids(frame))
    assert any(line.endswith(r"\x1b[2J[red]x\n") for line in screen(frame, 200))


def test_one_clients_fills_are_its_latest_and_a_redraw_does_not_go_through_the_day(
    market, session, monkeypatch
):
    def latest():
        return sorted(deal["id_deal"] for deal in market.trades() if deal["client_code"] == "PZ01A02")[-3:]

    def shows_them(frame):
        legs = [row["deal_id"] for row in frame.parts["fills"] or () if not row["is_spread"]]
        return legs[-3:] == latest()

    blotter = Blotter(session, "A02", None)
    for steps in (0, 3000, 100):
        market.step(steps)
        frame = frame_when(blotter, shows_them)
        assert set(ids(frame, "fills", "client_code")) == {"PZ01A02"}
    market.drop_link()
    eventually(lambda: len(market.opens("FORTS_PART_REPL")) > 1)
    live(blotter)
    asked, latest_fills = [], Positions.latest_fills
    monkeypatch.setattr(
        Positions, "latest_fills", lambda *given: asked.append(given[1]) or latest_fills(*given)
    )
    assert shows_them(blotter.read(10))
    assert asked == [10]
    taken_back = [row for row in market.rows(TRADE, "user_deal") if row["id_deal"] == latest()[-2]]
    market.commit(TRADE, [("user_deal", {"replid": taken_back[0]["replid"], "replact": 1})])
    frame_when(blotter, lambda frame: latest()[-2] not in ids(frame, "fills", "deal_id"))
    market.start_day()
    frame_when(blotter, lambda frame: not frame.stale and frame.parts["fills"] == [])


def test_the_newest_messages_show_and_ordinary_ones_do_not_push_out_a_halt(market, session):
    blotter = Blotter(session, None, None)
    assert "Messages" not in "".join(screen(live(blotter)))
    say(market, 1, "Halted \x1b[2J[red]", type_id=5)
    for number in range(2, 6):
        say(market, number, f"News {number}")
    frame = frame_when(blotter, lambda frame: len(frame.messages) == 5)
    title, *lines = screen(frame)[1:5]
    assert title == "Messages: 3 of 5"
    assert [line[21:] for line in lines] == ["News 5", "News 4", r"URGENT  Halted \x1b[2J[red]"]
    market.router_down()
    cut = frame_when(blotter, lambda frame: not frame.messages_are_current)
    assert any(line.startswith("Messages") and "STALE" in line for line in screen(cut))


def test_messages_that_cannot_be_had_do_not_pass_for_none_nor_stop_the_orders(market, session):
    market.refuse(REFDATA)
    frame = frame_when(Blotter(session, None, 1), lambda frame: frame.parts["orders"] and frame.problems)
    assert "Messages: not known" in screen(frame)


def test_positions_that_go_on_differing_from_the_exchanges_are_not_plainly_live(market, session):
    blotter, of_another = Blotter(session, None, None), Blotter(session, "A02", None)
    live(blotter)
    row = next(row for row in market.rows(POS, "position") if row["client_code"] == "PZ01A01")
    market.commit(POS, [("position", row | {"xpos": row["xpos"] + 1})])
    assert blotter.read(10).differences == live(of_another).differences == []
    frame = frame_when(blotter, lambda frame: frame.differences)
    assert "POSITIONS DIFFER" in screen(frame)[0]
    assert "1 positions differ from FORTS_POS_REPL" in screen(frame)[1]
    assert live(of_another).problems == []
    market.commit(POS, [("position", row)])
    frame_when(blotter, lambda frame: not frame.differences and not frame.problems)


def test_a_busy_day_shows_no_difference(market, session):
    blotter, until = Blotter(session, None, None), time.monotonic() + 3
    live(blotter)
    while time.monotonic() < until:
        market.step(20)
        assert blotter.read(10).differences == []


def test_a_mistyped_client_does_not_pass_for_a_flat_one(session):
    assert "Nothing has the client code 'a01'" in live(Blotter(session, "a01", None)).problems[0]


def test_watch_exits_with_the_cause_if_it_cannot_begin(run, exchange):
    assert [run(f"recover --watch {more}").exit_code for more in ("--csv", "--partition 3")] == [2, 2]
    exchange.refuse(TRADE)
    result = run("recover --watch --timeout 2")
    assert (result.exit_code, f"for Account to catch up. {TRADE}" in result.stderr) == (1, True)


@posix_only("SIGINT")
def test_json_lines_say_when_they_are_stale_and_ctrl_c_exits_cleanly(market):
    line = command("recover", "--watch", "--json", "--lib", "sim", "--connect", market.url)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(line, env=environment(), encoding="utf-8", **pipes) as process:
        try:
            frames = map(json.loads, process.stdout)
            first = next(frame for frame in frames if not frame["stale"])
            assert [row["order_id"] for row in first["orders"]] == own_orders(market)
            assert (first["funds"][0]["money"], first["partitions"]) == ("25000000.00", [1])
            market.router_down()
            assert next(frames)["stale"] == PARTS
            process.send_signal(signal.SIGINT)
            assert "Traceback" not in process.communicate(timeout=30)[1]
            assert process.returncode == 0
        finally:
            process.kill()
