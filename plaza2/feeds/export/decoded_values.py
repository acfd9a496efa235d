"""From a list of decoded values to a column in NumPy, or for texts in Arrow."""

from collections.abc import Sequence
from decimal import Decimal
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from plaza2.feeds.protocols.columns import Raw
from plaza2.feeds.protocols.decoding import Memo
from plaza2.feeds.protocols.shapes import Column

_AS_THEY_ARE = {"text": pa.string(), "bytes": pa.binary(), "float": pa.float64()}


def raw_column(column: Column, values: Sequence[Any]) -> Raw:
    if column.kind in _AS_THEY_ARE:
        try:
            return Raw(pa.array(values, _AS_THEY_ARE[column.kind]))
        except (pa.ArrowException, TypeError):
            # Layouts of one name disagree about this field's type.
            return Raw(pa.array([value if value is None else _text(value) for value in values], pa.string()))
    if column.kind == "decimal":
        return _decimals(values)
    dtype = np.dtype(column.dtype)
    try:
        array = pa.array(values, pa.from_numpy_dtype(dtype))
        nulls = array.is_null().to_numpy(zero_copy_only=False) if array.null_count else None
        return Raw(array.fill_null(0).to_numpy(), nulls)
    except (pa.ArrowException, OverflowError, TypeError):
        # FAST's encoding lets a number be longer than its type.
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        misfits = {
            row: _text(value)
            for row, value in enumerate(values)
            if value is not None and not (type(value) is int and low <= value <= high)
        }
        rest = [None if row in misfits else value for row, value in enumerate(values)]
        return raw_column(column, rest)._replace(misfits=misfits)


def _text(value: Any) -> str:
    return value.hex() if isinstance(value, bytes) else str(value)


def _split(value: Decimal | int | None) -> tuple[int, int, int]:
    """The mantissa, the exponent, and 1 for a null or 2 for a mantissa that 64 bits do not hold."""
    if value is None:
        return 0, 0, 1
    sign, digits, exponent = Decimal(value).as_tuple()
    mantissa, power = int("".join(map(str, digits))) * (-1) ** sign, int(exponent)
    while not -(1 << 63) <= mantissa < 1 << 63:
        if mantissa % 10:
            return 0, 0, 2
        mantissa, power = mantissa // 10, power + 1
    return mantissa, power, 0


_SPLITS = Memo(_split)


def _decimals(values: Sequence[Any]) -> Raw:
    parts = np.fromiter(chain.from_iterable(map(_SPLITS.__getitem__, values)), "i8", 3 * len(values))
    mantissas, exponents, states = parts.reshape(-1, 3).T
    misfits = {row: str(values[row]) for row in np.flatnonzero(states == 2).tolist()}
    return Raw(mantissas, states > 0, exponents, misfits)
