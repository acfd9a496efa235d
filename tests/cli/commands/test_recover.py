import csv
import json

from tests.mirror import POS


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
