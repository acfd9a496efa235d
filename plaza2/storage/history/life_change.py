"""What becomes of the history when a stream begins a new life.

The old life's rows move to the archive and stay in the history. Those of a day that the new life turns out
to hold are replaced by what it sends, so a deal that it does not send again has been taken back.
"""

from collections.abc import Iterable, Sequence
from datetime import date, timedelta

import sqlalchemy as sa

from plaza2.replication.changes import TableRows
from plaza2.scheme.types import Kind
from plaza2.storage.backend import Backend
from plaza2.storage.history.archive import RESET, identity
from plaza2.storage.history.continuity import Day
from plaza2.storage.history.removal import remove
from plaza2.storage.migrations.definitions import mirror_table, repair
from plaza2.storage.notice_writer import NoticeWriter
from plaza2.storage.own_tables import SENT_AGAIN, TAKEN_BACK, TableState, now

MAX_DEALS_NAMED = 200


def has_days(state: TableState, *, is_log: bool) -> bool:
    """A table whose rows belong to no day is a state, which a new life replaces whole."""
    return "sess_id" in state.columns or (is_log and _has_moment(state))


def _has_moment(state: TableState) -> bool:
    return "moment" in state.columns and state.columns["moment"].kind is Kind.TIME


def void(backend: Backend, state: TableState, old: int | None, new: int, *, is_log: bool) -> int | None:
    """Empty a table because life `old` has ended. If days of it can be replaced, gives the last archive_id
    before its rows.
    """
    floor = None
    if backend.column_names(state.name):
        # The table may be outside the selection, where nothing else has looked at it.
        repair(backend, state)
        backend.ledger.save_columns(backend.connection, state)
        if state.archived and has_days(state, is_log=is_log):
            archive = backend.sql_name(f"{state.name}_archive")
            floor = backend.run(f"SELECT coalesce(max(archive_id), 0) FROM {archive}").scalar_one()
        mirror = mirror_table(backend.schema, state.name, state.columns)
        remove(backend, state, mirror, sa.true(), old, RESET, new if floor is None else None)
    state.forget_revisions()
    return floor


def of_days(state: TableState, days: Sequence[Day], *, is_log: bool) -> str:
    """SQL for a row being of one of these days.

    The date decides, since a session spans several and the exchange clears its logs every night. Within a
    date, a session before the first one that was sent again is an earlier day.
    """
    has_session, dated = "sess_id" in state.columns, is_log and _has_moment(state)
    terms = []
    for text in sorted({day for day, _ in days if day and dated}):
        start = date.fromisoformat(text)
        term = f"moment >= '{start}' AND moment < '{start + timedelta(days=start < date.max)}'"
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


def taken_back_deals(backend: Backend, state: TableState, life: int) -> list[int]:
    """The deals that life `life` replaced and has not sent again."""
    key = identity(state.name, state.columns)
    if not state.archived or key.indexed != ["id_deal"]:
        return []
    mirror, archive = backend.sql_name(state.name), backend.sql_name(f"{state.name}_archive")
    same = key.match("later", "old")
    query = (
        f"SELECT DISTINCT id_deal FROM {archive} old WHERE archive_replaced_by = {life:d} AND id_deal IS NOT "
        f"NULL AND NOT EXISTS (SELECT 1 FROM {mirror} later WHERE {same}) AND NOT EXISTS (SELECT 1 FROM "
        f"{archive} later WHERE {same} AND (later.archive_id > old.archive_id OR "
        "later.archive_replaced_by IS NULL)) ORDER BY id_deal"
    )
    return [int(number) for number in backend.run(query).scalars()]


def describe_taken_back(deals: Sequence[int], life: int) -> str:
    more = f" and {len(deals) - MAX_DEALS_NAMED:,} more" if len(deals) > MAX_DEALS_NAMED else ""
    return (
        f"the exchange took back {len(deals):,} of its deals under life number {life}, and they left the "
        f"history: {', '.join(map(str, deals[:MAX_DEALS_NAMED]))}{more}. They are kept in the archive, and "
        "`plaza2 history restore` brings them back"
    )


class TakenBack:
    """Keeps the notices of one life true, while the exchange may still send a named deal again."""

    def __init__(self, backend: Backend, notices: NoticeWriter, life: int) -> None:
        self._backend = backend
        self._notices = notices
        self._life = life
        self._named: dict[str, set[int]] = {}
        self._doubtful: set[str] = set()

    def resume(self, states: Iterable[TableState]) -> None:
        for state in states:
            if state.archived and self._notice_of(state) is not None:
                self._named[state.name] = set(taken_back_deals(self._backend, state, self._life))

    def doubt(self, state: TableState) -> None:
        self._doubtful.add(state.name)

    def follow(self, state: TableState, rows: TableRows) -> None:
        named = self._named.get(state.name)
        if (
            named
            and "id_deal" in rows.table.by_name
            and not named.isdisjoint(rows.column("id_deal").tolist())
        ):
            self.doubt(state)

    def report(self, states: Iterable[TableState]) -> None:
        for state in states:
            if state.name in self._doubtful:
                self._rewrite(state, taken_back_deals(self._backend, state, self._life))
        self._doubtful.clear()

    def _notice_of(self, state: TableState) -> int | None:
        notices = self._backend.ledger.notices
        mine = self._notices.about(state.name, TAKEN_BACK), notices.c.lifenum == self._life
        found: int | None = self._backend.connection.scalar(sa.select(sa.func.max(notices.c.id)).where(*mine))
        return found

    def _rewrite(self, state: TableState, deals: list[int]) -> None:
        notices, execute = self._backend.ledger.notices, self._backend.connection.execute
        before, self._named[state.name] = self._named.get(state.name, set()), set(deals)
        detail, number = describe_taken_back(deals, self._life), self._notice_of(state)
        if number is None:
            if deals:
                self._notices.add(state.name, TAKEN_BACK, detail, lifenum=self._life)
        elif not deals:
            # It is kept, since SQLite would give its id to the next notice, which a late --ack would hit.
            detail = f"every deal that life number {self._life} had taken back has been sent again"
            closed = {"kind": SENT_AGAIN, "detail": detail, "acknowledged_at": now()}
            execute(notices.update().where(notices.c.id == number), closed)
        else:
            # A person who has seen the list need not see it again for growing shorter.
            unseen = {} if before.issuperset(deals) else {"acknowledged_at": None}
            execute(notices.update().where(notices.c.id == number), {"detail": detail, **unseen})
