"""Where a tracker keeps its orders, so that those that have ended cost little."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from weakref import WeakValueDictionary

from plaza2.market.fills import Fill
from plaza2.market.orders import Order, OrderState, no_fills
from plaza2.market.packed_list import PackedList

# So many of the orders that ended last stay as objects, since a later row most often concerns them.
RECENT_ORDERS = 256


@dataclass
class _Session:
    """The packed orders that ended in one trading session."""

    orders: PackedList[Order] = field(default_factory=PackedList)
    places: dict[int, int] = field(default_factory=dict)
    # By ext_id, an order's number. Few ext_ids have more than one.
    numbers: dict[int, int | list[int]] = field(default_factory=dict)
    last_moment: datetime | None = None


class OrderStore:
    """Orders by their numbers and ext_ids. A packed order that somebody still holds stays the same object."""

    def __init__(self, todays_fills: Callable[[int], list[Fill]]) -> None:
        # Dictionaries serve as ordered sets.
        self.active: dict[Order, None] = {}
        # Multi-day orders whose session has ended, and which the next may list again.
        self.carried: dict[Order, None] = {}
        self._recent: dict[Order, None] = {}
        self._todays_fills = todays_fills
        self._by_id: dict[int, Order] = {}
        self._by_ext_id: dict[int, dict[Order, None]] = {}
        self._sessions: dict[int, _Session] = {}
        self._held: WeakValueDictionary[int, Order] = WeakValueDictionary()

    def __contains__(self, number: int) -> bool:
        return number in self._by_id or any(number in one.places for one in self._sessions.values())

    def numbers(self) -> list[int]:
        return [*self._by_id, *(number for one in self._sessions.values() for number in one.places)]

    def get(self, number: int) -> Order | None:
        if (order := self._by_id.get(number)) is not None:
            return order
        for _, session in sorted(self._sessions.items(), reverse=True):
            if (place := session.places.get(number)) is not None:
                order = session.orders[place]
                order._todays_fills = self._todays_fills
                return self._held.setdefault(order.order_ids[0], order)
        return None

    def with_ext_id(self, ext_id: int) -> list[Order]:
        found = dict(self._by_ext_id.get(ext_id, {}))
        for session in self._sessions.values():
            numbers = session.numbers.get(ext_id, [])
            found |= dict.fromkeys(
                filter(None, map(self.get, [numbers] if isinstance(numbers, int) else numbers))
            )
        return sorted(found, key=lambda order: order.order_id)

    def bears(self, order: Order, ext_id: int) -> bool:
        return order in self._by_ext_id.get(ext_id, ())

    def to_change(self, number: int) -> Order | None:
        """The order, which is no longer packed if it was."""
        if number not in self._by_id and (order := self.get(number)) is not None:
            self.index(order, order.order_ids, order.ext_ids)
            self._recent[order] = None
        return self._by_id.get(number)

    def index(self, order: Order, numbers: list[int], ext_ids: list[int]) -> None:
        self._by_id.update(dict.fromkeys(numbers, order))
        for ext_id in ext_ids:
            self._by_ext_id.setdefault(ext_id, {})[order] = None

    def changed(self, order: Order) -> None:
        is_active = order.state is OrderState.ACTIVE
        (self._recent if is_active else self.active).pop(order, None)
        (self.active if is_active else self._recent)[order] = None
        self.carried.pop(order, None)
        if order.state in (OrderState.EXPIRED, OrderState.UNKNOWN) and order.expires:
            self.carried[order] = None

    def remove(self, order: Order) -> None:
        self.active.pop(order, None)
        self._recent.pop(order, None)
        for number in order.order_ids:
            if self._by_id.get(number) is order:
                del self._by_id[number]
        for ext_id in order.ext_ids:
            del self._by_ext_id[ext_id][order]
            if not self._by_ext_id[ext_id]:
                del self._by_ext_id[ext_id]

    def pack(self, keep: int | None = None) -> None:
        """Pack the orders that have ended, but for the last few."""
        for order in list(self._recent)[: -RECENT_ORDERS if keep is None else len(self._recent) - keep]:
            session = self._sessions.setdefault(order._entries[order.order_id].sess_id, _Session())
            bare = copy.copy(order)
            bare._todays_fills = no_fills
            session.places.update(dict.fromkeys(order.order_ids, session.orders.append(bare)))
            for ext_id in order.ext_ids:
                known = session.numbers.setdefault(ext_id, order.order_id)
                if isinstance(known, list):
                    known.append(order.order_id)
                elif known != order.order_id:
                    session.numbers[ext_id] = [known, order.order_id]
            session.last_moment = max(filter(None, (session.last_moment, order.moment)), default=None)
            self._held[order.order_ids[0]] = order
            self.remove(order)

    def drop_before(self, sess_id: int) -> list[datetime]:
        """Forget the orders that ended in earlier sessions. Returns when the last of each was placed."""
        self.pack(keep=0)
        self.carried = {one: None for one in self.carried if one._entries[one.order_id].sess_id >= sess_id}
        dropped = [self._sessions.pop(number) for number in list(self._sessions) if number < sess_id]
        return [session.last_moment for session in dropped if session.last_moment]
