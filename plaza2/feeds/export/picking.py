"""Picks columns out of a message's Arrow batch, which may lack them or have them in another type."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from plaza2.feeds.protocols.spb.protocol import OWN_MARKET
from plaza2.feeds.times import Array


def column_of(batch: Any, kind: Any, *names: str) -> Any:
    """The first of these columns that the batch has. One that cannot be of this type does not count."""
    for name in names:
        if name in batch.schema.names:
            try:
                return batch[name].cast(kind)
            except pa.ArrowException:
                continue
    return pa.nulls(len(batch), kind)


def numbers_of(batch: Any, name: str, missing: int = 0) -> Array:
    if name not in batch.schema.names or not pa.types.is_integer(batch[name].type):
        return np.full(len(batch), missing)
    found: Array = batch[name].cast(pa.int64(), safe=False).fill_null(missing).to_numpy()
    return found


def holds(batch: Any, name: str, text: str) -> Array:
    return flags_of(pc.equal(column_of(batch, pa.string(), name), text))


def has_value(batch: Any, name: str) -> Array:
    return flags_of(batch[name].is_valid()) if name in batch.schema.names else np.zeros(len(batch), bool)


def flags_of(array: Any) -> Array:
    found: Array = array.fill_null(False).to_numpy(zero_copy_only=False)
    return found


def instrument_column(batch: Any) -> Any:
    if "instrument_id" not in batch.schema.names:
        return column_of(batch, pa.int64(), "SecurityID")
    # As Spb.key has it.
    venue = numbers_of(batch, "market_id", OWN_MARKET) ^ OWN_MARKET
    return pa.array(venue << 32 | numbers_of(batch, "instrument_id") & 0xFFFFFFFF)
