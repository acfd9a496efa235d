"""Live books from the full order log, and from the aggregated streams."""

from collections.abc import Callable, Iterable

import numpy as np

from plaza2.callbacks import Callback
from plaza2.cgate.session import Session
from plaza2.errors import InputError
from plaza2.market.book import SPECTRA_SCALE, Book, Books
from plaza2.market.callbacks import Unsubscribe, subscribe
from plaza2.market.join import OrderJoin, order_needs
from plaza2.replication.changes import Change, Cleared, Rows, Started, TableRows
from plaza2.replication.live import Live
from plaza2.replication.needs import Needs
from plaza2.replication.proof import DEFAULT_MAX_AGE
from plaza2.replication.stream import Stream, partitioned
from plaza2.replication.subscription import Subscription
from plaza2.scheme.arrays import scaled
from plaza2.scheme.catalogue import price_field
from plaza2.scheme.enums import PublicAction, Side, Status, SysEvent

AGGREGATED_DEPTHS = (5, 20, 50)
_NO_EVENT = (-1, -1, 0)
ORDER_LOG_NEEDS = order_needs("isin_id public_order_id dir public_amount_rest xstatus", "public_action")
AGGREGATED_NEEDS = Needs(
    {"orders_aggr": "isin_id price volume dir", "sys_events": "event_type"}, ["sys_events"]
)


def _prices(rows: TableRows) -> list[int]:
    prices: list[int] = scaled(
        rows.data, rows.table.by_name[price_field(rows.table.name)], SPECTRA_SCALE
    ).tolist()
    return prices


class _LiveBooks(Books, Live):
    """Books that any thread may read."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        # For plaza2's own packages. Each is called on the polling thread, under the session's lock, with the
        # isin_ids whose books may have changed: between transactions, and only while the books are valid.
        self.observers: list[Callable[[set[int]], None]] = []
        self._session = session
        self._lock = session.lock
        self._changed: set[int] = set()

    def on_change(self, function: Callable[[Book], object]) -> Unsubscribe:
        """Call `function` with each book that may have changed, off the polling thread.

        Changes that come while a book's call is waiting are merged into it. Returns a function that
        unsubscribes.
        """

        def relay(callback: Callback, isin_ids: set[int]) -> None:
            for isin_id in isin_ids:
                callback(self[isin_id], key=isin_id)

        return subscribe(self._session, self.observers, function, relay)

    def _note(self, isin_ids: Iterable[int]) -> None:
        if self.observers:
            self._changed.update(isin_ids)

    def _empty(self) -> None:
        self._note(self)
        self.clear_entries()

    def _tell(self) -> None:
        if self._changed and self.valid:
            changed, self._changed = self._changed, set()
            for observer in tuple(self.observers):
                observer(changed)


class OrderLogBooks(_LiveBooks):
    """Every order in the market, or in `isin_ids`, from FORTS_ORDBOOK_REPL and FORTS_ORDLOG_REPL.

    It maps each isin_id to its `Book`, and stays current while `session` is polled. `partition` chooses the
    streams of one matching engine.
    """

    def __init__(
        self, session: Session, isin_ids: Iterable[int] | None = None, *, partition: int | None = None
    ) -> None:
        super().__init__(session)
        self._wanted = None if isin_ids is None else list(isin_ids)
        self._join = OrderJoin(
            session,
            ("FORTS_ORDBOOK_REPL", "FORTS_ORDLOG_REPL"),
            partition,
            needs=ORDER_LOG_NEEDS,
            own=False,
            on_reset=self._empty,
            on_session=lambda _: self._empty(),
            on_rows=self._apply,
            on_whole=self._tell,
        )

    def _parts(self) -> list[Live]:
        return [self._join]

    def _apply(self, rows: TableRows) -> None:
        keep = rows.column("xstatus") & int(Status.NON_QUOTE) == 0
        if self._wanted is not None:
            keep &= np.isin(rows.column("isin_id"), self._wanted)
        if not keep.any():
            return
        if not keep.all():
            rows = rows.select(np.flatnonzero(keep))
        rests = rows.column("public_amount_rest")
        # In a snapshot every row is a resting order, whatever its last action was.
        if rows.table.name.lower().endswith("_log"):
            rests *= rows.column("public_action") != PublicAction.DELETE
        isin_ids, keys = rows.column("isin_id").tolist(), rows.column("public_order_id").tolist()
        sells = (rows.column("dir") == Side.SELL).tolist()
        self.put_entries(zip(isin_ids, keys, sells, _prices(rows), rests.tolist(), strict=True))
        self._note(isin_ids)


class AggregatedBooks(_LiveBooks):
    """The best `depth` levels (5, 20 or 50) of every instrument, from FORTS_AGGR<depth>_REPL.

    The exchange calls them valid once `session_data_ready` has come. That event may be in the snapshot, or
    cleared from it, so they count as valid unless a clearing has begun and not yet ended.

    It maps each isin_id to its `Book`, and stays current while `session` is polled. `partition` chooses the
    stream of one matching engine. Raises InputError for any other depth.
    """

    def __init__(self, session: Session, depth: int = 50, *, partition: int | None = None) -> None:
        if depth not in AGGREGATED_DEPTHS:
            raise InputError("An aggregated stream has a depth of 5, 20 or 50")
        super().__init__(session)
        # By replID: the instrument that a slot now serves, and its revision.
        self._slots: dict[int, tuple[int, int]] = {}
        # The event_id, revision and type of the latest event that began or ended a clearing.
        self._latest_event = _NO_EVENT
        stream = Stream(partitioned(f"FORTS_AGGR{depth}_REPL", partition))
        self._subscription = Subscription(
            session, stream, self._take, needs=AGGREGATED_NEEDS, max_age=DEFAULT_MAX_AGE, on_batch=self._tell
        )

    def _parts(self) -> list[Subscription]:
        return [self._subscription]

    def _is_whole(self) -> bool:
        return self._latest_event[-1] != SysEvent.CLEARING_STARTED

    def _take(self, change: Change) -> None:
        match change:
            case Started():
                self._empty()
                self._slots.clear()
                self._latest_event = _NO_EVENT
            case Cleared(table="orders_aggr", below=below):
                self._vacate([key for key, (_, revision) in self._slots.items() if revision < below])
            case Rows():
                for rows in change.by_table():
                    if rows.table.name.lower() == "orders_aggr":
                        self._apply(rows)
                    elif rows.table.name.lower() == "sys_events":
                        self._note_events(rows)

    def _note_events(self, rows: TableRows) -> None:
        """A snapshot has them in any order."""
        for row in rows:
            if not row.deleted and row["event_type"] in (
                SysEvent.CLEARING_STARTED,
                SysEvent.SESSION_DATA_READY,
            ):
                event = (row.get("event_id") or 0, row["replrev"], row["event_type"])
                self._latest_event = max(self._latest_event, event)

    def _apply(self, rows: TableRows) -> None:
        # A slot may come back with another price, side or instrument, so only its last row counts.
        keys, from_end = np.unique(rows.column("replid")[::-1], return_index=True)
        rows = rows.select(len(rows) - 1 - from_end)
        self._vacate(keys.tolist())
        rows = rows.select(np.flatnonzero((rows.column("replact") == 0) & (rows.column("volume") > 0)))
        if len(rows):
            slots, isin_ids = rows.column("replid").tolist(), rows.column("isin_id").tolist()
            self._slots.update(
                zip(slots, zip(isin_ids, rows.column("replrev").tolist(), strict=True), strict=True)
            )
            sells = (rows.column("dir") == Side.SELL).tolist()
            self.put_entries(
                zip(isin_ids, slots, sells, _prices(rows), rows.column("volume").tolist(), strict=True)
            )
            self._note(isin_ids)

    def _vacate(self, keys: list[int]) -> None:
        gone = [(self._slots.pop(key)[0], key, False, 0, 0) for key in keys if key in self._slots]
        self.put_entries(gone)
        self._note(entry[0] for entry in gone)
