"""What the back office's campaign has found."""

import gc

import sqlalchemy as sa

from plaza2.sim import Simulator
from plaza2.storage.database import Database
from plaza2.storage.reader import reading
from tests.mirror import sync_once
from tests.soak.back_office.truth import CLR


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
