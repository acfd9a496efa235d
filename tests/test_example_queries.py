from decimal import Decimal
from pathlib import Path

from tests.mirror import query, sync_once

QUERIES = Path(__file__).parents[1] / "examples" / "queries"


def test_the_back_office_queries_agree_with_the_exchange(relay, market, db_url):
    sync_once(relay, market, db_url, "trade", "refdata", "pos", "part")
    trades, positions, limits = (
        query(db_url, (QUERIES / f"{n}.sql").read_text("utf-8")) for n in ("trades", "positions", "limits")
    )
    held = {(row["client"], row["symbol"]): row["position"] for row in positions}
    assert held == {
        (r["client"], r["symbol"]): r["bought"] - r["sold"] for r in trades if r["bought"] != r["sold"]
    }
    assert held
    fees = {row["client"]: Decimal(str(row["fee"])) for row in limits if row["name"]}
    assert fees == {
        client: sum(Decimal(str(r["fees"])) for r in trades if r["client"] == client) for client in fees
    }
