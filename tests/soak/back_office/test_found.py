"""What the back office's campaign has found."""

from plaza2.sim import Simulator
from tests.soak.back_office.truth import CLR


def test_the_simulators_clearing_replaces_the_rows_that_a_new_life_kept():
    with Simulator() as sim:
        sim.clearing()
        accounts = [row["client_code"] for row in sim.rows(CLR, "money_clearing")]
        sim.new_life(CLR, keep_rows=True)
        sim.clearing()
        assert [row["client_code"] for row in sim.rows(CLR, "money_clearing")] == accounts
