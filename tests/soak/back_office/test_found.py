"""What the back office's campaign has found."""

import gc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime

import psycopg
import pytest
import sqlalchemy as sa

from plaza2 import Sync
from plaza2.sim import Simulator
from plaza2.storage.database import Database
from plaza2.storage.reader import reading
from plaza2.storage.views import renewal
from plaza2.storage.views.renewal import ViewRenewal
from tests.mirror import TRADE, column, eventually, plaza2_in_process, query, sync_once, syncing
from tests.soak.back_office.truth import CLR
from tests.soak.clock import MOSCOW

LACKS = "plaza2_trades lacks the trades"


def test_the_simulators_clearing_replaces_the_rows_that_a_new_life_kept():
    with Simulator() as sim:
        sim.clearing()
        accounts = [row["client_code"] for row in sim.rows(CLR, "money_clearing")]
        sim.new_life(CLR, keep_rows=True)
        sim.clearing()
        assert [row["client_code"] for row in sim.rows(CLR, "money_clearing")] == accounts


def test_a_connection_for_each_inspection_leaves_nothing_in_memory(relay, sim, db_url):
    sync_once(relay, sim, db_url, "pos")
    database = Database(db_url, None)

    def tables_after(visits):
        for _ in range(visits):
            with reading(database) as backend:
                backend.own_tables.load_tables(backend.connection, None)
        gc.collect()
        return sum(type(found) is sa.Table for found in gc.get_objects())

    assert tables_after(1) >= tables_after(5)


def moscow(day, hour, minute=0):
    return datetime(2031, 9, day, hour, minute, tzinfo=MOSCOW)


def test_a_new_life_after_an_unseen_clean_up_keeps_the_orders_that_were_carried_over(db_url):
    def orders():
        sim.heartbeat()
        assert Sync(["trade"], db_url, sim.gateway).run(until_online=True, timeout=60)
        rows = query(db_url, "SELECT moment, private_order_id, private_action FROM trade_orders_log_history")
        return {tuple(map(str, row.values())) for row in rows}

    with Simulator(spectra="9.9", start=moscow(18, 10)) as sim:
        sim.step(200)
        sim.run_until(moscow(19, 0, 26), steps=0)
        before = orders()
        assert any(moment.startswith("2031-09-19 00:24") for moment, *_ in before)
        sim.run_until(moscow(19, 0, 31), steps=0)
        sim.new_life(TRADE)
        sim.run_until(moscow(19, 9), steps=0)
        sim.step(10)
        assert before < orders()


@pytest.fixture
def two_engines():
    with Simulator(engines=2) as sim:
        sim.step(200)
        sim.clearing()
        sim.heartbeat()
        yield sim


def test_a_view_that_lacks_an_engine_fails_the_check_and_the_export(
    two_engines, relay, db_url, tmp_path, monkeypatch
):
    def results():
        with syncing(relay, two_engines, db_url, "trade", "clr", "refdata"):
            eventually(lambda: query(db_url, "SELECT 1 FROM trade_match2_user_deal"))
            eventually(lambda: is_settled(plaza2_in_process("status", "--check", "--db", db_url)))
        done = plaza2_in_process("export", tmp_path / "out", "--db", db_url)
        return done.returncode, LACKS in done.stderr

    def is_settled(done):
        return LACKS in done.stderr if is_broken else done.returncode == 0

    with monkeypatch.context() as patch:
        # As if the sync had been killed just after the commit that made the second engine's tables.
        renew, is_broken = renewal.renew_views, True
        patch.setattr(renewal, "renew_views", lambda *given: has_second_engine(db_url) or renew(*given))
        assert results() == (1, True)
    is_broken = False
    assert results() == (0, False)


def has_second_engine(db_url):
    return bool(query(db_url, "SELECT 1 FROM plaza2_tables WHERE name = 'trade_match2_user_deal'"))


def test_a_renewal_of_the_views_that_fails_is_made_later(two_engines, pg_url, monkeypatch):
    run, failures, db_url = ViewRenewal.run_if_due, [], pg_url

    def failing(self):
        if self.is_due and has_second_engine(db_url) and not failures:
            failures.append(self)
            raise psycopg.OperationalError("the connection is lost")
        run(self)

    monkeypatch.setattr(ViewRenewal, "run_if_due", failing)
    sync = Sync(["trade", "refdata"], db_url, replace(two_engines.gateway, retry_delay=0.05))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(sync.run)
        try:
            eventually(lambda: failures)
            wanted = [len(two_engines.trades())]
            eventually(lambda: column(db_url, "SELECT count(*) FROM plaza2_trades") == wanted)
        finally:
            sync.stop()
