"""The simulator's days, through a real sync, under the real schemes."""

from datetime import datetime

from plaza2.sim import Simulator
from tests.mirror import column, query, sql_name, sync_once

KEYS = {
    ("FORTS_CLR_REPL", "fut_pos"): ("sess_id", "client_code", "account_type", "isin_id", "xpos_end"),
    ("FORTS_CLR_REPL", "opt_sess_settl"): ("sess_id", "isin_id"),
    ("FORTS_FEE_REPL", "adjusted_fee"): ("id_deal",),
    ("FORTS_REFDATA_REPL", "fut_sess_contents"): ("sess_id", "isin_id", "isin"),
    ("FORTS_REFDATA_REPL", "fut_instruments"): ("isin_id", "isin"),
}


def test_all_that_the_exchange_has_shown_of_three_days_is_kept_once(relay, db_url, spectra):
    shown, money = {table: set() for table in KEYS}, []
    with Simulator(spectra=spectra, start=datetime(2026, 9, 14, 10)) as sim:
        for session, day in enumerate(range(15, 18), 7001):
            sim.run_until(datetime(2026, 9, day, 0, 29), steps=20)
            sync_once(relay, sim, db_url, "clr", "fee", "refdata")
            for table, key in KEYS.items():
                shown[table] |= {tuple(row[name] for name in key) for row in sim.rows(*table)}
            accounts = sim.rows("FORTS_CLR_REPL", "money_clearing")
            money += [(session, row["client_code"], f"{row['amount_end']:.2f}") for row in accounts]
        sync_once(relay, sim, db_url, "clr", "fee", "refdata")
    for table, key in KEYS.items():
        kept = query(db_url, f"SELECT {', '.join(key)} FROM {sql_name(*table)}_history")
        assert sorted(tuple(row.values()) for row in kept) == sorted(shown[table]) != [], table
    kept = query(
        db_url, "SELECT sess_id, client_code, CAST(amount_end AS TEXT) FROM clr_money_clearing_history"
    )
    assert sorted(tuple(row.values()) for row in kept) == sorted(money)
    assert column(db_url, "SELECT sess_id FROM plaza2_clearings WHERE changes = 0 ORDER BY 1") == [
        7001,
        7002,
        7003,
    ]
    assert not query(db_url, "SELECT * FROM plaza2_notices")
