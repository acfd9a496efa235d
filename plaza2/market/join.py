"""Joining a snapshot to the log that goes on from it."""

import logging
from collections.abc import Callable, Collection

import numpy as np

from plaza2.backoff import Backoff
from plaza2.cgate.connection import Connection
from plaza2.cgate.session import Session
from plaza2.errors import SchemeMismatch
from plaza2.replication.changes import Change, Cleared, Rows, Started, TableRows
from plaza2.replication.day import Anchor
from plaza2.replication.needs import Needs
from plaza2.replication.stream import Checkpoint, Stream, partitioned
from plaza2.replication.subscription import Subscription
from plaza2.replication.tables import LiveTables
from plaza2.scheme.catalogue import price_field
from plaza2.scheme.enums import SysEvent

log = logging.getLogger("plaza2.market")

SNAPSHOT_TABLES = ("orders", "multileg_orders")
LOG_TABLES = ("orders_log", "multileg_orders_log")


def order_needs(in_both: str, in_log: str) -> tuple[Needs, Needs]:
    """What a join needs of the snapshot and of the log, given what its consumer needs of their orders."""
    snapshot = {name: f"sess_id {price_field(name)} {in_both}" for name in SNAPSHOT_TABLES}
    order_log = {name: f"sess_id {price_field(name)} {in_both} {in_log}" for name in LOG_TABLES}
    return (
        Needs(snapshot | {"info": "publication_state trades_lifenum trades_rev"}, SNAPSHOT_TABLES[1:]),
        Needs(order_log | {"sys_events": "sess_id event_type"}, LOG_TABLES[1:]),
    )


class Tail:
    """A log from an anchor on, each row once. `broken` says why it no longer continues the snapshot."""

    def __init__(
        self,
        session: Session,
        stream: Stream,
        anchor: Anchor,
        anchored: Collection[str],
        on_rows: Callable[[TableRows], None],
        *,
        must_reach: bool,
        needs: Needs,
    ) -> None:
        self.anchor = anchor
        self.broken: str | None = None
        self._life = anchor.life
        self._on_rows = on_rows
        self._must_reach = must_reach
        self._seen = dict.fromkeys(anchored, anchor.revision)
        start = Checkpoint(anchor.life, dict(self._seen))
        self._subscription = Subscription(session, stream, self._hear, start=start, needs=needs)

    @property
    def caught_up(self) -> bool:
        return self._subscription.online and not self.broken

    @property
    def failure(self) -> SchemeMismatch | None:
        return self._subscription.failure

    def close(self) -> None:
        self._subscription.close()

    def _hear(self, change: Change) -> None:
        if self.broken:
            return
        match change:
            case Started(life=life):
                if self._life not in (None, life):
                    self.broken = f"its life number is {life}, and the snapshot's is {self._life}"
                self._life = life
            case Cleared(table=table, below=below) if table in self._seen:
                missed = below > self._seen[table] + 1 and not self._subscription.online
                if change.everything and table.startswith("multileg") and not self._subscription.online:
                    # The server does not know our revision in this table, and sends it whole. Each row
                    # states all of its order, so replaying them over the snapshot ends right.
                    self._seen[table] = 0
                elif (missed and self._must_reach) or (change.everything and self._seen[table]):
                    self.broken = f"{table} no longer reaches back to revision {self._seen[table]}"
                elif not change.everything:
                    self._seen[table] = max(self._seen[table], below - 1)
            case Rows():
                for rows in change.by_table():
                    if self._subscription.stream.wants(rows.table.name):
                        self._pass_on(rows)

    def _pass_on(self, rows: TableRows) -> None:
        name = rows.table.name.lower()
        if name in self._seen:
            revisions = rows.column("replrev")
            if (old := revisions <= self._seen[name]).any():
                rows = rows.select(np.flatnonzero(~old))
            self._seen[name] = max(self._seen[name], int(revisions.max()))
        if len(rows):
            self._on_rows(rows)


class OrderJoin:
    """A session's member that keeps a set of orders right: a published snapshot, then the order log.

    `on_reset` comes before a snapshot's rows. `on_session` comes when a new trading session voids all
    orders, which the log does not say row by row. Rows of an earlier session are not passed on.
    """

    def __init__(
        self,
        session: Session,
        streams: tuple[str, str],
        partition: int | None,
        *,
        needs: tuple[Needs, Needs],
        on_reset: Callable[[], None],
        on_session: Callable[[], None],
        on_rows: Callable[[TableRows], None],
    ) -> None:
        snapshot, order_log = (partitioned(name, partition) for name in streams)
        self.problem: str | None = None
        self._session = session
        self._snapshot_needs, self._log_needs = needs
        self._source = f"{snapshot}:{','.join(SNAPSHOT_TABLES)},info"
        self._log = Stream(order_log, (*LOG_TABLES, "sys_events"))
        self._on_reset, self._on_session, self._on_rows = on_reset, on_session, on_rows
        self._backoff = Backoff(session.gateway.retry_delay)
        self._sess_id = 0
        self._tail: Tail | None = None
        self._snapshot: LiveTables | None = LiveTables(session, self._source, _needs=self._snapshot_needs)
        session.members.add(self)

    @property
    def valid(self) -> bool:
        return self._tail is not None and self._tail.caught_up

    @property
    def failure(self) -> SchemeMismatch | None:
        return next(
            (part.failure for part in (self._tail, self._snapshot) if part is not None and part.failure), None
        )

    def close(self) -> None:
        with self._session.lock:
            self._session.members.remove(self)
            for part in (self._tail, self._snapshot):
                if part is not None:
                    part.close()

    def drop(self) -> None:
        """Its streams are members of their own."""

    def advance(self, connection: Connection | None) -> None:
        if self._tail is None:
            if self._snapshot is not None and self._snapshot.online and not self._backoff.remaining:
                self._try(self._snapshot)
        elif self._tail.broken:
            problem = f"{self._log.name} does not continue the snapshot: {self._tail.broken}."
            log.log(
                logging.DEBUG if problem == self.problem else logging.WARNING, "%s Joining again.", problem
            )
            self.problem = problem
            self._tail.close()
            self._tail = None
            if self._snapshot is None:
                self._snapshot = LiveTables(self._session, self._source, _needs=self._snapshot_needs)
            self._backoff.failed()
        elif self._tail.caught_up and self._snapshot is not None:
            self._snapshot.close()
            self._snapshot = self.problem = None
            self._backoff.succeeded()

    def _try(self, snapshot: LiveTables) -> None:
        info = max(snapshot["info"].values(), key=lambda row: row["replrev"], default=None)
        if info is None or info["publication_state"] != 1:
            self.problem = "The exchange has not finished publishing a snapshot; it does so every 2 minutes."
            return
        self._on_reset()
        self._sess_id = 0
        for name in SNAPSHOT_TABLES:
            if rows := list(snapshot.get(name, {}).values()):
                self._hear(TableRows.of(rows))
        anchor = Anchor(info["trades_lifenum"], info["trades_rev"])
        self._tail = Tail(
            self._session, self._log, anchor, LOG_TABLES, self._hear, must_reach=True, needs=self._log_needs
        )

    def _hear(self, rows: TableRows) -> None:
        if (deleted := rows.column("replact") != 0).any():
            rows = rows.select(np.flatnonzero(~deleted))
        sessions = rows.column("sess_id")
        if rows.table.name.lower() == "sys_events":
            self._enter(
                int(sessions[rows.column("event_type") == SysEvent.SESSION_DATA_READY].max(initial=0))
            )
        elif len(rows) and (sessions == self._sess_id).all():
            self._on_rows(rows)
        else:
            for sess_id in np.unique(sessions).tolist():
                self._enter(sess_id)
                if sess_id == self._sess_id:
                    self._on_rows(rows.select(np.flatnonzero(sessions == sess_id)))

    def _enter(self, sess_id: int) -> None:
        if sess_id > self._sess_id > 0:
            self._on_session()
        self._sess_id = max(self._sess_id, sess_id)
