import copy

from plaza2 import LiveTables, Session
from tests.mirror import PATIENCE, POS, gateway


def test_a_live_table_can_be_read_in_every_way_that_a_dictionary_can(sim):
    sim.commit(POS, [("position", {"replid": key}) for key in (1, 2)])
    with Session(gateway(sim.library, sim)) as session:
        table = LiveTables(session, "pos").wait_online(PATIENCE)["position"]
        plain, still, values = table.copy(), copy.copy(table), table.values()
        assert table == plain == table | {} == {} | table
        assert list(reversed(table)) == list(reversed(table.keys())) == [2, 1]
        assert next(reversed(table.items())) == (2, next(reversed(values)))
        sim.commit(POS, [("position", {"replid": 3})])
        session.wait(lambda: len(list(values)) == 3, PATIENCE)
        assert list(still) == [1, 2]
