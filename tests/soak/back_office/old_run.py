"""One run of the soak: a new exchange, database and sync, and faults until there are enough."""

import random
import time
from collections import Counter
from contextlib import closing
from typing import NamedTuple

from tests.soak.model import Model
from tests.soak.subject import Stored, SyncProcess

from plaza2.sim import Simulator
from tests.mirror import PATIENCE, POS, TRADE
from tests.soak import episodes, faults
from tests.soak.exchange import FIELDS, Exchange

LONGEST_BURST = 30
_LOG_COLUMNS = {**FIELDS, "heartbeat": (), "sys_events": ("sess_id",)}


class Outcome(NamedTuple):
    faults: Counter
    # What else was so of the log's new lives, and what the comparisons met.
    variants: Counter
    totals: Counter


def soak(count, seed, relay, db_url, log):
    """Inject `count` faults or a few more. Raises AssertionError at the first difference from the model.

    The seed fixes the choices, but not how they race with the sync.
    """
    with Simulator(market=False, routers=2) as sim, closing((stored := Stored(db_url)).connection):
        run = Run(sim, stored, random.Random(seed))
        run.sync = SyncProcess(str(relay), sim.urls, db_url, log, run.exchange.clock)
        try:
            run.play(count)
        except Exception as error:
            error.add_note(f"Seed {seed}, {db_url}, log {log}. The last steps: {'; '.join(run.trail[-40:])}")
            raise
        finally:
            run.sync.kill()
    return Outcome(run.faults, run.variants, run.totals + Counter({"rows really missed": run.model.missed}))


class Run:
    def __init__(self, sim, stored, chance):
        self.sim, self.stored, self.chance = sim, stored, chance
        self.model = Model()
        self.exchange = Exchange(sim, self.model, chance)
        self.sync = None
        # The revision up to which the log's present life is known to have been read.
        self.proven = None
        self.faults, self.variants, self.totals = Counter(), Counter(), Counter()
        self.trail = []

    def play(self, count):
        self.exchange.trade()
        self.compare()
        next_episode, next_fault = self._draw(episodes.WEIGHTS), self._draw(faults.WEIGHTS)
        while self.faults.total() < count:
            next(next_episode)(self)
            for _ in range(self.chance.randint(0, LONGEST_BURST)):
                if self.chance.random() < 0.5:
                    self.exchange.trade(self.chance.choice([TRADE, TRADE, TRADE, POS]))
                if self.chance.random() < 0.1:
                    self.exchange.heartbeat()
                if name := next(next_fault)(self):
                    self.count(name)
            self.compare()

    def _draw(self, weights):
        """Each once, so that a short run has them all, and then by weight."""
        yield from self.chance.sample(list(weights), len(weights))
        while True:
            yield from self.chance.choices(list(weights), list(weights.values()))

    def count(self, name):
        self.faults[name] += 1
        self.trail.append(name)

    def wait(self, condition, what):
        deadline, pause = time.monotonic() + PATIENCE, 0.001
        while not condition():
            self.sync.assert_alive()
            assert time.monotonic() < deadline, f"waited {PATIENCE} s for {what}"
            time.sleep(pause)
            pause = min(pause * 1.5, 0.02)

    def listening(self, stream=None):
        """Wait until the sync listens to `stream`, or to one picked at random, and return its name."""
        stream = stream or self.chance.choice([TRADE, TRADE, POS])
        self.wait(lambda: self.sim.listeners(stream), f"a listener of {stream}")
        return stream

    def await_no_listeners(self):
        while self.sim.listeners(TRADE) or self.sim.listeners(POS):
            time.sleep(0.001)

    def compare(self):
        """Once the sync shows the log's last heartbeat, all else of the log must be right at once."""
        revision = self.exchange.heartbeat()
        self.wait(lambda: self.stored.has_reached(self.exchange.life, revision), "the last heartbeat")
        self.proven = revision
        assert self.stored.complete_to() <= self.exchange.clock.now(), "complete_to is in the future"
        for table, columns in _LOG_COLUMNS.items():
            found, expected = self._both(TRADE, table, columns)
            assert found == expected, f"the mirror of {table} holds {found}, and the exchange {expected}"
        gaps, taken_back = self.stored.notices()
        self.model.check(self.stored.history(), gaps, taken_back)
        self.wait(self._positions_agree, "the positions to be equal")
        self.totals.update({"comparisons": 1, "gap notices": len(gaps)})
        self.trail.append("COMPARED")

    def _positions_agree(self):
        found, expected = self._both(POS, "position", ("isin_id", "xpos"))
        return found == expected

    def _both(self, stream, table, columns):
        columns = ("replid", "replrev", *columns)
        expected = [tuple(row[name] for name in columns) for row in self.sim.rows(stream, table)]
        return self.stored.mirror(stream, table, columns), expected
