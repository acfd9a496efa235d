"""Days of the simulator, through a running sync, against the books of its clearing house."""

import subprocess
import sys
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import pytest

from plaza2.backoffice.reconciliation import reconcile
from plaza2.backoffice.reports import report
from plaza2.sim import Simulator
from tests.mirror import PATIENCE, column, environment, eventually, plaza2_in_process, query, syncing

NIGHTLY = Path(__file__).parents[2] / "examples" / "nightly.py"
CLR = "FORTS_CLR_REPL"
DEALS = "user_deal,heartbeat,sys_events"
STREAMS = (f"trade:{DEALS}", "refdata:fut_sess_contents,opt_sess_contents,session,sys_events", "fee", "clr")
THURSDAY = datetime(2026, 9, 17, 10)
# The mornings after the clearings. Friday's exercises an option, and Monday's ends its future.
MORNINGS = {7001: 18, 7002: 19, 7003: 22, 7004: 23}
FUTURE = 4270


def rows(db, subject, *names):
    with report(db, subject) as found:
        return sorted(tuple(row[name] for name in names) for row in found)


def cleared(sim, sess_id):
    """The clients' positions and everyone's money, as the exchange shows them now."""
    held = [
        row for table in ("fut_pos", "opt_pos") for row in sim.rows(CLR, table) if row["account_type"] == 2
    ]
    return (
        [
            (sess_id, row["client_code"], row["isin"], row["xpos_end"], row["vm"], abs(row["fee"]))
            for row in held
        ],
        [
            (sess_id, row["client_code"], row["amount_beg"], row["amount_end"], 0)
            for row in sim.rows(CLR, "money_clearing")
        ],
    )


def hide(db, id_deal):
    """Wherever the deal is kept: in the mirror or in its archive."""
    catalogue = (
        "SELECT name FROM sqlite_master WHERE type = 'table'"
        if db.startswith("sqlite")
        else "SELECT tablename FROM pg_tables"
    )
    for table in column(db, catalogue):
        if "_user_deal" in table:
            query(db, f"DELETE FROM {table} WHERE id_deal = {id_deal}")


@pytest.mark.parametrize(
    ("version", "replace", "event_session", "negative_fees", "engines", "db_url"),
    [
        ("9.0", "updates", "ending", False, 1, "sqlite"),
        ("9.0", "clean_up", "coming", True, 1, "postgresql"),
        ("9.0", "new_life", "coming", False, 2, "sqlite"),
        ("9.9", "updates", "coming", True, 1, "sqlite"),
        ("9.9", "clean_up", "ending", False, 1, "sqlite"),
        ("9.9", "new_life", "ending", True, 2, "postgresql"),
    ],
    indirect=["db_url"],
)
def test_a_played_week_agrees_with_its_clearings_until_a_deal_is_hidden(
    relay, version, replace, event_session, negative_fees, engines, db_url
):
    streams = (
        (*STREAMS, f"FORTS_TRADE_REPL_MATCH2:{DEALS}", "FORTS_FEE_REPL_MATCH2") if engines == 2 else STREAMS
    )
    positions, money = [], []
    with (
        Simulator(spectra=version, start=THURSDAY, engines=engines) as sim,
        syncing(relay, sim, db_url, *streams),
    ):
        sim.clearing_style(replace=replace, event_session=event_session, negative_fees=negative_fees)
        for sess_id, day in MORNINGS.items():
            sim.run_until(datetime(2026, 9, day, 1), steps=15)
            if sess_id == 7002:
                sim.correct_clearing(4242, Decimal("101234.4"))
            held, accounts = cleared(sim, sess_id)
            positions, money = sorted(positions + held), sorted(money + accounts)
        trades = sim.trades()

        def all_agrees():
            assert rows(db_url, "trades", *trades[0]) == sorted(tuple(trade.values()) for trade in trades)
            assert (
                rows(db_url, "positions", "sess_id", "client_code", "symbol", "qty", "vm", "fee") == positions
            )
            assert (
                rows(db_url, "money", "sess_id", "client_code", "amount_beg", "amount_end", "other") == money
            )
            for sess_id in MORNINGS:
                result = reconcile(db_url, sess_id)
                assert (result.differences, result.doubts) == ((), ())
                assert result.checked == sum(row[0] == sess_id for row in positions)
            return True

        eventually(all_agrees)
    assert FUTURE not in column(db_url, "SELECT isin_id FROM refdata_fut_sess_contents")
    assert set(column(db_url, f"SELECT symbol FROM plaza2_trades WHERE isin_id = {FUTURE}")) == {
        "CEDAR-21.9.26"
    }
    assert query(db_url, "SELECT * FROM plaza2_notices") == []
    assert not reconcile(db_url, 7005)

    # A deal that paid no fee shows only in the position. On the day of an expiry that is easiest to miss.
    for sess_id, isin_id in ((7002, FUTURE), (7003, FUTURE), (7004, 4242)):
        sql = f"SELECT * FROM plaza2_trades WHERE (sess_id, isin_id) = ({sess_id}, {isin_id})"
        sql += " AND kind <> 'expiry'"
        for trade in sorted(query(db_url, sql), key=lambda trade: Decimal(trade["fee"]))[:1]:
            hide(db_url, trade["id_deal"])
            found = {
                (one.client_code, one.isin_id, one.what) for one in reconcile(db_url, sess_id).differences
            }
            assert (trade["client_code"], isin_id, "position") in found
    assert [
        plaza2_in_process("reconcile", "--db", db_url, "--sess-id", n).returncode for n in (7001, 7002)
    ] == [0, 1]


def test_the_nightly_job_waits_reconciles_reports_and_exports_even_after_a_difference(relay, tmp_path):
    db, out = f"sqlite:///{tmp_path / 'plaza2.db'}", tmp_path / "out.txt"
    options = {"env": environment(PLAZA2_DB=db), "cwd": tmp_path}
    with Simulator(spectra="9.9") as sim, syncing(relay, sim, db, *STREAMS), out.open("w") as log:
        sim.set_heartbeats(0.2)
        sim.clearing_style(event_session="coming")
        job = subprocess.Popen([sys.executable, NIGHTLY, "night"], stdout=log, stderr=log, **options)
        try:
            # Nothing shows when the job has begun to wait, so clearings come until it has seen one.
            for _ in range(PATIENCE):
                sim.step(30)
                sim.clearing()
                with suppress(AssertionError):
                    eventually(out.read_text, seconds=3)
                    break
            assert job.wait(2 * PATIENCE) == 0, out.read_text()
        finally:
            job.kill()
            job.wait()
        sess_id = sim.rows(CLR, "fut_pos")[0]["sess_id"]
        hidden = next(trade for trade in sim.trades() if trade["sess_id"] == sess_id)
    made = {path.name for path in (tmp_path / "night/reports").iterdir()}
    assert made == {f"{sess_id}-{subject}.xlsx" for subject in ("trades", "positions", "money")}
    assert list(tmp_path.glob(f"night/parquet/plaza2_trades/sess_id={sess_id}/*.parquet"))

    hide(db, hidden["id_deal"])
    again = subprocess.run([sys.executable, NIGHTLY, "again", str(sess_id)], capture_output=True, **options)
    assert (again.returncode, b"failed at `plaza2 reconcile`" in again.stderr) == (1, True)
    assert [path.name for path in (tmp_path / "again").iterdir()] == ["parquet"]
