"""Rows as CGate sent them, to the bytes of a binary COPY, with no step per row."""

import struct
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from plaza2.scheme import arrays
from plaza2.scheme.arrays import Matrix
from plaza2.scheme.model import Field
from plaza2.scheme.types import Kind
from plaza2.scheme.values import CHARACTERS
from plaza2.storage.columns import column_type

HEADER = b"PGCOPY\n\xff\r\n\0" + bytes(8)
TRAILER = b"\xff\xff"

_MILLISECONDS_TO_2000 = 946_684_800_000
_NEGATIVE = 0x4000
_UTF8 = np.array([list(character.encode().ljust(3, b"\0")) for character in CHARACTERS], np.uint8)


class _Cell(NamedTuple):
    """A column of the output. Every line has room for the longest value, and `keep` trims the rest."""

    fixed: bytes
    # Where each varying part goes, counted from the cell's start, and its type on the wire.
    parts: list[tuple[int, str, NDArray[Any]]]
    keep: NDArray[np.bool_] | None = None


def encode(fields: Iterable[Field], data: Matrix) -> memoryview:
    """COPY's tuples for the lines of `data`. Raises UnreadableValue."""
    cells = [_ENCODERS[field.type.kind](data, field) for field in fields]
    template = struct.pack(">h", len(cells)) + b"".join(cell.fixed for cell in cells)
    out = np.empty((len(data), len(template)), np.uint8)
    out[:] = np.frombuffer(template, np.uint8)
    keep = None
    start = 2
    for cell in cells:
        for offset, wire, values in cell.parts:
            if values.ndim == 1:
                arrays.view(out, start + offset, wire)[:] = values
            else:
                out[:, start + offset : start + offset + values.shape[1]] = values
        end = start + len(cell.fixed)
        if cell.keep is not None:
            keep = np.ones(out.shape, np.bool_) if keep is None else keep
            keep[:, start + 4 : end] = cell.keep
        start = end
    return (out.ravel() if keep is None else out.ravel()[keep.ravel()]).data


def _room(size: int) -> bytes:
    return struct.pack(">i", size) + bytes(size)


def _integer(data: Matrix, field: Field) -> _Cell:
    size = column_type(field).size
    kind = field.type
    values = (
        arrays.view(data, field.offset, f"<i{kind.size}") if kind.signed else arrays.integers(data, field)
    )
    return _Cell(_room(size), [(4, f">i{size}", values)])


def _float(data: Matrix, field: Field) -> _Cell:
    return _Cell(_room(8), [(4, ">u8", arrays.view(data, field.offset, "<u8"))])


def _decimal(data: Matrix, field: Field) -> _Cell:
    """NUMERIC is base 10,000, so two of CGate's digit pairs make a digit. The server trims the zeros."""
    pairs, negative = arrays.digit_pairs(data, field)
    whole = len(pairs) - (field.type.scale + 1) // 2
    lead = whole % 2
    padded = np.zeros((len(pairs) + lead + (len(pairs) + lead) % 2, len(data)), np.uint16)
    padded[lead : lead + len(pairs)] = pairs
    digits = padded[0::2] * 100 + padded[1::2]
    # Places that are zero in every row are not sent.
    used = np.flatnonzero(digits.any(axis=1)).tolist()
    first, last = (used[0], used[-1] + 1) if used else (0, 0)
    count, weight = last - first, (whole + lead) // 2 - 1 - first
    fixed = struct.pack(">ihhhh", 8 + 2 * count, count, weight, 0, field.type.scale) + bytes(2 * count)
    parts = [(12 + 2 * place, ">u2", digits[first + place]) for place in range(count)]
    if negative.any():
        parts.append((8, ">u2", negative * _NEGATIVE))
    return _Cell(fixed, parts)


def _time(data: Matrix, field: Field) -> _Cell:
    milliseconds, empty = arrays.milliseconds(data, field)
    if empty.all():
        return _Cell(struct.pack(">i", -1), [])
    parts = [(4, ">i8", (milliseconds - _MILLISECONDS_TO_2000) * 1000)]
    if not empty.any():
        return _Cell(_room(8), parts)
    return _Cell(_room(8), [*parts, (0, ">i4", np.where(empty, -1, 8))], ~empty[:, None])


def _text(data: Matrix, field: Field) -> _Cell:
    raw, lengths = arrays.characters(data, field)
    width = raw.shape[1]
    if not width:
        return _Cell(_room(0), [])
    if raw.max() < 0x80:
        if lengths.min() == width:
            return _Cell(_room(width), [(4, "u1", raw)])
        keep = np.arange(width) < lengths[:, None]
    else:
        raw = _UTF8.take(raw * (np.arange(width) < lengths[:, None]), axis=0).reshape(len(raw), -1)
        keep = raw != 0
        lengths = np.count_nonzero(keep, axis=1)
    return _Cell(_room(raw.shape[1]), [(0, ">i4", lengths), (4, "u1", raw)], keep)


_ENCODERS = {
    Kind.INTEGER: _integer,
    Kind.FLOAT: _float,
    Kind.DECIMAL: _decimal,
    Kind.TIME: _time,
    Kind.TEXT: _text,
}
