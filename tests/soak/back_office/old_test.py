"""A short soak, and proof that its model can fail."""

from datetime import timedelta

import pytest
from tests.soak.model import Entry, Gap, Model
from tests.soak.run import soak

from tests.soak.exchange import FIRST_MORNING

READ, MISSED, WITHDRAWN = (Entry("user_deal", number, 1, FIRST_MORNING, 1) for number in (1, 2, 3))
GAP = Gap("user_deal", FIRST_MORNING, FIRST_MORNING + timedelta(hours=1))
NOTICE = ("user_deal", 2, [3])


def test_random_faults_leave_mirror_history_and_notices_as_the_model_says(relay_path, db_url, tmp_path):
    outcome = soak(150, 1, relay_path, db_url, tmp_path / "sync.log")
    assert outcome.faults.total() >= 150
    assert outcome.totals["rows really missed"]


@pytest.mark.parametrize(
    ("history", "gaps", "taken_back", "complaint"),
    [
        ([READ, READ], [GAP], [NOTICE], "doubled"),
        ([], [GAP], [NOTICE], "lost"),
        ([READ, WITHDRAWN], [GAP], [NOTICE], "does not stand by"),
        ([READ], [], [NOTICE], "is in none of"),
        ([READ], [GAP._replace(span_from=GAP.span_to)], [NOTICE], "is in none of"),
        ([READ], [GAP, GAP._replace(table="orders_log")], [NOTICE], "false alarm"),
        ([READ], [GAP], [], "taken back"),
    ],
)
def test_the_model_rejects_each_kind_of_wrong_database(history, gaps, taken_back, complaint):
    model = Model()
    model.publish([READ, WITHDRAWN], life=1)
    model.check([READ, WITHDRAWN], [], [])
    model.publish([MISSED], life=1)
    model.clear("user_deal", {1, 2})
    model.allow_gaps(["user_deal"])
    model.start_empty_life(2, FIRST_MORNING.date())
    with pytest.raises(AssertionError, match=complaint):
        model.check(history, gaps, taken_back)
    model.check([READ], [GAP], [NOTICE])
