"""Joining a snapshot to the log that goes on from it."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime

import numpy as np

from plaza2.backoff import Backoff
from plaza2.cgate.connection import Connection
from plaza2.cgate.session import Session
from plaza2.market.tail import LogTail
from plaza2.market.transaction_gate import TransactionGate
from plaza2.problems import Problem, ProblemKind
from plaza2.replication.changes import TableRows, time_in
from plaza2.replication.day import Anchor
from plaza2.replication.live import Live
from plaza2.replication.needs import Needs
from plaza2.replication.stream import Stream, partitioned
from plaza2.replication.tables import LiveTables
from plaza2.scheme.catalogue import price_field
from plaza2.scheme.enums import SysEvent
from plaza2.scheme.facts import EVENTS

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


class OrderJoin(Live):
    """A session's member that keeps a set of orders right: a published snapshot, then the order log.

    `on_reset` comes before a snapshot's rows. `on_session` comes when a new trading session voids all
    orders, which the log does not say row by row. Rows of an earlier session are not passed on. `on_whole`
    comes when what was passed on ends with a whole matching transaction. `own` says that the log is filtered
    to one firm's rows.
    """

    def __init__(
        self,
        session: Session,
        streams: tuple[str, str],
        partition: int | None,
        *,
        needs: tuple[Needs, Needs],
        own: bool,
        on_reset: Callable[[], None],
        on_session: Callable[[int], None],
        on_rows: Callable[[TableRows], None],
        on_whole: Callable[[], None],
    ) -> None:
        snapshot, order_log = (partitioned(name, partition) for name in streams)
        # By our clock: since when every row has been passed on as it came.
        self.joined_at: datetime | None = None
        # The last session whose data the log has called ready. Its multi-day orders come before that.
        self.ready_sess_id = 0
        self._session = session
        self._snapshot_needs, self._log_needs = needs
        self._source = f"{snapshot}:{','.join(SNAPSHOT_TABLES)},info"
        self._log = Stream(order_log, (*LOG_TABLES, "sys_events"))
        self._on_reset, self._on_session, self._on_rows = on_reset, on_session, on_rows
        self._on_whole = on_whole
        self._own = own
        # The snapshot's rows, until the log has shown that it continues them.
        self._published: list[TableRows] | None = None
        self._published_at: datetime | None = None
        self._backoff = Backoff(session.gateway.retry_delay)
        self._sess_id = 0
        self._complete_to: datetime | None = None
        self._tail: LogTail | None = None
        self._snapshot: LiveTables | None = LiveTables(session, self._source, needs=self._snapshot_needs)
        session.members.add(self)

    def _parts(self) -> list[Live | None]:
        """The snapshot is closed once the log has caught up."""
        return [self._tail] if self._snapshot is None else [self._tail, self._snapshot]

    @property
    def valid(self) -> bool:
        return (tail := self._tail) is not None and tail.valid

    @property
    def complete_to(self) -> datetime | None:
        """The exchange's time up to which every row has been passed on."""
        tail = self._tail
        return self._complete_to if tail is not None and tail.valid else None

    @property
    def followed_since(self) -> datetime | None:
        """The exchange's time from which every row has been passed on."""
        tail = self._tail
        return (self._published_at or tail.first_heartbeat) if tail is not None and tail.valid else None

    def close(self) -> None:
        self._session.members.remove(self)
        super().close()

    def drop(self) -> None:
        """Its streams are members of their own."""

    def advance(self, connection: Connection | None) -> None:
        if self._tail is None:
            if self._snapshot is not None and self._snapshot.valid and not self._backoff.remaining:
                self._try(self._snapshot)
        elif self._tail.broken:
            problem = f"{self._log.name} does not continue the snapshot: {self._tail.broken}."
            log.log(
                logging.DEBUG if problem == self._problem else logging.WARNING, "%s Joining again.", problem
            )
            self._problem = Problem(ProblemKind.BEHIND, problem)
            self._tail.close()
            self._tail = self.joined_at = None
            if self._snapshot is None:
                self._snapshot = LiveTables(self._session, self._source, needs=self._snapshot_needs)
            self._backoff.failed()
        elif self._tail.valid and self._snapshot is not None:
            self._snapshot.close()
            self._snapshot = self._problem = None
            self._backoff.succeeded()

    def _try(self, snapshot: LiveTables) -> None:
        info = max(snapshot["info"].values(), key=lambda row: row["replrev"], default=None)
        if info is None or info["publication_state"] != 1:
            text = "The exchange has not finished publishing a snapshot; it does so every 2 minutes."
            self._problem = Problem(ProblemKind.BEHIND, text)
            return
        tables = (list(snapshot.get(name, {}).values()) for name in SNAPSHOT_TABLES)
        self._published = [TableRows.of(rows) for rows in tables if rows]
        self._published_at = time_in(info, "moment")
        self._tail = LogTail(
            self._session,
            self._log,
            Anchor(info["trades_lifenum"], info["trades_rev"]),
            LOG_TABLES,
            self._hear,
            must_reach=True,
            needs=self._log_needs,
            gate=TransactionGate(own=self._own),
        )

    def _hear(self, parts: list[TableRows]) -> None:
        if self._published is not None:
            self._on_reset()
            self._sess_id = self.ready_sess_id = 0
            self._pass_on(self._published)
            self._published = None
        if parts:
            self._pass_on(parts)
        if self._tail is not None and self._tail.subscription.online:
            self._complete_to = self._tail.last_heartbeat
        if self.joined_at is None and self.valid:
            self.joined_at = datetime.now(UTC)
        self._on_whole()

    def _pass_on(self, parts: list[TableRows]) -> None:
        """Session by session, so that the last rows of one count even if the next came first."""
        orders = [(rows, rows.column("sess_id")) for rows in parts if rows.table.name.lower() != EVENTS]
        if all((sessions == self._sess_id).all() for _, sessions in orders):
            for rows, _ in orders:
                self._on_rows(rows)
        else:
            for sess_id in np.unique(np.concatenate([sessions for _, sessions in orders])).tolist():
                self._enter(sess_id)
                for rows, sessions in orders:
                    if sess_id == self._sess_id and len(lines := np.flatnonzero(sessions == sess_id)):
                        self._on_rows(rows.select(lines))
        for rows in parts:
            if rows.table.name.lower() == EVENTS:
                ready = (rows.column("event_type") == SysEvent.SESSION_DATA_READY) & (
                    rows.column("replact") == 0
                )
                sess_id = int(rows.column("sess_id")[ready].max(initial=0))
                self.ready_sess_id = max(self.ready_sess_id, sess_id)
                self._enter(sess_id)

    def _enter(self, sess_id: int) -> None:
        if sess_id > self._sess_id > 0:
            self._on_session(sess_id)
        self._sess_id = max(self._sess_id, sess_id)
