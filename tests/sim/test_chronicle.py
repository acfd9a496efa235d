from collections import Counter

from plaza2 import Side
from plaza2.sim import Simulator


def test_the_chronicle_explains_the_orders_and_positions_when_the_log_is_gone():
    with Simulator() as sim:
        assert sim.chronicle() == []
        before = sim.standing()
        sim.step(1500)
        sim.new_life("FORTS_TRADE_REPL")
        entries, after = sim.chronicle(), sim.standing()
        assert sim.chronicle() == []
    positions, rests = Counter(before["positions"]), own_rests(before)
    for entry in entries:
        if entry["what"] == "deal":
            change = entry["qty"] if entry["side"] is Side.BUY else -entry["qty"]
            positions[entry["client_code"], entry["isin_id"]] += change
        elif "rest" in entry:
            rests[entry["order_id"]] = entry["rest"]
    assert {key: qty for key, qty in positions.items() if qty} == after["positions"] != before["positions"]
    assert {number: rest for number, rest in rests.items() if rest} == own_rests(after)
    assert entries[-1]["what"] == "day began"


def own_rests(standing):
    return {order["order_id"]: order["rest"] for order in standing["orders"] if order["client_code"]}
