"""Trades and instruments, in the same columns for every protocol. They are read off the messages' batches."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from plaza2.feeds.export.columns import TIMESTAMP
from plaza2.feeds.export.tables import MISFITS, NUMBER
from plaza2.feeds.export.times import Array
from plaza2.feeds.spb.protocol import OWN_MARKET
from plaza2.feeds.spectra import NON_QUOTE
from plaza2.feeds.updates import NEW

REMEMBERED_TRADES = 200_000
_ACTIVE, _PASSIVE = 1 << 41, 1 << 42
_SIDES = pa.array([None, "buy", "sell"])


def _column(batch: Any, kind: Any, *names: str) -> Any:
    """The first of these columns that the batch has. One that cannot be of this type does not count."""
    for name in names:
        if name in batch.schema.names:
            try:
                return batch[name].cast(kind)
            except pa.ArrowException:
                continue
    return pa.nulls(len(batch), kind)


def _numbers(batch: Any, name: str, missing: int = 0) -> Array:
    if name not in batch.schema.names or not pa.types.is_integer(batch[name].type):
        return np.full(len(batch), missing)
    found: Array = batch[name].cast(pa.int64(), safe=False).fill_null(missing).to_numpy()
    return found


def _is(batch: Any, name: str, text: str) -> Array:
    return _flags(pc.equal(_column(batch, pa.string(), name), text))


def _has(batch: Any, name: str) -> Array:
    return _flags(batch[name].is_valid()) if name in batch.schema.names else np.zeros(len(batch), bool)


def _flags(array: Any) -> Array:
    found: Array = array.fill_null(False).to_numpy(zero_copy_only=False)
    return found


def _instruments(batch: Any) -> Any:
    if "instrument_id" not in batch.schema.names:
        return _column(batch, pa.int64(), "SecurityID")
    # As Spb.key has it.
    venue = _numbers(batch, "market_id", OWN_MARKET) ^ OWN_MARKET
    return pa.array(venue << 32 | _numbers(batch, "instrument_id") & 0xFFFFFFFF)


class Trades:
    """Both sides of a trade report it, and so may several streams. The first report stands."""

    def __init__(self, price: Any, wanted: Callable[[int], bool]) -> None:
        self._price, self._wanted = price, wanted
        self._recent: set[tuple[int, int]] = set()
        self._older: set[tuple[int, int]] = set()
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
            }
        )

    def take(self, batches: Iterable[Any]) -> list[Any]:
        """The new trades in the batches of one stretch of a capture."""
        found = pa.Table.from_batches([part for batch in batches for part in self._find(batch)], self.schema)
        found, new = found.sort_by(NUMBER), []
        keys = zip(found["instrument"].to_pylist(), found["trade_id"].to_pylist(), strict=True)
        for row, key in enumerate(keys):
            if key not in self._recent and key not in self._older and self._wanted(key[0] or 0):
                new.append(row)
                self._recent.add(key)
                if len(self._recent) >= REMEMBERED_TRADES:
                    self._recent, self._older = set(), self._recent
        return list(found.take(pa.array(new, pa.int64())).to_batches())

    def _find(self, batch: Any) -> list[Any]:
        if "trade_id" in batch.schema.names:
            # SPB's current price comes in Trade's own message, so only the channel tells them apart.
            current = _flags(pc.starts_with(batch["channel"], "currentprice", ignore_case=True))
            rows = (_numbers(batch, "trade_id") != 0) & ~current
            return self._rows(batch, rows, ("trade_id", "price", "amount"), _numbers(batch, "dir"), None)
        if not {"MDEntryType", "SecurityID"} <= set(batch.schema.names):
            return []
        # A snapshot only recalls trades.
        live = ~_has(batch, "LastMsgSeqNumProcessed") & _has(batch, "SecurityID")
        listed, executed = live & _is(batch, "MDEntryType", "2"), live & _has(batch, "TradeID")
        if not (listed.any() or executed.any()):
            return []
        flags = _numbers(batch, "MDFlags")
        off_book = flags & NON_QUOTE != 0
        side = _is(batch, "OrderSide", "1") + 2 * _is(batch, "OrderSide", "2")
        found = self._rows(batch, listed, ("MDEntryID", "MDEntryPx", "MDEntrySize"), side, off_book)
        side = _is(batch, "MDEntryType", "0") + 2 * _is(batch, "MDEntryType", "1")
        side = np.where(flags & _ACTIVE, side, np.where(flags & _PASSIVE, 3 - side, 0))
        # A new execution is a technical trade on a spread's leg.
        off_book = off_book | (_numbers(batch, "MDUpdateAction", -1) == NEW)
        return found + self._rows(batch, executed & ~listed, ("TradeID", "LastPx", "LastQty"), side, off_book)

    def _rows(
        self, batch: Any, rows: Array, names: tuple[str, str, str], side: Array, off_book: Array | None
    ) -> list[Any]:
        if not rows.any():
            return []
        batch, side = batch.filter(pa.array(rows)), side[rows]
        arrays = [
            _column(batch, TIMESTAMP, "trade_time", "MDEntryTime", "TransactTime"),
            _instruments(batch),
            _column(batch, pa.int64(), names[0]),
            _column(batch, self._price, names[1]),
            _column(batch, pa.int64(), names[2]),
            _SIDES.take(np.where((side == 1) | (side == 2), side, 0)),
            pa.nulls(len(batch), pa.bool_()) if off_book is None else pa.array(off_book[rows]),
            _column(batch, TIMESTAMP, "SendingTime", "system_time"),
            batch["capture_time"],
            batch[NUMBER],
            batch[MISFITS],
        ]
        return [pa.RecordBatch.from_arrays(arrays, schema=self.schema)]


class Instruments:
    """Definitions come round again and again. The last one of each instrument stands."""

    MESSAGES = ("SecurityDefinition", "Instrument")

    def __init__(self, price: Any) -> None:
        self._sources = {
            "symbol": (pa.string(), "Symbol", "symbol"),
            "long_symbol": (pa.string(), "SecurityAltID", "desc"),
            "description": (pa.string(), "SecurityDesc", "desc_ru"),
            "cfi_code": (pa.string(), "CFICode"),
            "currency": (pa.string(), "Currency", "curr_price"),
            "price_step": (price, "MinPriceIncrement", "price_increment"),
            "step_value": (price, "MinPriceIncrementAmount", "step_price"),
            "strike": (price, "StrikePrice"),
            "maturity": (pa.date32(), "MaturityDate"),
            "sending_time": (TIMESTAMP, "SendingTime", "system_time"),
            NUMBER: (pa.int64(), NUMBER),
            MISFITS: (pa.string(), MISFITS),
        }
        self.schema = pa.schema({"instrument": pa.int64()} | {k: v[0] for k, v in self._sources.items()})
        self.table = self.schema.empty_table()

    def take(self, batch: Any) -> None:
        arrays = [_instruments(batch), *(_column(batch, *source) for source in self._sources.values())]
        new = pa.Table.from_arrays(arrays, schema=self.schema).filter(arrays[0].is_valid())
        both = pa.concat_tables([self.table, new])
        _, from_end = np.unique(both["instrument"].to_numpy()[::-1], return_index=True)
        self.table = both.take(len(both) - 1 - from_end).combine_chunks()
