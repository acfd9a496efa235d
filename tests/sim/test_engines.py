from plaza2 import Session, Side, Trader
from plaza2.sim import Simulator

ORDER = {"client": "A01", "side": Side.BUY, "qty": 1}


def test_an_instrument_of_the_second_engine_is_in_that_engines_streams_only():
    with Simulator(engines=2) as sim:
        sim.step(200)
        sim.publish_snapshots()
        assert [row["matching_id"] for row in sim.rows("FORTS_REFDATA_REPL", "instr2matching_map")] == [
            1,
            2,
            1,
        ]
        for name, table in (("FORTS_ORDLOG_REPL", "orders_log"), ("FORTS_ORDBOOK_REPL", "orders")):
            assert {row["isin_id"] for row in sim.rows(f"{name}_MATCH2", table)} == {4250}
            assert 4250 not in {row["isin_id"] for row in sim.rows(name, table)}
        [info] = sim.rows("FORTS_USERORDERBOOK_REPL_MATCH2", "info")
        assert info["trades_lifenum"] == sim.life_number("FORTS_TRADE_REPL_MATCH2")
        assert sim.rows("FORTS_TRADE_REPL_MATCH2", "heartbeat")


def test_a_delayed_command_is_passed_by_a_later_one_and_then_answered():
    with Simulator() as sim, Session(sim.gateway) as session, Trader(session) as trader:
        sim.spoil_commands(["delay:0.5"])
        first, second = (trader.add_order(isin_id=4242, price=100000, **ORDER) for _ in range(2))
        assert first.result().order_id > second.result().order_id
