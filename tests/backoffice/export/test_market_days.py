"""Several days of the simulator's market, with clearings and fees, through an export and a trim."""

from decimal import Decimal

from plaza2 import export_history, trim_history
from tests.backoffice.export.days import stamps
from tests.mirror import column, plaza2_in_process, sync_once


def test_every_history_and_view_is_exported_whole_and_outlives_a_trim(market, db_url, out, duck):
    for _ in range(3):
        market.step(15)
        market.clearing()
        sync_once(market.library, market, db_url, "trade", "fee", "clr", "refdata")
        market.clean_up()
        market.start_day()
    result = export_history(out, db_url)
    sessions = column(db_url, "SELECT sess_id FROM plaza2_clearings ORDER BY 1")
    # No trade of a later session has come, so only its clearing shows that the last one is finished.
    assert (len(sessions), result.warnings) == (3, [])
    sums = {
        "trade_user_deal_history": "price",
        "clr_money_clearing_history": "amount_end",
        "fee_adjusted_fee_history": "adjusted_fee_buy",
        "plaza2_trades": "fee",
        "plaza2_positions": "vm",
        "plaza2_money": "amount_end",
    }
    for source, name in sums.items():
        values = [Decimal(value) for value in column(db_url, f"SELECT {name} FROM {source}")]
        table = source.removesuffix("_history")
        found = duck(f"SELECT count(*), sum({name}), list_sort(list(DISTINCT sess_id)) FROM {{{table}}}")
        assert found == [(len(values), sum(values), sessions)], source

    symbols = column(db_url, "SELECT symbol FROM plaza2_instruments ORDER BY isin_id")
    assert duck("SELECT list(symbol ORDER BY isin_id) FROM {plaza2_instruments}") == [(symbols,)]

    before = stamps(out)
    trimmed = trim_history(out, db_url, keep=1)
    assert [(each.sess_id, each.set_aside) for each in trimmed.trimmed] == [(n, 0) for n in sessions[:2]]
    for source in ("trade_user_deal_history", "clr_money_clearing_history"):
        assert column(db_url, f"SELECT DISTINCT sess_id FROM {source}") == sessions[2:]
    assert export_history(out, db_url).warnings == []
    assert stamps(out) == before
    report = plaza2_in_process("report", "trades", "--sess-id", sessions[0], "--db", db_url)
    assert f"Session {sessions[0]} was trimmed" in report.stdout + report.stderr
