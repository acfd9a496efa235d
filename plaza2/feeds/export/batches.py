"""One pass over the captures, which gives every table's batches."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from plaza2.feeds.captures.sources import OnProgress, Path
from plaza2.feeds.export.columns import TIMESTAMP, arrow_type
from plaza2.feeds.export.derived import Instruments, Trades
from plaza2.feeds.export.gathering import batch_of, count_entries
from plaza2.feeds.export.levels import LevelsRecorder, LevelsTable, Row
from plaza2.feeds.export.shapes import shapes_of
from plaza2.feeds.export.simba_columns import HeldStretches
from plaza2.feeds.export.tables import MISFITS, NUMBER, Table, table_names
from plaza2.feeds.merged import Gap, MergedPackets
from plaza2.feeds.protocol import Message, Protocol
from plaza2.feeds.selection import Selection
from plaza2.feeds.stretches import Stretch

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
    """Iterate over it once. `every` is in nanoseconds."""

    def __init__(
        self,
        paths: Sequence[Path],
        protocol: Protocol,
        selection: Selection,
        depth: int | None,
        every: int | None,
        on_progress: OnProgress | None,
    ) -> None:
        self._protocol, self._shapes = protocol, shapes_of(protocol)
        self._names = table_names(self._shapes.messages)
        self._tables: dict[str, Table] = {}
        self._since = None
        if depth:
            # The books need what came before the start too.
            selection = copy(selection)
            self._since, selection.since = selection.since, None
        self._merged = MergedPackets(paths, protocol, selection, follow=bool(depth), on_progress=on_progress)
        self._recorder = LevelsRecorder(protocol, depth or 0, every, self._wants)
        if depth:
            self._merged.books = self._recorder
        self._depth, price = depth or 0, self._shapes.price
        self._levels = LevelsTable(price, self._depth)
        self._trades = Trades(arrow_type(price), self._wants)
        self._instruments = Instruments(arrow_type(price))
        # What has not been made into batches yet. A message comes with its channel and its number.
        self._messages: defaultdict[str, list[tuple[Message, str, int]]] = defaultdict(list)
        self._stretches = HeldStretches()
        self._gaps: list[dict[str, Any]] = []
        self._level_rows: list[Row] = []

    def __iter__(self) -> Iterator[Named]:
        misfits, rows = Counter[str](), Counter[str]()
        for name, batch in self._read():
            rows[name] += len(batch)
            if MISFITS in batch.schema.names:
                misfits[name] += len(batch) - batch[MISFITS].null_count
            yield name, batch
        schemas = {"trades": self._trades.schema, "instruments": self._instruments.schema, "gaps": GAPS}
        for name, schema in (schemas | ({"levels": self._levels.schema} if self._depth else {})).items():
            if not rows[name]:
                yield name, pa.RecordBatch.from_pylist([], schema)
        for name, count in (+misfits).items():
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
        elif self._depth and not rows["levels"]:
            log.warning("There are no levels. They need the stream of a book's updates.")

    def _read(self) -> Iterator[Named]:
        shapes, messages, runs = self._shapes.messages, self._messages, self._recorder.runs
        number = held = 0
        for event in self._merged.with_stretches():
            if isinstance(event, Gap):
                held += 1
                self._note_gap(event)
            elif isinstance(event, Stretch):
                wanted = self._merged.selection.wanted_in(event.passed)
                self._stretches.add(event, wanted, number + 1)
                number += len(wanted.rows)
            elif self._since is None or (self._time(event.head) or 0) >= self._since:
                for message in event.messages:
                    number += 1
                    messages[message.name].append((message, event.channel, number))
                    shape = shapes[message.name]
                    held += 1 + count_entries(shape, message.fields) if shape.groups else 1
            if runs:
                yield from self._take_levels()
            if held >= BATCH_ROWS or self._stretches.is_full:
                held = 0
                yield from self._flush()
        self._merged.tally.require_messages()
        yield from self._flush()
        yield from self._take_levels()
        if self._level_rows:
            yield "levels", self._levels.batch(self._level_rows)
        yield from (("instruments", batch) for batch in self._instruments.table.to_batches() if len(batch))

    def _flush(self) -> Iterator[Named]:
        parts = defaultdict(list)
        for name, held in self._messages.items():
            parts[name].append(batch_of(self._table(name), *zip(*held, strict=True)))
        for name, batch in self._stretches.take(self._table):
            parts[name].append(batch)
        batches = []
        for name, its in parts.items():
            batches.append(batch := _in_order(its))
            if name in Instruments.MESSAGES:
                self._instruments.take(batch)
            yield self._names[name], batch
        self._messages.clear()
        yield from (("trades", batch) for batch in self._trades.take(batches) if len(batch))
        if self._gaps:
            yield "gaps", pa.RecordBatch.from_pylist(self._gaps, GAPS)
            self._gaps = []

    def _table(self, name: str) -> Table:
        if name not in self._tables:
            self._tables[name] = Table(name, self._shapes.messages[name], self._shapes.packet)
        return self._tables[name]

    def _take_levels(self) -> Iterator[Named]:
        for row in chain.from_iterable(self._recorder.runs):
            if self._since is None or row[0] >= self._since:
                self._level_rows.append(row)
                if len(self._level_rows) * self._depth >= BATCH_ROWS:
                    yield "levels", self._levels.batch(self._level_rows)
                    self._level_rows = []
        self._recorder.runs.clear()

    def _note_gap(self, gap: Gap) -> None:
        time = gap.resumed and self._time(gap.resumed)
        if self._since is None or time is None or time >= self._since:
            row = gap._asdict() | {"count": gap.last - gap.first + 1, "time": time}
            # Damaged packets can have any number and any time.
            for name in ("first", "last", "count", "time"):
                if row[name] is not None and not abs(row[name]) < 1 << 63:
                    row[name] = None
            self._gaps.append(row)

    def _time(self, message: Message) -> int | None:
        return self._protocol.sent_ns(message) or message.captured

    def _wants(self, instrument: int) -> bool:
        """On SPB the venue is in the key's upper half."""
        wants = self._merged.selection.wants_instrument
        return wants(instrument) or wants(instrument % (1 << 32))
