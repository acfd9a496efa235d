"""SIMBA's order messages as NumPy arrays, for research."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plaza2.errors import InputError
from plaza2.feeds.captures.sources import Path
from plaza2.feeds.ordering.events import Arrival, Stretch
from plaza2.feeds.ordering.selection import Selection
from plaza2.feeds.protocols.batch import MessagePlaces
from plaza2.feeds.protocols.messages import Message
from plaza2.feeds.protocols.simba.meaning import MANTISSAS
from plaza2.feeds.protocols.simba.orders import FIELDS, ORDER, fill
from plaza2.feeds.protocols.simba.protocol import Simba
from plaza2.feeds.protocols.simba.scan import ORDER_MESSAGES
from plaza2.feeds.protocols.update_tables import NULL
from plaza2.feeds.protocols.updates import OTHER_MARKET
from plaza2.feeds.reader import Reader

_FIRST_ROWS = 1 << 17


class _Chunks:
    """Arrays of `rows` records, filled where they lie. The methods give those that have become full."""

    def __init__(self, rows: int) -> None:
        self.lines: list[tuple[Any, ...]] = []
        self._rows, self._filled = rows, 0
        self._chunk = np.empty(0, ORDER)

    @property
    def is_full(self) -> bool:
        return self._filled + len(self.lines) >= self._rows

    def store_lines(self) -> Iterator[NDArray[np.void]]:
        lines, self.lines = self.lines, []
        return self._store(len(lines), lambda part, out: np.copyto(out, np.array(lines[part], ORDER)))

    def store_orders(self, batch: Any, messages: MessagePlaces) -> Iterator[NDArray[np.void]]:
        is_order = batch.named(messages, *ORDER_MESSAGES)
        orders = messages if is_order.all() else messages.take(is_order)
        return self._store(len(orders.rows), lambda part, out: fill(batch, orders.take(part), out))

    def finish(self) -> Iterator[NDArray[np.void]]:
        yield from self.store_lines()
        if self._filled:
            self._chunk.resize(self._filled, refcheck=False)
            yield self._chunk

    def _store(
        self, count: int, write: Callable[[slice, NDArray[np.void]], None]
    ) -> Iterator[NDArray[np.void]]:
        done = 0
        while done < count:
            if not self._filled:
                self._chunk = np.empty(min(self._rows, _FIRST_ROWS), ORDER)
            elif self._filled == len(self._chunk):
                # `rows` may be far more than the files have, so memory is taken as it is needed.
                self._chunk.resize(min(self._rows, 2 * self._filled), refcheck=False)
            step = min(count - done, len(self._chunk) - self._filled)
            write(slice(done, done + step), self._chunk[self._filled : self._filled + step])
            done, self._filled = done + step, (self._filled + step) % self._rows
            if not self._filled:
                yield self._chunk


def order_arrays(
    path: Path | Iterable[Path],
    protocol: Simba | None = None,
    rows: int = 100_000,
    *,
    selection: Selection | None = None,
) -> Iterator[NDArray[np.void]]:
    """Yield each OrderUpdate and OrderExecution once, as NumPy records, `rows` at a time.

    `path` is a file or several, whose feeds A and B are merged. `protocol` is by default `Simba()`, and
    `selection` narrows the messages. Prices are in units of 0.00001, and times in nanoseconds since 1970. A
    field that is null, or that the message lacks, is the least int64.

    Gaps and skipped frames are logged as warnings at the end. Raises InputError for negative `rows`, and for
    a file that cannot be read or is of another market.
    """
    if rows < 0:
        raise InputError(f"rows must not be negative, and it is {rows}")
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    reader = Reader(protocol or Simba())

    def cell(name: str, value: Any) -> Any:
        if name == "MDEntryType":
            return (value or "").encode("ascii", "replace")
        return NULL if value is None else MANTISSAS[value] if name.endswith("Px") else value

    def line(m: Message) -> tuple[Any, ...]:
        if "SecurityID" not in m.fields:
            raise InputError(OTHER_MARKET)
        # A time beyond int64 can only be damage.
        last = (NULL if n is None or n >> 63 else n for n in (m.transact_time, m.session_id, m.captured))
        return m.template, m.sequence, m.sent, *(cell(name, m.fields.get(name)) for name in FIELDS), *last

    chunks = _Chunks(rows)
    for event in reader.read(paths, selection) if rows else ():
        if type(event) is Arrival:
            wanted = reader.selection.wanted_of(event.packet)
            chunks.lines += [line(message) for message in wanted if message.name in ORDER_MESSAGES]
            if chunks.is_full:
                yield from chunks.store_lines()
        elif type(event) is Stretch:
            yield from chunks.store_lines()
            yield from chunks.store_orders(event.batch, reader.selection.wanted_in(event.batch))
    yield from chunks.finish()
    for name, channel in reader.channels.items():
        if (stats := channel.sequencer.stats).lost and channel.subject == "book":
            logging.getLogger("plaza2.feeds").warning(
                "%s: %d packets in %d gaps are on neither feed", name, stats.lost, stats.gaps
            )
