"""The evidence about a command whose outcome is unknown: which order is ours, and how far a log is whole.

Nothing here waits or does I/O. `verdict.judge` draws the conclusion.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np

from plaza2.errors import InputError
from plaza2.replication.changes import (
    Change,
    Cleared,
    Interrupted,
    Rows,
    Started,
    TableRows,
    WentOnline,
    time_in,
)
from plaza2.scheme.enums import Side
from plaza2.trading.command import Command

if TYPE_CHECKING:
    from plaza2.market.orders import Order, OrderEvent

DEFAULT_REPLY_TIMEOUT = 60.0
ORDER_TABLES = ("orders_log", "multileg_orders_log")
# What two clocks may differ by unnoticed, and the share of the time since the post that they may drift by.
_SLACK = timedelta(seconds=0.5)
_DRIFT = 1e-4


@dataclass(frozen=True, slots=True)
class ExpectedOrder:
    """All that is known of an order that may have been placed, for `check_order`. None is not known.

    `ext_id` is the number that it was sent with. `posted_at` is by our clock and needs a zone, and
    `reply_timeout` is the one that it was posted with, in seconds. `isin_id`, `client`, `side`, `price` and
    `qty` tell it from other orders with that ext_id. `client` has 3 characters, or 7 with the broker's code.
    `other_orders` are the numbers of orders that other commands are known to have placed, and `replaces` is
    the number of the order that it would replace, if it comes of a move.

    Raises InputError for an ext_id, a time, a timeout or a client's code that cannot be right.

    An order that is older than the post is not this one. Its age is ignored if it enters the log during the
    check, or if its ext_id is 2^30 or more, as are those that plaza2 makes.
    """

    ext_id: int
    posted_at: datetime | None = None
    reply_timeout: float = DEFAULT_REPLY_TIMEOUT
    isin_id: int | None = None
    client: str | None = None
    side: Side | None = None
    price: Decimal | None = None
    qty: int | None = None
    other_orders: frozenset[int] = frozenset()
    replaces: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.ext_id, int) or not self.ext_id or not -(1 << 31) <= self.ext_id < 1 << 31:
            raise InputError("An ext_id is a 32-bit number other than 0")
        if self.posted_at is not None and (
            self.posted_at.utcoffset() is None or not 2000 <= self.posted_at.year < 3000
        ):
            raise InputError("Give the time of the post with its zone, such as 2026-03-02T10:15:00+03:00")
        if not 0 < self.reply_timeout <= 3600:
            raise InputError("The reply timeout must be above 0 and within an hour")
        if self.client is not None and not (0 < len(self.client) <= 3 or len(self.client) == 7):
            raise InputError("A client's code has 3 characters, or 7 with the broker's code")

    @classmethod
    def of(cls, command: Command, posted_at: datetime | None, reply_timeout: float) -> "list[ExpectedOrder]":
        """One for each order that the command would create."""
        fields, expected = command.fields, []
        client, broker = fields.get("client_code"), fields.get("broker_code") or ""
        for n in ("1", "2") if command.name == "MoveOrder" else ("",):
            if not command.places_orders or not fields.get(f"ext_id{n}") or fields.get(f"order_id{n}") == 0:
                continue
            # In the other regimes of a move the exchange works the quantity out.
            qty = (
                fields.get("iceberg_amount", fields.get(f"amount{n}"))
                if fields.get("regime", 1) in (1, 2)
                else None
            )
            expected.append(
                cls(
                    ext_id=fields[f"ext_id{n}"],
                    posted_at=posted_at,
                    reply_timeout=reply_timeout,
                    isin_id=fields.get("isin_id"),
                    client=broker + client if client and len(broker + client) == 7 else client,
                    side=Side(fields["dir"]) if "dir" in fields else None,
                    price=Decimal(fields[f"price{n}"]) if f"price{n}" in fields else None,
                    qty=qty or None,
                    replaces=fields.get(f"order_id{n}", 0),
                )
            )
        return expected

    def fits(self, order: "Order", clock: "LogClock") -> bool | None:
        """Whether `order` is this one. None if that depends on how far the exchange's clock is behind."""
        client = order.client_code if len(self.client or "") == 7 else order.client_code[4:]
        if not (
            self.ext_id in order.ext_ids
            and self.isin_id in (None, order.isin_id)
            and self.side in (None, order.side)
            and self.client in (None, client, order.client_code)
        ):
            return False
        # A snapshot's row bears the time of its last change, which may be long after the order was placed.
        ages = [
            clock.is_after(order.moment if event.what == "found" else event.moment, self.posted_at)
            for event in order.history
            if self._enters(order, event)
        ]
        return True if any(ages) else None if None in ages else False

    def _enters(self, order: "Order", event: "OrderEvent") -> bool:
        """The order may have been moved since, so it is judged by the terms on which it entered the book."""
        if event.what not in ("added", "moved", "found") or event.order_id in self.other_orders:
            return False
        # A move keeps the ext_id, and the order may have stood at this price before.
        if event.order_id <= self.replaces and self.replaces in order.order_ids:
            return False
        # A snapshot shows only what is left.
        enough = self.qty in (None, event.qty) or (event.what == "found" and event.qty < (self.qty or 0))
        return enough and self.price in (None, event.price)


class LogClock:
    """How far a log is complete, by the exchange's clock and by ours."""

    def __init__(self) -> None:
        # The latest heartbeat, by the exchange's clock.
        self.heartbeat: datetime | None = None
        # By our clock: when the log last showed that it was whole, by a live heartbeat or by ONLINE.
        self.heard_at = datetime.now(UTC)
        # The exchange's clock minus ours is at least this, since a heartbeat takes time to come.
        self._skew: timedelta | None = None

    def hear(self, heartbeat: datetime, *, live: bool) -> None:
        self.heartbeat = max(heartbeat, self.heartbeat or heartbeat)
        if live:
            self.heard_at = datetime.now(UTC)
            skew = heartbeat - self.heard_at
            self._skew = skew if self._skew is None else max(skew, self._skew)

    def is_after(self, moment: datetime | None, posted_at: datetime | None) -> bool | None:
        """Whether the exchange's `moment` can be at or after our `posted_at`. None until a live heartbeat."""
        if moment is None or posted_at is None:
            return True
        earliest = posted_at - _SLACK - abs(datetime.now(UTC) - posted_at) * _DRIFT
        if moment >= earliest:
            return True
        return None if self._skew is None else moment >= earliest + self._skew

    def at_earliest(self, posted_at: datetime) -> datetime:
        """A clock that is behind would make a clean-up after the post look like one before it."""
        return posted_at + self._skew if self._skew is not None and self._skew < -_SLACK else posted_at

    def missing(self, posted_at: datetime, seconds: float) -> str | None:
        """What keeps the log from being complete past so many seconds after the post, or None."""
        deadline = posted_at + timedelta(seconds=seconds)
        if datetime.now(UTC) < deadline:
            return f"the command may be on its way until {_shown(deadline)}"
        # If the exchange's clock is ahead, a heartbeat from before the deadline may bear a later time.
        needed = deadline + (self._skew if self._skew is not None and self._skew > _SLACK else timedelta())
        if self.heartbeat is None or self.heartbeat < needed:
            last = f"its last is of {_shown(self.heartbeat)}" if self.heartbeat else "it has none"
            return f"it needs a heartbeat of {_shown(needed)} or later, and {last}"
        if self.heard_at < deadline:
            return f"it has been silent since {_shown(self.heard_at)}"
        return None


class LogCoverage:
    """The stretch of time for which one matching engine's order log has been read whole."""

    def __init__(self) -> None:
        self.online = False
        self.clock = LogClock()
        self._made_at = datetime.now(UTC)
        self._life: int | None = None
        self._has_gap = False
        self._anchors: dict[str, tuple[int, int, datetime]] = {}
        self._online_since: datetime | None = None
        self._forget()

    def _forget(self, floor: int = 0) -> None:
        self._has_gap |= self._online_since is not None
        self._online_since = None
        # Orders' rows below this revision were cleared before they were read.
        self._floor = floor
        self._read_to = 0
        self._oldest: datetime | None = None
        self._loaded: list[TableRows] = []

    @property
    def is_uncleared(self) -> bool:
        """Whether no clean-up is known to have removed rows that were not read."""
        return not (self._floor or self._has_gap)

    def anchor(self, name: str, life: int, revision: int, moment: datetime) -> None:
        """A snapshot's word that the log stood at `revision` at `moment`. A name holds the latest."""
        self._anchors[name] = life, revision, moment

    def hear(self, change: Change) -> None:
        match change:
            case Started(life=life):
                self.online = False
                if life != self._life:
                    self._life, self.clock.heartbeat = life, None
                    self._forget()
            case Cleared(table=table) if table in ORDER_TABLES and change.everything:
                if self._online_since is not None and table == ORDER_TABLES[0] and not self.online:
                    self._forget()
            case Cleared(table=table, below=below) if table in ORDER_TABLES and not self.online:
                if below > max(self._read_to + 1, self._floor):
                    loaded = self._loaded
                    self._forget(below)
                    self._loaded = loaded
            case Rows():
                for rows in change.by_table():
                    if rows.table.name.lower() in (*ORDER_TABLES, "heartbeat"):
                        self._hear_rows(rows)
            case WentOnline():
                self.online, self.clock.heard_at = True, datetime.now(UTC)
                self._online_since = self._online_since or datetime.now(UTC)
                loaded, self._loaded = self._loaded, []
                for rows in loaded:
                    self._note_reach(rows)
            case Interrupted():
                self.online = False

    def _hear_rows(self, rows: TableRows) -> None:
        is_heartbeat = rows.table.name.lower() == "heartbeat"
        if is_heartbeat and (moment := time_in(rows.row(len(rows) - 1), "server_time")):
            self.clock.hear(moment, live=self.online)
        if self.online:
            self._note_reach(rows)
        else:
            # Tables load one after another, so which rows count is known only at the end.
            self._loaded.append(rows if is_heartbeat else rows.select(np.array([0, len(rows) - 1])))

    def _note_reach(self, rows: TableRows) -> None:
        """The tables share one count of revisions, so all that followed a row above the floor is here."""
        revisions = rows.column("replrev")
        self._read_to = max(self._read_to, int(revisions.max()))
        for line in np.flatnonzero((revisions >= self._floor - 1) & (rows.column("replact") == 0))[
            :1
        ].tolist():
            row = rows.row(line)
            if moment := time_in(row, "server_time") or time_in(row, "moment"):
                self._oldest = min(moment, self._oldest or moment)

    def reaches(self, posted_at: datetime | None) -> bool:
        """Whether no row since the post is missing. With no time, since this object was made."""
        if posted_at is None and not self._has_gap:
            return True
        posted_at = posted_at or self._made_at
        if self._online_since is not None and self._online_since <= posted_at:
            return True
        posted_at = self.clock.at_earliest(posted_at)
        anchored = (
            at for life, rev, at in self._anchors.values() if life == self._life and rev >= self._floor - 1
        )
        return any(moment <= posted_at for moment in filter(None, (self._oldest, *anchored)))


def _shown(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="seconds")
