"""Whole days with no fault, on which the back office must do no harm."""

import time
from typing import NamedTuple

from plaza2.sim.market.schedule import Act
from tests.soak.back_office import night
from tests.soak.back_office.judge import PATIENCE
from tests.soak.back_office.office import Office
from tests.soak.back_office.processes import PING_SECONDS
from tests.soak.back_office.truth import LOGS, STREAMS
from tests.soak.duties import HARMLESS

# From Thursday to Tuesday, so that there are whole weekdays on both sides of a weekend.
PLAN = ["day"] * 6


class Cost(NamedTuple):
    statements: int
    commits: int
    memory: int
    objects: int
    seconds: float


def day(world, chance):
    """Up to the night's clean-up, and then the night's job."""
    is_whole = world.seen["nights"] > 0
    with world.syncs[0].gauges.inspection:
        before, began, acts, has_cleared = world.statements(), time.monotonic(), (), False
        while Act.NIGHT not in acts:
            world.trade(12)
            acts = world.advance()
            has_cleared |= Act.NEW_SESSION in acts
            world.await_heartbeat()
            world.judge()
        world.catch_up()
        spent = [now - then for now, then in zip(world.statements(), before, strict=True)]
    cost = Cost(*spent, *world.syncs[0].weigh(), time.monotonic() - began)
    if is_whole and has_cleared:
        world.costs.append(cost)
        if len(world.costs) > 1:
            world.referee.costs(world.costs[0], cost)
    night.close_sessions(world)


class QuietDays(Office):
    STEPS = {"day": day}  # noqa: RUF012
    RETRY_DELAY = 1.0
    IS_QUIET = True
    # From the first load on.
    _is_calm = False

    def open(self, seed):
        super().open(seed)
        self.costs, self._opens, self._is_calm = [], self._count_opens(), True

    def _count_opens(self):
        return {stream: len(self.sim.opens(stream)) for stream in STREAMS if stream not in LOGS}

    def statements(self):
        gauges = self.syncs[0].gauges
        return self.server.statements() if self.server else (gauges.statements.value, gauges.commits.value)

    def await_heartbeat(self):
        """Events are hours apart, so no two of them share a commit."""
        self.sim.heartbeat()
        last = max(row["replrev"] for row in self.sim.rows(LOGS[0], "heartbeat"))
        query = f"SELECT 1 FROM trade_heartbeat WHERE replrev >= {last}"
        self.wait("a heartbeat arrives", lambda: self.stored.all(query))

    def _was_held_up(self):
        """A machine that is too busy to poll has frozen the sync, which is a fault."""
        return self.syncs[0].gauges.longest_pause.value > PING_SECONDS

    def judge(self):
        super().judge()
        if self._is_calm:
            said = [line for sync in self.syncs for line in sync.said() if not line.startswith("INFO")]
            self.referee.no_alarm([line for line in said if not line.endswith("Standing by.")])
            opens = self._count_opens()
            if opens != self._opens and self._was_held_up():
                self.seen["reopenings after the machine froze the sync"] += 1
                # The other streams follow within a ping.
                time.sleep(PING_SECONDS)
                self._opens, self.syncs[0].gauges.longest_pause.value = self._count_opens(), 0
                return
            is_alone = opens == self._opens
            self.verdicts.require(HARMLESS, "a state stream is opened once", is_alone, (self._opens, opens))

    def finish(self):
        # The clock has just jumped, and pings prove a stream only some seconds later.
        checks = []
        passed = self.watch(
            PATIENCE, lambda: checks.append(night.check_status(self)) or not checks[-1].returncode
        )
        self.verdicts.require(HARMLESS, "the check passes on an ordinary day", passed, checks[-1].stderr)
        self.judge()
        # On SQLite every stream waits for a trim, as the manual says.
        self._is_calm = not self.stored.is_sqlite
        night.trim(self, None)
        self.judge()
        self.seen["trades"] += len(self.truth.trades)
