"""The feeds campaign: captures of one true market, in all three protocols.

A variant is its protocol, with `-python` if the C core is off. In those that begin with `one-feed`, the
troubles keep to feed A or to feed B, so they must do no harm.
"""

import logging
import os
import random
from contextlib import ExitStack, contextmanager
from itertools import islice
from unittest import mock

from tests.soak.feeds.lines import BOTH
from tests.soak.feeds.world import FeedsWorld
from tests.soak.steps import by_weight

_FAULTY = ("simba", "fast", "spb", "simba-python", "fast-python", "spb-python")
VARIANTS = (
    *_FAULTY,
    *(f"one-feed-{form}" for form in ("simba", "fast", "spb", "simba-python")),
    *(f"quiet-{form}" for form in ("simba", "fast", "spb", "simba-python")),
)
STEPS_A_RUN, QUIET_DAYS = 1000, 4
WEIGHTS = {
    "loss": 250,
    "reordering": 200,
    "repeat": 200,
    "burst": 40,
    "lag": 25,
    "reordering_on_both": 80,
    "loss_on_both": 15,
    "burst_on_both": 3,
    "feed_dead": 1,
    "log_dead": 0.5,
    "snapshots_dead": 0.5,
    "log_dead_for_minutes": 0.5,
    "message_missing": 10,
    "message_missing_without_a_trace": 0.3,
    "empty_book": 2,
    "exchange_fails": 3,
    "night": 1.5,
    "night_unrecorded": 1.5,
    "trade": 3,
    "heartbeat": 20,
    "definitions": 3,
    "recover": 1,
    "read_the_latest": 0.7,
    "read_in_turn": 0.7,
}
_QUIET_DAY = ("recover", *("trade", "heartbeat", "trade", "definitions") * 5, "night")


def plan(variant, chance):
    if variant.startswith("quiet"):
        return [*_QUIET_DAY * QUIET_DAYS, "read_in_turn"]
    steps = list(islice(by_weight(WEIGHTS, chance), STEPS_A_RUN))
    chance.shuffle(steps)
    if variant.startswith("one-feed"):
        # Books are held to be whole only after a recovery.
        upsets = ("night", "empty_book", "exchange_fails")
        return [
            "recover",
            *(each for step in steps for each in ((step, "recover") if step in upsets else (step,))),
        ]
    return steps


class _Warnings(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.messages = []

    def emit(self, record):
        self.messages.append(record.getMessage())


@contextmanager
def open_world(variant, seed, bench):
    words, chance, warnings = variant.split("-"), random.Random(seed), _Warnings()
    [protocol] = {"simba", "fast", "spb"}.intersection(words)
    bad_feeds = {"quiet": (), "one": (chance.choice(BOTH),)}.get(words[0], BOTH)
    with ExitStack() as patches:
        if "python" in words:
            patches.enter_context(mock.patch.dict(os.environ, PLAZA2_NATIVE="0"))
        logger = logging.getLogger("plaza2")
        patches.enter_context(mock.patch.multiple(logger, handlers=[warnings], propagate=False))
        yield FeedsWorld(protocol, bad_feeds, chance, bench, patches, warnings.messages)
