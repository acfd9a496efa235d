"""A feed's books as users see them. They hold nothing, and ask the stores."""

from collections.abc import Iterator
from typing import Any

from plaza2.feeds.books.channel_books import ChannelBooks
from plaza2.market.book import Book, Books


class _FeedBook(Book):
    __slots__ = ("_channels",)

    def __init__(self, isin_id: int, channels: ChannelBooks) -> None:
        super().__init__(isin_id, channels.scale)
        self._channels = channels

    def _best(self, sells: bool, depth: int | None) -> list[tuple[Any, int]]:
        log = self._channels.owner(self.isin_id)
        if log is None or (depth or 0) < 0:
            return []
        return log.builder.store.best(self.isin_id, sells, depth or None)

    def _resting(self) -> dict[Any, tuple[bool, Any, int]]:
        log = self._channels.owner(self.isin_id)
        return {} if log is None else log.builder.store.orders(self.isin_id)

    def __reduce__(self) -> tuple[Any, ...]:
        """What the copy and pickle modules make of it is a book that stands still."""
        return _book, (self.isin_id, self._scale, self._entry_list())

    def _entry_list(self) -> list[Any]:
        return [(self.isin_id, key, *entry) for key, entry in self._resting().items()]


class FeedBooks(Books):
    """The books of every log, by instrument."""

    def __init__(self, channels: ChannelBooks) -> None:
        super().__init__(channels.scale)
        self._channels = channels

    def __getitem__(self, isin_id: int) -> Book:
        if isin_id not in self._books:
            self._books[isin_id] = _FeedBook(isin_id, self._channels)
        return self._books[isin_id]

    def __iter__(self) -> Iterator[int]:
        met = (key for log in self._channels.logs.values() for key in log.builder.store.instruments)
        return iter([key for key in dict.fromkeys(met) if key in self])

    def __contains__(self, isin_id: object) -> bool:
        if not isinstance(isin_id, int) or (log := self._channels.owner(isin_id)) is None:
            return False
        return log.builder.store.has_orders(isin_id)

    def __reduce__(self) -> tuple[Any, ...]:
        books = (_FeedBook(key, self._channels) for key in self)
        return _books, (self._scale, [entry for book in books for entry in book._entry_list()])


def _books(scale: int | None, entries: list[Any]) -> Books:
    (books := Books(scale)).put_entries(entries)
    return books


def _book(isin_id: int, scale: int | None, entries: list[Any]) -> Book:
    return _books(scale, entries)[isin_id]
