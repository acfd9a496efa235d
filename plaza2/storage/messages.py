"""The exchange's messages in a database: reading them, and logging each when it is first stored."""

import logging
from collections.abc import Collection

import sqlalchemy as sa

from plaza2.output.text import printable
from plaza2.replication.changes import TableRows
from plaza2.scheme.messages import ExchangeMessage, in_order
from plaza2.storage.backend import Backend
from plaza2.storage.columns import python_value
from plaza2.storage.history.archive import stands
from plaza2.storage.migrations.definitions import archive_table, mirror_table
from plaza2.storage.own_tables import TableState

log = logging.getLogger("plaza2.storage")


def has_history(backend: Backend, state: TableState) -> bool:
    """It may be turned off, and still hold earlier rows."""
    return "archive_ruling" in backend.column_names(f"{state.name}_archive")


def stored_messages(
    backend: Backend, state: TableState, *, ids: Collection[int] | None = None, filed_after: int = 0
) -> list[ExchangeMessage]:
    """Those of the mirror, and of the history after that archive_id. `ids` narrows them by msg_id."""
    queries = [mirror_table(backend.schema, state.name, state.columns).select()]
    if has_history(backend, state):
        filed = archive_table(backend.schema, state.name, state.columns).alias("filed")
        chosen = sa.text(f"{stands('filed')} AND archive_id > {filed_after:d}")
        queries.insert(0, filed.select().where(chosen).order_by(filed.c.archive_id))
    if ids is not None and "msg_id" in state.columns:
        queries = [
            query.where(query.selected_columns.msg_id.between(min(ids), max(ids))) for query in queries
        ]
    return in_order(
        ExchangeMessage.of({name: python_value(kind, row[name]) for name, kind in state.columns.items()})
        for query in queries
        for row in backend.connection.execute(query).mappings()
    )


class MessageLog:
    """The logger of the exchange's messages.

    It logs a message once the commit that first stores it stands, and again only if it turns urgent.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        # Those in a reload that has not been published, and those that the next commit stores.
        self._staged: list[ExchangeMessage] = []
        self._unlogged: list[ExchangeMessage] = []

    def note(self, state: TableState, rows: TableRows, *, staged: bool) -> None:
        """Call it before the rows are written."""
        if not (came := [ExchangeMessage.of(row) for row in rows if not row.deleted]):
            return
        stored = stored_messages(self._backend, state, ids=[message.msg_id or 0 for message in came])
        was_urgent = {message.key: message.urgent for message in stored}
        (self._staged if staged else self._unlogged).extend(
            message
            for message in came
            if message.key not in was_urgent or (message.urgent and not was_urgent[message.key])
        )

    def end_reload(self, *, published: bool) -> None:
        if published:
            self._unlogged += self._staged
        self._staged = []

    def log_committed(self) -> None:
        for message in in_order(self._unlogged):
            log.log(
                logging.WARNING if message.urgent else logging.INFO,
                "%s from the exchange%s: %s",
                "Urgent message" if message.urgent else "Message",
                f", of {message.moment:%Y-%m-%d %H:%M:%S} Moscow time" if message.moment else "",
                printable(message.headline),
            )
        self._unlogged.clear()
