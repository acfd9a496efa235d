"""One pass over the captures, which gives every table's batches."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any

import numpy as np
import pyarrow as pa

from plaza2.feeds.captures.sources import OnProgress, Path
from plaza2.feeds.export.columns import TIMESTAMP, arrow_type
from plaza2.feeds.export.gathering import batch_of, count_entries
from plaza2.feeds.export.held_stretches import HeldStretches
from plaza2.feeds.export.instruments import LastDefinitions
from plaza2.feeds.export.levels import Levels
from plaza2.feeds.export.tables import MISFITS, NUMBER, MessageTable, table_names
from plaza2.feeds.export.trades import Trades
from plaza2.feeds.ordering.events import Arrival, Gap, Stretch, Voided
from plaza2.feeds.ordering.selection import Selection
from plaza2.feeds.protocols.messages import Message
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.feeds.reader import Reader

log = logging.getLogger("plaza2.feeds")

BATCH_ROWS = 30_000
GAPS = pa.schema(
    {
        "channel": pa.string(),
        "first": pa.int64(),
        "last": pa.int64(),
        "count": pa.int64(),
        "time": TIMESTAMP,
        "partly": pa.bool_(),
    }
)

Named = tuple[str, Any]


def _in_order(parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    [batch] = pa.Table.from_batches(parts).combine_chunks().to_batches()
    return batch.take(np.argsort(batch[NUMBER].to_numpy(), kind="stable"))


class Batches:
    """The rows of captures, as Arrow batches with their tables' names. `every` is in nanoseconds.

    With `closing`, every book ends with a stale row, since later rows may come from another capture.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        protocol: Protocol,
        selection: Selection,
        depth: int | None,
        every: int | None,
        on_progress: OnProgress | None,
        *,
        closing: bool,
    ) -> None:
        self._closing = closing
        self._protocol, self._shapes = protocol, protocol.shapes()
        self._names = table_names(self._shapes.messages)
        self._tables: dict[str, MessageTable] = {}
        self._selection = selection = selection.resolved(paths, protocol)
        self._since, self._levels, price = None, None, self._shapes.price
        if depth:
            wanted = self._wants if selection.instruments else None
            self._levels = Levels(protocol, price, depth, every=every, since=selection.since, wanted=wanted)
            # The books need what came before the start too.
            selection = copy(selection)
            self._since, selection.since = selection.since, None
        self._reader = Reader(protocol)
        self._events = self._reader.read(paths, selection, on_progress)
        self._trades = Trades(arrow_type(price), self._wants)
        self._instruments = LastDefinitions(arrow_type(price))
        # What has not been made into batches yet. A message comes with its channel and its number.
        self._messages: defaultdict[str, list[tuple[Message, str, int]]] = defaultdict(list)
        self._stretches = HeldStretches()
        self._gaps: list[dict[str, Any]] = []

    def __iter__(self) -> Iterator[Named]:
        misfits, rows = Counter[str](), Counter[str]()
        for name, batch in self._read():
            rows[name] += len(batch)
            if MISFITS in batch.schema.names:
                misfits[name] += len(batch) - batch[MISFITS].null_count
            yield name, batch
        schemas = {"trades": self._trades.schema, "instruments": self._instruments.schema, "gaps": GAPS}
        for name, schema in (schemas | ({"levels": self._levels.schema} if self._levels else {})).items():
            if not rows[name]:
                yield name, pa.RecordBatch.from_pylist([], schema)
        for name, count in sorted((+misfits).items()):
            log.warning(
                "%s: %d rows have a value that its column cannot hold exactly. It is null there, and its "
                "text is in the column `misfits`.",
                name,
                count,
            )
        if rows["gaps"]:
            log.warning("Packets are missing or incomplete. The table `gaps` has %d rows.", rows["gaps"])
        if not self._tables:
            log.warning("No message meets the filters. `plaza2 feed stats` shows what the files hold.")
        elif self._levels and not rows["levels"]:
            log.warning("There are no levels. They need the stream of a book's updates.")

    def _read(self) -> Iterator[Named]:
        shapes, messages, since = self._shapes.messages, self._messages, self._since
        number = held = 0
        for event in self._events:
            if type(event) is Arrival and (
                since is None or (self._protocol.time_of(event.packet[0]) or 0) >= since
            ):
                for message in self._selection.wanted_of(event.packet):
                    number += 1
                    messages[message.name].append((message, event.channel, number))
                    shape = shapes[message.name]
                    held += 1 + count_entries(shape, message.fields) if shape.groups else 1
            elif type(event) is Stretch:
                stretch = (
                    event
                    if since is None
                    else event._replace(batch=event.batch[event.batch.sent_ns >= since])
                )
                wanted = self._selection.wanted_in(stretch.batch)
                self._stretches.add(stretch, wanted, number + 1)
                number += len(wanted.rows)
            elif type(event) is Gap:
                held += 1
                self._note_gap(event)
            elif type(event) is Voided:
                yield from self._flush(event)
            for batch in self._levels.take(event) if self._levels else ():
                yield "levels", batch
            if held >= BATCH_ROWS or self._stretches.is_full:
                held = 0
                yield from self._flush()
        self._reader.tally.require_messages()
        yield from self._flush()
        yield from (("trades", batch) for batch in self._trades.take(everything=True))
        ended = [name for name, channel in self._reader.channels.items() if self._closing or channel.behind]
        yield from (("levels", batch) for batch in (self._levels.finish(ended) if self._levels else ()))
        yield from (("instruments", batch) for batch in self._instruments.table.to_batches() if len(batch))

    def _flush(self, voided: Voided | None = None) -> Iterator[Named]:
        parts = defaultdict(list)
        for name, held in self._messages.items():
            parts[name].append(batch_of(self._table(name), *zip(*held, strict=True)))
        for name, batch in self._stretches.take(self._table):
            parts[name].append(batch)
        batches = []
        for name, its in parts.items():
            batches.append(batch := _in_order(its))
            if name in LastDefinitions.MESSAGES:
                self._instruments.take(batch)
            yield self._names[name], batch
        self._messages.clear()
        self._trades.add(batches)
        if voided is not None:
            self._trades.void(voided)
        yield from (("trades", batch) for batch in self._trades.take(everything=False))
        if self._gaps:
            yield "gaps", pa.RecordBatch.from_pylist(self._gaps, GAPS)
            self._gaps = []

    def _table(self, name: str) -> MessageTable:
        if name not in self._tables:
            self._tables[name] = MessageTable(name, self._shapes.messages[name], self._shapes.packet)
        return self._tables[name]

    def _note_gap(self, gap: Gap) -> None:
        if self._since is None or gap.time is None or gap.time >= self._since:
            row = gap._asdict() | {"count": gap.last - gap.first + 1}
            # Damaged packets can have any number and any time.
            for name in ("first", "last", "count", "time"):
                if row[name] is not None and not abs(row[name]) < 1 << 63:
                    row[name] = None
            self._gaps.append(row)

    def _wants(self, instrument: int) -> bool:
        """On SPB the venue is in the key's upper half."""
        wants = self._selection.wants_instrument
        return wants(instrument) or wants(instrument % (1 << 32))
