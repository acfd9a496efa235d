"""The C core's store of books, behind the interface of `BookStore`, which says what each method does."""

import threading
from collections.abc import Iterable
from typing import Any

import numpy as np

from plaza2.feeds.books import level_rows, store
from plaza2.feeds.books.store import Parts
from plaza2.feeds.captures.walk import Integers, pointer
from plaza2.feeds.protocols.update_tables import ENTRY_WIDTH, ORDER_WIDTH
from plaza2.feeds.protocols.updates import Empty


class NativeStore:
    """The books of one log whose prices are whole numbers.

    The core lets go of the interpreter's lock, so a lock of our own keeps a reader in another thread safe.
    """

    def __init__(self, core: Any, depth: int, tag: int) -> None:
        self._core, self._lib, self._depth = core, core.lib, depth
        if (made := core.lib.book_new(depth, tag, store.REMEMBERED_UPDATES)) == core.ffi.NULL:
            raise MemoryError
        self._store = core.ffi.gc(made, core.lib.book_free)
        self._lock = threading.Lock()

    @property
    def instruments(self) -> list[int]:
        found: list[int] = self._listed(self._lib.book_instruments, 1)[:, 0].tolist()
        return found

    @property
    def base(self) -> int:
        return self._call(self._lib.book_base)

    def has(self, instrument: int) -> bool:
        return self._order_count(instrument) >= 0

    def is_whole(self, instrument: int) -> bool:
        return bool(self._call(self._lib.book_is_whole, _key(instrument)))

    def orders(self, instrument: int) -> dict[Any, tuple[bool, Any, int]]:
        rows = self._listed(self._lib.book_orders, 3, instrument).tolist()
        return {key: (qty < 0, price, abs(qty)) for key, price, qty in rows}

    def has_orders(self, instrument: int) -> bool:
        return self._order_count(instrument) > 0

    def best(self, instrument: int, sells: bool, depth: int | None) -> list[tuple[Any, int]]:
        rows = self._listed(self._lib.book_levels, 2, instrument, sells, min(depth or 1 << 31, 1 << 31))
        return list(map(tuple, rows.tolist()))

    def take_rows(self) -> Integers:
        return self._listed(self._lib.book_take_rows, level_rows.width(self._depth))

    def begin(self, base: int) -> None:
        self._change(self._lib.book_begin, base)

    def lose(self) -> None:
        self._change(self._lib.book_lose)

    def commit(self, parts: Parts, time: int, began: int) -> None:
        entries: list[int] = []
        for number, changes in parts:
            for change in changes:
                if type(change) is not tuple:
                    change = (
                        0,
                        0,
                        0,
                        0,
                        0,
                        0,
                        self._lib.BOOK_EMPTY if type(change) is Empty else self._lib.BOOK_RESYNC,
                    )
                entries += number, *change
        count = len(entries) // ENTRY_WIDTH
        self._change(
            self._lib.book_run, entries, count, [0, count, parts[-1][0], time, began], 1, [], 0, [], 0
        )

    def load(self, instrument: int, as_of: int, rpt_seq: int, entries: Iterable[Any]) -> None:
        orders = [
            value for _, key, sells, price, qty, _, _ in entries for value in (key, price, qty, sells, 0)
        ]
        count = len(orders) // ORDER_WIDTH
        self._change(
            self._lib.book_run, [], 0, [], 0, [0, instrument, as_of, rpt_seq, 0, count], 1, orders, count
        )

    def run(self, entries: Integers, ends: Integers, snapshots: Integers, orders: Integers) -> None:
        tables = entries, ends, snapshots, orders
        self._change(
            self._lib.book_run,
            *(part for table in tables for part in (pointer(self._core, table), len(table))),
        )

    def meet(self, instrument: int) -> None:
        self._change(self._lib.book_meet, instrument)

    def vouch_for_the_rest(self) -> None:
        self._change(self._lib.book_vouch)

    def _order_count(self, instrument: int) -> int:
        return self._call(self._lib.book_order_count, _key(instrument))

    def _call(self, function: Any, *arguments: Any) -> int:
        with self._lock:
            found: int = function(self._store, *arguments)
        return found

    def _change(self, function: Any, *arguments: Any) -> None:
        if not self._call(function, *arguments):
            raise MemoryError("the books do not fit in memory")

    def _listed(self, function: Any, width: int, *arguments: Any) -> Integers:
        """Such a function gives its number of rows, and fills them in if it is given room."""
        with self._lock:
            rows = np.empty((function(self._store, *arguments, self._core.ffi.NULL), width), np.int64)
            function(self._store, *arguments, pointer(self._core, rows))
        return rows


def _key(instrument: Any) -> int:
    """A user may ask about anything. What is no instrument's number becomes one that no book has."""
    fits = isinstance(instrument, int | np.integer) and abs(int(instrument)) < 1 << 62
    return int(instrument) if fits else 1 << 62
