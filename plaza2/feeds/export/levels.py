"""The best levels of each book, at each change or at each interval."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from plaza2.feeds.book_builder import BookBuilder, SnapshotAssembler
from plaza2.feeds.channel import SILENCE_SECONDS
from plaza2.feeds.export.columns import TIMESTAMP, arrow_type, to_arrow
from plaza2.feeds.export.gathering import raw_column
from plaza2.feeds.export.shapes import Column
from plaza2.feeds.export.tables import MISFITS, misfit_column
from plaza2.feeds.protocol import Packet, Protocol
from plaza2.market.book import Books, Level

# Whether it is stale, its bids and its offers.
State = tuple[bool, list[Level], list[Level]]
# The time, the instrument and the channel come first.
Row = tuple[int, int, str, State]

_SILENCE_NS = int(SILENCE_SECONDS * 10**9)


class _WatchedBooks(Books):
    """Notes which books may have changed."""

    def __init__(self) -> None:
        super().__init__(scale=None)
        self.touched: set[int] = set()

    def put_entries(self, entries: Iterable[tuple[int, Any, bool, Any, int]]) -> None:
        listed = list(entries)
        self.touched.update([entry[0] for entry in listed])
        super().put_entries(listed)

    def clear_entries(self, isin_id: int | None = None) -> None:
        self.touched.update(self if isin_id is None else [isin_id])
        super().clear_entries(isin_id)


class ChannelLevels:
    """The books of one channel. `every` is in nanoseconds, and `wanted` chooses the instruments."""

    def __init__(
        self, name: str, protocol: Protocol, depth: int, every: int | None, wanted: Callable[[int], bool]
    ) -> None:
        self._name, self._depth, self._every, self._wanted = name, depth, every, wanted
        self._builder = BookBuilder(lambda packet, update: None)
        self._builder.books = self._books = _WatchedBooks()
        self._consumers = self._builder, SnapshotAssembler(self._builder)
        self._interpreters = protocol.interpreter(name), protocol.interpreter(f"{name} snapshot")
        self._states: dict[int, State] = {}
        self._recovering = True
        # When the last update was sent, and the last time that has its rows.
        self._heard: int | None = None
        self._now = 0

    def lose(self, snapshots: bool, restarted: bool) -> None:
        self._consumers[snapshots].lose(restarted)
        if not snapshots:
            self._books.touched.update(self._states)

    def take(self, snapshots: bool, packet: Packet, sent: int) -> Iterator[Row]:
        if self._every is not None and not snapshots:
            yield from self._samples(self._every, sent)
        self._consumers[snapshots].take(packet, *self._interpreters[snapshots](packet))
        if self._builder.recovering != self._recovering:
            self._recovering = self._builder.recovering
            self._books.touched.update(self._states)
        if self._every is None:
            self._now = max(self._now, sent)
            for instrument in self._refresh():
                yield self._now, instrument, self._name, self._states[instrument]

    def _samples(self, every: int, sent: int) -> Iterator[Row]:
        """A moment's books are known once an update from after it has come."""
        heard, self._heard = self._heard, sent
        if heard is None:
            return
        first = -(-max(heard, self._now + 1) // every) * every
        moments = range(first, min(sent, heard + _SILENCE_NS), every)
        if moments:
            self._refresh()
            self._now, states = moments[-1], sorted(self._states.items())
            for moment in moments:
                for instrument, state in states:
                    yield moment, instrument, self._name, state

    def _refresh(self) -> list[int]:
        """The instruments whose state has changed."""
        changed = []
        for instrument in sorted(filter(self._wanted, self._books.touched)):
            book = self._books[instrument]
            state = self._builder.is_stale(instrument), book.bids(self._depth), book.asks(self._depth)
            if state != self._states.get(instrument):
                self._states[instrument] = state
                changed.append(instrument)
        self._books.touched.clear()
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
        moments, instruments, channels, states = zip(*rows, strict=True)
        notes: dict[int, dict[str, str]] = {}

        def array(name: str, column: Column, values: Any) -> Any:
            found, misfits = to_arrow(column, raw_column(column, values))
            for row, text in misfits.items():
                notes.setdefault(row, {})[name] = text
            return found

        arrays = [
            array("time", Column("time", "ns"), moments),
            array("instrument", Column("instrument", "integer"), instruments),
            pa.array(channels),
            pa.array([state[0] for state in states]),
        ]
        for name, column, side, place, item in self._columns:
            values = [state[side][place][item] if place < len(state[side]) else None for state in states]
            arrays.append(array(name, column, values))
        return pa.RecordBatch.from_arrays([*arrays, misfit_column(notes, len(rows))], schema=self.schema)
