"""What the sightings of all the streams say of one assumption each."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import combinations, pairwise
from statistics import median
from typing import NamedTuple

from plaza2.operations.observation.sightings import Sightings
from plaza2.operations.scheme_comparison import likely_versions
from plaza2.replication.clock import ALLOWED_OFFSET
from plaza2.replication.proof import FIRST_SILENCE_SECONDS
from plaza2.replication.stream import Stream
from plaza2.scheme import catalogue

CONFIRMED, REFUTED, NOT_SEEN = "confirmed", "refuted", "not seen"
NIGHT_SILENCE_SECONDS = 60.0
# Two tables that count separately would clash within so many revisions that lie among each other.
ENOUGH_REVISIONS = 5
# A clock that is this near to whole quarters of an hour from the exchange's shows another zone.
_ZONE_SECONDS = 60


class Judgement(NamedTuple):
    """The verdict on one assumption: one of the three words, and what was seen."""

    word: str
    evidence: str


Judge = Callable[[Sequence[Sightings]], Judgement]


def _verdict(cases: int, against: int, evidence: str) -> Judgement:
    return Judgement(REFUTED if against else CONFIRMED if cases else NOT_SEEN, evidence)


def _total(seen: Sequence[Sightings]) -> Counter[str]:
    return sum((each.counts for each in seen), Counter[str]())


def counted(case: str, against: Sequence[str], also: Sequence[str] = ()) -> Judge:
    """Confirmed by each `case`, and refuted by any of the counts `against`."""

    def judge(seen: Sequence[Sightings]) -> Judgement:
        total = _total(seen)
        evidence = "; ".join(f"{name}: {total[name]:,}" for name in (case, *against, *also))
        where = [each.name for each in seen if any(each.counts[name] for name in against)]
        return _verdict(total[case], len(where), evidence + (f" (in {', '.join(where)})" if where else ""))

    return judge


def shared_revisions(seen: Sequence[Sightings]) -> Judgement:
    among = clashes = 0
    for each in seen:
        for one, other in combinations(filter(None, (table.revisions for table in each.tables.values())), 2):
            low, high = max(min(one), min(other)), min(max(one), max(other))
            among += min(sum(low <= number <= high for number in its) for its in (one, other))
            clashes += len(one & other)
    evidence = f"revisions among those of another table: {among:,}; in two tables at once: {clashes:,}"
    return _verdict(among >= ENOUGH_REVISIONS, clashes, evidence)


def day_start(seen: Sequence[Sightings]) -> Judgement:
    named = [
        each.anchor_life for each in seen if catalogue.base_name(each.name) == each.name == "FORTS_POS_REPL"
    ]
    lives = {each.life for each in seen if each.name in catalogue.LOG_STREAMS and each.life}
    if not (any(named) and lives):
        return Judgement(NOT_SEEN, "it needs --stream pos and a log, and a day's start that has a revision")
    shared = shared_revisions(seen)
    evidence = (
        f"the day's start names life number {named[0]}, and the logs have {_listed(lives)}; {shared.evidence}"
    )
    # A log with another life number is loaded whole, which is safe.
    return Judgement(shared.word if named[0] in lives else NOT_SEEN, evidence)


def zone(seen: Sequence[Sightings]) -> Judgement:
    shifts = sum((each.zone_shifts for each in seen), Counter[int]())
    evidence, found = [], []
    if shifts:
        found.append(shifts.most_common(1)[0][0])
        evidence.append(f"`moment` is {found[0] / 4:+g} h from `moment_ns` in {shifts[found[0]]:,} rows")
    if (offset := clock_offset(seen)) is not None:
        evidence.append(f"heartbeats are {-offset:+.1f} s from our clock")
        if abs(offset - 900 * (quarters := round(offset / 900))) < _ZONE_SECONDS and abs(quarters) <= 60:
            found.append(quarters)
    return _verdict(
        len(found), any(found), "; ".join(evidence) or "no heartbeat came, and no row with both times"
    )


def clock_offset(seen: Sequence[Sightings]) -> float | None:
    return min((each.clock.seconds for each in seen if each.clock.seconds is not None), default=None)


def _beating(seen: Sequence[Sightings]) -> list[Sightings]:
    return [each for each in seen if each.is_log and each.scheme and "heartbeat" in each.scheme.by_name]


def heartbeats_by_day(seen: Sequence[Sightings]) -> Judgement:
    logs = _beating(seen)
    longest, pauses = max((each.longest_by_day for each in logs), default=0), sum(x.beat_pauses for x in logs)
    period = f"one every {sum(x.beat_seconds for x in logs) / pauses:.1f} s" if pauses else "no two came"
    evidence = f"from 10:00 to 19:00, {period}; the longest silence then was {longest:.1f} s"
    return _verdict(pauses, longest > FIRST_SILENCE_SECONDS, evidence)


def heartbeats_at_night(seen: Sequence[Sightings]) -> Judgement:
    logs = _beating(seen)
    longest, count = (
        max((each.longest_at_night for each in logs), default=0),
        _total(logs)["heartbeats at night"],
    )
    evidence = f"heartbeats from 01:00 to 06:00: {count:,}; the longest pause then was {longest:.1f} s"
    return _verdict(count > 1, longest > NIGHT_SILENCE_SECONDS, evidence)


def rising_numbers(seen: Sequence[Sightings]) -> Judgement:
    steps = [pair for each in seen for table in each.numbered.values() for pair in pairwise(sorted(table))]
    falls = sum(later[1] < earlier[1] for earlier, later in steps)
    return _verdict(
        len(steps), falls, f"steps from one event or session to the next: {len(steps):,}; down: {falls}"
    )


def one_session_of_margins(seen: Sequence[Sightings]) -> Judgement:
    most = max((len(each.sessions_in_margins) for each in seen), default=0)
    return _verdict(most, most > 1, f"sessions in a snapshot of FORTS_VM_REPL: {most}")


def presumed_fields(seen: Sequence[Sightings]) -> Judgement:
    schemes = {
        Stream(each.name): each.scheme for each in seen if each.scheme and catalogue.is_known(each.name)
    }
    spectra, right, wrong = likely_versions(schemes)[-1], 0, []
    for stream, scheme in schemes.items():
        for name, ours in catalogue.stream_scheme(stream.name, spectra).by_name.items():
            theirs = scheme.by_name.get(name)
            for key, guessed in catalogue.presumed(stream.name, ours.name, spectra).items():
                if theirs is not None and key in theirs.by_name and key in ours.by_name:
                    real, expected = theirs.by_name[key], ours.by_name[key]
                    if real.type != expected.type or ("place" in guessed and real.offset != expected.offset):
                        wrong.append(f"{name}.{key} is {real.type} at {real.offset}")
                    else:
                        right += 1
    return _verdict(right, len(wrong), "; ".join([f"fields as presumed: {right}", *wrong]))


def prompt_rows(seen: Sequence[Sightings]) -> Judgement:
    delays, offset = [delay for each in seen for delay in each.delays], clock_offset(seen)
    if not delays:
        return Judgement(NOT_SEEN, "no live row of a log came")
    usual, longest = median(delays), max(delays)
    evidence = (
        f"of {len(delays):,} sampled rows, half came within {usual:.3f} s and all within {longest:.3f} s"
    )
    if offset is None or abs(offset) > ALLOWED_OFFSET:
        return Judgement(NOT_SEEN, f"{evidence}, by a clock that no heartbeat has shown to be right")
    return _verdict(1, usual > 1, evidence)


def _listed(numbers: set[int]) -> str:
    return ", ".join(map(str, sorted(numbers)))
