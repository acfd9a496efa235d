"""The sessions that a database has, and how far each has come."""

from dataclasses import dataclass
from datetime import date, datetime
from itertools import pairwise

import sqlalchemy as sa

from plaza2.backoffice.coverage import Coverage, Span
from plaza2.backoffice.exported import exported_sessions
from plaza2.backoffice.reconciliation.reconciling import reconcile_session
from plaza2.backoffice.trimmed import trimmed_sessions
from plaza2.backoffice.view_reader import view_table
from plaza2.storage.database import Database
from plaza2.storage.reader import reading
from plaza2.storage.views.columns import TRADES
from plaza2.storage.views.sources import Sources

# Beyond this, the numbers are taken to have jumped.
_LONGEST_GAP = 100


@dataclass(frozen=True, slots=True)
class SessionSummary:
    """How far one session has come.

    `proven` and `doubts` are about its trades. `verdict` is None until its clearing has come.
    """

    sess_id: int
    begin: datetime | None
    end: datetime | None
    date_clr: date | None
    trades: int
    proven: bool
    cleared: bool
    verdict: str | None
    exported_to: str | None
    trimmed: bool
    doubts: tuple[str, ...]


def list_sessions(database: Database, last: int | None) -> list[SessionSummary]:
    """A session that was missed whole, between two that the database has, is listed too."""
    with reading(database) as backend:
        backend.without_jit()
        coverage = Coverage(backend, sources := Sources(backend))
        calendar, trimmed, exported = coverage.calendar, trimmed_sessions(backend), exported_sessions(backend)
        view = view_table(sources, TRADES).c
        counted = backend.connection.execute(sa.select(view.sess_id, sa.func.count()).group_by(view.sess_id))
        counts = {row[0]: row[1] for row in counted if row[0]}
        known = sorted({*counts, *calendar.filed, *calendar.schedules, *trimmed})
        missed = (n for low, high in pairwise(known) if high - low <= _LONGEST_GAP for n in range(low, high))
        found = []
        for sess_id in sorted({*known, *missed})[-(last or 0) :]:
            doubts, is_cleared = coverage.of_trades(Span(sess_id)), sess_id in calendar.filed
            schedule, day = calendar.schedules.get(sess_id), calendar.clearing_day(sess_id)
            export = exported.get(sess_id) or trimmed.get(sess_id)
            found.append(
                SessionSummary(
                    sess_id=sess_id,
                    begin=schedule.start if schedule else None,
                    end=schedule.end if schedule else None,
                    date_clr=day.date() if day else None,
                    trades=counts.get(sess_id, 0),
                    proven=not doubts,
                    cleared=is_cleared,
                    verdict=reconcile_session(coverage, sess_id).verdict if is_cleared else None,
                    exported_to=export.folder if export else None,
                    trimmed=sess_id in trimmed,
                    doubts=tuple(doubts),
                )
            )
    return found
