"""From messages that were decoded one by one to the NumPy columns that the tables are built from."""

from collections.abc import Sequence
from decimal import Decimal
from itertools import chain
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa

from plaza2.feeds.decoding import Memo
from plaza2.feeds.export.columns import Raw, arrow_type
from plaza2.feeds.export.shapes import Column, Shape
from plaza2.feeds.export.tables import Records, Table
from plaza2.feeds.protocol import Message


def batch_of(
    table: Table, messages: Sequence[Message], channels: Sequence[str], numbers: Sequence[int]
) -> Any:
    attributes: dict[str, Sequence[Any]] = {"channel": channels}
    for key in {"fields", *table.packet} - {"channel"}:
        attributes[key] = list(map(attrgetter(key), messages))
    packet = {key: raw_column(column, attributes[key]) for key, column in table.packet.items()}
    return table.batch(packet, np.array(numbers, "i8"), _records(table.shape, attributes["fields"]))


def count_entries(shape: Shape, fields: dict[str, Any]) -> int:
    """In the groups of a message, at any depth."""
    count = 0
    for name, inner in shape.groups.items():
        entries = _entries(fields.get(name))
        count += len(entries)
        if inner.groups:
            count += sum(count_entries(inner, entry) for entry in entries)
    return count


def raw_column(column: Column, values: Sequence[Any]) -> Raw:
    if column.kind in ("text", "bytes", "float"):
        try:
            return Raw(pa.array(values, arrow_type(column)))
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


def _entries(group: Any) -> Sequence[Any]:
    """FAST's `group` element is a single entry."""
    return group if type(group) is list else [group] if type(group) is dict else ()


def _values(shape: Shape, column: Column, records: Sequence[Any]) -> list[Any]:
    values = list(map(column.pick, records)) if column.pick else [item.get(column.name) for item in records]
    if column.name in shape.groups:
        # Layouts of one name disagree whether this is a field or a group.
        return [None if type(value) in (list, dict) else value for value in values]
    return values


def _records(shape: Shape, records: Sequence[Any]) -> Records:
    if records and type(records[0]) is not dict:
        # SPB's decoder gives a group of one field as a list of its values.
        records = [dict.fromkeys(shape.columns, value) for value in records]
    present = set[str]().union(*records)
    columns = {
        name: raw_column(column, _values(shape, column, records))
        for name, column in shape.columns.items()
        if name in present or column.pick
    }
    groups = {}
    for name, entry in shape.groups.items():
        lists = [_entries(record.get(name)) for record in records]
        groups[name] = np.fromiter(map(len, lists), "i8"), _records(entry, list(chain.from_iterable(lists)))
    extras = {}
    if shape.is_open:
        for row, record in enumerate(records):
            if more := {k: v for k, v in record.items() if type(v) is dict and k not in shape.groups}:
                extras[row] = more
    return Records(len(records), columns, groups, extras)
