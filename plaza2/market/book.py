"""Order books, whatever they are fed from. Prices are kept as whole numbers of 10^-scale, or with no
scale as the Decimals that they came as.
"""

import heapq
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from decimal import Decimal
from typing import Any, NamedTuple

from plaza2.scheme.enums import Side

SPECTRA_SCALE = 5
_NO_LOCK = nullcontext()


class Level(NamedTuple):
    """One `price` of a book, and the `qty` of all the orders at it."""

    price: Decimal
    qty: int


class RestingOrder(NamedTuple):
    order_id: int
    side: Side
    price: Decimal
    qty: int


class Book:
    """The book of the instrument `isin_id`. Its source changes it only between transactions.

    The source keeps prices as whole numbers with `scale` decimal places. You always get them as Decimals.
    """

    __slots__ = ("_entries", "_levels", "_lock", "_scale", "isin_id")

    def __init__(self, isin_id: int, scale: int | None) -> None:
        self.isin_id = isin_id
        self._scale = scale
        self._lock: AbstractContextManager[object] = _NO_LOCK
        # By order, or by slot in an aggregated book: whether it sells, its price and its quantity.
        self._entries: dict[Any, tuple[bool, Any, int]] = {}
        self._levels: tuple[dict[Any, int], dict[Any, int]] = ({}, {})

    def bids(self, depth: int | None = None) -> list[Level]:
        """Returns the best `depth` levels to buy, or by default all of them, highest price first."""
        return [Level(self._decimal(price), qty) for price, qty in self._best(False, depth)]

    def asks(self, depth: int | None = None) -> list[Level]:
        """Returns the best `depth` levels to sell, or by default all of them, lowest price first."""
        return [Level(self._decimal(price), qty) for price, qty in self._best(True, depth)]

    def orders(self) -> list[RestingOrder]:
        """Returns the resting orders, each with its `order_id`, `side`, `price` and `qty`.

        Bids come before asks, each best first and then by number. Of an aggregated book, these are its slots.
        """
        entries = self._resting()
        ranked = sorted(
            (sells, price if sells else -price, key) for key, (sells, price, _) in entries.items()
        )
        return [
            RestingOrder(
                key,
                Side.SELL if sells else Side.BUY,
                self._decimal(rank if sells else -rank),
                entries[key][2],
            )
            for sells, rank, key in ranked
        ]

    def _best(self, sells: bool, depth: int | None) -> list[tuple[Any, int]]:
        with self._lock:
            levels = self._levels[sells]
            best = heapq.nsmallest if sells else heapq.nlargest
            return [(price, levels[price]) for price in best(depth or len(levels), levels)]

    def _resting(self) -> dict[Any, tuple[bool, Any, int]]:
        with self._lock:
            return self._entries.copy()

    def _decimal(self, price: Any) -> Decimal:
        return Decimal(price if self._scale is None else f"{price}E-{self._scale}")

    def __repr__(self) -> str:
        with self._lock:
            return f"Book({self.isin_id}, bids={self.bids(3)}, asks={self.asks(3)})"


class Books(Mapping[int, Book]):
    """Books by isin_id. One that has had no orders is empty, and a Book once given out stays current.

    `put_entries` and `clear_entries` are for the source that feeds them.
    """

    def __init__(self, scale: int | None = SPECTRA_SCALE) -> None:
        self._scale = scale
        self._books: dict[int, Book] = {}
        # What the source holds while it changes them, if other threads may read them.
        self._lock: AbstractContextManager[object] = _NO_LOCK

    def __getitem__(self, isin_id: int) -> Book:
        """Returns the book of `isin_id`, which stays current. It is empty if it has had no orders."""
        if isin_id not in self._books:
            book = Book(isin_id, self._scale)
            book._lock = self._lock
            with self._lock:
                self._books.setdefault(isin_id, book)
        return self._books[isin_id]

    def __iter__(self) -> Iterator[int]:
        """The instruments that have orders."""
        with self._lock:
            return iter([isin_id for isin_id, book in self._books.items() if book._entries])

    def __contains__(self, isin_id: object) -> bool:
        with self._lock:
            return isinstance(isin_id, int) and isin_id in self._books and bool(self._books[isin_id]._entries)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def put_entries(self, entries: Iterable[tuple[int, Any, bool, Any, int]]) -> None:
        """Set each (isin_id, key, sells, price, quantity) in turn. A quantity of 0 removes the entry."""
        books = self._books
        for isin_id, key, sells, price, qty in entries:
            book = books.get(isin_id) or self[isin_id]
            old = book._entries.pop(key, None)
            if old is not None:
                sold, old_price, old_qty = old
                levels = book._levels[sold]
                if left := levels[old_price] - old_qty:
                    levels[old_price] = left
                else:
                    del levels[old_price]
            if qty > 0:
                book._entries[key] = (sells, price, qty)
                levels = book._levels[sells]
                levels[price] = levels.get(price, 0) + qty

    def clear_entries(self) -> None:
        for book in self._books.values():
            for part in (book._entries, *book._levels):
                part.clear()
