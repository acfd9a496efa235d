"""The campaign's short form. It is deterministic, so Hypothesis chooses the steps and shortens a failure."""

from contextlib import ExitStack

import pytest
from hypothesis import settings, strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from tests.soak.feeds.campaign import VARIANTS, WEIGHTS, open_world
from tests.soak.feeds.faults import STEPS
from tests.soak.steps import draw, play

SEEDS = st.integers(0, 9999)
QUIET = [variant for variant in VARIANTS if variant.startswith("quiet")]


class Run(RuleBasedStateMachine):
    def __init__(self, variant, bench):
        super().__init__()
        self._variant, self._bench, self._stack = variant, bench, ExitStack()
        # None before the run begins, and once a step has failed.
        self._world = None

    @initialize(seed=SEEDS)
    def begin(self, seed):
        self._world = self._stack.enter_context(open_world(self._variant, seed, self._bench))
        self.take("recover", 0)

    @rule(name=st.sampled_from(list(STEPS)), seed=SEEDS)
    def take(self, name, seed):
        world, self._world = self._world, None
        world.take(name, seed)
        self._world = world

    def teardown(self):
        with self._stack:
            if self._world:
                self._world.finish()


@pytest.mark.parametrize("variant", [variant for variant in VARIANTS if variant not in QUIET])
def test_the_duties_are_kept_under_faults(variant, bench):
    run_state_machine_as_test(
        lambda: Run(variant, bench), settings=settings(max_examples=3, stateful_step_count=20)
    )


@pytest.mark.parametrize("variant", QUIET)
def test_quiet_days_are_harmless(variant, bench):
    counts = play(draw("feeds", 1, variant), bench)
    assert counts.faults.total() == 0
    assert counts.rules["harmless", "a later day holds no more than the first"]


def test_the_long_form_takes_every_step():
    assert WEIGHTS.keys() == STEPS.keys()
