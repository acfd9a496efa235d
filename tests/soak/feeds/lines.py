"""Feeds A and B on their way to the recorder, and the troubles that they meet."""

import heapq
import itertools
from dataclasses import dataclass
from typing import NamedTuple

from tests.soak.feeds.truth import STREAMS, Packet

A, B = BOTH = (0, 1)
LOSE, LAG, DELAY, REPEAT = range(4)


class Frame(NamedTuple):
    packet: Packet
    feed: int
    captured: int

    @property
    def endpoint(self):
        return endpoint(self.packet.stream, self.feed)


def endpoint(stream, feed):
    """The group and the port. They are only written to files."""
    return f"239.255.0.{1 + feed}", 20001 + 2 * STREAMS.index(stream) + feed


@dataclass
class Trouble:
    """It hits the next `packets` of these streams. A lag, a delay or a repeat is `by` so many packets."""

    name: str
    effect: int
    streams: tuple
    feeds: tuple
    packets: int
    by: int = 0
    has_hit: bool = False


class Lines:
    """`frames` is what has arrived. A trouble is counted in `faults` once, when it first hits a packet."""

    def __init__(self, faults):
        self.frames, self.troubles = [], []
        self._faults, self._sent, self._now = faults, 0, 0
        self._on_the_way, self._turns = [], itertools.count()
        # A feed that lags keeps its order, so nothing on it is due before this.
        self._due = [0, 0]

    def carry(self, packet):
        self._sent, self._now = self._sent + 1, packet.time
        hits = [trouble for trouble in self.troubles if packet.stream in trouble.streams]
        for trouble in hits:
            self._faults[trouble.name] += not trouble.has_hit
            trouble.has_hit, trouble.packets = True, trouble.packets - 1
        if hits:
            self.troubles = [trouble for trouble in self.troubles if trouble.packets]
        for feed in BOTH:
            effects = {trouble.effect: trouble.by for trouble in hits if feed in trouble.feeds}
            if LOSE not in effects:
                self._due[feed] = max(self._due[feed], self._sent + effects.get(LAG, 0))
                due = self._due[feed] + effects.get(DELAY, 0)
                for each in (due, due + effects[REPEAT]) if REPEAT in effects else (due,):
                    heapq.heappush(self._on_the_way, (each, next(self._turns), packet, feed))
        self._arrive(self._sent)

    def drain(self):
        """A pause, in which all that is on its way arrives."""
        self._arrive(float("inf"))
        self._due = [0, 0]

    def mend(self):
        self.troubles = []
        self.drain()

    def _arrive(self, due):
        while self._on_the_way and self._on_the_way[0][0] <= due:
            self.frames.append(Frame(*heapq.heappop(self._on_the_way)[2:], self._now))
