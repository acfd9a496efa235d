"""The table `levels`: each book's best levels, at each change or at each interval."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from plaza2.feeds.books.book_builder import SILENCE_NS, BookBuilder
from plaza2.feeds.books.feed_state import FeedState
from plaza2.feeds.books.level_rows import BEGAN, FLAG, INSTRUMENT, LEVELS, NUMBER, TAG, TIME
from plaza2.feeds.export import level_history
from plaza2.feeds.export.columns import arrow_type, to_arrow
from plaza2.feeds.export.level_history import LevelHistory
from plaza2.feeds.export.tables import MISFITS, misfit_column
from plaza2.feeds.ordering.events import Arrival, Event, Loss
from plaza2.feeds.protocols.columns import Raw
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.feeds.protocols.shapes import Column
from plaza2.feeds.protocols.update_tables import NULL
from plaza2.feeds.times import Array

# Single packets whose rows are collected together.
_ARRIVALS = 1000


class Levels:
    """The maker of the table's batches. `every` and `since` are in nanoseconds.

    `wanted` is as in `LevelHistory`, and `price` is a column that holds any price.
    """

    def __init__(
        self,
        protocol: Protocol,
        price: Column,
        depth: int,
        *,
        every: int | None,
        since: int | None,
        wanted: Callable[[int], bool] | None,
    ) -> None:
        self._state = FeedState(protocol, depth=depth)
        self._history = LevelHistory(self._state.books, wanted)
        self._every, self._since, self._scale = every, since, protocol.price_scale
        self._samplers: list[_Sampler] = []
        self._arrivals = 0
        self._columns = {
            "time": (TIME, Column("time", "ns")),
            "instrument": (INSTRUMENT, Column("", "integer")),
        }
        names = (
            f"{side}_{part}_{n + 1}"
            for n in range(depth)
            for side in ("bid", "ask")
            for part in ("price", "qty")
        )
        for place, name in enumerate(names):
            self._columns[name] = LEVELS + place, Column("qty", "integer") if place % 2 else price
        last = {"transact_time": (BEGAN, Column("", "ns")), "sequence": (NUMBER, Column("", "integer"))}
        self._columns |= last
        fields = [(name, arrow_type(column)) for name, (_, column) in self._columns.items()]
        fields[2:2] = ("channel", pa.string()), ("stale", pa.bool_())
        fields.insert(-len(last), (MISFITS, pa.string()))
        self.schema = pa.schema(fields)

    def take(self, event: Event) -> Iterable[Any]:
        """Returns the batches that are ready."""
        self._state.take(event)
        self._arrivals += 1
        if type(event) is Arrival and self._arrivals < _ARRIVALS:
            return ()
        self._arrivals = 0
        self._history.collect()
        return self._batches(self._ready(everything=False)) if self._history.is_full else ()

    def finish(self, ended: Iterable[str]) -> Iterator[Any]:
        """The books of the `ended` channels are stale after their last packets."""
        self._state.finish()
        for name in ended:
            self._state.take(Loss(name, restarted=False))
        self._history.collect()
        return self._batches(self._ready(everything=True))

    def _ready(self, *, everything: bool) -> Iterator[Array]:
        history = self._history
        while history.is_full or (everything and history):
            rows = history.take()
            yield from self._samples(rows, history.given_to + 1)
            if self._every is None:
                yield rows if self._since is None else rows[rows[:, TIME] >= self._since]
        if everything:
            yield from self._samples(None, ~NULL)

    def _samples(self, rows: Array | None, before: int) -> Iterator[Array]:
        """Those of the moments `before` this. With no interval, the one sample is the books as they open."""
        if self._every is None and self._since is None:
            return
        for log in list(self._state.books.logs.values())[len(self._samplers) :]:
            self._samplers.append(_Sampler(log.builder, self._every, self._since))
        each = (
            sampler.samples(None if rows is None else rows[rows[:, TAG] == tag], before)
            for tag, sampler in enumerate(self._samplers)
        )
        yield from heapq.merge(*each, key=lambda sample: sample[0, TIME])

    def _batches(self, parts: Iterator[Array]) -> Iterator[Any]:
        held, size = [], 0
        for part in parts:
            held.append(part)
            if (size := size + part.nbytes) >= level_history.PART_BYTES:
                yield self._batch(held)
                held, size = [], 0
        if size:
            yield self._batch(held)

    def _batch(self, parts: list[Array]) -> Any:
        table = np.ascontiguousarray((parts[0] if len(parts) == 1 else np.concatenate(parts)).T)
        notes: dict[int, dict[str, str]] = {}
        arrays = {
            "channel": pa.array(list(self._state.books.logs)).take(table[TAG].astype(np.int64)),
            "stale": pa.array(table[FLAG].astype(bool)),
        }
        for name, (place, column) in self._columns.items():
            nulls = table[place | 1] == 0 if place >= LEVELS else table[place] == NULL
            if self._scale is None:
                raw = Raw(np.where(nulls, np.array(None), table[place]).tolist())
            else:
                raw = Raw(table[place], nulls, -self._scale if column.kind == "decimal" else 0)
            arrays[name], misfits = to_arrow(column, raw)
            for row, text in misfits.items():
                notes.setdefault(row, {})[name] = text
        arrays[MISFITS] = misfit_column(notes, table.shape[1])
        return pa.RecordBatch.from_arrays([arrays[name] for name in self.schema.names], schema=self.schema)


class _Sampler:
    """One log's books as they stood at given moments. A moment is known once a later packet has come."""

    def __init__(self, builder: BookBuilder, every: int | None, since: int | None) -> None:
        self._builder, self._every, self._since = builder, every, since or 0
        self._next: int | None = self._since - 1 if every is None else self._from(self._since, every)
        # Each instrument's last row, in the order of the instruments.
        self._last: Array | None = None

    def samples(self, rows: Array | None, before: int) -> Iterator[Array]:
        """`rows` are all that remained of the times `before` this, sorted. No sample is empty."""
        times = np.empty(0, np.int64) if rows is None else rows[:, TIME].astype(np.int64)
        done, before = 0, min(before, self._builder.heard)
        if self._every and self._last is None and len(times):
            self._next = self._from(max(self._since, int(times[0])), self._every)
        while (moment := self._due(before)) is not None and (self._last is not None or len(times)):
            count = int(times.searchsorted(moment, "right"))
            self._apply(rows, done, count)
            done, self._next = count, moment + self._every if self._every else None
            if self._last is not None:
                sample = self._last.copy()
                sample[:, TIME] = moment if self._every else self._since
                yield sample
        if self._next is not None:
            self._apply(rows, done, len(times))

    def _due(self, before: int) -> int | None:
        """The next moment, if it is before this. A long silence is passed over, as nothing is known of it."""
        silences = self._builder.silences
        while (
            self._every and self._next is not None and silences and self._next >= silences[0][0] + SILENCE_NS
        ):
            self._next = max(self._next, self._from(silences.pop(0)[1], self._every))
        return self._next if self._next is not None and self._next < before else None

    def _apply(self, rows: Array | None, start: int, stop: int) -> None:
        if rows is not None and start < stop:
            both = rows[start:stop] if self._last is None else np.concatenate((self._last, rows[start:stop]))
            self._last = both[len(both) - 1 - np.unique(both[::-1, INSTRUMENT], return_index=True)[1]]

    @staticmethod
    def _from(time: int, every: int) -> int:
        return -(-time // every) * every
