"""What one book holds, and how an update changes it."""

import heapq
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, Self

from plaza2.feeds.books.level_rows import DISPROVED, STALE, WHOLE
from plaza2.feeds.protocols.updates import AMEND, CHANGE, COUNT, DELETE, LevelChange, Trim

# A larger quantity can only be damage, and the sum of a level must fit 64 bits.
MAX_QTY = 1 << 40


class Contents:
    """A book's orders, or the levels of an aggregated one, and the last RptSeq, which is 0 if not known."""

    __slots__ = ("_levels", "_moved", "_orders", "_places", "rpt_seq")

    def __init__(self) -> None:
        self.rpt_seq = 0
        # By key: whether it sells, its price and its quantity.
        self._orders: dict[Any, tuple[bool, Any, int]] = {}
        # Each side's quantities by price. They are kept only once somebody has asked.
        self._levels: tuple[dict[Any, int], dict[Any, int]] | None = None
        # The sides of a book whose levels go by their places, and whether `_orders` lags behind them.
        self._places: tuple[list[tuple[Decimal, int]], ...] = ()
        self._moved = False

    @classmethod
    def of(cls, entries: Iterable[Any], rpt_seq: int) -> Self:
        """Those of a snapshot."""
        contents = cls()
        orders = contents._orders
        for entry in entries:
            if type(entry) is not tuple:
                contents.apply(entry)
            elif 0 < entry[4] <= MAX_QTY:
                orders[entry[1]] = entry[2:5]
        contents.rpt_seq = rpt_seq
        return contents

    def apply(self, change: Any) -> int:
        """Returns WHOLE, STALE if RptSeq shows a missed update, or DISPROVED if the book is shown wrong."""
        if type(change) is not tuple:
            self._apply_other(change)
            return WHOLE
        _, key, sells, price, qty, rpt_seq, step = change
        flag = WHOLE if rpt_seq == self.rpt_seq + 1 or not (rpt_seq and self.rpt_seq) else STALE
        self.rpt_seq = rpt_seq
        if step == COUNT:
            return flag
        if qty > MAX_QTY:
            qty, flag = 0, STALE
        old = self._orders.pop(key, None)
        if qty > 0:
            self._orders[key] = sells, price, qty
        if self._levels is not None:
            if old is not None:
                side = self._levels[old[0]]
                if left := side[old[1]] - old[2]:
                    side[old[1]] = left
                else:
                    del side[old[1]]
            if qty > 0:
                side = self._levels[sells]
                side[price] = side.get(price, 0) + qty
        return flag or (DISPROVED if old is None and step == AMEND else WHOLE)

    def settled(self) -> dict[Any, tuple[bool, Any, int]]:
        if self._moved:
            self._moved, self._levels = False, None
            self._orders = {
                (sells, place): (sells, price, qty)
                for sells, side in zip((False, True), self._places, strict=True)
                for place, (price, qty) in enumerate(side)
                if qty > 0
            }
        return self._orders

    def agrees_with(self, other: "Contents") -> bool:
        counts_agree = self.rpt_seq == other.rpt_seq or not (self.rpt_seq and other.rpt_seq)
        return counts_agree and self.settled() == other.settled()

    def best(self, sells: bool, depth: int | None) -> list[tuple[Any, int]]:
        side = self._sides()[sells]
        return [(price, side[price]) for price in sorted(side, reverse=not sells)[:depth]]

    def top(self, depth: int) -> list[Any]:
        """As a row of levels has them."""
        row: list[Any] = [0] * (4 * depth)
        for start, side in zip((0, 2), self._sides(), strict=True):
            prices = sorted(side, reverse=not start)[:depth]
            row[start : 4 * len(prices) : 4] = prices
            row[start + 1 : 4 * len(prices) : 4] = map(side.__getitem__, prices)
        return row

    def _sides(self) -> tuple[dict[Any, int], dict[Any, int]]:
        orders = self.settled()
        if self._levels is None:
            levels: tuple[dict[Any, int], dict[Any, int]] = {}, {}
            for sells, price, qty in orders.values():
                levels[sells][price] = levels[sells].get(price, 0) + qty
            self._levels = levels
        return self._levels

    def _apply_other(self, change: Any) -> None:
        if type(change) is LevelChange:
            self._move_level(change)
        elif type(change) is Trim:
            self._trim(change.depth)
        else:
            self._orders, self._levels, self._places, self._moved = {}, None, (), False

    def _move_level(self, change: LevelChange) -> None:
        self._places, self._moved = self._places or ([], []), True
        side, place = self._places[change.sells], change.place - 1
        if not 0 <= place < change.depth:
            return
        # Levels that were there before we joined are unknown, and are held as empty ones.
        side += [(Decimal(0), 0)] * (place - len(side))
        if change.action == DELETE:
            del side[place : place + 1]
        else:
            side[place : place + (change.action == CHANGE)] = [(change.price, change.qty)]
            del side[change.depth :]

    def _trim(self, depth: int) -> None:
        for sells, side in enumerate(self._sides()):
            if (surplus := len(side) - depth) > 0:
                worst = (heapq.nlargest if sells else heapq.nsmallest)(surplus, side)
                for key, (its_side, price, _) in list(self._orders.items()):
                    if its_side == sells and price in worst:
                        del self._orders[key]
                for price in worst:
                    del side[price]
