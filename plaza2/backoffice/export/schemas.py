"""The Arrow types of a table's columns. All its files have one schema, so that they read as one table."""

import re
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from plaza2.scheme.types import FieldType, Kind
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.storage.columns import Columns

# Readers turn a longer decimal into a float, so it stays exact text.
MAX_DECIMAL_DIGITS = 38

MOMENT = pa.timestamp("us", "+03:00")
# As the clock in Moscow shows it. Midnight as an instant would be the day before for a reader to the west.
WALL_CLOCK = pa.timestamp("us")
# The exchange has one type for dates and moments, and only a field's name tells them apart.
_DATE = re.compile(r"(^|_)date(_|$)|^d_|^expiry$")
_OFFSET = pa.scalar(EXCHANGE_ZONE.utcoffset(None))
_INTEGER_DIGITS = {16: 5, 32: 10, 64: 19}


def schema_of(columns: Columns) -> Any:
    return pa.schema([(name, _arrow_type(name, kind)) for name, kind in columns.items()])


def _arrow_type(name: str, kind: FieldType) -> Any:
    match kind.kind:
        case Kind.INTEGER:
            return {2: pa.int16(), 4: pa.int32()}.get(kind.size, pa.int64())
        case Kind.DECIMAL:
            return _decimal(kind.length, kind.scale)
        case Kind.TEXT:
            return pa.string()
        case Kind.TIME:
            return _time_type(name)
        case Kind.FLOAT:
            return pa.float64()
        case Kind.BYTES | Kind.BLOCK:
            return pa.binary()


def _decimal(digits: int, scale: int) -> Any:
    return pa.decimal128(digits, scale) if digits <= MAX_DECIMAL_DIGITS else pa.string()


def _time_type(name: str) -> Any:
    return WALL_CLOCK if _DATE.search(name) else MOMENT


def united(schemas: Iterable[Any]) -> Any:
    """Every column of any of them but sess_id, in a type that holds all its values."""
    types: dict[str, Any] = {}
    for schema in schemas:
        for field in schema:
            kind = _time_type(field.name) if pa.types.is_timestamp(field.type) else field.type
            types[field.name] = _wider(types.get(field.name, kind), kind)
    return pa.schema([(name, kind) for name, kind in types.items() if name != "sess_id"])


def _wider(one: Any, other: Any) -> Any:
    both = (one, other)
    if one == other:
        return one
    if all(map(pa.types.is_signed_integer, both)):
        return max(both, key=lambda kind: kind.bit_width)
    if all(pa.types.is_decimal(kind) or pa.types.is_signed_integer(kind) for kind in both):
        (whole, scale), (other_whole, other_scale) = map(_digits, both)
        scale = max(scale, other_scale)
        return _decimal(max(whole, other_whole) + scale, scale)
    return pa.binary() if pa.binary() in both else pa.string()


def _digits(kind: Any) -> tuple[int, int]:
    """Before the point, and after it."""
    if pa.types.is_decimal(kind):
        return kind.precision - kind.scale, kind.scale
    return _INTEGER_DIGITS.get(kind.bit_width, 3), 0


def conformed(batch: Any, schema: Any) -> Any:
    """The batch with the columns of `schema`. Those that it lacks are NULL."""
    names = set(batch.schema.names)
    arrays = [
        converted(batch[field.name], field.type) if field.name in names else pa.nulls(len(batch), field.type)
        for field in schema
    ]
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def converted(array: Any, kind: Any) -> Any:
    if array.type == kind:
        return array
    if (array.type, kind) == (WALL_CLOCK, MOMENT):
        return pc.subtract(array, _OFFSET).cast(MOMENT)
    if array.type == MOMENT:
        array = pc.add(array.cast(WALL_CLOCK), _OFFSET)
    return (array.cast(pa.string()) if kind == pa.binary() else array).cast(kind)
