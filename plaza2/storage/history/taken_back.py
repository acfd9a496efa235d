"""The deals that the exchange took back, and the notices that name them."""

from collections.abc import Iterable, Sequence

import sqlalchemy as sa

from plaza2.replication.changes import TableRows
from plaza2.storage.backend import Backend
from plaza2.storage.history.archive import identity
from plaza2.storage.notice_writer import NoticeWriter
from plaza2.storage.own_tables import SENT_AGAIN, TAKEN_BACK, TableState, now

MAX_DEALS_NAMED = 200


def taken_back_deals(backend: Backend, state: TableState, life: int) -> list[int]:
    """The deals that life `life` replaced and has not sent again."""
    key = identity(state.source, state.columns)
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
    """The notices of one life, kept true while the exchange may still send a named deal again."""

    def __init__(self, backend: Backend, notices: NoticeWriter, life: int) -> None:
        self._backend = backend
        self._notices = notices
        self._life = life
        self._named: dict[str, set[int]] = {}
        self._doubtful: set[str] = set()

    def resume(self, states: Iterable[TableState]) -> None:
        """A lock on the notices is not waited for. They then stay as they are until the next opening."""
        of_deals = [state for state in states if state.archived and "id_deal" in state.columns]
        for state in (
            of_deals if of_deals and self._backend.readable([self._backend.own_tables.notices.name]) else ()
        ):
            if self._notice_of(state) is not None:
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
        notices = self._backend.own_tables.notices
        mine = self._notices.about(state.name, TAKEN_BACK), notices.c.lifenum == self._life
        found: int | None = self._backend.connection.scalar(sa.select(sa.func.max(notices.c.id)).where(*mine))
        return found

    def _rewrite(self, state: TableState, deals: list[int]) -> None:
        notices, execute = self._backend.own_tables.notices, self._backend.connection.execute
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
