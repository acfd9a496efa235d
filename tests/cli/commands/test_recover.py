import csv
import json

from plaza2.sim import Simulator
from tests.mirror import POS, plaza2_in_process


def printed(result):
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_recover_agrees_with_the_exchange_and_its_csv_is_inert(run, exchange):
    run("order add --isin-id 4242 --client A01 --side buy --qty 2 --price 99000 --comment =1+1 --yes")
    report = printed(run("recover --json"))
    held = {
        (r["client_code"], r["isin_id"]): r["xpos"]
        for r in exchange.rows(POS, "position")
        if r["account_type"] == 2
    }
    assert {(row["client_code"], row["isin_id"]): row["qty"] for row in report["positions"]} == held
    assert report["fills"]
    assert report["differences"] == []
    rows = list(csv.DictReader(run("recover --csv").stdout.splitlines()))
    assert len(rows) == len(report["orders"])
    assert (rows[-1]["comment"], rows[-1]["side"], rows[-1]["rest"]) == ("'=1+1", "buy", "2")
    assert "Active orders" in run("recover").stdout


def test_recover_narrows_to_a_client_and_warns_of_a_code_that_nobody_has(run, exchange):
    whole = printed(run("recover --json"))
    for code in ("A02", "PZ01A02"):
        narrowed = printed(run(f"recover --json --client {code}"))
        for part in ("orders", "fills", "positions"):
            assert narrowed[part] == [row for row in whole[part] if row["client_code"] == "PZ01A02"]
            assert 0 < len(narrowed[part]) < len(whole[part])
    assert "has the client code 'a02'" in run("recover --client a02").stderr
    assert run("recover --client 7").exit_code == 2


def test_recover_covers_every_matching_engine_or_says_that_it_does_not():
    with Simulator(engines=2) as sim:
        sim.step(200)
        line = f"recover --lib sim --connect {sim.url}".split()
        report, truth = json.loads(plaza2_in_process(*line, "--json").stdout), sim.standing()
        assert report["partitions"] == [1, 2]
        assert sorted(row["order_id"] for row in report["orders"]) == [
            order["order_id"] for order in truth["orders"] if order["client_code"]
        ]
        held = {(row["client_code"], row["isin_id"]): row["qty"] for row in report["positions"] if row["qty"]}
        assert held == truth["positions"]
        assert {row["symbol"] for row in report["fills"] if row["partition"] == 2} == {"AMBER-3.35"}
        assert "covered: 2. Left out: 1" in plaza2_in_process(*line, "--partition", "2").stdout
        assert plaza2_in_process(*line, "--partition", "3").returncode == 2
        sim.refuse("FORTS_REFDATA_REPL")
        blind = plaza2_in_process(*line)
        assert (blind.returncode, "Active orders" in blind.stdout, "--partition" in blind.stderr) == (
            0,
            True,
            True,
        )
