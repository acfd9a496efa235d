"""The rows of Parquet files, compared and chosen a row group at a time."""

from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from plaza2.feeds.export.writers import open_writer
from plaza2.scheme.values import EXCHANGE_ZONE

Mask = NDArray[np.bool_]
_MOSCOW_SECONDS = EXCHANGE_ZONE.utcoffset(None) // timedelta(seconds=1)


def days_of(times: Any) -> NDArray[np.int64]:
    """The Moscow dates of times in nanoseconds, as days since 1970. A null gives 0."""
    seconds: NDArray[np.int64] = times.cast(pa.int64()).fill_null(0).to_numpy() // 10**9
    return (seconds + _MOSCOW_SECONDS) // 86_400


def packet_column(schema: Any, name: str) -> str | None:
    """The packet's column gives way if the message has a field of its name."""
    return next((found for found in (f"packet_{name}", name) if found in schema.names), None)


class ValueRange(NamedTuple):
    first: int
    last: int

    def meets(self, other: "ValueRange") -> bool:
        return self.first <= other.last and other.first <= self.last


class RowGroup(NamedTuple):
    """A row group. `span` is that of a column's values, and is None if some are null."""

    path: Path
    number: int
    rows: int
    span: ValueRange | None

    def read(self, columns: Sequence[str] | None = None) -> Any:
        with pq.ParquetFile(self.path) as file:
            return file.read_row_group(self.number, columns)


def groups_of(paths: Sequence[Path], column: str) -> list[RowGroup]:
    """Those that have rows, each with the span of the integer `column`."""
    found = []
    for path in paths:
        metadata = pq.read_metadata(path)
        place = metadata.schema.names.index(column)
        for number in range(metadata.num_row_groups):
            if rows := (group := metadata.row_group(number)).num_rows:
                known = group.column(place).statistics
                is_bounded = known is not None and known.has_min_max and not known.null_count
                found.append(
                    RowGroup(path, number, rows, ValueRange(known.min, known.max) if is_bounded else None)
                )
    return found


def lacking(group: RowGroup, others: Sequence[RowGroup], key: Sequence[str], column: str) -> Mask:
    """Which rows of `group` are in none of `others`, going by the `key`. `column` gave their spans."""
    lacks, table = np.ones(group.rows, bool), None
    near = [other for other in others if not (group.span and other.span) or group.span.meets(other.span)]
    # The same export again has the same row groups.
    for other in sorted(near, key=lambda other: other.span != group.span):
        table = group.read(key) if table is None else table
        theirs = other.read(key)
        if table.equals(theirs):
            return np.zeros(group.rows, bool)
        rows = np.flatnonzero(lacks & _within(table[column], other.span))
        lacks[_found(table, rows, theirs.filter(pa.array(_within(theirs[column], group.span))))] = False
        if not lacks.any():
            break
    return lacks


def _within(values: Any, span: ValueRange | None) -> Mask:
    if span is None:
        return np.ones(len(values), bool)
    inside = pc.and_(pc.greater_equal(values, span.first), pc.less_equal(values, span.last))
    return np.asarray(inside.fill_null(False))


def _found(table: Any, rows: NDArray[np.intp], other: Any) -> NDArray[np.intp]:
    """Those of the table's `rows` that `other` has. A join would not do, since it matches no nulls."""
    if not (len(rows) and len(other)):
        return rows[:0]
    names = [str(place) for place in range(table.num_columns)]
    ours = pa.table([*table.take(rows).columns, rows], [*names, "row"])
    theirs = pa.table([*other.columns, np.full(len(other), -1, rows.dtype)], [*names, "row"])
    alike = pa.concat_tables([ours, theirs]).group_by(names, use_threads=False)
    lists = alike.aggregate([("row", "list"), ("row", "min")])
    found: NDArray[np.intp] = pc.list_flatten(
        lists["row_list"].filter(pc.less(lists["row_min"], 0))
    ).to_numpy()
    return found[found >= 0]


class Chosen:
    """Some of the rows of `groups`. A group that is taken in part costs a bit for each of its rows."""

    def __init__(self, groups: Sequence[RowGroup], choose: Callable[[RowGroup], Mask]) -> None:
        self.total = sum(group.rows for group in groups)
        self.rows = 0
        self._parts: list[tuple[RowGroup, NDArray[np.uint8] | None]] = []
        for group in groups:
            if rows := int((mask := choose(group)).sum()):
                self.rows += rows
                self._parts.append((group, None if rows == group.rows else np.packbits(mask)))

    def tables(self, columns: Sequence[str] | None = None) -> Iterator[Any]:
        for group, bits in self._parts:
            table = group.read(columns)
            yield table if bits is None else table.filter(np.unpackbits(bits, count=group.rows).view(bool))

    def write(self, path: Path) -> Path:
        with open_writer(path, pq.read_schema(self._parts[0][0].path)) as writer:
            for table in self.tables():
                writer.write_table(table)
        return path
