"""What is not proven about a span of trades or of clearings. Each doubt is a sentence for a person.

The clearing makes deals of its own after a session's scheduled end. So a session's trades are proven only if
the log is complete past the clearing's end or a later session's start, or to a day after the session must
have ended; if a later session has a trade; or if the clearing has arrived and the exchange's files cover the
session.
"""

import re
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import pairwise
from typing import Any

import sqlalchemy as sa

from plaza2.backoffice.session_books import SessionBooks
from plaza2.backoffice.session_calendar import CLEARING_TIME, SessionCalendar
from plaza2.backoffice.status import present_time, stream_rows
from plaza2.backoffice.trimmed import trimmed_sessions
from plaza2.backoffice.view_reader import exchange_time
from plaza2.scheme.catalogue import engine_of
from plaza2.scheme.enums import SysEvent
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.storage.backend import Backend
from plaza2.storage.engines import further_parts, listed_engines
from plaza2.storage.history.continuity import Continuity, moment_of
from plaza2.storage.own_tables import GAP, TableState
from plaza2.storage.views.sources import TIME, Source, Sources
from plaza2.storage.views.trades import DEALS, FEES

TRADE, CLR = "FORTS_TRADE_REPL", "FORTS_CLR_REPL"
# A span with no end reaches the present, and a proof this recent counts as one of the present.
RECENT = timedelta(seconds=60)
# The New Year's holidays may lie between a session's evening and its day.
LONGEST_SESSION = timedelta(days=14)
# The streams of one sync stop within this of one another.
_TOGETHER = timedelta(seconds=1)
_DAY = timedelta(days=1)
_CLEARING_TABLES = {"positions": ("clr_fut_pos", "clr_opt_pos"), "money": ("clr_money_clearing",)}


@dataclass(frozen=True)
class Span:
    """A session, a time from `since` up to but not including `until`, both, or everything."""

    sess_id: int | None = None
    since: datetime | None = None
    until: datetime | None = None

    def meets(self, start: datetime | None, end: datetime | None) -> bool:
        """Whether the two times may overlap. None is an end that is not known."""
        return not (
            (self.until and start and start >= self.until) or (self.since and end and end < self.since)
        )


class Coverage:
    def __init__(self, backend: Backend, sources: Sources) -> None:
        self._backend, self._sources = backend, sources
        self._streams = stream_rows(backend)
        self._present = present_time(backend)
        self._trimmed = trimmed_sessions(backend)
        self.calendar = SessionCalendar(backend, sources)
        self._clearings = self.calendar.filed
        self._clearing_day = self.calendar.clearing_day
        self._books: SessionBooks | None = None

    def books(self, sess_id: int) -> SessionBooks:
        if self._books is None or self._books.sess_id != sess_id:
            self._books = SessionBooks(self._backend, self._sources, sess_id)
        return self._books

    def is_trimmed(self, sess_id: int) -> bool:
        return sess_id in self._trimmed

    def about_estimated_fees(self, count: int) -> str:
        cause = "is not synced"
        if self._sources.find(FEES):
            cause = "has not sent the final ones, or was not synced on their day"
        return f"The fees of {count} of the trades are estimates, since FORTS_FEE_REPL {cause}."

    def has_fees(self, span: Span) -> bool:
        return bool(self._sources.find(FEES)) and not (span.sess_id and self.lagging_fees(span.sess_id))

    def lagging_fees(self, sess_id: int) -> list[str]:
        """The streams of fees that are synced, but are not proven up to the session's clearing."""
        return [
            fees.stream
            for fees in self._sources.find(FEES)
            if self._streams[fees.stream].retired_at is None
            and not self._saw_clearing(fees, self._state(fees).complete_to, sess_id)
        ]

    def of_trades(self, span: Span) -> list[str]:
        """The exchange's files stand in for the streams, for a session that they cover whole."""
        doubts = self._of_streams(span)
        if doubts and span.sess_id in self._clearings and self.books(span.sess_id or 0).is_whole_by_files:
            doubts = []
        return doubts + self._trimmings(span)

    def cleared_in(self, span: Span) -> list[int]:
        return [n for n in self.calendar.days if span.meets(*[self._clearing_day(n)] * 2)]

    def of_cleared_days(self, span: Span) -> list[str]:
        """The same for the trades of the sessions that are cleared in the span."""
        if span.sess_id is not None:
            return self.of_trades(Span(span.sess_id) if span.sess_id in self.calendar.days else span)
        if doubts := self.of_trades(span):
            return doubts
        # The first session may have begun before the span, and the last one's clearing runs past it.
        inside = self.cleared_in(span)
        ends = {*inside[:1] * bool(span.since), *inside[-1:] * bool(span.until)}
        return list(dict.fromkeys(doubt for n in sorted(ends) for doubt in self.of_trades(Span(n))))

    def _of_streams(self, span: Span) -> list[str]:
        engines = {
            deals.stream: deals for deals in self._sources.find(DEALS, "id_deal", "sess_id", "isin_id")
        }
        named = [name for name in sorted(self._streams) if re.fullmatch(rf"{TRADE}(_MATCH\d+)?", name)]
        active = [name for name in named if self._streams[name].retired_at is None] or named or [TRADE]
        listed = further_parts([TRADE], listed_engines(self._backend))
        active += [name for name in listed if name not in named]
        doubts = [_never_synced(name, "user_deal") for name in active if name not in engines]
        followed = [engines[name] for name in active if name in engines]
        doubts += filter(None, (self._short_end(deals, span) for deals in followed))
        late = {name: self._late_start(deals, span) for name, deals in engines.items()}
        # The stream with no number has the same deals as the first engine's, so either may hold the span.
        first = [name for name in late if engine_of(name) in (None, 1)]
        doubts += [late[name] or "" for name in first if all(late[other] for other in first)]
        # An engine whose log was whole when it was first loaded had no earlier deals.
        joined_late = (name for name in late if Continuity.parse(self._streams[name].continuity).joined_late)
        doubts += filter(None, (late[name] for name in joined_late if name not in first))
        tables = [deals.name for deals in engines.values()]
        return doubts + self._gaps(list(engines), tables, span)

    def of_clearings(self, span: Span, subject: str) -> list[str]:
        names = _CLEARING_TABLES[subject]
        tables = [table for name in names for table in self._sources.find(name)]
        if missing := [name for name in names if name not in [table.name for table in tables]]:
            doubt = _never_synced(CLR, " and ".join(name.removeprefix("clr_") for name in missing))
            return [f"The clearing has not arrived. {doubt}"]
        doubts = [
            f"{table.name} has no archive, so it shows only what the exchange has now. "
            f"Run `plaza2 sync --archive {table.name}`."
            for table in tables
            if not table.has_history
        ]
        if span.sess_id is None:
            doubts += self._missing_clearings(tables[0], span)
        elif span.sess_id not in self._clearings and span.sess_id not in self._trimmed:
            doubts.append(
                f"The clearing of session {span.sess_id} has not arrived, or not whole. The exchange has "
                f"it after the session, and only until the next one's: keep {CLR} synced."
            )
        if subject == "money" and tables[0].has_history:
            doubts += self._replaced_money(tables[0], span)
        return doubts + self._gaps([CLR], list(names), span) + self._trimmings(span)

    def _replaced_money(self, table: Source, span: Span) -> list[str]:
        return [
            f"The balances of session {sess_id}'s clearing were missed. The next settlement replaces them "
            "at 20:00, so take them from the exchange's reports."
            for sess_id in sorted(self._clearings.keys() - self._trimmed.keys())
            if span.sess_id in (None, sess_id)
            and not self._backend.run(
                f"SELECT 1 FROM {table.sql} t WHERE sess_id = {sess_id:d} LIMIT 1"
            ).first()
            and span.meets(*[self._clearing_day(sess_id)] * 2)
        ]

    def _state(self, source: Source) -> TableState:
        states = self._backend.own_tables.load_tables(self._backend.connection, source.stream)
        return next(state for state in states if state.name == source.name)

    def _short_end(self, source: Source, span: Span) -> str | None:
        """Whether the table is not proven up to the end of the span."""
        proven = self._state(source).complete_to
        if proven is None:
            return f"{source.name} has never been proven complete. Let `plaza2 sync` go online."
        if span.until is not None and proven >= span.until:
            return None
        if span.sess_id is not None:
            if self._outlasts(source, proven, span.sess_id):
                return None
            short_of = f"and session {span.sess_id} is not known to have ended by then"
        elif span.until is None and proven >= self._present - RECENT:
            return None
        else:
            short_of = "which is before the end of the span"
        return (
            f"{source.name} is complete only up to {_shown(proven)}, {short_of}. "
            "Ask again once `plaza2 sync` has passed that end."
        )

    def _outlasts(self, deals: Source, proven: datetime, sess_id: int) -> bool:
        """Whether the session and its clearing, which makes deals too, were over at the moment `proven`."""
        if self._edge(deals, "max", "sess_id", f"sess_id > {sess_id:d}") is not None:
            return True
        if any(n > sess_id and proven >= one.start for n, one in self.calendar.schedules.items()):
            return True
        if self._saw_clearing(deals, proven, sess_id):
            return True
        # A clearing may be late, but not by a day.
        return bool((ended := self._session_times(sess_id).until) and proven >= ended + _DAY)

    def _saw_clearing(self, source: Source, proven: datetime | None, sess_id: int) -> bool:
        """Whether the table is proven past the end of the clearing."""
        filed, alive = self._clearings.get(sess_id), self._streams[source.stream].alive_at
        if filed is None or proven is None:
            return False
        if proven >= filed:
            return True
        if (ready := self._announced_at(sess_id)) and ready <= filed:
            return proven >= ready
        # With no time from the exchange, the stream must have been current when the clearing was filed.
        return bool(alive and proven >= filed - RECENT and alive >= filed - _TOGETHER)

    def _announced_at(self, sess_id: int) -> datetime | None:
        """The exchange's time of the last event 3, if that is this session's."""
        if sess_id != max(self._clearings):
            return None
        for events in self._sources.find("clr_sys_events", "event_type"):
            moment, kind = events.get("t", "server_time", TIME), SysEvent.CLEARING_DATA_READY
            stored = self._backend.run(
                f"SELECT max({moment}) FROM {events.sql} t WHERE event_type = {kind:d}"
            ).scalar()
            if stored and (cleared := self.calendar.cleared_at(sess_id)) and exchange_time(stored) >= cleared:
                return exchange_time(stored)
        return None

    def _late_start(self, deals: Source, span: Span) -> str | None:
        """Whether the span begins before the first rows that the database has."""
        state = self._state(deals)
        first_session = self._edge(deals, "min", "sess_id")
        first = None
        if first_session is not None and deals.has("moment", TIME):
            stored = self._edge(deals, "min", "moment", f"sess_id = {first_session:d}")
            first = stored and exchange_time(stored)
        if state.archived:
            seen = Continuity.parse(self._streams[deals.stream].continuity)
            first_session = min(filter(None, (first_session, seen.first_sess_id)), default=None)
            first = min(filter(None, (first, moment_of(seen.first_moment))), default=None)
        elif span.sess_id is None or span.sess_id != self._edge(deals, "max", "sess_id"):
            return f"{deals.name} has no archive, so the exchange's clean-ups have taken earlier trades."
        if span.sess_id is not None:
            times = self._session_times(span.sess_id)
            if first_session is not None:
                held = first_session <= span.sess_id or bool(first and times.since and first <= times.since)
            else:
                # No row has named a session, so either the log is empty or it has only heartbeats.
                held = first < times.until if first and times.until else (state.cleared_below or 0) <= 1
        else:
            first = first or state.complete_to
            begins = first and datetime.combine(first.astimezone(EXCHANGE_ZONE), time(), EXCHANGE_ZONE)
            held = not begins or (span.since >= begins if span.since else span.meets(begins, None))
        if held:
            return None
        where = f" at {_shown(first)}" if first else ""
        return f"{deals.name} begins{where} with the first sync, and has nothing of what came before."

    def _edge(self, deals: Source, function: str, column: str, where: str = "1 = 1") -> Any:
        """The least or greatest value. Asked of the history, it would be found without the indexes."""
        tables = [deals.name, *[f"{deals.name}_archive"] * deals.has_history]
        # With a count beside it, a session's moment is not sought along the index of all moments.
        listed = f"{function}({column}) AS found" + ", count(*) AS counted" * (column == "moment")
        each = " UNION ALL ".join(
            f"SELECT {listed} FROM {self._backend.sql_name(name)} WHERE {where}" for name in tables
        )
        return self._backend.run(f"SELECT {function}(found) FROM ({each}) t").scalar()

    def _session_times(self, sess_id: int) -> Span:
        """A time at or before the session's start, and one at or after its end, where any is known."""
        starts, ends = [], [self._clearings.get(sess_id)]
        if schedule := self.calendar.schedules.get(sess_id):
            starts.append(schedule.start)
            ends.append(schedule.end + CLEARING_TIME)
        if day := self._clearing_day(sess_id):
            ends.append(day + _DAY + CLEARING_TIME)
        for deals in self._sources.find(DEALS, "sess_id"):
            if deals.has("moment", TIME) and (
                stored := self._edge(deals, "min", "moment", f"sess_id = {sess_id:d}")
            ):
                ends.append(exchange_time(stored) + LONGEST_SESSION)
        end = min(filter(None, ends), default=None)
        if not starts and (before := self._clearing_day(sess_id - 1)):
            starts.append(before)
        return Span(sess_id, min(starts, default=None), end)

    def _missing_clearings(self, table: Source, span: Span) -> list[str]:
        """Sessions are numbered in a row, so a number that is skipped is a clearing that was not filed."""
        held = sorted({*self._clearings, *self._trimmed})
        if not held:
            return [f"No clearing has arrived whole. Keep {CLR} synced."]
        doubts = []
        first, last = self._clearing_day(held[0]), self._clearing_day(held[-1])
        if first and (span.since < first if span.since else not span.meets(first, None)):
            doubts.append(f"The first clearing that the database has is of {first:%Y-%m-%d}.")
        for before, after in pairwise(held):
            if after > before + 1:
                start, end = self._clearing_day(before), self._clearing_day(after)
                if span.meets(start and start + _DAY, end and end - timedelta(seconds=1)):
                    doubts.append(f"No clearing has arrived between those of sessions {before} and {after}.")
        if span.until is None:
            doubts += filter(None, [self._short_end(table, span)])
        elif not (last and span.until <= last + _DAY):
            # A day's clearing comes after midnight, so only the day after that shows that there was none.
            proven = self._state(table).complete_to
            if proven is None or proven < span.until + _DAY or self._has_session_after(held[-1], span):
                doubts.append(f"No clearing has arrived since that of session {held[-1]}.")
        return doubts

    def _has_session_after(self, sess_id: int, span: Span) -> bool:
        day = self._clearing_day(sess_id + 1)
        return day is not None and span.meets(day, None)

    def _gaps(self, streams: list[str], tables: list[str], span: Span) -> list[str]:
        """To acknowledge a gap does not fill it."""
        notices = self._backend.own_tables.readable(self._backend.own_tables.notices)
        about = notices.c.stream.in_(streams) & notices.c.table_name.in_([*tables, ""])
        query = sa.select(notices).where(notices.c.kind == GAP, about).order_by(notices.c.id)
        found = self._backend.connection.execute(query).all()
        session = self._session_times(span.sess_id) if found and span.sess_id is not None else Span()
        if found and span.sess_id is not None and session.since is None:
            session = Span(None, self._earliest_start(span.sess_id), session.until)
        return [
            f"Notice {notice.id} reports a gap in {notice.table_name or notice.stream}: {notice.detail}."
            for notice in found
            if all(
                one.meets(notice.span_from, notice.span_to or notice.noticed_at) for one in (span, session)
            )
        ]

    def _earliest_start(self, sess_id: int) -> datetime | None:
        """With no schedule: a session began after a trade of an earlier one."""
        starts = []
        for deals in self._sources.find(DEALS, "sess_id"):
            before = self._edge(deals, "max", "sess_id", f"sess_id < {sess_id:d}")
            if before is not None and deals.has("moment", TIME):
                starts.append(self._edge(deals, "max", "moment", f"sess_id = {before:d}"))
        return max((exchange_time(stored) for stored in starts if stored), default=None)

    def _trimmings(self, span: Span) -> list[str]:
        def day(text: str | None, later: int) -> datetime | None:
            return exchange_time(text[:10]) + later * (_DAY - timedelta(seconds=1)) if text else None

        gone = [
            sess_id
            for sess_id, record in self._trimmed.items()
            if span.sess_id in (None, sess_id)
            and span.meets(day(record.first_day, 0), day(record.last_day, 1))
        ]
        if not gone:
            return []
        which = f"Session {gone[0]} was" if len(gone) == 1 else f"Sessions {gone[0]} to {gone[-1]} were"
        return [f"{which} trimmed from the database. Read the export in {self._trimmed[gone[-1]].folder}."]


def _never_synced(stream: str, table: str) -> str:
    return f"This database has no {table} of {stream}. Add the stream to `plaza2 sync`."


def _shown(moment: datetime) -> str:
    return f"{moment.astimezone(EXCHANGE_ZONE):%Y-%m-%d %H:%M:%S} Moscow time"
