"""The table `trades`, in the same columns for every protocol. It is read off the messages' batches."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from plaza2.feeds.books.trades import SeenTrades
from plaza2.feeds.export.columns import TIMESTAMP
from plaza2.feeds.export.picking import column_of, flags_of, has_value, holds, instrument_column, numbers_of
from plaza2.feeds.export.tables import MISFITS, NUMBER
from plaza2.feeds.ordering.events import Voided
from plaza2.feeds.protocols.spectra import NON_QUOTE
from plaza2.feeds.protocols.updates import NEW
from plaza2.feeds.times import Array

# So many of the latest reports are held back, since the exchange may yet void their transaction.
HELD_REPORTS = 20_000
_ACTIVE, _PASSIVE = 1 << 41, 1 << 42
_SIDES = pa.array([None, "buy", "sell"])


class Trades:
    """The maker of the table `trades`, which has each trade once.

    A trade's first report stands, unless that is technical and another is of a real order.
    """

    def __init__(self, price: Any, wanted: Callable[[int], bool]) -> None:
        self._price, self._wanted, self._seen = price, wanted, SeenTrades()
        self.schema = pa.schema(
            {
                "time": TIMESTAMP,
                "instrument": pa.int64(),
                "trade_id": pa.int64(),
                "price": price,
                "qty": pa.int64(),
                "aggressor": pa.string(),
                "off_book": pa.bool_(),
                "sending_time": TIMESTAMP,
                "capture_time": TIMESTAMP,
                NUMBER: pa.int64(),
                MISFITS: pa.string(),
                "channel": pa.string(),
                "sequence": pa.int64(),
                "technical": pa.bool_(),
            }
        )
        self._held = self.schema.empty_table()

    def add(self, batches: Iterable[Any]) -> None:
        """The batches of one stretch of a capture."""
        if found := [part for batch in batches for part in self._find(batch)]:
            self._held = pa.concat_tables([self._held, pa.Table.from_batches(found).sort_by(NUMBER)])

    def void(self, voided: Voided) -> None:
        number, sent = pc.field("sequence"), pc.field("sending_time").cast(pa.int64())
        within = (number >= voided.first) & (number <= voided.last) & (sent >= voided.since)
        self._held = self._held.filter(~pc.coalesce(within & (pc.field("channel") == voided.channel), False))

    def take(self, *, everything: bool) -> list[Any]:
        """The new trades that are no longer held back."""
        held = self._held
        if not (
            count := len(held) if everything else (len(held) - HELD_REPORTS) * (len(held) >= 2 * HELD_REPORTS)
        ):
            return []
        keys = list(zip(held["instrument"].to_pylist(), held["trade_id"].to_pylist(), strict=True))
        technical = flags_of(held["technical"].combine_chunks()).tolist()
        real = {key for key, flag in zip(keys, technical, strict=True) if not flag} if any(technical) else ()
        rows = [
            row
            for row in range(count)
            if not (technical[row] and keys[row] in real) and self._wanted(keys[row][0] or 0)
        ]
        new = [rows[place] for place in self._seen.new_among([keys[row] for row in rows])]
        self._held = held.slice(count).combine_chunks()
        return list(held.take(pa.array(new, pa.int64())).to_batches()) if new else []

    def _find(self, batch: Any) -> list[Any]:
        if "trade_id" in batch.schema.names:
            # SPB's current price comes in Trade's own message, so only the channel tells them apart.
            current = flags_of(pc.starts_with(batch["channel"], "currentprice", ignore_case=True))
            rows = (numbers_of(batch, "trade_id") != 0) & ~current
            return self._rows(batch, rows, ("trade_id", "price", "amount"), numbers_of(batch, "dir"))
        if not {"MDEntryType", "SecurityID"} <= set(batch.schema.names):
            return []
        # A snapshot only recalls trades.
        if "LastMsgSeqNumProcessed" in batch.schema.names and not batch["LastMsgSeqNumProcessed"].null_count:
            return []
        live = ~has_value(batch, "LastMsgSeqNumProcessed") & has_value(batch, "SecurityID")
        listed, executed = live & holds(batch, "MDEntryType", "2"), live & has_value(batch, "TradeID")
        if not (listed.any() or executed.any()):
            return []
        flags = numbers_of(batch, "MDFlags")
        off_book = flags & NON_QUOTE != 0
        side = holds(batch, "OrderSide", "1") + 2 * holds(batch, "OrderSide", "2")
        found = self._rows(batch, listed, ("MDEntryID", "MDEntryPx", "MDEntrySize"), side, off_book)
        side = holds(batch, "MDEntryType", "0") + 2 * holds(batch, "MDEntryType", "1")
        side = np.where(flags & _ACTIVE, side, np.where(flags & _PASSIVE, 3 - side, 0))
        # A new execution is a technical trade on a spread's leg.
        technical = numbers_of(batch, "MDUpdateAction", -1) == NEW
        names = "TradeID", "LastPx", "LastQty"
        return found + self._rows(batch, executed & ~listed, names, side, off_book | technical, technical)

    def _rows(
        self,
        batch: Any,
        rows: Array,
        names: tuple[str, str, str],
        side: Array,
        off_book: Array | None = None,
        technical: Array | None = None,
    ) -> list[Any]:
        def marks(flags: Array | None) -> Any:
            return pa.nulls(len(batch), pa.bool_()) if flags is None else pa.array(flags[rows])

        if not rows.any():
            return []
        batch, side = batch.filter(pa.array(rows)), side[rows]
        arrays = [
            column_of(batch, TIMESTAMP, "trade_time", "MDEntryTime", "TransactTime"),
            instrument_column(batch),
            column_of(batch, pa.int64(), names[0]),
            column_of(batch, self._price, names[1]),
            column_of(batch, pa.int64(), names[2]),
            _SIDES.take(np.where((side == 1) | (side == 2), side, 0)),
            marks(off_book),
            column_of(batch, TIMESTAMP, "SendingTime", "system_time"),
            batch["capture_time"],
            batch[NUMBER],
            batch[MISFITS],
            column_of(batch, pa.string(), "channel"),
            column_of(batch, pa.int64(), "MsgSeqNum", "seq"),
            marks(technical),
        ]
        return [pa.RecordBatch.from_arrays(arrays, schema=self.schema)]
