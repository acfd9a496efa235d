"""Arrow batches in the types that Spark, ClickHouse, DuckDB, Polars and pandas all read exactly."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa


class Portable:
    """The stored form of the batches that have `schema`. No column takes a name that is `reserved`.

    Spark refuses a file with nanosecond timestamps, or with a time of day. So a timestamp is cut to
    microseconds, and `exact` names the integer column beside it that has all its nanoseconds.
    """

    def __init__(self, schema: Any, reserved: Iterable[str] = ()) -> None:
        # SQL ignores case.
        kept_free = {name.casefold() for name in reserved}
        taken = kept_free | {name.casefold() for name in schema.names}
        self.exact: dict[str, str] = {}
        fields = []
        for field in schema:
            name = _free_name(field.name, taken) if field.name.casefold() in kept_free else field.name
            if _has_nanoseconds(field.type):
                self.exact[field.name] = _free_name(f"{name}_ns", taken)
                fields += [(name, pa.timestamp("us", field.type.tz)), (self.exact[field.name], pa.int64())]
            elif pa.types.is_time(field.type) or pa.types.is_null(field.type):
                fields.append((name, pa.string()))
            else:
                fields.append((name, field.type))
        self.schema = pa.schema(fields, schema.metadata)

    def convert(self, batch: Any) -> Any:
        arrays = []
        for array in batch.columns:
            if _has_nanoseconds(array.type):
                whole = array.cast(pa.int64())
                nulls = np.asarray(whole.is_null()) if whole.null_count else None
                # Arrow's own cast would move a time before 1970 forwards.
                arrays += [pa.array(whole.fill_null(0).to_numpy() // 1000, mask=nulls), whole]
            else:
                arrays.append(array)
        cast = [array.cast(field.type) for array, field in zip(arrays, self.schema, strict=True)]
        return pa.RecordBatch.from_arrays(cast, schema=self.schema)


def _has_nanoseconds(kind: Any) -> bool:
    return bool(pa.types.is_timestamp(kind) and kind.unit == "ns")


def _free_name(wish: str, taken: set[str]) -> str:
    while wish.casefold() in taken:
        wish += "_"
    taken.add(wish.casefold())
    return wish
