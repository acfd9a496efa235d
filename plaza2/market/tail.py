"""A log from a snapshot's place on."""

from collections.abc import Callable, Collection
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from plaza2.cgate.session import Session
from plaza2.market.transaction_gate import TransactionGate
from plaza2.replication.changes import Change, Cleared, Rows, Started, TableRows, WentOnline, time_in
from plaza2.replication.day import Anchor
from plaza2.replication.live import Live
from plaza2.replication.needs import Needs
from plaza2.replication.stream import Checkpoint, Stream
from plaza2.replication.subscription import Subscription
from plaza2.scheme.facts import HEARTBEAT

# A log that has proven nothing for this many seconds is not caught up.
MAX_AGE = 30.0
# Until it is online a log comes table by table, so this much is kept back to be applied as one.
MAX_KEPT_BYTES = 16 << 20


class LogTail(Live):
    """A log from an anchor on, each row once. `broken` says why it no longer continues the snapshot.

    While the log is online, `on_rows` is called at every poll, with what has come. With a `gate`, the rows of
    the `anchored` tables come in whole matching transactions.
    """

    def __init__(
        self,
        session: Session,
        stream: Stream,
        anchor: Anchor,
        anchored: Collection[str],
        on_rows: Callable[[list[TableRows]], None],
        *,
        must_reach: bool,
        needs: Needs,
        gate: TransactionGate | None = None,
    ) -> None:
        self.broken: str | None = None
        # The exchange's time in the last heartbeat, and in the first that came online.
        self.last_heartbeat: datetime | None = None
        self.first_heartbeat: datetime | None = None
        self._session = session
        self._life = anchor.life
        self._on_rows = on_rows
        self._must_reach = must_reach
        self._gate = gate
        self._kept: list[TableRows] = []
        self._kept_bytes = 0
        self._arrived = 0
        # It has come online in the middle of a matching transaction.
        self._behind = True
        self._seen = dict.fromkeys(anchored, anchor.revision)
        self.subscription = Subscription(
            session,
            stream,
            self._hear,
            start=Checkpoint(anchor.life, dict(self._seen)),
            needs=needs,
            max_age=MAX_AGE,
            on_batch=self._hand_on,
        )

    def _parts(self) -> list[Subscription]:
        return [self.subscription]

    def _is_whole(self) -> bool:
        return not (self.broken or self._behind)

    def _hear(self, change: Change) -> None:
        if self.broken:
            return
        match change:
            case Started(life=life):
                if self._life not in (None, life):
                    self.broken = f"its life number is {life}, and the snapshot's is {self._life}"
                self._life = life
                self._behind |= not self.subscription.valid
                if self._gate:
                    self._gate.renumber()
            case WentOnline() if self._gate:
                self._gate.went_online()
            case Cleared(table=table, below=below) if table in self._seen:
                missed = below > self._seen[table] + 1 and not self.subscription.online
                if change.everything and table.startswith("multileg") and not self.subscription.online:
                    # The server does not know our revision in this table, and sends it whole. Each row
                    # states all of its order, so replaying them over the snapshot ends right.
                    self._seen[table] = 0
                elif (missed and self._must_reach) or (change.everything and self._seen[table]):
                    self.broken = f"{table} no longer reaches back to revision {self._seen[table]}"
                elif not change.everything:
                    self._seen[table] = max(self._seen[table], below - 1)
            case Rows():
                indices = np.flatnonzero(np.bincount(change.tables))
                for index, rows in zip(indices, change.by_table(), strict=True):
                    arrivals = self._arrived + np.flatnonzero(change.tables == index)
                    self._take(rows, arrivals if self.subscription.online else rows.column("replrev"))
                self._arrived += len(change)
                self._kept_bytes += len(change.data)

    def _take(self, rows: TableRows, places: NDArray[np.int64]) -> None:
        name = rows.table.name.lower()
        if name == HEARTBEAT:
            self._note_heartbeat(time_in(rows.row(len(rows) - 1), "server_time"), int(places[-1]))
        elif name in self._seen:
            revisions = rows.column("replrev")
            wanted = revisions > self._seen[name]
            self._seen[name] = max(self._seen[name], int(revisions.max()))
            if self._gate:
                wanted &= rows.column("replact") == 0
            if not wanted.all():
                rows, places = rows.select(np.flatnonzero(wanted)), places[wanted]
            if len(rows) and self._gate:
                self._gate.add(rows, places)
            elif len(rows):
                self._kept.append(rows)
        elif self.subscription.stream.wants(name):
            self._kept.append(rows)
            if self._gate and self.subscription.online:
                self._gate.end_before(int(places[-1]))

    def _note_heartbeat(self, moment: datetime | None, place: int) -> None:
        # A reopening may bring the last one again.
        if moment is not None and (self.subscription.online or moment != self.last_heartbeat):
            self.last_heartbeat = moment
            if self.subscription.online:
                self.first_heartbeat = self.first_heartbeat or moment
            if self._gate:
                self._gate.end_before(place)

    def _hand_on(self) -> None:
        if self.broken or not (self.subscription.online or self._kept_bytes > MAX_KEPT_BYTES):
            return
        parts, self._kept, self._kept_bytes = self._kept, [], 0
        if self._gate:
            parts = self._gate.take() + parts
        if self._behind and self.subscription.online:
            self._behind = self._gate is not None and self._gate.holds_earlier_rows
        self._on_rows(parts)
