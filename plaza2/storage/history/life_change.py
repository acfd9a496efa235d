"""What becomes of the history when a stream begins a new life.

The old life's rows move to the archive and stay in the history. Those of a day that the new life turns out
to hold are replaced by what it sends, so a deal that it does not send again has been taken back.
"""

import logging
from collections.abc import Container, Sequence
from datetime import date, timedelta

import sqlalchemy as sa

from plaza2.scheme.types import Kind
from plaza2.storage.backend import Backend
from plaza2.storage.history.archive import RESET
from plaza2.storage.history.continuity import Continuity, Day, Stop
from plaza2.storage.history.filing import moves_rows
from plaza2.storage.history.removal import remove
from plaza2.storage.migrations.definitions import mirror_table, repair
from plaza2.storage.own_tables import TableState
from plaza2.storage.stream_state import StreamState

log = logging.getLogger("plaza2.storage")

# The night's clean-up is over by then, and no session has opened.
_MORNING = "06:00"


def enter(backend: Backend, state: StreamState, life: int, *, witnessed: bool) -> None:
    """Void what another life left, also in the tables that are not selected now."""
    if state.life not in (None, life):
        log.warning("%s: life number %s replaces %s", state.stream.name, life, state.life)
        old, floors = state.seen, dict(state.seen.replaceable_after)
        for name, table in state.tables.items():
            floor = void(backend, table, state.life, life, is_log=state.facts.log)
            if floor is not None:
                floors.setdefault(name, floor)
            if witnessed:
                table.cleared_below = 0
        proven = state.complete_to.isoformat() if state.complete_to else None
        stop = Stop(proven, old.whole_moment or old.last_moment, old.last_sess_id)
        unseen = old.unseen_end or (None if witnessed else stop)
        state.seen = Continuity(
            joined_late=old.joined_late,
            unseen_end=unseen,
            replaceable_after=floors,
            emptied_after=old.emptied_after,
        )
        state.complete_to = None
    state.life = life


def replace_new_days(
    backend: Backend, state: StreamState, chosen: Container[str], life: int
) -> list[TableState]:
    """Apply the days that `life` has shown since the last call. Returns the tables that it bore on."""
    seen, touched = state.seen, []
    if len(seen.days) > seen.days_applied:
        for name, floor in seen.replaceable_after.items():
            # A table that is not chosen now is not sent again, so its days stay as they are.
            if name in chosen and (table := state.tables[name]).archived:
                days = of_days(table, seen.days, is_log=state.facts.log, first=seen.first_moment)
                replace_days(backend, table, life, floor, days)
                touched.append(table)
        seen.days_applied = len(seen.days)
        if seen.has_moved_on:
            seen.replaceable_after, seen.days, seen.days_applied = {}, [], 0
    return touched


def has_days(state: TableState, *, is_log: bool) -> bool:
    """A table whose rows belong to no day is a state, which a new life replaces whole."""
    return "sess_id" in state.columns or (is_log and has_moment(state))


def has_moment(state: TableState) -> bool:
    return "moment" in state.columns and state.columns["moment"].kind is Kind.TIME


def last_archive_id(backend: Backend, state: TableState) -> int:
    archive = backend.sql_name(f"{state.name}_archive")
    return int(backend.run(f"SELECT coalesce(max(archive_id), 0) FROM {archive}").scalar_one())


def void(backend: Backend, state: TableState, old: int | None, new: int, *, is_log: bool) -> int | None:
    """Empty a table because life `old` has ended. If days of it can be replaced, gives the last archive_id
    before its rows.
    """
    floor = None
    if backend.column_names(state.name):
        # The table may be outside the selection, where nothing else has looked at it.
        repair(backend, state)
        backend.own_tables.save_columns(backend.connection, state)
        if moves_rows(state) and has_days(state, is_log=is_log):
            floor = last_archive_id(backend, state)
        mirror = mirror_table(backend.schema, state.name, state.columns)
        remove(backend, state, mirror, sa.true(), old, RESET, new if floor is None else None)
    state.forget_revisions()
    return floor


def of_days(state: TableState, days: Sequence[Day], *, is_log: bool, first: str | None = None) -> str:
    """SQL for a row being of one of these days.

    The date decides, since a session spans several and the exchange clears its logs every night. Within a
    date, a session before the first one that was sent again is an earlier day. The clean-up comes after
    midnight, so the night's rows from before `first`, the time of the life's first row, are too.
    """
    has_session, dated = "sess_id" in state.columns, is_log and has_moment(state)
    terms = []
    for text in sorted({day for day, _ in days if day and dated}):
        start = date.fromisoformat(text)
        since = text
        if first and first[:10] == text:
            since = min(first[:19].replace("T", " "), f"{text} {_MORNING}")
        term = f"moment >= '{since}' AND moment < '{start + timedelta(days=start < date.max)}'"
        sessions = [session for other, session in days if other == text and session is not None]
        terms.append(f"{term} AND sess_id >= {min(sessions):d}" if sessions and has_session else term)
    for day, session in days:
        if has_session and session is not None:
            terms.append(f"sess_id = {session:d}" + " AND moment IS NULL" * bool(day and dated))
    return " OR ".join(terms) or "false"


def replace_days(backend: Backend, state: TableState, life: int, floor: int, days: str) -> None:
    """Hide the earlier lives' rows for which the SQL `days` holds, and show the others."""
    backend.run(
        f"UPDATE {backend.sql_name(f'{state.name}_archive')} "
        f"SET archive_replaced_by = CASE WHEN {days} THEN {life:d} END "
        f"WHERE archive_id > {floor:d} AND archive_reason = '{RESET}' "
        f"AND archive_lifenum <> {life:d} "
        f"AND CASE WHEN {days} THEN archive_replaced_by IS NULL ELSE archive_replaced_by = {life:d} END"
    )
