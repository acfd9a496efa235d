"""A seeded run of each of the campaign's worlds, on both databases between them."""

import pytest

from tests.soak.duties import Breach
from tests.soak.steps import describe, draw, play

pytestmark = pytest.mark.timeout(600)


def judged(run, bench):
    try:
        return play(run, bench)
    except Breach as breach:
        pytest.fail(describe(run, breach))


def test_whole_days_under_faults_keep_every_duty(bench):
    counts = judged(draw("back_office", 1, "days-postgres-9.9"), bench)
    assert {"freeze", "failover", "missed night", "read-only spell", "restore"} <= counts.faults.keys()
    assert all(counts.seen[what] for what in ("trades missed", "nightly jobs", "sessions trimmed"))


def test_a_log_under_faults_leaves_the_history_and_notices_that_it_must(bench):
    counts = judged(draw("back_office", 2, "log-sqlite"), bench)
    assert counts.seen["rows missed"]


def test_ordinary_days_do_no_harm(bench):
    counts = judged(draw("back_office", 3, "quiet-sqlite-9.0"), bench)
    assert not counts.faults
    assert counts.rules["harmless", "the last day takes the first's memory"]
