"""The judge of one log can fail."""

from datetime import timedelta

import pytest

from tests.soak.back_office.log_exchange import FIRST_MORNING
from tests.soak.back_office.log_judge import Entry, Gap, LogJudge
from tests.soak.duties import Breach, Verdicts

READ, MISSED, WITHDRAWN = (Entry("user_deal", number, 1, FIRST_MORNING, 1) for number in (1, 2, 3))
GAP = Gap("user_deal", FIRST_MORNING, FIRST_MORNING + timedelta(hours=1))
NOTICE = ("user_deal", 2, [3])


@pytest.mark.parametrize(
    ("history", "gaps", "taken_back", "complaint"),
    [
        ([READ, READ], [GAP], [NOTICE], "doubled"),
        ([], [GAP], [NOTICE], "lost"),
        ([READ, WITHDRAWN], [GAP], [NOTICE], "stands by"),
        ([READ], [], [NOTICE], "is in a gap"),
        ([READ], [GAP._replace(span_from=GAP.span_to)], [NOTICE], "is in a gap"),
        ([READ], [GAP, GAP._replace(table="orders_log")], [NOTICE], "false alarm"),
        ([READ], [GAP], [], "taken back"),
    ],
)
def test_the_model_rejects_each_kind_of_wrong_database(history, gaps, taken_back, complaint):
    model = LogJudge(Verdicts())
    model.publish([READ, WITHDRAWN], life=1)
    model.check([READ, WITHDRAWN], [], [])
    model.publish([MISSED], life=1)
    model.clear("user_deal", {1, 2})
    model.allow_gaps(["user_deal"])
    model.start_empty_life(2, FIRST_MORNING.date())
    with pytest.raises(Breach, match=complaint):
        model.check(history, gaps, taken_back)
    model.check([READ], [GAP], [NOTICE])
