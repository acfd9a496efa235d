"""One log and one state stream under many cheap faults, among nights, absences and new lives."""

import random
import re
from itertools import islice

from plaza2.sim import Simulator
from tests.mirror import POS, TRADE
from tests.soak.back_office import log_episodes, log_faults
from tests.soak.back_office.judge import PATIENCE
from tests.soak.back_office.log_exchange import FIELDS, LogExchange
from tests.soak.back_office.log_judge import Entry, Gap, LogJudge
from tests.soak.back_office.processes import Settings, SyncProcess
from tests.soak.back_office.stored import PASSING, Stored, moment, sql_name
from tests.soak.clock import MOSCOW
from tests.soak.duties import ALIVE, HONEST, RIGHT
from tests.soak.steps import World, by_weight

EPISODES = 20
LONGEST_BURST = 40
_LOG_COLUMNS = {**FIELDS, "heartbeat": (), "sys_events": ("sess_id",)}


def plan(chance):
    episodes, faults = (
        by_weight({step.__name__: weight for step, weight in module.WEIGHTS.items()}, chance)
        for module in (log_episodes, log_faults)
    )
    return [
        name
        for episode in islice(episodes, EPISODES)
        for name in (episode, *islice(faults, chance.randint(0, LONGEST_BURST)))
    ]


def _episode(play):
    def step(world, chance):
        world.compare()
        play(world)

    return step


def _fault(inject):
    def step(world, chance):
        if chance.random() < 0.5:
            world.exchange.trade(chance.choice([TRADE, TRADE, TRADE, POS]))
        if chance.random() < 0.1:
            world.exchange.heartbeat()
        if name := inject(world):
            world.count(name)

    return step


class LogWorld(World):
    STEPS = {play.__name__: _episode(play) for play in log_episodes.WEIGHTS} | {
        inject.__name__: _fault(inject) for inject in log_faults.WEIGHTS
    }

    def __init__(self, stack, seed, bench, on_postgres):
        super().__init__()
        folder = bench.new_folder()
        self.sim = stack.enter_context(Simulator(market=False, routers=2))
        self.stored = Stored(
            bench.postgres.new_database() if on_postgres else f"sqlite:///{folder / 'plaza2.db'}"
        )
        stack.callback(self.stored.close)
        # The exchange draws from it too, and each step seeds it anew.
        self.chance = random.Random(seed)
        self.model = LogJudge(self.verdicts)
        self.exchange = LogExchange(self.sim, self.model, self.chance)
        settings = Settings((TRADE, POS), bench.relay, self.sim.urls, self.stored.url, retry_delay=0.002)
        self.sync = SyncProcess(settings, folder / "sync.log", self.exchange.clock)
        stack.callback(self.sync.kill)
        # The revision up to which the log's present life is known to have been read.
        self.proven = None
        self._gaps_seen = []

    def open(self, seed):
        self.exchange.trade()
        self.sync.await_first_load(self.verdicts)
        self.compare()

    def take(self, name, seed):
        self.chance.seed(seed)
        self.STEPS[name](self, self.chance)
        self.judge()

    def judge(self):
        self._require_life()
        proven = self.complete_to()
        self.verdicts.require(
            HONEST, "no proof is of the future", not proven or proven <= self.exchange.clock.now()
        )

    def finish(self):
        self.compare()
        self.seen["rows missed"] += self.model.missed

    def count(self, name):
        self.faults[name] += 1

    def complete_to(self):
        return self.stored.streams()[TRADE]["complete_to"]

    def _require_life(self):
        is_alive = self.sync.exit_code is None
        self.verdicts.require(
            ALIVE, "a sync ends only for what a person must mend", is_alive, self.sync.last_words
        )

    def wait(self, condition, what):
        self.verdicts.within(
            PATIENCE,
            "the sync recovers from each fault",
            lambda: condition() or self._require_life(),
            lambda: f"Waited for {what}. {self.sync.last_words()}",
        )

    def listening(self, stream=None):
        """Wait until the sync listens to `stream`, or to one picked at random, and return its name."""
        stream = stream or self.chance.choice([TRADE, TRADE, POS])
        self.wait(lambda: self.sim.listeners(stream), f"a listener of {stream}")
        return stream

    def await_no_listeners(self):
        self.verdicts.within(
            PATIENCE, "a sync that ends lets go", lambda: not any(map(self.sim.listeners, (TRADE, POS)))
        )

    def compare(self):
        """Once the sync shows the log's last heartbeat, all else of the log must be right at once."""
        revision = self.exchange.heartbeat()
        reached = (
            f"SELECT 1 FROM plaza2_streams, trade_heartbeat WHERE stream = '{TRADE}' "
            f"AND phase = 'online' AND lifenum = {self.exchange.life} AND replrev = {revision}"
        )
        self.wait(lambda: self._read(reached), "the last heartbeat")
        self.proven = revision
        for table, columns in _LOG_COLUMNS.items():
            found, expected = self._both(TRADE, table, columns)
            self.verdicts.require(
                RIGHT, "a mirror equals the exchange's table", found == expected, (found, expected)
            )
        self.model.check(self._history(), *self._notices())
        self.wait(lambda: len(set(self._both(POS, "position", ("isin_id", "xpos")))) == 1, "equal positions")
        self.seen["comparisons"] += 1

    def _read(self, sql):
        try:
            return tuple(self.stored.all(sql))
        except PASSING:
            return None

    def _both(self, stream, table, columns):
        columns = ("replid", "replrev", *columns)
        expected = tuple(tuple(row[name] for name in columns) for row in self.sim.rows(stream, table))
        return self._read(
            f"SELECT {', '.join(columns)} FROM {sql_name(stream, table)} ORDER BY replid"
        ), expected

    def _history(self):
        return [
            Entry(table, number, sess_id, moment(at, MOSCOW), amount)
            for table, fields in FIELDS.items()
            for sess_id, at, number, amount in self.stored.all(
                f"SELECT sess_id, moment, {', '.join(fields)} FROM trade_{table}_history"
            )
        ]

    def _notices(self):
        """The gaps that are new or changed since the last call, and all that is taken back."""
        gaps, taken_back = [], []
        for row in self.stored.notices():
            table, kind = row["table_name"].removeprefix("trade_"), row["kind"]
            self.verdicts.require(
                HONEST, "a notice has a cause", kind in ("gap", "taken_back", "sent_again"), row
            )
            if kind == "taken_back":
                taken_back.append(
                    (table, row["lifenum"], sorted(map(int, re.findall(r"\b\d{7}\b", row["detail"]))))
                )
            elif kind == "gap" and row not in self._gaps_seen:
                self._gaps_seen.append(row)
                gaps.append(Gap(table, row["span_from"], row["span_to"]))
        self.seen["gap notices"] += len(gaps)
        return gaps, taken_back
