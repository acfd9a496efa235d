"""A session costs no more to read for the years of history around it."""

from pathlib import Path

from tests.mirror import query
from tests.storage import years
from tests.storage.years import CLIENT

EXAMPLE = Path(__file__).parents[3] / "examples" / "queries" / "trades.sql"
OF_CLIENT = {
    "trade_user_deal": f"(code_buy = '{CLIENT}' OR code_sell = '{CLIENT}')",
    "trade_orders_log": f"client_code = '{CLIENT}'",
    "clr_money_clearing": f"client_code = '{CLIENT}'",
    "clr_fut_pos": f"client_code = '{CLIENT}'",
    "clr_fut_sess_settl": "isin_id = 1",
    "fee_penalty": f"code_buy = '{CLIENT}'",
    "refdata_fut_sess_contents": "isin_id = 1",
}


def test_ten_times_the_sessions_cost_a_query_by_session_at_most_twice_the_work(db_url):
    questions = [EXAMPLE.read_text("utf-8"), "SELECT * FROM fee_adjusted_fee_history WHERE id_deal = 900"]
    for table, condition in OF_CLIENT.items():
        whole = f"SELECT * FROM {table}_history WHERE sess_id = 3"
        questions += [whole, f"{whole} AND {condition}"]
    for view in ("plaza2_trades", "plaza2_positions", "plaza2_money"):
        whole = f"SELECT * FROM {view} WHERE sess_id = 3"
        questions += [whole, f"{whole} AND client_code = '{CLIENT}'"]
    years.create(db_url)
    costs = []
    for sessions in (range(1, 6), range(6, 51)):
        for table in (*OF_CLIENT, "fee_adjusted_fee"):
            terms = {"isin_id": "k"} if table.endswith(("settl", "contents")) else {}
            years.fill(db_url, f"{table}_archive", sessions, 400, **terms)
        if not db_url.startswith("sqlite"):
            query(db_url, "ANALYZE")
        costs.append([years.work(db_url, sql) for sql in questions])
    assert not [found for found in zip(questions, *costs, strict=True) if found[2] > 2 * found[1]]
