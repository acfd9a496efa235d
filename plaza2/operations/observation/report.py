"""The report of an observation. It holds counts, names and numbers of the exchange, and no value of a row."""

from collections.abc import Sequence
from dataclasses import dataclass

from plaza2.operations.observation.assumptions import ASSUMPTIONS
from plaza2.operations.observation.sightings import Sightings
from plaza2.operations.observation.verdicts import REFUTED, clock_offset


@dataclass(frozen=True)
class Judged:
    """An assumption with its verdict. `consequence` is empty unless it is refuted."""

    key: str
    assumption: str
    verdict: str
    relied_on: bool
    evidence: str
    consequence: str


@dataclass(frozen=True)
class StreamFigures:
    """How much one stream sent. The rates are of live rows, in rows a second."""

    stream: str
    watched_seconds: float
    online_seconds: float
    interruptions: int
    online_at_end: bool
    snapshot_rows: int
    live_rows: int
    mean_rate: float
    peak_rate: int


@dataclass(frozen=True)
class Observation:
    """All that was found. `clock_offset` is as in `StreamProgress`."""

    assumptions: list[Judged]
    streams: list[StreamFigures]
    clock_offset: float | None

    @property
    def at_risk(self) -> list[Judged]:
        return [item for item in self.assumptions if item.relied_on and item.verdict == REFUTED]


def judged(seen: Sequence[Sightings]) -> Observation:
    found = []
    for item in ASSUMPTIONS:
        if item.judge is not None:
            word, evidence = item.judge(seen)
            consequence = item.otherwise if word == REFUTED else ""
            found.append(Judged(item.key, item.claim, word, item.relied, evidence, consequence))
    figures = [
        StreamFigures(
            stream=each.name,
            watched_seconds=round(each.watched_seconds, 1),
            online_seconds=round(each.online_seconds, 1),
            interruptions=each.counts["interruptions"],
            online_at_end=each.online,
            snapshot_rows=each.counts["snapshot rows"],
            live_rows=each.counts["live rows"],
            mean_rate=round(each.counts["live rows"] / max(each.online_seconds, 1), 1),
            peak_rate=each.busiest_second,
        )
        for each in seen
    ]
    return Observation(found, figures, clock_offset(seen))
