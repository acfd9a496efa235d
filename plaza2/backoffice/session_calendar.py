"""When each session ran and was cleared, as far as the database knows."""

from datetime import date, datetime, time, timedelta
from functools import cached_property
from typing import NamedTuple

from plaza2.backoffice.view_reader import exchange_time
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.storage.backend import Backend
from plaza2.storage.views.clearing import clearing_date
from plaza2.storage.views.sources import TIME, Sources

# The clearing makes deals of its own for a while after the scheduled end.
CLEARING_TIME = timedelta(hours=2)
_DAY = timedelta(days=1)
_SCHEDULE = ("begin", "eve_begin", "mon_begin", "end", "eve_end", "mon_end")


class SessionHours(NamedTuple):
    start: datetime
    end: datetime


def midnight(day: date) -> datetime:
    return datetime.combine(day, time(), EXCHANGE_ZONE)


class SessionCalendar:
    """The times of the sessions and their clearings, as a database has them.

    Sessions are numbered in a row.
    """

    def __init__(self, backend: Backend, sources: Sources) -> None:
        self._backend, self._sources = backend, sources
        self._dates: dict[tuple[int, bool], datetime | None] = {}

    @cached_property
    def filed(self) -> dict[int, datetime]:
        """When each whole clearing was filed. An earlier format has no such record."""
        if not self._backend.column_names((table := self._backend.own_tables.clearings).name):
            return {}
        return {row.sess_id: row.filed_at for row in self._backend.connection.execute(table.select())}

    @cached_property
    def schedules(self) -> dict[int, SessionHours]:
        found = {}
        for table in self._sources.find("refdata_session", "sess_id"):
            listed = ", ".join(f'{table.get("t", name, TIME)} AS "{name}"' for name in _SCHEDULE)
            for row in self._backend.run(f"SELECT t.sess_id, {listed} FROM {table.sql} t"):
                if row._mapping["begin"] and row._mapping["end"]:
                    moments = [exchange_time(stored) for stored in list(row)[1:] if stored]
                    found[row[0]] = SessionHours(min(moments), max(moments))
        return found

    @cached_property
    def days(self) -> dict[int, date]:
        """The day of each known session's clearing, in order of session."""
        known = sorted({*self.filed, *self.schedules})
        return {sess_id: day.date() for sess_id in known if (day := self.clearing_day(sess_id))}

    def cleared_at(self, sess_id: int) -> datetime | None:
        """The exchange's own `date_clr`, which may be after midnight or have no time of day."""
        return self._date(sess_id, as_sent=True)

    def clearing_day(self, sess_id: int) -> datetime | None:
        """The midnight with which the day of the views' `date_clr` begins."""
        moment = self._date(sess_id, as_sent=False)
        return moment and midnight(moment)

    def _date(self, sess_id: int, *, as_sent: bool) -> datetime | None:
        if (sess_id, as_sent) not in self._dates:
            query = f"SELECT {clearing_date(self._sources, f'{sess_id:d}', as_sent=as_sent)}"
            stored = self._backend.run(query).scalar()
            self._dates[sess_id, as_sent] = exchange_time(stored) if stored else None
        return self._dates[sess_id, as_sent]

    def trading_end(self, sess_id: int) -> datetime | None:
        """A moment after the session's last ordinary deal, and before the next session's first."""
        if (moment := self.cleared_at(sess_id)) is None:
            return None
        ends = [schedule.end] if (schedule := self.schedules.get(sess_id)) else []
        return max([moment, *ends]) if ends or moment != midnight(moment) else moment + _DAY

    def on_day(self, day: date) -> int | None:
        """The session whose clearing is the first on that day or after it. None if that is not known."""
        before = max((n for n, other in self.days.items() if other < day), default=None)
        after = min((n for n, other in self.days.items() if other >= day), default=None)
        if after is None:
            return None
        schedule = self.schedules.get(after)
        if self.days[after] == day or before == after - 1 or (schedule and schedule.start.date() <= day):
            return after
        if before is None:
            return None
        # Sessions were missed whole. They can be counted only if each working day between had one.
        between = (
            self.days[before] + n * _DAY for n in range(1, (self.days[after] - self.days[before]).days)
        )
        working = [one for one in between if one.weekday() < 5]
        return before + 1 + sum(one < day for one in working) if len(working) == after - before - 1 else None
