from decimal import Decimal

import pytest

from plaza2 import (
    EngineAccounts,
    Funds,
    InputError,
    Instruments,
    ProblemKind,
    SchemeMismatch,
    Session,
    Side,
    Trader,
)
from plaza2.sim import Simulator
from tests.mirror import PATIENCE, SERVICE, eventually, gateway

PART, VM, REFDATA = (f"FORTS_{name}_REPL" for name in ("PART", "VM", "REFDATA"))


def session_of(sim):
    return Session(gateway(sim.library, sim)).start()


def shown(funds):
    return {item.client_code: (item.money, item.free, item.margin, item.variation_margin) for item in funds}


def truth(sim, engines=(1,)):
    gains = [
        row for n in engines for table in ("fut_vm", "opt_vm") for row in sim.rows(f"{VM}_MATCH{n}", table)
    ]
    return {
        row["client_code"]: (
            row["money_amount"],
            row["money_free"],
            row["money_blocked"],
            sum(gain["vm"] for gain in gains if gain["client_code"] == row["client_code"]),
        )
        for row in sim.rows(PART, "part")
        if row["client_code"] != "PZ01000"
    }


def limits(sim, *codes):
    sim.commit(PART, [("part", {"client_code": code, "money_amount": 100}) for code in codes])


@pytest.mark.parametrize("version", ["9.0", "9.3", "9.9"])
def test_funds_equal_the_exchanges_over_both_engines_and_through_a_clearing(version):
    with Simulator(spectra=version, engines=2) as sim, session_of(sim) as session:
        funds = Funds(session).wait_valid(PATIENCE)
        assert shown(funds) == truth(sim, (1, 2))
        for play in (lambda: sim.step(400), sim.drop_link, sim.clearing, lambda: sim.step(400)):
            play()
            eventually(lambda: funds.valid and shown(funds) == truth(sim, (1, 2)))
        assert truth(sim, (1, 2)) != truth(sim)


def test_funds_are_not_valid_and_tell_nothing_while_one_engine_is_lacking():
    with Simulator(engines=2) as sim, session_of(sim) as session:
        sim.refuse(f"{VM}_MATCH2")
        funds, told = Funds(session), []
        funds.on_change(told.append)
        sim.set_money("A01", 7)
        eventually(lambda: funds.problem and "A01" in funds and funds["A01"].money == 7)
        assert (funds.valid, funds.problem.kind, told) == (False, ProblemKind.REFUSED, [])
        sim.refuse(f"{VM}_MATCH2", False)
        eventually(lambda: len(told) == 3)
        assert shown(told) == truth(sim, (1, 2))


def test_an_engine_that_is_listed_later_is_added(market):
    with session_of(market) as session:
        funds, accounts = Funds(session).wait_valid(PATIENCE), EngineAccounts(session).wait_valid(PATIENCE)
        assert (list(accounts.by_engine), accounts.left_out) == ([1], [])
        market.commit(f"{VM}_MATCH2", [("fut_vm", {"client_code": "PZ01A01", "sess_id": 7001, "vm": 5})])
        amber = next(
            row for row in market.rows(REFDATA, "instr2matching_map") if row["base_contract_id"] == 2
        )
        market.commit(REFDATA, [("instr2matching_map", amber | {"matching_id": 2})])
        eventually(lambda: funds.valid and shown(funds) == truth(market, (1, 2)))
        eventually(lambda: list(accounts.by_engine) == [1, 2])
        # The second engine has published no snapshot of orders.
        assert not accounts.valid


@pytest.mark.parametrize("engines", [1, 2])
def test_without_the_reference_data_funds_are_valid_only_if_there_is_no_second_engine(engines):
    with Simulator(engines=engines) as sim, session_of(sim) as session:
        sim.refuse(REFDATA)
        sim.refuse("FORTS_TRADE_REPL_MATCH2", engines == 1)
        funds, accounts = Funds(session), EngineAccounts(session)
        if engines == 1:
            assert shown(funds.wait_valid(PATIENCE)) == truth(sim)
            accounts.wait_valid(PATIENCE)
        else:
            eventually(lambda: shown(funds) == truth(sim) and any(item.valid for item in accounts))
            assert (funds.valid, accounts.valid, accounts.left_out) == (False, False, None)
            assert REFDATA in funds.problem


def test_waiting_for_an_engine_that_does_not_exist_says_so(market):
    with session_of(market) as session, pytest.raises(InputError, match="no matching engine 3, only 1"):
        EngineAccounts(session, partition=3).wait_valid(PATIENCE)


def test_on_change_tells_only_the_client_that_an_order_changed(market):
    with session_of(market) as session, Trader(session) as trader:
        funds, told = Funds(session).wait_valid(PATIENCE), []
        before, stop = funds["A01"], funds.on_change(told.append)
        market.drop_link()
        eventually(lambda: len(market.opens(PART)) > 1 and funds.valid)
        trader.add_order(isin_id=4260, client="A01", side=Side.BUY, qty=2, price=27000).result()
        eventually(lambda: told)
        stop()
        market.set_money("A01", 5)
        eventually(lambda: funds["A01"].is_checked)
    assert [(item.client_code, item.margin - before.margin) for item in told] == [("PZ01A01", 10_000)]


def test_a_short_code_finds_one_client_and_never_a_firm(sim):
    limits(sim, "PZ01A01", "PZ02A01", "PZ01A00", "PZ01000", "PZ00000", "PZ02", "PZ")
    with session_of(sim) as session:
        funds = Funds(session).wait_valid(PATIENCE)
        assert [item.client_code for item in funds] == ["PZ01A00", "PZ01A01", "PZ02A01"]
        assert (funds["A00"].client_code, funds["PZ02A01"].money) == ("PZ01A00", 100)
        with pytest.raises(InputError, match="PZ01A01, PZ02A01"):
            funds["A01"]
        for code in ("000", "PZ01000", "a00", ""):
            assert code not in funds
            with pytest.raises(InputError, match="has no client"):
                funds[code]


def test_variation_margin_is_what_a_clearing_would_pay_for_the_latest_day(sim):
    limits(sim, "PZ01A01")
    own = {"client_code": "PZ01A01", "sess_id": 2}
    rows = [
        ("fut_vm", own | {"replid": 50, "vm": 100, "swap_rate": 7, "index_div": Decimal("0.5")}),
        ("opt_vm", own | {"vm": -20, "premium": -3}),
        ("fut_vm", own | {"vm": 1000, "sess_id": 1}),
        ("fut_vm", own | {"vm": 5000, "client_code": "PZ01000"}),
    ]
    sim.commit(VM, rows)
    with session_of(sim) as session:
        funds = Funds(session).wait_valid(PATIENCE)
        assert (funds["A01"].variation_margin, funds["A01"].premium) == (Decimal("73.5"), -3)
        sim.commit(VM, [("fut_vm", {"replid": 50, "replact": 1})])
        eventually(lambda: funds["A01"].variation_margin == -20)


def test_a_scheme_without_free_money_is_a_failure_and_not_a_zero(sim):
    sim.set_scheme(PART, {"part": [*SERVICE, ("client_code", "c7")]})
    with session_of(sim) as session, pytest.raises(SchemeMismatch, match="money_free"):
        Funds(session).wait_valid(PATIENCE)


def test_an_ordinary_day_opens_each_stream_once_and_closing_leaves_what_was_handed_in(market):
    with session_of(market) as session:
        listing = Instruments(session)
        with Funds(session, instruments=listing).wait_valid(PATIENCE) as funds:
            market.step(100)
            eventually(lambda: shown(funds) == truth(market))
        Funds(session).close()
        eventually(lambda: [market.listeners(name) for name in (PART, VM, REFDATA)] == [0, 0, 1])
        assert (funds.valid, listing.valid, shown(funds)) == (False, True, truth(market))
        assert (len(market.opens(VM)), market.opens("FORTS_TRADE_REPL_MATCH2")) == (1, [])
