"""Builds own orders from the rows of the snapshot and of the log. No I/O."""

import copy
from collections.abc import Callable, Collection, Iterator
from dataclasses import fields
from datetime import datetime

from plaza2.market.fills import Fill, flags_of
from plaza2.market.moves import MoveFinder, Moves
from plaza2.market.orders import Entry, Order, OrderEvent, OrderState
from plaza2.replication.changes import Row, TableRows
from plaza2.scheme.catalogue import price_field
from plaza2.scheme.enums import PrivateAction, Side, Status

# What the tracker cannot do without: in every table of orders, with its price, and in the log's as well.
ORDER_FIELDS = "private_order_id isin_id client_code dir private_amount_rest xstatus"
LOG_FIELDS = "private_action private_amount id_deal deal_price"
# A deletion with one of these was asked for by somebody, or follows from the order's own type.
_CAUSES = sum(
    flag.value
    for name, flag in Status.__members__.items()
    if any(word in name for word in ("OPERATION", "CANCEL", "OPPOSITE", "FOK"))
)
_SHOWN = [item.name for item in fields(Order) if not item.name.startswith("_") and item.name != "history"]
Events = list[tuple[Order, OrderEvent]]


class OrderTracker:
    """Follows orders through any mix of snapshot and log rows. A row that comes again changes nothing.

    With `ext_ids` it keeps only the orders that bear one of them, and what moves make of those. Each call
    that changes orders returns the new events, and changes each order in one step, at its end.
    """

    def __init__(
        self,
        ext_ids: Collection[int] | None = None,
        todays_fills: Callable[[int], list[Fill]] = lambda _: [],
    ) -> None:
        # Orders that were placed up to this moment may have been dropped, with their session.
        self.forgotten_to: datetime | None = None
        self._ext_ids = ext_ids
        self._todays_fills = todays_fills
        self._by_id: dict[int, Order] = {}
        self._by_ext_id: dict[int, dict[Order, None]] = {}
        self._moves = MoveFinder()
        self._sess_id = 0
        # From `reset` until `caught_up`: the last row of each number.
        self._retold: dict[int, Row] | None = None
        # The copies on which a call works, so that another thread never sees an order half changed.
        self._drafts: dict[Order, Order] = {}
        self._events: Events = []

    @property
    def orders(self) -> list[Order]:
        return sorted(set(self._by_id.values()), key=lambda order: order.order_id)

    def __iter__(self) -> Iterator[Order]:
        return iter(self.orders)

    def __getitem__(self, order_id: int) -> Order:
        return self._by_id[order_id]

    def __contains__(self, order_id: int) -> bool:
        return order_id in self._by_id

    def get(self, order_id: int) -> Order | None:
        return self._by_id.get(order_id)

    def with_ext_id(self, ext_id: int) -> list[Order]:
        """The orders that bear it, or did before a move."""
        return sorted(self._by_ext_id.get(ext_id, ()), key=lambda order: order.order_id)

    def apply(self, rows: TableRows) -> Events:
        """Take rows of `orders`, `orders_log` or their multileg twins."""
        moves = self._moves.find(rows) if _is_log(rows.table.name) else Moves({}, set())
        for row in self._wanted(rows, moves):
            self._take(row, moves)
            if self._retold is not None:
                self._retold[row["private_order_id"]] = row
        return self._publish()

    def reset(self) -> None:
        """Rows were missed. A snapshot and its log follow, and then `caught_up`."""
        self._retold, self._moves = {}, MoveFinder()

    def caught_up(self) -> Events:
        """An active order of which nothing has been heard since `reset` becomes unknown."""
        retold, self._retold = self._retold, None
        if retold is None:
            return []
        for order in self.orders:
            if numbers := retold.keys() & order.order_ids:
                self._correct(order, retold[max(numbers)])
            elif order.state is OrderState.ACTIVE:
                self._end(order, OrderState.UNKNOWN, order.rest, None)
        return self._publish()

    def end_session(self, next_sess_id: int | None = None) -> Events:
        """The orders of the sessions before this one, or else all, expire. Older ones are dropped."""
        begins = self._sess_id + 1 if next_sess_id is None else next_sess_id
        for order in self.orders:
            sess_id = order._entries[order.order_id].sess_id
            if sess_id >= begins:
                continue
            if order.state is OrderState.ACTIVE:
                followed = self._retold is None or order.order_id in self._retold
                self._end(order, OrderState.EXPIRED if followed else OrderState.UNKNOWN, order.rest, None)
            elif sess_id < self._sess_id < begins:
                self._forget(order)
                self.forgotten_to = max(filter(None, (self.forgotten_to, order.moment)), default=None)
        if self._retold is not None:
            self._retold = {key: row for key, row in self._retold.items() if _session_of(row) >= begins}
        self._sess_id = max(self._sess_id, begins)
        return self._publish()

    def expire_before(self, sess_id: int) -> Events:
        """Like `end_session`, but no order is dropped."""
        for order in self.orders:
            if order.state is OrderState.ACTIVE and 0 < order._entries[order.order_id].sess_id < sess_id:
                self._end(order, OrderState.EXPIRED, order.rest, None)
        return self._publish()

    def _wanted(self, rows: TableRows, moves: Moves) -> Iterator[Row]:
        names = ("replact", "ext_id", "private_order_id", "id_ord1", "prevorder_id")
        columns = (rows.column(n).tolist() if n in rows.table.by_name else [0] * len(rows) for n in names)
        for line, (deleted, ext_id, *numbers) in enumerate(zip(*columns, strict=True)):
            if not deleted and (
                self._ext_ids is None
                or ext_id in self._ext_ids
                or not self._by_id.keys().isdisjoint((*numbers, moves.replaced.get(numbers[0])))
            ):
                yield rows.row(line)

    def _take(self, row: Row, moves: Moves) -> None:
        number, moment = row["private_order_id"], row.get("moment")
        action = row["private_action"] if _is_log(row.table) else None
        order = self._order_of(row, action, moves)
        draft, entry = self._draft(order), order._entries[number]
        if action == PrivateAction.ADD and number == min(order._entries):
            entry.placed = max(entry.placed, row["private_amount_rest"])
            draft.qty, draft.moment = entry.placed, moment
        # For a spread the log has only the first leg's price, so its fills come from the deals alone.
        if action == PrivateAction.TRADE and row.table == "orders_log":
            order._fills.append(_fill(order, row))
        if entry.deleted:
            return
        is_current = number == draft.order_id
        if action == PrivateAction.DELETE:
            entry.deleted = True
            if is_current:
                state = OrderState.UNKNOWN if number in moves.doubtful else OrderState.CANCELLED
                if draft.expires and not row["xstatus"] & _CAUSES:
                    # The clearing has removed it, and may enter it again.
                    state = OrderState.EXPIRED
                self._end(order, state, row["private_amount"], moment)
            return
        traded, slice_id = entry.left - row["private_amount_rest"], row.get("public_order_id") or 0
        is_refill = action == PrivateAction.ICEBERG_SLICE and (not slice_id or slice_id > entry.slice_id)
        if traded > 0 or (traded == 0 and (is_refill or slice_id > entry.slice_id)):
            entry.left, entry.slice_id = entry.left - traded, slice_id
            if is_current:
                _show(draft, row)
            if traded:
                self._note(order, "filled", traded, moment)
            if is_refill:
                self._note(order, "refilled", row.get("public_amount"), moment)

    def _order_of(self, row: Row, action: int | None, moves: Moves) -> Order:
        """The order that the row is about, with an entry for the row's number."""
        number = row["private_order_id"]
        order = self._by_id.get(number)
        what, earlier = self._origin(row, action, moves)
        if order is None:
            order = earlier or Order(number, row["isin_id"], row["client_code"], Side(row["dir"]))
            order._todays_fills = self._todays_fills
        elif earlier is not None and earlier is not order:
            self._absorb(order, earlier)
        if number not in order._entries:
            self._enter(order, row, action, what)
        return order

    def _origin(self, row: Row, action: int | None, moves: Moves) -> tuple[str, Order | None]:
        number = row["private_order_id"]
        if action not in (None, PrivateAction.ADD):
            return "found", None
        if (moved := self._by_id.get(moves.replaced.get(number, 0))) is not None:
            return "moved", moved
        # id_ord1 is the number of a multi-day order's first entry, by which each later one is known.
        if row.get("id_ord1") != number and (first := self._by_id.get(row.get("id_ord1"))) is not None:
            return "re-entered", first
        if (moved := self._by_id.get(row.get("prevorder_id"))) is not None:
            return "moved", moved
        return ("found" if action is None else "added"), None

    def _enter(self, order: Order, row: Row, action: int | None, what: str) -> None:
        number, draft, moment = row["private_order_id"], self._draft(order), row.get("moment")
        left = row["private_amount_rest"]
        if action == PrivateAction.DELETE:
            left = row["private_amount"]
        elif action == PrivateAction.TRADE:
            left += row["private_amount"]
        placed = max(left, row.get("private_init_amount") or 0)
        if action is None and order._entries and number > draft.order_id:
            # What it has traded unseen is told after it has come back.
            left = placed = max(left, order._entries[draft.order_id].left) if what != "moved" else placed
        slice_id = 0 if action == PrivateAction.ICEBERG_SLICE else row.get("public_order_id") or 0
        order._entries[number] = Entry(_session_of(row), placed, left, slice_id)
        self._sess_id = max(self._sess_id, _session_of(row))
        is_first = number == min(order._entries)
        ext_ids = [row.get("ext_id"), *draft.ext_ids] if is_first else [*draft.ext_ids, row.get("ext_id")]
        self._index(order, [number, row.get("id_ord1") or number], ext_ids)
        if is_first:
            draft.qty, draft.moment = placed, row.get("private_init_moment") or moment
        if number >= draft.order_id:
            if what == "moved":
                self._take_back_cancel(order)
            _show(draft, row)
            self._note(order, what, left, moment)

    def _take_back_cancel(self, order: Order) -> None:
        """The first half of a move looks like one."""
        for place in reversed(range(len(self._events))):
            if self._events[place][0] is order:
                if self._events[place][1].what == "cancelled":
                    del self._events[place]
                return
        if order.history and order.history[-1].what == "cancelled":
            order.history.pop()

    def _absorb(self, order: Order, earlier: Order) -> None:
        """The log has shown that an order of the snapshot continues one that was taken for another."""
        self._take_back_cancel(earlier)
        draft, old = self._draft(order), self._draft(earlier)
        self._forget(earlier)
        self._index(order, old.order_ids, [*old.ext_ids, *draft.ext_ids])
        draft.qty, draft.moment = old.qty, old.moment
        order._entries.update(earlier._entries)
        order._fills.extend(earlier._fills)
        order.history[:0] = [*earlier.history, *(event for owner, event in self._events if owner is earlier)]
        self._events = [item for item in self._events if item[0] is not earlier]

    def _correct(self, order: Order, row: Row) -> None:
        """A new life may take back what the old one said."""
        if _is_log(row.table) and row["private_action"] == PrivateAction.DELETE:
            return
        number, rest = row["private_order_id"], row["private_amount_rest"]
        if (number, rest) != (order.order_id, order.rest):
            order._entries[number].left, order._entries[number].deleted = rest, False
            _show(self._draft(order), row)
            self._note(order, "found", rest, row.get("moment"))

    def _index(self, order: Order, numbers: list[int], ext_ids: list[int]) -> None:
        draft = self._draft(order)
        draft.order_ids = sorted({*draft.order_ids, *numbers})
        draft.ext_ids = list(dict.fromkeys(filter(None, ext_ids)))
        self._by_id.update(dict.fromkeys(numbers, order))
        for ext_id in draft.ext_ids:
            self._by_ext_id.setdefault(ext_id, {})[order] = None

    def _forget(self, order: Order) -> None:
        latest = self._drafts.get(order, order)
        for number in latest.order_ids:
            if self._by_id.get(number) is order:
                del self._by_id[number]
        for ext_id in latest.ext_ids:
            del self._by_ext_id[ext_id][order]
            if not self._by_ext_id[ext_id]:
                del self._by_ext_id[ext_id]

    def _draft(self, order: Order) -> Order:
        if order not in self._drafts:
            self._drafts[order] = copy.copy(order)
        return self._drafts[order]

    def _end(self, order: Order, state: OrderState, qty: int, moment: datetime | None) -> None:
        draft = self._draft(order)
        draft.state, draft.rest, draft.visible = state, 0, 0
        self._note(order, state.value, qty, moment)

    def _note(self, order: Order, what: str, qty: int, moment: datetime | None) -> None:
        draft = self._draft(order)
        self._events.append((order, OrderEvent(what, draft.order_id, qty, draft.price, moment)))

    def _publish(self) -> Events:
        drafts, events, self._drafts, self._events = self._drafts, self._events, {}, []
        for order, draft in drafts.items():
            draft.filled = sum(entry.placed - entry.left for entry in order._entries.values())
            vars(order).update({name: getattr(draft, name) for name in _SHOWN})
        for order, event in events:
            order.history.append(event)
        return events


def _is_log(table: str) -> bool:
    return table.lower().endswith("_log")


def _session_of(row: Row) -> int:
    return row.get("sess_id") or 0


def _show(order: Order, row: Row) -> None:
    order.order_id, order.price = row["private_order_id"], row[price_field(row.table)]
    order.ext_id, order.comment = row.get("ext_id"), row.get("comment")
    order.expires = row.get("date_exp") and row["date_exp"].date()
    order.is_iceberg = bool(row["xstatus"] & Status.ICEBERG.value)
    order.rest, order.visible = row["private_amount_rest"], row.get("public_amount_rest")
    order.state = OrderState.ACTIVE if order.rest else OrderState.FILLED


def _fill(order: Order, row: Row) -> Fill:
    return Fill(
        deal_id=row["id_deal"],
        order_id=row["private_order_id"],
        client_code=order.client_code,
        isin_id=order.isin_id,
        side=order.side,
        qty=row["private_amount"],
        price=row["deal_price"],
        moment=row.get("moment"),
        flags=flags_of(row["xstatus"]),
    )
