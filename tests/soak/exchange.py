"""The exchange that the campaigns share: the simulator's market, week after week, and its troubles.

The feeds' captures are made from the same market, by the simulator's broadcasters.
"""

from contextlib import ExitStack
from datetime import datetime, timedelta

from plaza2.sim import Simulator
from plaza2.sim.market.schedule import SCHEDULES, entries_after
from tests.soak.clock import MOSCOW, Clock

# Two options expire on the next weekday, and their future a weekday later. A weekend comes between.
THURSDAY = datetime(2031, 9, 18, 10, tzinfo=MOSCOW)
QUIRKS = ("resend_last", "clear_in_transaction", "short_payloads", "online_in_transaction")


class Exchange(ExitStack):
    """`streams` are those that somebody listens to, and so those that troubles aim at."""

    def __init__(self, seed, streams, spectra="9.9", engines=2):
        super().__init__()
        self.streams, self._schedule = list(streams), SCHEDULES[spectra]
        self.sim = self.enter_context(
            Simulator(seed=seed, routers=2, spectra=spectra, start=THURSDAY, engines=engines)
        )
        self.clock, self._played_to = Clock(self.sim.now()), THURSDAY
        # What ends each trouble that lasts, by the trouble's name.
        self.troubles = {}

    @property
    def next_event(self):
        """When the schedule's next entry is due, and the entry."""
        return next(entries_after(self._schedule, self._played_to))

    def advance(self, limit=timedelta(days=7)):
        """Go on to the next event, or by `limit` if that is sooner. Nothing trades on the way."""
        self._played_to = min(self.next_event[0], self.sim.now() + limit)
        # Nobody may hear from the future.
        self.clock.jump_to(max(self._played_to, self.sim.now()))
        self.sim.run_until(self._played_to, steps=0)
        self.clock.jump_to(self.sim.now())

    def heard_stream(self, chance):
        """A stream that somebody listens to now, or None."""
        return next(
            (s for s in chance.sample(self.streams, len(self.streams)) if self.sim.listeners(s)), None
        )

    def end_trouble(self, name):
        self.troubles.pop(name)()

    def calm(self):
        for name in list(self.troubles):
            self.end_trouble(name)


# Steps for a world that has an `exchange`.


def _at_a_stream(fault):
    def step(world, chance):
        if stream := world.exchange.heard_stream(chance):
            fault(world.exchange, stream, chance)
            world.faults[fault.__name__.replace("_", " ")] += 1

    return step


def dropped_link(exchange, stream, chance):
    exchange.sim.drop_link()


def router_down(exchange, stream, chance):
    exchange.sim.router_down(index := chance.randrange(2))
    exchange.troubles[f"router {index}"] = lambda: exchange.sim.router_up(index)


def uplink_down(exchange, stream, chance):
    exchange.sim.uplink_down()
    exchange.troubles["uplink"] = exchange.sim.uplink_up


def failed_listener(exchange, stream, chance):
    exchange.sim.fail_listeners(stream)


def cut_transaction(exchange, stream, chance):
    exchange.sim.fail_listeners(stream, mid_transaction=True)
    exchange.sim.step(chance.randint(1, 5))


def refused_snapshot(exchange, stream, chance):
    exchange.sim.refuse(stream)
    exchange.troubles[f"refusal of {stream}"] = lambda: exchange.sim.refuse(stream, False)
    if chance.random() < 0.7:
        exchange.sim.fail_listeners(stream)


def slow_snapshot(exchange, stream, chance):
    exchange.sim.silence(stream, later_opens=True)
    exchange.sim.fail_listeners(stream)
    exchange.troubles[f"slow opening of {stream}"] = lambda: exchange.sim.unsilence(stream)


def silent_listener(exchange, stream, chance):
    exchange.sim.silence(stream, fail_after=chance.uniform(0.05, 1))


def listener_out_of_step(exchange, stream, chance):
    exchange.sim.lag(stream, chance.uniform(0.01, 0.5))
    exchange.troubles[f"lag of {stream}"] = lambda: exchange.sim.lag(stream, 0)


def other_reading_of_the_manual(exchange, stream, chance):
    """Quirks show at an open, so one is forced."""
    exchange.sim.quirks(**{quirk: chance.random() < 0.5 for quirk in QUIRKS})
    exchange.sim.fail_listeners(stream)


def trouble_ends(world, chance):
    if world.exchange.troubles:
        world.exchange.end_trouble(chance.choice(sorted(world.exchange.troubles)))


_FAULTS = (
    dropped_link,
    router_down,
    uplink_down,
    failed_listener,
    cut_transaction,
    refused_snapshot,
    slow_snapshot,
    silent_listener,
    listener_out_of_step,
    other_reading_of_the_manual,
)
STEPS = {fault.__name__: _at_a_stream(fault) for fault in _FAULTS} | {"trouble_ends": trouble_ends}
