"""The clearing's rows are checked against the other streams, by the arithmetic of the exchange's manual."""

from collections import Counter, defaultdict
from datetime import datetime
from decimal import Decimal

import pytest

from plaza2 import InputError
from plaza2.scheme.enums import Status
from plaza2.sim import Simulator

CLR, FEE, TRADE, REFDATA = (f"FORTS_{name}_REPL" for name in ("CLR", "FEE", "TRADE", "REFDATA"))
MONDAY = datetime(2026, 9, 14, 10)
FUTURE, CALL, PUT = 4270, 5003, 5004
TABLES = {
    CLR: ("money_clearing", "fut_pos", "opt_pos", "fut_pos_sa", "fut_sess_settl", "opt_sess_settl"),
    FEE: ("adjusted_fee",),
    TRADE: ("user_deal",),
    REFDATA: ("fut_sess_contents", "opt_sess_contents", "fut_instruments"),
}


@pytest.fixture(scope="module", params=["9.0", "9.9"])
def days(request):
    """The tables as they stand just before each of four nights."""
    found = []
    with Simulator(spectra=request.param, start=MONDAY) as sim:
        for day in range(15, 19):
            sim.run_until(datetime(2026, 9, day, 0, 29), steps=40)
            found.append({name: sim.rows(stream, name) for stream in TABLES for name in TABLES[stream]})
    return found


def positions(day, account_type=2):
    return [row for row in day["fut_pos"] + day["opt_pos"] if row["account_type"] == account_type]


def sides(days):
    fees = {row["id_deal"]: row for day in days for row in day["adjusted_fee"]}
    for deal in (deal for day in days for deal in day["user_deal"]):
        for side, sign in (("buy", 1), ("sell", -1)):
            if client := deal[f"code_{side}"]:
                fee = fees.get(deal["id_deal"], {}).get(f"adjusted_fee_{side}", 0)
                more = {"qty": sign * deal["xamount"], "fee": fee, "estimate": deal[f"fee_{side}"]}
                yield deal | more | {"client": client, "flags": deal[f"xstatus_{side}"]}


def test_positions_fees_and_variation_margin_follow_from_the_deals_and_the_settlement_prices(days):
    deals, prices, held = defaultdict(list), {}, Counter()
    for side in sides(days):
        deals[side["sess_id"], side["client"], side["isin_id"]].append(side)
    for sess_id, day in enumerate(days, 7001):
        old, prices = prices, {row["isin_id"]: row["settl_price"] for row in day["fut_sess_settl"]}
        prices |= {row["isin_id"]: row["theor_price"] for row in day["opt_sess_settl"]}
        for row in positions(day):
            isin_id, key = row["isin_id"], (row["client_code"], row["isin_id"])
            own, price = deals.pop((sess_id, *key), []), prices[isin_id]
            assert (row["sess_id"], row["xpos_beg"]) == (sess_id, held[key])
            held[key] += sum(deal["qty"] for deal in own)
            assert row["xpos_end"] == held[key]
            assert row["fee"] == row["fee_ex"] + row["fee_cc"] == sum(deal["fee"] for deal in own)
            points = sum(deal["qty"] * (price - deal["price"]) for deal in own)
            points += row["xpos_beg"] * (price - old.get(isin_id, 0))
            roubles = {"VOLGA": Decimal("1.25"), "AMBER": 750, "CEDAR": 1}[row["isin"][:5]]
            assert row["vm"] == points * roubles
    assert {key[0] for key in deals} <= {7005}
    assert {side["fee"] == side["estimate"] for side in sides(days)} == {True, False}


def test_money_adds_up_and_a_firms_rows_are_the_sum_of_its_clients(days):
    before = {}
    for day in days:
        for row in day["money_clearing"]:
            code, mtm = row["client_code"], "_mtm" * ("vm_mtm" in row)
            moved = (
                row["in_out_netto"] + row["charges"] if mtm else row["pay"] - row["fee_fut"] - row["fee_opt"]
            )
            assert row["amount_end"] == row["amount_beg"] + row["vm"] + moved
            own = [item for item in day["fut_pos"] + day["opt_pos"] if item["client_code"] == code]
            assert row[f"vm{mtm}"] == sum(item["vm"] for item in own)
            fees = sum(item["fee"] + item["charge_exec"] for item in own)
            trading = sum(item["fee"] for item in own)
            assert row[f"fee_fut{mtm}"] + row[f"fee_opt{mtm}"] == (trading if mtm else fees)
            assert not mtm or row["charges_mtm"] == -fees
            if old := before.get(code):
                assert row["amount_beg"] == old["amount_end"]
                assert not mtm or row["vm"] == old["vm_mtm"]
            before[code] = row
        assert len({sum(row["vm"] for row in positions(day, kind)) for kind in (0, 1, 2)}) == 1
        firm = [row["xpos_end"] for row in day["fut_pos"] if row["account_type"] == 0]
        assert sorted(firm) == sorted(row["xpos_end"] for row in day["fut_pos_sa"])


def test_a_call_is_exercised_a_put_lapses_and_their_future_expires_and_leaves_the_reference_data(days):
    made = [side for side in sides(days) if side["flags"] & Status.CLEARING_TRADE]
    common = Status.CLEARING_TRADE | Status.NON_QUOTE
    assert {(side["sess_id"], side["isin_id"], side["flags"] ^ common) for side in made} == {
        (7002, CALL, Status.EXEC),
        (7002, FUTURE, Status.EXEC),
        (7002, PUT, Status.EXPIRATION | Status.OPTION_LAPSE),
        (7003, FUTURE, Status.EXPIRATION | Status.FUTURES_EXECUTION),
    }
    ended = [row for row in positions(days[2]) if row["isin_id"] == FUTURE]
    assert not any(row["xpos_end"] for row in ended)
    assert any(row.get("xpos_exec") or row.get("pos_exec") for row in ended)
    assert FUTURE in {row["isin_id"] for row in days[1]["fut_instruments"]}
    assert not {FUTURE, CALL, PUT} & {
        row["isin_id"] for rows in days[3].values() for row in rows if "isin" in row
    }


def test_each_style_leaves_only_the_last_clearing_and_a_correction_replaces_it():
    def money():
        return sim.rows(CLR, "money_clearing")

    with Simulator() as sim:
        with pytest.raises(InputError, match="no clearing to correct"):
            sim.correct_clearing(4242, 1)
        with pytest.raises(InputError, match="one of updates, clean_up, new_life"):
            sim.clearing_style(replace="magic")
        sim.clearing()
        for sess_id, replace in enumerate(("updates", "clean_up", "new_life", "updates"), 7002):
            life, ids, other = sim.life_number(CLR), [row["replid"] for row in money()], sess_id % 2 == 1
            sim.clearing_style(
                replace=replace, event_session="coming" if other else "ending", negative_fees=other
            )
            sim.step(100)
            sim.clearing()
            assert {row["sess_id"] for row in sim.rows(CLR, "fut_pos")} == {sess_id}
            assert (sim.life_number(CLR) != life) == (replace == "new_life")
            assert ([row["replid"] for row in money()] == ids) == (replace == "updates")
            assert [row["sess_id"] for row in sim.rows(CLR, "sys_events")] == [sess_id + other]
            assert (money()[-1]["fee_fut"] < 0) == other
        first, price = money()[0], sim.rows(CLR, "fut_sess_settl")[0]["settl_price"]
        held = sim.standing()["positions"][first["client_code"], 4242]
        for isin_id, bad in ((1, 1), (4242, "dear"), (4242, "NaN"), (4242, 10**20)):
            with pytest.raises(InputError, match="settlement price"):
                sim.correct_clearing(isin_id, bad)
        sim.correct_clearing(4242, price + 10)
        assert money()[0]["amount_end"] == first["amount_end"] + held * Decimal("12.5")
