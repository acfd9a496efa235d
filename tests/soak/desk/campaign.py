"""The desk's days. Each is a few spells of trading under faults, with calm between them, and a night."""

import itertools

from tests.soak import exchange
from tests.soak.desk import trading, troubles
from tests.soak.desk.world import Desk
from tests.soak.steps import by_weight

# A name says on which matching engine the strategy with limits trades.
VARIANTS = ("first_engine", "second_engine", "quiet")
# From Thursday, over the weekend, to Tuesday.
DAYS = 5
SPELLS_A_DAY, STEPS_A_SPELL, QUIET_STEPS_A_DAY = 3, 24, 14

_TRADING = {
    "order": 6,
    "move": 4,
    "cancel": 4,
    "mass_cancel": 1,
    "slip_of_the_finger": 1,
    "halt": 1.5,
    "resume": 3,
    "adopt": 1,
    "crowd": 3,
    "shell_order": 1,
    "shell_cancel": 1,
    "snapshot": 0.5,
}
_QUIET = _TRADING | {"burst": 16}
_UNDER_FAULTS = _TRADING | {"burst": 22, "one_sided_burst": 2, "look": 8}
_FAULTS = dict.fromkeys(exchange.STEPS, 1) | {
    "trouble_ends": 5,
    "spoiled_commands": 6,
    "flood_limit": 0.3,
    "cancel_on_disconnect": 0.5,
    "too_little_money": 0.3,
    "late_deals": 1.5,
    "new_life_of_a_log": 0.5,
    "new_life_of_a_state": 0.7,
    "crash": 0.7,
    "lost_log": 0.5,
    "rows_missed_for_good": 0.7,
    "long_outage": 0.1,
    "rejection_at_the_clearing": 0.7,
    "next_event": 0.3,
}


class World(Desk):
    STEPS = exchange.STEPS | {step.__name__: step for step in (*trading.STEPS, *troubles.STEPS)}


def plan(variant, chance):
    if variant == "quiet":
        steps = by_weight(_QUIET, chance)
        for _ in range(DAYS):
            yield from itertools.islice(steps, QUIET_STEPS_A_DAY)
            yield from ("clear_the_desk", "resume", "night", "weighing", "opening")
        return
    trades, faults = by_weight(_UNDER_FAULTS, chance), by_weight(_FAULTS, chance)
    for day in range(DAYS):
        for spell in range(SPELLS_A_DAY):
            yield "orderly_exit" if (day, spell) == (1, 2) else "calm" if spell == 1 else "audit"
            yield from ("resume", "spoiled_shell_order", "spoiled_commands")
            # The faults thicken, so that a spell begins with orders that the limits can judge.
            for n in range(STEPS_A_SPELL):
                yield next(faults if chance.random() < 0.1 + 0.7 * n / STEPS_A_SPELL else trades)
        if chance.random() < 0.5:
            yield "evening"
            for _ in range(3):
                yield from (next(trades), next(faults), next(trades), chance.choice(("calm", "next_event")))
        yield from ("night", "opening")


def open_world(variant, seed, bench):
    engine = {"first_engine": 1, "second_engine": 2}.get(variant, 1 + seed % 2)
    return World(seed, bench.new_folder(), engine, is_quiet=variant == "quiet")
