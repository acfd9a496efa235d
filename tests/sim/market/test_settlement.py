"""T+1, the clearing's late deals, penalties and the broker's fees."""

from datetime import datetime, timedelta
from decimal import Decimal

import pytest

from plaza2 import InputError
from plaza2.scheme.enums import Status
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.sim import Simulator

CLR, FEE, TRADE, BROKER = (f"FORTS_{name}_REPL" for name in ("CLR", "FEE", "TRADE", "BROKER_FEE"))
PAID = ("vm", "charges", "fee_fut", "fee_opt")


def september(day, hour, minute=0):
    return datetime(2026, 9, day, hour, minute, tzinfo=EXCHANGE_ZONE)


def money(sim):
    return sim.rows(CLR, "money_clearing") + sim.rows(CLR, "money_clearing_sa")


def others(sim):
    return [sim.rows(CLR, table) for table in ("sys_events", "fut_pos", "fut_sess_settl")]


@pytest.mark.parametrize("replace", ["updates", "clean_up", "new_life"])
def test_fridays_clearing_is_paid_on_monday_with_no_event(replace):
    with Simulator(spectra="9.9", start=september(18, 10)) as sim:
        sim.clearing_style(replace=replace)
        sim.run_until(september(21, 19, 59))
        cleared, before = money(sim), others(sim)
        sim.run_until(september(21, 20))
        settled = money(sim)
        assert others(sim) == before
        sim.run_until(september(22, 1))
        for old, new, later in zip(cleared, settled, money(sim), strict=True):
            assert old["settl_datetime"] == september(21, 20) <= new["date_money_clearing"]
            assert new["amount_beg"] == later["amount_beg"] == old["amount_end"]
            assert new["amount_end"] == new["amount_beg"] + new["vm"] + new["charges"] + new["in_out_netto"]
            for name in PAID:
                assert (new[name], later[name], new[f"{name}_mtm"]) == (old[f"{name}_mtm"], new[name], 0)
        assert settled[-1]["charges"] < 0


def test_a_settlement_on_request_moves_the_clock_and_pays_once():
    with Simulator(spectra="9.3") as sim:
        with pytest.raises(InputError, match="no clearing to settle"):
            sim.settlement()
        sim.clearing()
        cleared = money(sim)[0]
        sim.settlement()
        settled = money(sim)
        assert (
            timedelta()
            <= settled[0]["date_money_clearing"] - cleared["settl_datetime"]
            < timedelta(minutes=1)
        )
        assert (sim.now().hour, settled[0]["vm"]) == (20, cleared["vm_mtm"])
        sim.settlement()
        assert money(sim) == settled
        sim.correct_clearing(4242, 90_000)
        assert money(sim)[0]["date_money_clearing"] == settled[0]["date_money_clearing"]
        assert money(sim)[0]["vm"] != settled[0]["vm"]
    with Simulator() as sim, pytest.raises(InputError, match="no settlement session"):
        sim.settlement()


@pytest.mark.parametrize(("spectra", "hour"), [("9.0", 18), ("9.9", 23)])
def test_the_clearings_deals_come_after_a_heartbeat_that_is_past_the_sessions_end(spectra, hour):
    def made():
        return [row for row in sim.rows(TRADE, "user_deal") if row["xstatus_buy"] & Status.CLEARING_TRADE]

    with Simulator(spectra=spectra, start=september(14, 10)) as sim:
        sim.run_until(september(15, hour, 55))
        assert not made()
        assert sim.rows(TRADE, "heartbeat")[-1]["server_time"] >= september(15, hour, 55)
        sim.run_until(september(15, hour, 59))
        assert {(row["sess_id"], row["isin_id"]) for row in made()} == {(7002, n) for n in (4270, 5003, 5004)}


@pytest.mark.parametrize("spectra", ["9.0", "9.9"])
def test_a_forced_close_has_a_penalty_in_place_of_its_fee(spectra):
    with Simulator(spectra=spectra) as sim:
        held = sim.standing()["positions"]["PZ01A01", 4242]
        sim.force_close("A01", 4242)
        side, deal = "sell" if held > 0 else "buy", sim.rows(TRADE, "user_deal")[-1]
        (row,) = sim.rows(FEE, "penalty")
        penalty = row[f"penalty_{side}"]
        assert (deal["id_deal"], deal["xamount"], deal[f"reason_{side}"]) == (row["id_deal"], abs(held), 7)
        assert penalty == 5 * deal[f"fee_{side}"] == sim.trades()[-1]["penalty"] > 0
        assert deal["id_deal"] not in {fee["id_deal"] for fee in sim.rows(FEE, "adjusted_fee")}
        assert {part["penalty"] for part in sim.rows("FORTS_PART_REPL", "part")} == {0, penalty}
        for client, isin_id, cause in (("A01", 4242, "position"), ("B", 4242, "client"), ("A01", 1, "instr")):
            with pytest.raises(InputError, match=f"no {cause}"):
                sim.force_close(client, isin_id)
        sim.clearing()
        fees = sum(trade["fee"] for trade in sim.trades() if trade["client_code"] == "PZ01A01")
        own = money(sim)[0]
        charged = own["fee_fut"] + own["fee_opt"] if spectra == "9.0" else -own["charges_mtm"]
        assert charged == fees + penalty


def test_each_own_deal_has_a_brokers_fee_until_the_night():
    with Simulator(spectra="9.9") as sim:
        deals, fees = sim.rows(TRADE, "user_deal"), sim.rows(BROKER, "broker_fee")
        assert deals
        for deal, fee in zip(deals, fees, strict=True):
            assert (fee["sess_id"], fee["id_deal"]) == (deal["sess_id"], deal["id_deal"])
            for side in ("buy", "sell"):
                assert (fee[f"broker_fee_{side}"] >= Decimal("0.25")) == bool(deal[f"code_{side}"])
        sim.clean_up()
        assert sim.rows(BROKER, "broker_fee") == []
