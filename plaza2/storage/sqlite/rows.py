"""Rows as CGate sent them, to the Python values that SQLite binds, a column at a time."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plaza2.scheme import arrays
from plaza2.scheme.arrays import Matrix
from plaza2.scheme.model import Field
from plaza2.scheme.types import Kind
from plaza2.scheme.values import CHARACTERS
from plaza2.storage.native_encoder import NativeEncoder

_CODE_POINTS = np.array([ord(character) for character in CHARACTERS], np.uint32)
_ZERO = ord("0")
_TIME_PATTERN = np.frombuffer(b"0000-00-00 00:00:00.000", np.uint8)
# Each part of a time: its offset and type in the field, and its place and width in the text.
_TIME_PARTS = [(0, "<u2", 0, 4), *((2 + n, "u1", 5 + 3 * n, 2) for n in range(5)), (8, "<u2", 20, 3)]


def encode(fields: Collection[Field], data: Matrix, in_c: NativeEncoder | None = None) -> list[object]:
    """The values of each line of `data` in turn, in one list. Raises UnreadableValue."""
    out: list[object] = [None] * (len(data) * len(fields))
    for place, field in enumerate(fields):
        if in_c and field.type.kind in (Kind.DECIMAL, Kind.TIME, Kind.TEXT):
            out[place :: len(fields)] = in_c.texts(data, place)
            continue
        values = _ENCODERS[field.type.kind](data, field)
        out[place :: len(fields)] = (
            values.tolist() if isinstance(values, np.ndarray) else [values] * len(data)
        )
    return out


def _strings(code_points: NDArray[Any]) -> NDArray[np.str_]:
    """A string of each line. NumPy drops the zeros at its end."""
    return np.ascontiguousarray(code_points, np.uint32).view(f"U{code_points.shape[1]}")[:, 0]


def _float(data: Matrix, field: Field) -> NDArray[Any]:
    return arrays.view(data, field.offset, "<f8")


def _text(data: Matrix, field: Field) -> NDArray[Any] | str:
    raw, lengths = arrays.characters(data, field)
    if not raw.shape[1]:
        return ""
    return _strings(_CODE_POINTS.take(raw * (np.arange(raw.shape[1]) < lengths[:, None])))


def _decimal(data: Matrix, field: Field) -> NDArray[Any]:
    pairs, negative = arrays.digit_pairs(data, field)
    scale = field.type.scale
    whole = 2 * (len(pairs) - (scale + 1) // 2)
    # A zero in front gives every number a whole part.
    digits = np.zeros((1 + 2 * len(pairs), len(data)), np.uint8)
    digits[1::2], digits[2::2] = np.divmod(pairs, 10)
    digits = digits[: 1 + whole + scale]
    significant = digits != 0
    negative &= significant.any(axis=0)
    significant[whole] = True
    starts = significant.argmax(axis=0) + 1 - negative
    point = 2 + whole
    width = point + 1 + scale if scale else point
    text = np.zeros((len(data), 2 * width), np.uint8)
    text[:, 1:point] = digits[: 1 + whole].T + _ZERO
    if scale:
        text[:, point] = ord(".")
        text[:, point + 1 : width] = digits[1 + whole :].T + _ZERO
    text[negative, starts[negative]] = ord("-")
    windows = np.lib.stride_tricks.sliding_window_view(text, width - starts.min(), axis=1)
    return _strings(windows[np.arange(len(data)), starts])


def _time(data: Matrix, field: Field) -> NDArray[Any] | None:
    _, empty = arrays.milliseconds(data, field)
    if empty.all():
        return None
    text = np.repeat(_TIME_PATTERN[:, None], len(data), axis=1)
    for offset, kind, start, width in _TIME_PARTS:
        number = arrays.view(data, field.offset + offset, kind)
        for place in reversed(range(start, start + width)):
            number, digit = np.divmod(number, 10)
            text[place] += digit
    values = _strings(text.T).astype(np.object_)
    values[empty] = None
    return values


_ENCODERS: dict[Kind, Any] = {
    Kind.INTEGER: arrays.integers,
    Kind.FLOAT: _float,
    Kind.DECIMAL: _decimal,
    Kind.TIME: _time,
    Kind.TEXT: _text,
}
