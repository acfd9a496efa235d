"""The day's orders that ended before an account's snapshot, which only the log from its start still has."""

import zlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plaza2.cgate.session import Session
from plaza2.market.order_tracker import ON_DISCONNECT, OrderTracker
from plaza2.market.orders import Order
from plaza2.replication.changes import Change, Rows, TableRows, WentOnline
from plaza2.replication.live import Live
from plaza2.replication.needs import Needs
from plaza2.replication.stream import Checkpoint, Stream
from plaza2.replication.subscription import Subscription
from plaza2.scheme.model import MessageLayout


class _Chunk(NamedTuple):
    """Rows as they came, and the sorted ext_ids and order numbers among them."""

    table: MessageLayout
    packed: bytes
    nulls: Mapping[int, bytes]
    ext_ids: NDArray[np.int64]
    numbers: NDArray[np.int64]
    has_cancels_on_disconnect: bool

    def rows(self) -> TableRows:
        data = np.frombuffer(zlib.decompress(self.packed), np.uint8).reshape(-1, self.table.size)
        return TableRows(self.table, data, self.nulls)


class EarlierOrders(Live):
    """The day's orders that ended before an account's snapshot.

    No row is decoded until an ext_id is asked for, so a long day delays the start little.
    """

    def __init__(self, session: Session, log: Stream, needs: Needs) -> None:
        self._session, self._log, self._needs = session, log, needs
        self._chunks: list[_Chunk] = []
        self._read_to: Checkpoint | None = None
        self._subscription: Subscription | None = None

    def _parts(self) -> list[Subscription]:
        return [] if self._subscription is None else [self._subscription]

    def load(self) -> None:
        """Read the log up to the present, which is past any snapshot that has come."""
        if self._subscription is None:
            self._subscription = Subscription(
                self._session, self._log, self._hear, start=self._read_to, needs=self._needs
            )

    def with_ext_id(self, ext_id: int, todays: OrderTracker) -> list[Order]:
        """Where `todays` has the same order, it is that one."""
        tracker = OrderTracker([ext_id], todays.todays_fills)
        for chunk in self._chunks:
            if _has(chunk.ext_ids, ext_id) or any(
                _has(chunk.numbers, n.order_id) for n in tracker.store.active
            ):
                tracker.apply(chunk.rows())
        tracker.expire_before(todays.sess_id)
        found = []
        for order in tracker.orders:
            known = next(filter(None, map(todays.store.get, reversed(order.order_ids))), None)
            if known is not None or order not in tracker.store.active:
                found.append(known or order)
        return found

    def cancelled_on_disconnect(self) -> dict[int, str]:
        """By number, the client of each order that cancel-on-disconnect had ended when the log was read."""
        parts = (chunk.rows() for chunk in self._chunks if chunk.has_cancels_on_disconnect)
        found = (row for rows in parts for row in rows.select(_cancels_on_disconnect(rows)))
        return {row["private_order_id"]: row["client_code"] for row in found}

    def _hear(self, change: Change) -> None:
        if isinstance(change, Rows):
            for rows in change.by_table():
                if self._log.wants(rows.table.name) and "ext_id" in rows.table.by_name:
                    chunk = _Chunk(
                        table=rows.table,
                        packed=zlib.compress(rows.data.tobytes(), 1),
                        nulls=rows.nulls,
                        ext_ids=np.unique(rows.column("ext_id")),
                        numbers=np.unique(rows.column("private_order_id")),
                        has_cancels_on_disconnect=len(_cancels_on_disconnect(rows)) > 0,
                    )
                    self._chunks.append(chunk)
        elif isinstance(change, WentOnline) and (done := self._subscription) is not None:
            self._read_to, self._subscription = done.checkpoint(), None
            done.close()


def _cancels_on_disconnect(rows: TableRows) -> NDArray[np.intp]:
    return np.flatnonzero((rows.column("xstatus") & ON_DISCONNECT != 0) & (rows.column("replact") == 0))


def _has(values: NDArray[np.int64], wanted: int) -> bool:
    place = values.searchsorted(wanted)
    return bool(place < len(values) and values[place] == wanted)
