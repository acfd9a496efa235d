"""From a column as the wire has it, in NumPy, to Arrow. Nothing is rounded or wrapped round."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from plaza2.feeds import times
from plaza2.feeds.export.decoded_values import raw_column
from plaza2.feeds.protocols.columns import Raw
from plaza2.feeds.protocols.decoding import Memo, padded_text
from plaza2.feeds.protocols.shapes import MAX_DIGITS, Column
from plaza2.feeds.times import Array

TIMESTAMP = pa.timestamp("ns", "UTC")
_TYPES = {"text": pa.string(), "bytes": pa.binary(), "date": pa.date32(), "clock": pa.time32("ms")}
_INT64_MAX = (1 << 63) - 1
_TEXTS = Memo(padded_text)


def arrow_type(column: Column) -> Any:
    if column.kind == "decimal":
        return pa.decimal128(column.digits + column.scale, column.scale)
    if column.kind in ("integer", "float"):
        return pa.from_numpy_dtype(np.dtype(column.dtype))
    return _TYPES.get(column.kind, TIMESTAMP)


def to_arrow(column: Column, raw: Raw, day: Array | None = None) -> tuple[Any, dict[int, str]]:
    """The array; and by row, the exact text of each value that does not fit, which is null in the array.

    An `entry_time` needs each row's `day`, counted from the epoch.
    """
    if raw.words is not None:
        return _chosen(column, raw, raw.words), {}
    if type(raw.values) is list:
        raw = raw_column(column, raw.values)
    values, kind = raw.values, column.kind
    if not isinstance(values, np.ndarray):
        return values.cast(arrow_type(column)), dict(raw.misfits)
    nulls = np.zeros(len(values), bool) if raw.nulls is None else raw.nulls
    if kind == "text":
        return _texts(raw, nulls), dict(raw.misfits)
    if kind == "float":
        return pa.array(values.astype("f8"), mask=nulls | np.isnan(values)), dict(raw.misfits)
    if kind == "integer":
        found = np.ascontiguousarray(values, column.dtype)
        fits = np.ones(len(values), bool) if np.can_cast(values.dtype, found.dtype) else found == values
    else:
        if kind != "decimal" and kind not in ("clock", "entry_time"):
            # The feeds write 0 for a time that is not set.
            nulls = nulls | (values == 0)
        signed = np.ascontiguousarray(values, "i8")
        found, fits = _decimals(column, signed, raw) if kind == "decimal" else _times(column, signed, day)
        fits &= values <= _INT64_MAX
    misfits, bitmap = {}, None
    if nulls.any() or not fits.all():
        misfits = {int(row): _text(raw, int(row)) for row in np.flatnonzero(~(fits | nulls))}
        bitmap = pa.py_buffer(np.packbits(fits & ~nulls, bitorder="little"))
    array = pa.Array.from_buffers(arrow_type(column), len(values), [bitmap, pa.py_buffer(found)])
    return array, misfits | dict(raw.misfits)


def _text(raw: Raw, row: int) -> str:
    exponent = raw.exponents if isinstance(raw.exponents, int) else raw.exponents[row]
    return str(Decimal(f"{raw.values[row]}E{exponent}") if exponent else raw.values[row])


def _chosen(column: Column, raw: Raw, words: Sequence[Any]) -> Any:
    wanted, places = bytes if column.kind == "bytes" else str, raw.values
    if raw.nulls is None and len(places) and places.min() == places.max() and wanted is str:
        return _of_one_width(words[places[0]].encode() * len(places), len(places))
    strings = pa.array([word if type(word) is wanted else None for word in words], arrow_type(column))
    return strings.take(pa.array(places, mask=raw.nulls))


def _of_one_width(utf8: bytes, count: int) -> Any:
    offsets = np.arange(count + 1, dtype="i4") * (len(utf8) // count)
    return pa.Array.from_buffers(pa.string(), count, [None, pa.py_buffer(offsets), pa.py_buffer(utf8)])


def _texts(raw: Raw, nulls: Array) -> Any:
    if raw.values.dtype.kind != "S":
        return pa.array([_text(raw, row) for row in range(len(nulls))], pa.string(), mask=nulls)
    if raw.values.dtype.itemsize == 1 and len(nulls) and not nulls.any() and raw.values.view("i1").min() > 0:
        return _of_one_width(raw.values.tobytes(), len(nulls))
    padded = pa.py_buffer(np.ascontiguousarray(raw.values))
    coded = pa.Array.from_buffers(
        pa.binary(raw.values.itemsize), len(nulls), [None, padded]
    ).dictionary_encode()
    words = pa.array(map(_TEXTS.__getitem__, coded.dictionary.to_pylist()), pa.string())
    return words.take(pa.array(coded.indices.to_numpy(), mask=nulls))


def _times(column: Column, values: Array, day: Array | None) -> tuple[Array, Array]:
    match column.kind:
        case "ms":
            return values * 10**6, (values <= _INT64_MAX // 10**6) & (values >= -(_INT64_MAX // 10**6))
        case "moment":
            return times.moments(values)
        case "date":
            found, valid = times.days(values)
            return found.astype("i4"), valid
        case "clock":
            found, valid = times.since_midnight(values, 3)
            return (found // 10**6).astype("i4"), valid
        case "entry_time" if day is not None:
            clock, valid = times.since_midnight(values, column.scale)
            found, in_range = times.on_day(day, clock)
            return found, valid & in_range
    return values, np.full(len(values), column.kind == "ns")


def _decimals(column: Column, mantissas: Array, raw: Raw) -> tuple[Array, Array]:
    """The 128-bit numbers, each as two words, and which of them are exact."""
    precision = column.digits + column.scale
    if isinstance(raw.exponents, int):
        return _shifted(mantissas, raw.exponents + column.scale, precision)
    words, fits = np.empty((len(mantissas), 2), "i8"), np.empty(len(mantissas), bool)
    for exponent in np.unique(raw.exponents):
        rows = raw.exponents == exponent
        words[rows], fits[rows] = _shifted(mantissas[rows], int(exponent) + column.scale, precision)
    return words, fits


def _shifted(mantissas: Array, shift: int, precision: int) -> tuple[Array, Array]:
    """Multiplied by 10 to the power of `shift`."""
    if not -18 <= shift < precision:
        return np.zeros((len(mantissas), 2), "i8"), mantissas == 0
    fits = np.ones(len(mantissas), bool)
    if shift < 0:
        mantissas, rest = np.divmod(mantissas, 10**-shift)
        fits, shift = rest == 0, 0
    if (room := precision - shift) <= 18:
        fits &= (mantissas < 10**room) & (mantissas > -(10**room))
        mantissas = np.where(fits, mantissas, 0)
    words = np.column_stack((mantissas, mantissas >> 63))
    if shift:
        whole = pa.Array.from_buffers(pa.decimal128(MAX_DIGITS, 0), len(words), [None, pa.py_buffer(words)])
        scaled = whole.cast(pa.decimal128(MAX_DIGITS, shift))
        words = np.frombuffer(scaled.buffers()[1], "i8", words.size).reshape(-1, 2)
    return words, fits
