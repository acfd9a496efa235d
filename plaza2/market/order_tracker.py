"""Builds own orders from the rows of the snapshot and of the log. No I/O."""

import copy
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator
from dataclasses import fields
from datetime import datetime

from plaza2.market.fills import Fill, logged_fill
from plaza2.market.moves import MoveFinder, Moves
from plaza2.market.order_store import OrderStore
from plaza2.market.orders import Order, OrderEntry, OrderEvent, OrderState, no_fills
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
ON_DISCONNECT = Status.COD_BULK_DELETE_OPERATION.value
_SHOWN = [item.name for item in fields(Order) if not item.name.startswith("_") and item.name != "history"]
Events = list[tuple[Order, OrderEvent]]


class OrderTracker:
    """The orders that a mix of snapshot and log rows gives. A row that comes again changes nothing.

    With `ext_ids` it keeps only the orders that bear one of them, and what moves make of those. Each call
    that changes orders returns the new events, and changes each order in one step, at its end.
    """

    def __init__(
        self,
        ext_ids: Collection[int] | None = None,
        todays_fills: Callable[[int], list[Fill]] = no_fills,
    ) -> None:
        # Orders that were placed up to this moment may have been dropped, with their session.
        self.forgotten_to: datetime | None = None
        self._ext_ids = ext_ids
        self.todays_fills = todays_fills
        self.store = OrderStore(todays_fills)
        # The instruments that it has seen an order in.
        self.isin_ids: set[int] = set()
        self._moves = MoveFinder()
        self.sess_id = 0
        # From `reset` until `caught_up`: the last row of each number.
        self._retold: dict[int, Row] | None = None
        # The copies on which a call works, so that another thread never sees an order half changed.
        self._drafts: dict[Order, Order] = {}
        self._events: Events = []
        self._missed_in_clearing: set[int] = set()

    @property
    def orders(self) -> list[Order]:
        found = filter(None, map(self.store.get, self.store.numbers()))
        return sorted(set(found), key=lambda order: order.order_id)

    @property
    def is_catching_up(self) -> bool:
        return self._retold is not None

    def __iter__(self) -> Iterator[Order]:
        return iter(self.orders)

    def __contains__(self, order_id: int) -> bool:
        return order_id in self.store

    def may_return(self, order: Order) -> bool:
        """Whether it is a multi-day order that may have left the market only with its session."""
        is_missed = order.state is OrderState.UNKNOWN and order.order_id in self._missed_in_clearing
        return bool(order.expires) and (order.state is OrderState.EXPIRED or is_missed)

    def with_ext_id(self, ext_id: int) -> list[Order]:
        """The orders that bear it, or did before a move."""
        return self.store.with_ext_id(ext_id)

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

    def caught_up(self, *, in_clearing: bool = False) -> Events:
        """Of an active order that has not been heard of since `reset`, only its deals tell the end.

        `in_clearing` says that no order stands now, so a multi-day one may only be waiting for its session.
        """
        retold, self._retold = self._retold, None
        if retold is None:
            return []
        latest = {self.store.to_change(number): retold[number] for number in sorted(retold)}
        for order in [order for order in self.store.active if order not in latest]:
            entry = order._entries[order.order_id]
            fills = (fill for fill in self.todays_fills(order.order_id) if fill.isin_id == order.isin_id)
            if (traded := min(entry.left, entry.left - entry.placed + sum(fill.qty for fill in fills))) > 0:
                self._leave(order, entry, entry.left - traded)
                self._note(order, "filled", traded, None)
            if entry.left:
                self._end(order, OrderState.UNKNOWN, entry.left, None)
                if in_clearing and order.expires:
                    self._missed_in_clearing.add(order.order_id)
            else:
                draft = self._draft(order)
                draft.state, draft.rest, draft.visible = OrderState.FILLED, 0, 0
        for known, row in latest.items():
            if known is not None:
                self._correct(known, row)
        return self._publish()

    def end_session(self, next_sess_id: int | None = None) -> Events:
        """The orders of the sessions before this one, or else all, expire. Older ones are dropped."""
        begins = self.sess_id + 1 if next_sess_id is None else next_sess_id
        if self.sess_id < begins:
            moments = (self.forgotten_to, *self.store.drop_before(self.sess_id))
            self.forgotten_to = max(filter(None, moments), default=None)
        for order in self.store.active:
            followed = self._retold is None or order.order_id in self._retold
            if followed and order._entries[order.order_id].sess_id < begins:
                self._end(order, OrderState.EXPIRED, order.rest, None)
        if self._retold is not None:
            self._retold = {key: row for key, row in self._retold.items() if _session_of(row) >= begins}
        self.sess_id = max(self.sess_id, begins)
        return self._publish()

    def expire_before(self, sess_id: int) -> Events:
        """Like `end_session`, but no order is dropped."""
        for order in self.store.active:
            if 0 < order._entries[order.order_id].sess_id < sess_id:
                self._end(order, OrderState.EXPIRED, order.rest, None)
        return self._publish()

    def reject(self, order: Order, code: int, text: str, moment: datetime | None) -> Events:
        """The clearing would not enter it again. It may be older than all that the store holds."""
        is_held = self.store.to_change(order.order_id) is order
        left = order.history[-1].qty
        event = OrderEvent("cancelled", order.order_id, left, order.price, moment, code=code, text=text)
        order.state = OrderState.CANCELLED
        order.history.append(event)
        if is_held:
            self.store.changed(order)
        return [(order, event)]

    def _wanted(self, rows: TableRows, moves: Moves) -> Iterator[Row]:
        names = ("replact", "ext_id", "private_order_id", "id_ord1", "prevorder_id")
        columns = (rows.column(n).tolist() if n in rows.table.by_name else [0] * len(rows) for n in names)
        for line, (deleted, ext_id, *numbers) in enumerate(zip(*columns, strict=True)):
            if not deleted and (
                self._ext_ids is None
                or ext_id in self._ext_ids
                or any(number in self.store for number in (*numbers, moves.replaced.get(numbers[0], 0)))
            ):
                yield rows.row(line)

    def _take(self, row: Row, moves: Moves) -> None:
        number, moment = row["private_order_id"], row.get("moment")
        action = row["private_action"] if _is_log(row.table) else None
        order = self._order_of(row, action, moves)
        draft, entry = self._draft(order), order._entries[number]
        if action == PrivateAction.ADD and number == next(iter(order._entries)):
            draft.filled += max(0, row["private_amount_rest"] - entry.placed)
            entry.placed = max(entry.placed, row["private_amount_rest"])
            draft.qty, draft.moment = entry.placed, moment
        # For a spread the log has only the first leg's price, so its fills come from the deals alone.
        if action == PrivateAction.TRADE and row.table == "orders_log":
            order._fills.append(logged_fill(row))
        if entry.deleted:
            return
        is_current = number == draft.order_id
        if action == PrivateAction.DELETE:
            entry.deleted = True
            entry.is_cancelled_on_disconnect = bool(row["xstatus"] & ON_DISCONNECT)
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
            self._leave(order, entry, entry.left - traded)
            entry.slice_id = slice_id
            if is_current:
                _show(draft, row)
            if traded:
                self._note(order, "filled", traded, moment)
            if is_refill:
                self._note(order, "refilled", row.get("public_amount"), moment)

    def _leave(self, order: Order, entry: OrderEntry, left: int) -> None:
        self._draft(order).filled += entry.left - left
        entry.left = left

    def _order_of(self, row: Row, action: int | None, moves: Moves) -> Order:
        """The order that the row is about, with an entry for the row's number."""
        number = row["private_order_id"]
        order = self.store.to_change(number)
        what, earlier = self._origin(row, action, moves)
        if order is None:
            order = earlier or Order(number, row["isin_id"], row["client_code"], Side(row["dir"]))
            order._todays_fills, order._is_spread = self.todays_fills, row.table.startswith("multileg")
            self.isin_ids.add(order.isin_id)
        elif earlier is not None and earlier is not order:
            self._absorb(order, earlier)
        if number not in order._entries:
            self._enter(order, row, action, what)
        return order

    def _origin(self, row: Row, action: int | None, moves: Moves) -> tuple[str, Order | None]:
        number = row["private_order_id"]
        if action not in (None, PrivateAction.ADD):
            return "found", None
        if (moved := self.store.to_change(moves.replaced.get(number, 0))) is not None:
            return "moved", moved
        # id_ord1 is the number of a multi-day order's first entry, by which each later one is known.
        if (
            row.get("id_ord1") != number
            and (first := self.store.to_change(row.get("id_ord1") or 0)) is not None
        ):
            return "re-entered", first
        if (moved := self.store.to_change(row.get("prevorder_id") or 0)) is not None:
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
        is_first = not order._entries or number < next(iter(order._entries))
        entry = {number: OrderEntry(_session_of(row), placed, left, slice_id)}
        # The lowest number stays first.
        if is_first:
            order._entries = entry | order._entries
        else:
            order._entries |= entry
        draft.filled += placed - left
        self.sess_id = max(self.sess_id, _session_of(row))
        self._index(order, [number, row.get("id_ord1") or number], [row.get("ext_id")], first=is_first)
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
        self.store.remove(earlier)
        del self._drafts[earlier]
        self._index(order, old.order_ids, old.ext_ids, first=True)
        draft.qty, draft.moment = old.qty, old.moment
        order._entries = dict(sorted((order._entries | earlier._entries).items()))
        draft.filled = sum(entry.placed - entry.left for entry in order._entries.values())
        order._fills.extend(earlier._fills)
        order.history[:0] = [*earlier.history, *(event for owner, event in self._events if owner is earlier)]
        self._events = [item for item in self._events if item[0] is not earlier]

    def _correct(self, order: Order, row: Row) -> None:
        """A new life may take back what the old one said."""
        if _is_log(row.table) and row["private_action"] == PrivateAction.DELETE:
            return
        number, rest = row["private_order_id"], row["private_amount_rest"]
        if (number, rest) != (order.order_id, order.rest):
            self._leave(order, order._entries[number], rest)
            order._entries[number].deleted = order._entries[number].is_cancelled_on_disconnect = False
            _show(self._draft(order), row)
            self._note(order, "found", rest, row.get("moment"))

    def _index(self, order: Order, numbers: list[int], ext_ids: list[int], *, first: bool) -> None:
        """The two lists grow in place, since to copy them would make each move dearer than the last."""
        for number in dict.fromkeys(numbers):
            place = bisect_left(order.order_ids, number)
            if order.order_ids[place : place + 1] != [number]:
                order.order_ids.insert(place, number)
        new = [ext_id for ext_id in ext_ids if ext_id and not self.store.bears(order, ext_id)]
        place = 0 if first else len(order.ext_ids)
        order.ext_ids[place:place] = new
        self.store.index(order, numbers, new)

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
            vars(order).update({name: getattr(draft, name) for name in _SHOWN})
            self.store.changed(order)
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
