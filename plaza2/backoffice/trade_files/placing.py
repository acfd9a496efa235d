"""Finding the session of each trade in a file."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date, time, timedelta
from functools import cache

from plaza2.backoffice.session_calendar import SessionCalendar
from plaza2.backoffice.trade_files.file_trade import FileTrade
from plaza2.errors import InputError

# Before this, the deals are those of the night's clearing.
_MORNING = time(6)
# Before SPECTRA 9.3, a day's later deals were the next session's.
_EVENING = time(18, 45)


def place(
    trades: Sequence[FileTrade], known: Mapping[int, int], calendar: SessionCalendar, chosen: int | None
) -> list[int]:
    """`known` has the session of each deal that the streams gave, and a person may have `chosen` one.

    A file's `date` may be the calendar day or the trading day. Where that matters, its other rows decide.
    """
    on_day = cache(calendar.on_day)
    # The streams' word on a day's deals counts for more than any schedule.
    by_day: defaultdict[date, set[int]] = defaultdict(set)
    for trade in filter(_is_by_day, trades):
        by_day[trade.day].update([known[trade.id_deal]] if trade.id_deal in known else [])

    def candidates(trade: FileTrade) -> list[int]:
        if trade.id_deal in known:
            return [known[trade.id_deal]]
        if _is_by_day(trade) and len(by_day[trade.day]) == 1:
            return list(by_day[trade.day])
        if (sess_id := on_day(trade.date_clr or trade.day)) is None:
            is_night = trade.time_of_day is not None and trade.time_of_day < _MORNING
            eve = on_day(trade.day - timedelta(days=1)) if is_night and not trade.date_clr else None
            return [] if eve is None else [eve]
        return [sess_id] if trade.date_clr else _around(calendar, sess_id, trade.day, trade.time_of_day)

    options = [candidates(trade) for trade in trades]
    certain = {found[0] for found in options if len(found) == 1} if chosen is None else {chosen}
    sessions = []
    for trade, found in zip(trades, options, strict=True):
        fitting = (
            [sess_id for sess_id in found if sess_id in certain] if found or chosen is None else [chosen]
        )
        if len(fitting) != 1 and trade.time_of_day is None and chosen is None:
            fitting = found[:1]
        if len(fitting) != 1:
            raise InputError(f"line {trade.line}: deal {trade.id_deal} of {trade.day} {_why(found, chosen)}")
        sessions += fitting
    return sessions


def _is_by_day(trade: FileTrade) -> bool:
    return trade.time_of_day is not None and _MORNING <= trade.time_of_day < _EVENING


def _around(calendar: SessionCalendar, sess_id: int, day: date, moment: time | None) -> list[int]:
    """The session of that trading day, and those to which that time of a calendar day may belong."""
    if moment is not None and moment < _MORNING:
        return [sess_id, sess_id - 1]
    end = calendar.trading_end(sess_id)
    has_evening = end is not None and end.date() == day and _MORNING < end.time() < time(23)
    return [sess_id, sess_id + 1] if end and has_evening and (moment or time.max) > end.time() else [sess_id]


def _why(found: list[int], chosen: int | None) -> str:
    sessions = " or ".join(map(str, sorted(found)))
    if not found:
        return "is of no session that the database knows. Name the session with --sess-id."
    if chosen is None:
        return f"may be of session {sessions}. Name the session with --sess-id."
    return f"is of session {sessions}, not {chosen}. Check --sess-id, or leave it out."
