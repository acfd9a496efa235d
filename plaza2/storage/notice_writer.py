"""Writing notices, in the transaction whose rows they are about."""

import logging
from typing import Any

import sqlalchemy as sa

from plaza2.storage.backend import Backend
from plaza2.storage.own_tables import now

log = logging.getLogger("plaza2.storage")

MAX_LOGGED_PER_COMMIT = 10


class NoticeWriter:
    def __init__(self, backend: Backend, stream: str) -> None:
        self._backend = backend
        self._stream = stream
        self._table = backend.own_tables.notices
        self._waiting: dict[tuple[str, str, str], dict[str, Any]] = {}
        self._unlogged: list[tuple[str, str]] = []

    def add(self, table: str, kind: str, detail: str, **more: Any) -> None:
        """One that is there already, word for word, is not added again: every reload would repeat it."""
        row = {"stream": self._stream, "table_name": table, "kind": kind, "detail": detail}
        blanks = dict.fromkeys(("lifenum", "span_from", "span_to"))
        self._waiting[table, kind, detail] = row | blanks | more | {"noticed_at": now()}

    def about(self, table: str, kind: str) -> sa.ColumnElement[bool]:
        notices = self._table.c
        return sa.and_(notices.stream == self._stream, notices.table_name == table, notices.kind == kind)

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, {}
        connection = self._backend.connection
        for table, kind in {key[:2] for key in waiting}:
            for detail in connection.scalars(sa.select(self._table.c.detail).where(self.about(table, kind))):
                waiting.pop((table, kind, detail), None)
        if waiting:
            self._backend.mend_sequence(self._table.name, "id")
            connection.execute(self._table.insert(), list(waiting.values()))
            self._unlogged += [(table, detail) for table, _, detail in waiting]

    def log_committed(self) -> None:
        for table, detail in self._unlogged[:MAX_LOGGED_PER_COMMIT]:
            log.error("%s: %s. `plaza2 notices` lists this.", table, detail)
        self._unlogged.clear()
