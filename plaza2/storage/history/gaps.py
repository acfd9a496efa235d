"""Judging whether rows left the server before they were read.

A log counts every firm's revisions, and our deals take only a few of them. So it is judged by the revision of
the whole log, which heartbeats carry. If it has had no heartbeat, or its tables turn out to count revisions
separately, each table is judged by its own last revision.
"""

from collections.abc import Iterable
from datetime import datetime, time, timedelta

from plaza2.replication.changes import Cleared
from plaza2.scheme import catalogue
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.storage.backend import Backend
from plaza2.storage.history.continuity import Continuity, Stop, moment_of
from plaza2.storage.history.filing import moves_rows
from plaza2.storage.notice_writer import NoticeWriter
from plaza2.storage.own_tables import GAP, TableState, now

# When trading ends on a weekday.
_CLOSES = time(23, 50)
# A deal after the first of these on a Saturday is of a weekend's session, and not of Friday's clearing.
_WEEKEND_OPENS, _WEEKEND_CLOSES = time(9), time(19)
_SATURDAY = 5
_DAY = timedelta(days=1)


class GapFinder:
    """The finder of rows that left the server unread, for one opening of a stream."""

    def __init__(self, backend: Backend, stream: str, notices: NoticeWriter) -> None:
        self._backend = backend
        self._notices = notices
        self._is_log = catalogue.stream_facts(stream).log
        # Of each gap that this opening found: its table, its cause, when it began, and the revision after it.
        self._found: list[tuple[str, str, datetime | None, int, str]] = []

    def judge_clean_up(
        self, state: TableState, change: Cleared, seen: Continuity, complete_to: datetime | None
    ) -> None:
        """The server has told, ahead of a snapshot, what its oldest revision is."""
        if seen.unseen_end is not None:
            seen.unseen_end.next_was_cleared |= change.below > 1 and self._matters(state)
        elif state.cleared_below is None:
            seen.joined_late |= change.below > 1 and self._matters(state)
        if state.cleared_below is None or not self._matters(state):
            return
        first_missed = max(state.revision + 1, (state.proven_revision or 0) + 1, state.cleared_below)
        if change.everything:
            if not (self._is_log and _had_trading(state.complete_to, now())):
                return
            cause = "the table was started again while we were away"
        elif change.below > first_missed:
            cause = f"revisions {first_missed} to {change.below - 1} left the server before they were read"
            state.cleared_below = change.below
        else:
            return
        # A table that was left out, or that was found changed, has not followed the stream's last row.
        followed = state.complete_to is not None and state.complete_to == complete_to
        since = (moment_of(seen.whole_moment) if followed else None) or state.complete_to
        self._found.append((state.name, cause, since, change.below, self._report(state.name, cause, since)))

    def finish(self, states: Iterable[TableState], seen: Continuity) -> None:
        """The snapshot is whole, so it is known where the server's rows begin."""
        states = list(states)
        self._notices.flush()
        notices = self._backend.own_tables.notices
        for table, cause, since, below, detail in self._found:
            if until := self._first_moment(states, below):
                update = notices.update().where(self._notices.about(table, GAP), notices.c.detail == detail)
                values = {"detail": _describe(cause, since, until), "span_to": until}
                self._backend.connection.execute(update, values)
        self._found.clear()
        stop, seen.unseen_end = seen.unseen_end, None
        if stop is not None and self._is_log and _was_missed(stop, seen, self._saw_weekend(states, stop)):
            since = moment_of(stop.last_moment or stop.complete_to)
            for state in filter(self._matters, states):
                cause = "the stream began a new life while we were away"
                self._report(state.name, cause, since, moment_of(seen.first_moment))

    def _saw_weekend(self, states: list[TableState], stop: Stop) -> bool:
        """Whether we stopped on a weekend on which we had deals. Not every weekend has a session."""
        last = moment_of(stop.last_moment)
        if last is None or last.weekday() < _SATURDAY:
            return False
        opened = datetime.combine(last - _DAY * (last.weekday() - _SATURDAY), _WEEKEND_OPENS)
        archives = [
            self._backend.sql_name(f"{state.name}_archive")
            for state in states
            if moves_rows(state) and {"id_deal", "moment"} <= state.columns.keys()
        ]
        return any(
            self._backend.run(f"SELECT 1 FROM {archive} WHERE moment >= '{opened}' LIMIT 1").first()
            for archive in archives
        )

    def _matters(self, state: TableState) -> bool:
        return not catalogue.table_facts(state.source).service if self._is_log else moves_rows(state)

    def _report(self, table: str, cause: str, since: datetime | None, until: datetime | None = None) -> str:
        until = until or now()
        detail = _describe(cause, since, until)
        self._notices.add(table, GAP, detail, span_from=since, span_to=until)
        return detail

    def _first_moment(self, states: list[TableState], revision: int) -> datetime | None:
        found = []
        for state in states:
            clock = catalogue.table_facts(state.source).time_field
            if self._is_log and clock in state.columns:
                table = self._backend.sql_name(state.name)
                query = f"SELECT min({clock}) FROM {table} WHERE replrev >= {revision:d}"
                if (first := self._backend.run(query).scalar()) is not None:
                    found.append(datetime.fromisoformat(str(first)).replace(tzinfo=EXCHANGE_ZONE))
        return min(found, default=None)


def _describe(cause: str, since: datetime | None, until: datetime) -> str:
    start, end = (
        f"{moment.astimezone(EXCHANGE_ZONE):%Y-%m-%d %H:%M:%S}" if moment else "an unknown time"
        for moment in (since, until)
    )
    return (
        f"rows may be missing from {start} to {end}, Moscow time: {cause}. "
        "Fill the gap from the exchange's reports"
    )


def _was_missed(stop: Stop, seen: Continuity, weekend_traded: bool) -> bool:
    """Revisions say nothing across lives, so days and sessions must."""
    last, first = moment_of(stop.last_moment), moment_of(seen.first_moment)
    if last and first and first <= last:
        return False
    if stop.next_was_cleared or (seen.first_sess_id or 0) > (stop.last_sess_id or 1 << 32) + 1:
        return True
    proven = moment_of(stop.complete_to)
    # Where our clock does not fit the exchange's, only whole days between its two rows count.
    if last and (proven is None or proven < last - _DAY or (first and proven > first)):
        proven = datetime.combine(last, _CLOSES, EXCHANGE_ZONE) if first else proven or last
    return _had_trading(proven, first or now(), weekend_traded=weekend_traded)


def _had_trading(since: datetime | None, until: datetime, *, weekend_traded: bool = False) -> bool:
    """Whether there were trading hours after `since` and before the day of `until`."""
    if since is None:
        return False
    since = since.astimezone(EXCHANGE_ZONE)
    closes = _CLOSES if since.weekday() < _SATURDAY else _WEEKEND_CLOSES
    first = since.date() + _DAY * (since.time() >= closes)
    count = (until.astimezone(EXCHANGE_ZONE).date() - first).days
    return any(
        weekend_traded or (first + _DAY * offset).weekday() < _SATURDAY for offset in range(min(count, 7))
    )
