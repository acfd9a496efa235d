"""A run as a list of steps: drawing it from a seed, playing it, and shortening one that fails."""

import importlib
import random
import time
from collections import Counter
from typing import NamedTuple

from tests.soak.duties import Breach, Verdicts


class World:
    """What one run plays in. A campaign's subclass has `STEPS`: by name, functions of (world, chance).

    A step takes all its choices from `chance`, and does nothing where it does not apply, so that any step
    can be left out of a run. It counts a fault only if there was something to hit.
    """

    STEPS: dict

    def __init__(self):
        self.verdicts = Verdicts()
        self.faults = Counter()
        # What else shows that the run was worth making: days, trades, orders, restarts.
        self.seen = Counter()

    def judge(self):
        """Called after each step, for the rules that hold at every moment."""
        raise NotImplementedError

    def finish(self):
        """Called after the last step: end all troubles, and judge what must follow."""
        raise NotImplementedError

    def take(self, name, seed):
        self.STEPS[name](self, random.Random(seed))
        self.judge()


class Run(NamedTuple):
    campaign: str
    variant: str
    seed: int
    # Pairs of a step's name and the seed of its choices.
    steps: list


class Counts(NamedTuple):
    faults: Counter
    seen: Counter
    rules: Counter


def campaign(name):
    return importlib.import_module(f"tests.soak.{name}.campaign")


def by_weight(weights, chance):
    """Each name once, so that a short run has them all, and then by weight without end."""
    yield from chance.sample(list(weights), len(weights))
    while True:
        yield from chance.choices(list(weights), list(weights.values()))


def draw(name, seed, variant=None):
    module, chance = campaign(name), random.Random(seed)
    variant = variant or module.VARIANTS[(seed - 1) % len(module.VARIANTS)]
    return Run(
        name, variant, seed, [(step, chance.randrange(10_000)) for step in module.plan(variant, chance)]
    )


def play(run, bench):
    """Raises Breach, whose `taken` is how many steps had begun."""
    taken = 0
    try:
        with campaign(run.campaign).open_world(run.variant, run.seed, bench) as world:
            for step in run.steps:
                taken += 1
                world.take(*step)
            world.finish()
    except Breach as breach:
        breach.taken = taken
        raise
    return Counts(world.faults, world.seen, world.verdicts.counts)


def shorten(run, breach, attempt, seconds):
    """The shortest run found in `seconds` for which `attempt(run)` breaks the same rule, and its breach.

    Hypothesis gives up on a failure that does not always come again, as one between processes may not.
    """
    deadline, steps = time.monotonic() + seconds, run.steps[: breach.taken]
    size = len(steps)
    while size and time.monotonic() < deadline:
        start = 0
        while start < len(steps) and time.monotonic() < deadline:
            fewer = steps[:start] + steps[start + size :]
            try:
                attempt(run._replace(steps=fewer))
            except Breach as again:
                if again.rule == breach.rule:
                    steps, breach = fewer[: again.taken], again
                    continue
            start += size
        size = min(size // 2, len(steps))
    return run._replace(steps=steps), breach


def describe(run, breach):
    """The failure, with a test to paste into the campaign's `test_found.py`."""
    steps = "".join(f"        {step!r},\n" for step in run.steps[: breach.taken])
    return (
        f"{breach}\nSeed {run.seed} of {run.campaign}, {run.variant}:\n\n"
        f"def test_{'_'.join(''.join(c if c.isalnum() else ' ' for c in breach.rule).split())}(bench):\n"
        f"    steps = [\n{steps}    ]\n"
        f"    play(Run({run.campaign!r}, {run.variant!r}, {run.seed}, steps), bench)\n"
    )
