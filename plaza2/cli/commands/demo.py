"""`plaza2 demo`: a tour of mirroring, recovery, trading and reconciliation, against the simulator."""

import logging
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from plaza2.backoffice.reconciliation import Reconciliation, reconcile
from plaza2.backoffice.reports import report
from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.cli.options import json_option
from plaza2.cli.output import print_json, print_records
from plaza2.errors import Plaza2Error
from plaza2.scheme.enums import Side
from plaza2.sim import Simulator
from plaza2.storage.database import Database
from plaza2.storage.reader import read_rows, reading
from plaza2.storage.sync import Sync
from plaza2.trading.trader import Trader

STREAMS = ("FORTS_REFDATA_REPL", "FORTS_TRADE_REPL", "FORTS_POS_REPL", "FORTS_FEE_REPL", "FORTS_CLR_REPL")
# Creating tables is most of what the demo costs, so two streams bring only those that it needs.
_TABLES = {
    "FORTS_REFDATA_REPL": ":fut_sess_contents,opt_sess_contents,sess_option_series,session,sys_events",
    "FORTS_CLR_REPL": ":money_clearing,fut_pos,opt_pos,fut_sess_settl,opt_sess_settl,sys_events",
}
# From a Monday's morning until its clearing is ready.
_START, _END = datetime(2026, 9, 14, 10), datetime(2026, 9, 15, 0, 29)
_SESSION = 7001
_RESUMED_BY = ("lifenum=", "rev.orders_log=", "rev.user_deal=")
_CLEARED = ("symbol", "qty", "settlement_price", "vm", "fee")
PATIENCE_SECONDS = 60

_SYMBOL = (
    "(SELECT isin FROM refdata_fut_sess_contents f WHERE f.isin_id = t.isin_id UNION ALL "
    "SELECT isin FROM refdata_opt_sess_contents o WHERE o.isin_id = t.isin_id) AS symbol"
)
REPORTS = {
    "trades": f"SELECT moment, {_SYMBOL}, price, xamount AS qty, code_buy AS buyer, code_sell AS seller "
    "FROM trade_user_deal t ORDER BY id_deal DESC LIMIT 5",
    "positions": f"SELECT client_code AS client, {_SYMBOL}, xpos AS position FROM pos_position t "
    "WHERE xpos <> 0 AND account_type = 2 ORDER BY client_code, isin_id LIMIT 8",
}
QUERY = "SELECT isin_id, count(*), sum(xamount) FROM trade_user_deal_history GROUP BY isin_id"


@click.command()
@json_option
def demo(as_json: bool) -> None:
    """See it all work against the simulator. Needs no exchange, and no set-up."""

    def say(text: str) -> None:
        click.echo(text, err=as_json)

    # The cut below is on purpose, so its warnings would only alarm.
    logger = logging.getLogger("plaza2")
    if not logger.isEnabledFor(logging.DEBUG):
        logger.setLevel(logging.ERROR)
    path = Path(tempfile.mkdtemp(prefix="plaza2-demo-")) / "demo.db"
    url = f"sqlite:///{path}"
    database = Database(url)
    with Simulator(spectra="9.9", start=_START) as sim, ThreadPoolExecutor(1) as pool:
        say(f"1. Started a simulated exchange on port {sim.port}.")
        gateway = Gateway(sim.library, sim.url, log="null", retry_delay=0.2)
        sync = Sync([stream + _TABLES.get(stream, "") for stream in STREAMS], url, gateway)
        running = pool.submit(sync.run)
        try:
            _wait(running, lambda: [item.phase for item in sync.progress] == ["online"] * len(STREAMS))
            say(f"2. Mirrored {', '.join(STREAMS)}: {sum(item.rows for item in sync.progress):,} rows.")
            sim.fail_listeners(STREAMS[1], mid_transaction=True)
            sim.step(20)
            sim.router_down()
            sim.step(200)
            say("3. Cut the link in the middle of a transaction. The market went on trading.")
            sim.router_up()
            _wait(running, lambda: _compare(sim, database) is not None)
            asked = sim.opens(STREAMS[1])[-1].split(";")
            place = ", ".join(part for part in asked if part.startswith(_RESUMED_BY))
            say(f"4. Resumed where the database had stopped: {place}.")
            say(f"5. {_trade(gateway)}")
            sim.run_until(_END, steps=5)
            say(f"6. Played session {_SESSION} to its end, and through the clearing.")
            checked = _wait(running, lambda: _compare(sim, database))
        finally:
            sync.stop()
        running.result()
        say(f"7. Checked {checked:,} rows against the simulator's own: all equal.")
    if not (result := reconcile(url, _SESSION)):
        raise Plaza2Error(
            f"The trades in {path} are not proven to agree with the clearing. Please report this, with the "
            f'output of: plaza2 reconcile --sess-id {_SESSION} --db "{url}"'
        )
    _report(database, url, checked, result, as_json)


def _trade(gateway: Gateway) -> str:
    where: dict[str, Any] = {"isin_id": 4242, "client": "A01"}
    with Session(gateway) as session, Trader(session) as trader:
        placed = trader.add_order(**where, side=Side.BUY, qty=1000, price=99_000, comment="demo").result()
        moved = trader.move_order(placed.order_id, **where, price=102_000).result()
        cancelled = trader.cancel_order(moved.order_id1, **where).result().amount
    return (
        f"Placed order {placed.order_id} to buy 1000 and raised its price: "
        f"{1000 - cancelled} filled. Cancelled the other {cancelled}."
    )


def _wait(running: Future[bool], condition: Callable[[], int | None]) -> int:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := condition()):
        if running.done():
            running.result()
        if time.monotonic() > deadline:
            raise Plaza2Error("The mirror did not catch up with the simulator. Run with --log-level debug.")
        time.sleep(0.2)
    return result


def _compare(sim: Simulator, database: Database) -> int | None:
    """How many rows there are, if every table equals the simulator's."""
    count = 0
    with reading(database) as backend:
        for stream in STREAMS:
            for state in backend.own_tables.load_tables(backend.connection, stream):
                expected = sim.rows(stream, state.source)
                if list(read_rows(backend, state)) != expected:
                    return None
                count += len(expected)
    return count


def _report(database: Database, url: str, checked: int, result: Reconciliation, as_json: bool) -> None:
    with reading(database) as backend:
        found: dict[str, list[dict[str, Any]]] = {
            name: [dict(row) for row in backend.run(query).mappings()] for name, query in REPORTS.items()
        }
    with report(url, "positions", sess_id=_SESSION, client="A01") as cleared:
        found["clearing"] = [{name: row[name] for name in _CLEARED} for row in cleared]
    if as_json:
        verdict = {"sess_id": result.sess_id, "verdict": result.verdict, "checked": result.checked}
        print_json(
            {"database": str(database.path), "rows_checked": checked, **found, "reconciliation": verdict}
        )
        return
    titles = ("Latest trades", "Positions", f"plaza2 report positions --sess-id {_SESSION} --client A01")
    for title, rows in zip(titles, found.values(), strict=True):
        click.echo()
        print_records(rows, f"{title}: none", title)
    click.echo(
        f"\nplaza2 reconcile --sess-id {_SESSION}: the trades and fees agree with the clearing "
        f"in all {result.checked} positions."
    )
    click.echo(f'\nThe database is kept. Try:\n\n    sqlite3 "{database.path}" "{QUERY}"')
