"""The best levels of each book, at each change or at each interval."""

from collections.abc import Callable, Iterable, Iterator
from itertools import product
from typing import Any

import pyarrow as pa

from plaza2.feeds.book_builder import BookBuilder
from plaza2.feeds.channel import SILENCE_SECONDS, Consumer
from plaza2.feeds.channel_books import ChannelBooks
from plaza2.feeds.export.columns import TIMESTAMP, arrow_type, to_arrow
from plaza2.feeds.export.gathering import raw_column
from plaza2.feeds.export.shapes import Column
from plaza2.feeds.export.tables import MISFITS, misfit_column
from plaza2.feeds.protocol import Packet, Protocol
from plaza2.feeds.reference import Reference
from plaza2.feeds.updates import OtherMarket, Resync, Unread, Update
from plaza2.market.book import Book, Books, Level

# Whether it is stale, its bids, its offers, and the channel that gives it.
State = tuple[bool, list[Level], list[Level], str]
# The time, and the instrument with its state.
Row = tuple[int, tuple[int, State]]

_SILENCE_NS = int(SILENCE_SECONDS * 10**9)
_LOSSES = frozenset((Resync, Unread, OtherMarket))


class _WatchedBooks(Books):
    """Passes changes on to `books`, and notes their instruments in `touched`."""

    def __init__(self, books: Books, touched: set[int]) -> None:
        super().__init__(scale=None)
        self._inner, self._touched = books, touched

    def __getitem__(self, isin_id: int) -> Book:
        return self._inner[isin_id]

    def __iter__(self) -> Iterator[int]:
        return iter(self._inner)

    def __contains__(self, isin_id: object) -> bool:
        return isin_id in self._inner

    def put_entries(self, entries: Iterable[tuple[int, Any, bool, Any, int]]) -> None:
        listed = list(entries)
        self._touched.update([entry[0] for entry in listed])
        self._inner.put_entries(listed)

    def clear_entries(self, isin_id: int | None = None) -> None:
        self._touched.update(self if isin_id is None else [isin_id])
        self._inner.clear_entries(isin_id)


class _Watcher:
    """Lets the recorder look at the books before and after each packet of a channel."""

    def __init__(self, recorder: "LevelsRecorder", name: str, consumer: Consumer) -> None:
        self._recorder, self._name, self._consumer = recorder, name, consumer

    def take(self, packet: Packet, updates: list[Update], ends_transaction: bool) -> None:
        spoiled = not _LOSSES.isdisjoint(map(type, updates))
        self._recorder.before(self._name, packet)
        self._consumer.take(packet, updates, ends_transaction)
        self._recorder.after(everything=spoiled)

    def lose(self, restarted: bool) -> None:
        self._consumer.lose(restarted)
        if isinstance(self._consumer, BookBuilder):
            self._recorder.after(everything=True)


class LevelsRecorder(ChannelBooks):
    """Books that note their own past in `runs`, for the caller to take away.

    `every` is in nanoseconds, and `wanted` chooses the instruments.
    """

    def __init__(
        self, protocol: Protocol, depth: int, every: int | None, wanted: Callable[[int], bool]
    ) -> None:
        super().__init__(Reference(None))
        self.runs: list[Iterable[Row]] = []
        self._protocol, self._depth, self._every, self._wanted = protocol, depth, every, wanted
        self._touched: set[int] = set()
        self._states: dict[int, State] = {}
        self._builders: dict[str, BookBuilder] = {}
        self._recovering: list[bool] = []
        self._now = 0
        # For each channel: when its last update was sent, and the last moment that has its samples.
        self._clocks: dict[str, tuple[int, int]] = {}

    def consumer(self, name: str, subject: str, instruments: set[int | str]) -> Consumer:
        consumer = super().consumer(name, subject, instruments)
        if isinstance(consumer, BookBuilder):
            consumer.books, self._builders[name] = _WatchedBooks(consumer.books, self._touched), consumer
        return _Watcher(self, name, consumer) if subject.startswith("book") else consumer

    def finish(self) -> None:
        super().finish()
        self.after(everything=True)

    def before(self, channel: str, packet: Packet) -> None:
        """A moment's books are known once an update from after it has come."""
        sent = self._protocol.sent_ns(packet[0]) or packet[0].captured or self._now
        self._now = sent
        if (every := self._every) is None or channel not in self._builders:
            return
        heard, sampled = self._clocks.get(channel, (sent, 0))
        moments = range(-(-max(heard, sampled + 1) // every) * every, min(sent, heard + _SILENCE_NS), every)
        self._clocks[channel] = sent, moments[-1] if moments else sampled
        if moments:
            self._refresh()
            own = sorted(item for item in self._states.items() if item[1][3] == channel)
            self.runs.append(product(moments, own))

    def after(self, everything: bool) -> None:
        recovering = [builder.recovering for builder in self._builders.values()]
        if everything or recovering != self._recovering:
            self._recovering = recovering
            self._touched.update(self._states)
        if self._every is None and self._touched and (changed := self._refresh()):
            self.runs.append([(self._now, item) for item in changed])

    def _refresh(self) -> list[tuple[int, State]]:
        changed = []
        for instrument in sorted(filter(self._wanted, self._touched)):
            book, channel = self.books[instrument], next(iter(self.channels_of(instrument)), "")
            state = self.is_stale(instrument), book.bids(self._depth), book.asks(self._depth), channel
            if state != self._states.get(instrument):
                self._states[instrument] = state
                changed.append((instrument, state))
        self._touched.clear()
        return changed


class LevelsTable:
    def __init__(self, price: Column, depth: int) -> None:
        self._columns = [
            (f"{side}_{part}_{place + 1}", column, 1 + sells, place, item)
            for place in range(depth)
            for sells, side in enumerate(("bid", "ask"))
            for item, (part, column) in enumerate((("price", price), ("qty", Column("qty", "integer"))))
        ]
        self.schema = pa.schema(
            {"time": TIMESTAMP, "instrument": pa.int64(), "channel": pa.string(), "stale": pa.bool_()}
            | {name: arrow_type(column) for name, column, *_ in self._columns}
            | {MISFITS: pa.string()}
        )

    def batch(self, rows: list[Row]) -> Any:
        moments, books = zip(*rows, strict=True)
        instruments, states = zip(*books, strict=True)
        notes: dict[int, dict[str, str]] = {}

        def array(name: str, column: Column, values: Any) -> Any:
            found, misfits = to_arrow(column, raw_column(column, values))
            for row, text in misfits.items():
                notes.setdefault(row, {})[name] = text
            return found

        arrays = [
            array("time", Column("time", "ns"), moments),
            array("instrument", Column("instrument", "integer"), instruments),
            pa.array([state[3] for state in states]),
            pa.array([state[0] for state in states]),
        ]
        for name, column, side, place, item in self._columns:
            values = [state[side][place][item] if place < len(state[side]) else None for state in states]
            arrays.append(array(name, column, values))
        return pa.RecordBatch.from_arrays([*arrays, misfit_column(notes, len(rows))], schema=self.schema)
