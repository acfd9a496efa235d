"""`plaza2 sim --end-day`."""

from datetime import datetime

from plaza2.sim import Simulator
from tests.mirror import TRADE, plaza2_in_process


def end_day(sim):
    return plaza2_in_process("sim", "--end-day", "--port", sim.url.partition(";")[0].rpartition(":")[2])


def test_each_day_that_is_ended_is_cleared_and_leaves_a_market_to_trade_in():
    with Simulator(spectra="9.9", start=datetime(2026, 9, 14, 10)) as sim:
        sim.expire(4260)
        for sess_id in (7001, 7002):
            sim.step(100)
            assert end_day(sim).stdout.startswith(f"Session {sess_id} is cleared")
            assert {row["sess_id"] for row in sim.rows("FORTS_CLR_REPL", "fut_pos")} == {sess_id}
            assert {row["sess_id"] for row in sim.rows(TRADE, "orders_log")} <= {sess_id + 1}
            quoted = {order["isin_id"] for order in sim.standing()["orders"]}
            assert (4242 in quoted, 4260 in quoted) == (True, False)


def test_no_day_is_said_to_have_ended_unless_a_market_answers(sim):
    without_market = end_day(sim)
    sim.router_down()
    for done in (without_market, end_day(sim)):
        assert (done.returncode, done.stdout) == (1, "")
        assert "No simulator with a market answers" in done.stderr
