"""One field of many rows at once. The rows are the lines of a matrix of bytes.

Each function raises UnreadableValue if any row's value is not of the field's type.
"""

from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from plaza2.scheme.model import Field
from plaza2.scheme.values import UnreadableValue

Matrix: TypeAlias = NDArray[np.uint8]

_DAY = 86_400_000


def view(data: Matrix, offset: int, dtype: str) -> NDArray[Any]:
    """The bytes at `offset` of every line as one `dtype`, without a copy."""
    return data[:, offset : offset + np.dtype(dtype).itemsize].view(dtype)[:, 0]


def integers(data: Matrix, field: Field) -> NDArray[np.int64]:
    kind = field.type
    values = view(data, field.offset, f"<{'i' if kind.signed else 'u'}{kind.size}").astype(np.int64)
    if not kind.signed and values.min(initial=0) < 0:
        raise UnreadableValue(f"{field.name} has a value beyond 63 bits")
    return values


def digit_pairs(data: Matrix, field: Field) -> tuple[Matrix, NDArray[np.bool_]]:
    """A decimal's base-100 digits, a line for each place with the highest first; and which are negative."""
    kind = field.type
    raw = np.ascontiguousarray(data[:, field.offset : field.end].T)
    pairs: Matrix = raw[2:] & np.uint8(0x7F)
    odd_header = (raw[0] != kind.scale) | (raw[1] != kind.length)
    too_long = (kind.length - kind.scale) % 2 and pairs[0].max() > 9
    if too_long or pairs.max() > 99 or (odd_header.any() and raw[:, odd_header].any()):
        raise UnreadableValue(f"{field.name} has a value that is not a {kind}")
    return pairs, raw[2] > 0x7F


def scaled(data: Matrix, field: Field, scale: int) -> NDArray[np.int64]:
    """A decimal times 10 to the `scale`, which must come to a whole number of at most 18 digits."""
    pairs, negative = digit_pairs(data, field)
    # The power of ten of each pair's lower digit, once scaled.
    powers = 2 * np.arange(len(pairs))[::-1] - 2 * ((field.type.scale + 1) // 2) + scale
    units = np.zeros(len(data), np.int64)
    for power, place in zip(powers.tolist(), pairs, strict=True):
        if not place.any():
            continue
        if not -1 <= power <= 16 or (power == -1 and (place % 10).any()):
            raise UnreadableValue(f"{field.name} has a value that is too large or has over {scale} decimals")
        units += place // 10 if power == -1 else place * np.int64(10**power)
    return np.where(negative, -units, units)


@cache
def _month_starts() -> NDArray[np.int64]:
    """Days from 1970 to each month's first, counting months from January of the year 0."""
    months = (np.arange(10_000 * 12 + 1) - 1970 * 12).astype("datetime64[M]")
    return months.astype("datetime64[D]").astype(np.int64)


def milliseconds(data: Matrix, field: Field) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """A time's milliseconds from 1970 on the clock that it was sent in; and which times are all zeros."""
    start = field.offset
    parts = np.empty((7, len(data)), np.int64)
    parts[0], parts[1:6] = view(data, start, "<u2"), data[:, start + 2 : start + 7].T
    parts[6] = view(data, start + 8, "<u2")
    empty = parts[0] == 0
    if empty.any():
        if (parts.any(axis=0) & empty).any():
            raise UnreadableValue(f"{field.name} has a time with no year")
        parts[:3] += empty
    year, month, day, hour, minute, second, millisecond = parts
    if (parts.max(axis=1) > (9999, 12, 31, 23, 59, 59, 999)).any() or parts[1:3].min() < 1:
        raise UnreadableValue(f"{field.name} has a value that is not a time")
    months = year * 12 + month
    days = _month_starts()[months - 1] + day - 1
    if (days >= _month_starts()[months]).any():
        raise UnreadableValue(f"{field.name} has a day that its month lacks")
    return days * _DAY + ((hour * 60 + minute) * 60 + second) * 1000 + millisecond, empty


def characters(data: Matrix, field: Field) -> tuple[Matrix, NDArray[np.intp]]:
    """A text's bytes, as wide as the longest; and each one's length. What lies past it is junk."""
    raw = data[:, field.offset : field.end]
    if not raw[:, 0].any():
        return raw[:, :0], np.zeros(len(raw), np.intp)
    ends = np.ones((len(raw), field.type.size + 1), np.bool_)
    np.equal(raw, 0, out=ends[:, :-1])
    lengths = ends.argmax(axis=1)
    return raw[:, : lengths.max()], lengths
