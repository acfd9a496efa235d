"""Whole days under faults."""

import inspect
import random
import time
from itertools import islice

from tests.soak import exchange
from tests.soak.back_office import day_steps, machine_faults, night
from tests.soak.back_office.office import Office
from tests.soak.steps import by_weight

# The slow ones come little more than once in a run.
_WEIGHTS = {
    day_steps.trade: 40,
    day_steps.next_event: 14,
    day_steps.catch_up: 1,
    day_steps.forced_close: 1,
    day_steps.corrected_clearing: 3,
    day_steps.new_life: 3,
    day_steps.scheme_change: 1,
    day_steps.rest_of_the_day: 0.2,
    day_steps.release: 0.1,
    day_steps.missed_night: 0.1,
    day_steps.restore_of_yesterday: 0.02,
    night.audit: 3,
    night.nightly: 1,
    night.trim: 0.3,
    machine_faults.kill: 1.5,
    machine_faults.restart: 0.3,
    machine_faults.failover: 0.2,
    machine_faults.freeze: 0.1,
    machine_faults.second_writer: 0.1,
    machine_faults.stuck_publisher: 0.3,
    machine_faults.clock_step: 0.1,
    machine_faults.tampering: 0.4,
    machine_faults.lock: 3,
    machine_faults.lock_of_an_idle_table: 0.02,
    machine_faults.lost_connections: 2,
    machine_faults.database_crash: 0.1,
    machine_faults.read_only_spell: 0.1,
    machine_faults.full_disk: 0.1,
    machine_faults.backup: 0.1,
    machine_faults.restore: 0.05,
}
_LASTING = ("router_down", "uplink_down", "refused_snapshot", "slow_snapshot")
WEIGHTS = (
    {step.__name__: weight for step, weight in _WEIGHTS.items()}
    | {name: 6 if name in _LASTING else 20 for name in exchange.STEPS}
    | {"silent_listener": 4, "dropped_link": 6, "trouble_ends": 60}
)


def _names_in(*modules):
    return {step.__name__ for step in _WEIGHTS if inspect.getmodule(step) in modules}


# By kind of run: the steps that it leaves out, and its length. Fewer kinds of step meet more often.
KINDS = {
    "days": (set(), 240),
    "nights": (_names_in(machine_faults), 60),
    "machines": (_names_in(day_steps, night) - {"trade", "audit"}, 60),
}


def plan(kind, chance):
    """The steps that come once are spread over the run, so that they too meet troubles and old days."""
    left_out, length = KINDS[kind]
    weights = {name: weight for name, weight in WEIGHTS.items() if name not in left_out}
    names = list(islice(by_weight(weights, chance), length))
    chance.shuffle(names)
    return names


class Days(Office):
    STEPS = exchange.STEPS | {step.__name__: step for step in _WEIGHTS}

    def open(self, seed):
        chance = random.Random(seed)
        self.sim.clearing_style(
            replace=chance.choice(["updates", "clean_up", "new_life"]),
            event_session=chance.choice(["ending", "coming"]),
            negative_fees=chance.random() < 0.5,
        )
        super().open(seed)

    def take(self, name, seed):
        """A fault waits a moment for somebody to hit."""
        deadline = time.monotonic() + 0.1
        while name in exchange.STEPS and not self.exchange.troubles and time.monotonic() < deadline:
            if self.exchange.heard_stream(random.Random(seed)):
                break
            time.sleep(0.005)
        super().take(name, seed)

    def finish(self):
        self.catch_up()
        night.trim(self, None)
        self.command("notices", "--ack", "all")
        last = []

        def passes():
            last[:] = [night.check_status(self)]
            return last[0].returncode == 0 or self.watch(0.3)

        self.wait("the check passes after the last fault", passes, lambda: last[0].stderr)
        for sync in self.syncs:
            self.wait("no stream stays stopped in a living process", sync.has_no_problem)
        self.seen["trades"] += len(self.truth.trades)
