"""Own orders, each followed through its whole life."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from enum import StrEnum

from plaza2.cgate.session import Session
from plaza2.errors import SchemeMismatch
from plaza2.market.join import OrderJoin, order_needs
from plaza2.market.live import Live
from plaza2.market.positions import Fill, Positions
from plaza2.replication.changes import Row, TableRows
from plaza2.scheme.catalogue import price_field
from plaza2.scheme.enums import PrivateAction, Side, Status

# The two halves of a move are one operation, so they are never this far apart.
_MOVE_NANOSECONDS = 1_000_000_000
NEEDS = order_needs(
    "private_order_id isin_id client_code dir private_amount_rest xstatus",
    "private_action private_amount id_deal deal_price",
)


class OrderState(StrEnum):
    ACTIVE = "active"
    FILLED = "filled"
    CANCELLED = "cancelled"
    # Its session ended. A multi-day order becomes active again when it is entered into the next.
    EXPIRED = "expired"


@dataclass(frozen=True, slots=True)
class OrderEvent:
    """`what` is found (in a snapshot), added, filled, refilled, moved, re-entered, cancelled or expired."""

    what: str
    order_id: int
    qty: int
    price: Decimal
    moment: datetime | None


@dataclass(eq=False)
class Order:
    """One order. A move or a new session gives it a new `order_id`; `order_ids` has them all.

    `rest` is all that is left, the hidden part of an iceberg included, and `visible` is what shows.
    """

    order_id: int
    isin_id: int
    client_code: str
    side: Side
    price: Decimal = Decimal(0)
    rest: int = 0
    visible: int = 0
    filled: int = 0
    state: OrderState = OrderState.ACTIVE
    ext_id: int = 0
    comment: str = ""
    expires: date | None = None
    is_iceberg: bool = False
    order_ids: list[int] = field(default_factory=list)
    history: list[OrderEvent] = field(default_factory=list, repr=False)
    _fills: list[Fill] = field(default_factory=list, repr=False)
    _todays_fills: Callable[[int], list[Fill]] = field(default=lambda _: [], repr=False)

    @property
    def fills(self) -> list[Fill]:
        """Those of today, and any earlier ones that were seen as they happened."""
        today = (fill for order_id in self.order_ids for fill in self._todays_fills(order_id))
        found = {fill.deal_id: fill for fill in (*self._fills, *today) if fill.isin_id == self.isin_id}
        return [found[deal_id] for deal_id in sorted(found)]

    def _note(self, what: str, qty: int, moment: datetime | None) -> None:
        self.history.append(OrderEvent(what, self.order_id, qty, self.price, moment))


class Account(Live):
    """The login's orders, today's fills and positions. `account[order_id]` finds an order by any of its ids.

    It holds the orders that were active at the snapshot and all later ones, until the session after the
    one in which they ended.
    """

    def __init__(self, session: Session, *, partition: int | None = None) -> None:
        self._session = session
        self._by_id: dict[int, Order] = {}
        # What was held before a rebuild, so that the objects in users' hands stay the current ones.
        self._former: dict[int, Order] = {}
        # Orders that a move has taken out and not yet put back, with the moment of that.
        self._moving: list[tuple[Order, int]] = []
        self.positions = Positions(session, partition=partition)
        self._join = OrderJoin(
            session,
            ("FORTS_USERORDERBOOK_REPL", "FORTS_TRADE_REPL"),
            partition,
            needs=NEEDS,
            on_reset=self._reset,
            on_session=self._end_session,
            on_rows=self._apply,
        )

    @property
    def valid(self) -> bool:
        return self._join.valid and self.positions.valid

    @property
    def failure(self) -> SchemeMismatch | None:
        return self._join.failure or self.positions.failure

    @property
    def orders(self) -> list[Order]:
        return sorted(set(self._by_id.values()), key=lambda order: order.order_id)

    @property
    def active_orders(self) -> list[Order]:
        return [order for order in self.orders if order.state is OrderState.ACTIVE]

    @property
    def fills(self) -> list[Fill]:
        return self.positions.fills

    def __getitem__(self, order_id: int) -> Order:
        return self._by_id[order_id]

    def __iter__(self) -> Iterator[Order]:
        return iter(self.orders)

    def __contains__(self, order_id: int) -> bool:
        return order_id in self._by_id

    def close(self) -> None:
        self._join.close()
        self.positions.close()

    def _reset(self) -> None:
        self._expire()
        self._former |= self._by_id
        self._by_id = {}

    def _end_session(self) -> None:
        # Multi-day orders may have been taken out row by row, and are about to come back.
        today = {order for order in self._by_id.values() if order.state is OrderState.ACTIVE or order.expires}
        self._by_id = {key: order for key, order in self._by_id.items() if order in today}
        self._former = {}
        for order in today:
            if order.state is OrderState.ACTIVE:
                order._note("expired", order.rest, None)
        self._expire()

    def _expire(self) -> None:
        self._moving.clear()
        for order in self._by_id.values():
            if order.state is OrderState.ACTIVE:
                order.state, order.rest, order.visible = OrderState.EXPIRED, 0, 0

    def _apply(self, rows: TableRows) -> None:
        from_log = rows.table.name.lower().endswith("_log")
        for row in rows:
            order = self._follow(row) if from_log else self._find(row)
            order.ext_id, order.comment = row.get("ext_id"), row.get("comment")
            order.expires = row.get("date_exp") and row["date_exp"].date()
            order.is_iceberg = bool(row["xstatus"] & Status.ICEBERG)
            if from_log and row["private_action"] == PrivateAction.DELETE:
                order.state, order.rest, order.visible = OrderState.CANCELLED, 0, 0
            else:
                order.rest, order.visible = row["private_amount_rest"], row.get("public_amount_rest")
                order.state = OrderState.ACTIVE if order.rest else OrderState.FILLED

    def _find(self, row: Row) -> Order:
        order = self._adopt(row, self._former.get(row["private_order_id"]))
        order.filled = max(order.filled, (row.get("private_init_amount") or 0) - row["private_amount_rest"])
        order._note("found", row["private_amount_rest"], row.get("moment"))
        return order

    def _follow(self, row: Row) -> Order:
        action, amount, moment = row["private_action"], row["private_amount"], row.get("moment")
        order = self._by_id.get(row["private_order_id"])
        if order is None:
            what, earlier = self._origin(row) if action == PrivateAction.ADD else ("found", None)
            order = self._adopt(row, earlier)
            if what == "moved":
                order.history.pop()
            order._note(what, amount, moment)
        if action == PrivateAction.TRADE:
            fill = Fill(
                deal_id=row["id_deal"],
                order_id=order.order_id,
                client_code=order.client_code,
                isin_id=order.isin_id,
                side=order.side,
                qty=amount,
                price=row["deal_price"],
                moment=moment,
            )
            order.filled += amount
            # For a spread the log has only the first leg's price, so its fills come from the deals alone.
            if row.table == "orders_log":
                order._fills.append(fill)
            order._note("filled", amount, moment)
        elif action == PrivateAction.ICEBERG_SLICE:
            order._note("refilled", row.get("public_amount"), moment)
        elif action == PrivateAction.DELETE:
            order._note("cancelled", amount, moment)
            if row["xstatus"] & Status.MOVE_OPERATION:
                self._moving.append((order, row.get("moment_ns") or 0))
        return order

    def _origin(self, row: Row) -> tuple[str, Order | None]:
        """The order that a new number continues. The log does not link a move's halves, but they are
        neighbours, and agree in instrument, client and side.
        """
        since = (
            (row.get("moment_ns") or 0) - _MOVE_NANOSECONDS
            if row["xstatus"] & Status.MOVE_OPERATION
            else None
        )
        self._moving = [item for item in self._moving if since is not None and item[1] >= since]
        for place, (order, _) in enumerate(self._moving):
            if (order.isin_id, order.client_code, order.side) == (
                row["isin_id"],
                row["client_code"],
                row["dir"],
            ):
                del self._moving[place]
                return "moved", order
        earlier = self._by_id.get(row.get("id_ord1"))
        return ("added" if earlier is None else "re-entered"), earlier

    def _adopt(self, row: Row, order: Order | None) -> Order:
        order_id = row["private_order_id"]
        if order is None:
            order = Order(order_id, row["isin_id"], row["client_code"], Side(row["dir"]))
            order._todays_fills = self.positions.fills_of
        order.order_id, order.price = order_id, row[price_field(row.table)]
        # id_ord1 is the number of a multi-day order's first entry, by which each later one is known.
        order.order_ids = sorted({*order.order_ids, order_id, row.get("id_ord1") or order_id})
        self._by_id.update(dict.fromkeys(order.order_ids, order))
        return order
