"""What the exchange does at each time of the week, in each version of SPECTRA. Times are Moscow's."""

import itertools
from collections.abc import Container, Iterator
from datetime import datetime, time, timedelta
from enum import Enum, auto
from typing import NamedTuple

from plaza2.scheme.values import EXCHANGE_ZONE


class Act(Enum):
    OPEN = auto()
    HALT = auto()
    FIX_PRICES = auto()
    END_SESSION = auto()
    # Contracts that have ended are closed by deals, some minutes into the clearing.
    EXPIRE = auto()
    # What the last clearing found is paid.
    SETTLE = auto()
    NEW_SESSION = auto()
    CARRY_ORDERS = auto()
    # The logs are cleared, and a calendar day starts, with event 36.
    NIGHT = auto()


# A number stands for the sync event of that type.
Acts = tuple[Act | int, ...]


class ScheduleEntry(NamedTuple):
    at: str
    weekdays: Container[int]
    acts: Acts
    # The fields of the `session` row that hold this time.
    fields: tuple[str, ...] = ()


class Schedule(NamedTuple):
    # In order of time.
    entries: tuple[ScheduleEntry, ...]
    # A whole clearing, for one that is asked for out of its time.
    clearing: Acts
    # Whether an event that comes again in a session has a new row, or takes the place of the last.
    events_repeat: bool
    # A whole settlement session. Where there is none, a clearing pays at once what it finds.
    settlement: Acts


# The events that a real server sends and no manual lists.
UNDOCUMENTED_EVENTS = {
    7: "cancel_out_of_limit_orders",
    13: "broker_recalc_started",
    18: "extension_of_limits_started_for_core",
    25: "client_rebalance_finished",
    26: "feerate_updated",
    34: "session_started",
    35: "session_transfer_orders_ready",
    49: "session_archiving_finished",
    10001: "RFS state changed to SessionStarted",
}

_DAILY, _WEEKDAYS, _WEEKEND, _AFTER_WEEKDAYS = range(7), range(5), (5, 6), range(1, 6)

_CLOSE: Acts = (Act.HALT, 5, Act.END_SESSION)
_NEXT_EVENING: Acts = (3, Act.NEW_SESSION, Act.CARRY_ORDERS, Act.OPEN, 1)
_WITH_TWO_CLEARINGS = Schedule(
    (
        ScheduleEntry("00:30", _DAILY, (Act.NIGHT,)),
        ScheduleEntry("08:50", _WEEKDAYS, (Act.OPEN,), ("begin",)),
        ScheduleEntry("14:00", _WEEKDAYS, (Act.HALT, 4), ("inter_cl_begin",)),
        ScheduleEntry("14:05", _WEEKDAYS, (2, Act.OPEN), ("inter_cl_end",)),
        ScheduleEntry("18:50", _WEEKDAYS, (Act.FIX_PRICES, *_CLOSE), ("end",)),
        ScheduleEntry("18:58", _WEEKDAYS, (Act.EXPIRE,)),
        ScheduleEntry("19:05", _WEEKDAYS, _NEXT_EVENING, ("eve_begin",)),
        ScheduleEntry("23:50", _WEEKDAYS, (Act.HALT,), ("eve_end",)),
    ),
    clearing=(*_CLOSE, Act.EXPIRE, *_NEXT_EVENING),
    events_repeat=False,
    settlement=(),
)

_LIMITS: Acts = (18, 6, 13, 8)
_NEXT_DAY: Acts = (3, Act.NEW_SESSION, 34, Act.CARRY_ORDERS, 35, 1, 10001, *_LIMITS, *_LIMITS, 26)
_WITH_ONE_SESSION = Schedule(
    (
        ScheduleEntry("00:24", _AFTER_WEEKDAYS, _NEXT_DAY),
        ScheduleEntry("00:30", _DAILY, (25, 49, Act.NIGHT)),
        ScheduleEntry("07:55", _DAILY, (7, *_LIMITS)),
        ScheduleEntry("08:50", _WEEKDAYS, (Act.OPEN,), ("begin",)),
        ScheduleEntry("09:50", _WEEKEND, (Act.OPEN,), ("begin",)),
        ScheduleEntry("14:00", _WEEKDAYS, (), ("margin_call_fix_schedule",)),
        ScheduleEntry("19:00", _WEEKEND, (Act.HALT,)),
        ScheduleEntry("19:00", _WEEKDAYS, (Act.FIX_PRICES, 47), ("settl_price_calc_time",)),
        ScheduleEntry("20:00", _WEEKDAYS, (37, Act.SETTLE), ("settl_sess_begin",)),
        ScheduleEntry("20:09", _WEEKDAYS, (38,)),
        ScheduleEntry("23:50", _WEEKDAYS, _CLOSE, ("end", "clr_sess_begin")),
        ScheduleEntry("23:58", _WEEKDAYS, (Act.EXPIRE,)),
    ),
    clearing=(Act.FIX_PRICES, *_CLOSE, Act.EXPIRE, *_NEXT_DAY, Act.OPEN),
    events_repeat=True,
    settlement=(37, Act.SETTLE, 38),
)

SCHEDULES = {"9.0": _WITH_TWO_CLEARINGS, "9.3": _WITH_ONE_SESSION, "9.9": _WITH_ONE_SESSION}

# Longer than any session.
_WEEK = timedelta(days=7)


def entries_after(schedule: Schedule, moment: datetime) -> Iterator[tuple[datetime, ScheduleEntry]]:
    """Without end."""
    for days in itertools.count():
        day = moment.date() + timedelta(days=days)
        for entry in schedule.entries:
            due = datetime.combine(day, time.fromisoformat(entry.at), EXCHANGE_ZONE)
            if day.weekday() in entry.weekdays and due > moment:
                yield due, entry


def next_settlement(schedule: Schedule, moment: datetime) -> datetime | None:
    if not schedule.settlement:
        return None
    return next(due for due, entry in entries_after(schedule, moment) if Act.SETTLE in entry.acts)


def trading_hours(schedule: Schedule, since: datetime, until: datetime) -> list[tuple[datetime, datetime]]:
    """The stretches of trading between two moments."""
    found, opened = [], None
    for due, entry in entries_after(schedule, since - _WEEK):
        if opened and (due >= until or Act.HALT in entry.acts):
            found.append((max(opened, since), min(due, until)))
            opened = None
        if due >= until:
            break
        if Act.OPEN in entry.acts:
            opened = opened or due
    return [(start, end) for start, end in found if start < end]


def session_times(schedule: Schedule, moment: datetime) -> dict[str, datetime]:
    """The times in the `session` row of the session that `moment` is in."""
    times: dict[str, datetime] = {}
    for due, entry in entries_after(schedule, moment - _WEEK):
        if Act.NEW_SESSION in entry.acts:
            if due > moment:
                break
            times = {}
        times = dict.fromkeys(entry.fields, due) | times
    if "settl_sess_begin" in times and (later := next_settlement(schedule, times["end"])):
        times["settl_sess_t1_begin"] = later
    return times


def acts_by_step(schedule: Schedule, steps: int) -> dict[int, Acts]:
    """A weekday spread over `steps`, from one opening to the next. Halts take no steps."""
    start = datetime(2001, 1, 2, 8, 50, tzinfo=EXCHANGE_ZONE)
    end = start + timedelta(days=1)

    def traded(until: datetime) -> timedelta:
        return sum((last - first for first, last in trading_hours(schedule, start, until)), timedelta())

    found: dict[int, Acts] = {}
    for due, entry in itertools.takewhile(lambda pair: pair[0] <= end, entries_after(schedule, start)):
        step = round(steps * (traded(due) / traded(end)))
        found[step] = found.get(step, ()) + entry.acts
    return found
