"""Rows of the database as Arrow batches: writing them to Parquet, and comparing them with it."""

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from plaza2.scheme.types import FieldType, Kind
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.storage.backend import Backend
from plaza2.storage.columns import Columns, quote
from plaza2.storage.errors import StorageError

BATCH_ROWS = 4096
# A row group is whole batches, so that a file is read back in the batches that were written.
BATCHES_IN_GROUP = 16
# Readers turn a longer decimal into a float, so it stays exact text.
MAX_DECIMAL_DIGITS = 38

_MOMENT = pa.timestamp("us", "+03:00")
# These are fetched as text, which Arrow parses. The drivers would make a Python object of each.
_AS_TEXT = (Kind.DECIMAL, Kind.TIME, Kind.TEXT)


def arrow_type(kind: FieldType) -> Any:
    match kind.kind:
        case Kind.INTEGER:
            return {2: pa.int16(), 4: pa.int32()}.get(kind.size, pa.int64())
        case Kind.DECIMAL:
            return (
                pa.decimal128(kind.length, kind.scale) if kind.length <= MAX_DECIMAL_DIGITS else pa.string()
            )
        case Kind.TEXT:
            return pa.string()
        case Kind.TIME:
            return _MOMENT
        case Kind.FLOAT:
            return pa.float64()
        case Kind.BYTES | Kind.BLOCK:
            return pa.binary()


@dataclass(frozen=True)
class Rows:
    """The rows of the table or view `source` that meet the SQL `condition`, in which it is called `t`."""

    backend: Backend
    source: str
    columns: Columns
    condition: str
    on_batch: Callable[[int], None] = lambda rows: None

    def exist(self) -> bool:
        return self.backend.run(f"SELECT 1 {self._from} LIMIT 1").first() is not None

    def write(self, path: Path) -> int:
        """Returns how many there were."""
        count = 0
        with (
            open(path, "wb") as file,
            closing(self._batches()) as batches,
            pq.ParquetWriter(file, self._schema, compression="zstd", write_page_checksum=True) as writer,
        ):
            while group := list(islice(batches, BATCHES_IN_GROUP)):
                table = pa.Table.from_batches(group)
                writer.write_table(table)
                count += len(table)
        return count

    def found_in(self, path: Path) -> int | None:
        """How many there are, if the file holds the same values of the same types, and no more. Else None."""
        if not path.exists():
            return None if self.exist() else 0
        count = 0
        with closing(self._batches()) as ours, closing(_read(path)) as theirs:
            for one, other in zip_longest(ours, theirs):
                if one is None or other is None or not _equal(one, other):
                    return None
                count += len(one)
        return count or None

    @property
    def _schema(self) -> Any:
        return pa.schema([(name, arrow_type(kind)) for name, kind in self.columns.items()])

    @property
    def _from(self) -> str:
        return f"FROM {self.backend.sql_name(self.source)} t WHERE {self.condition}"

    def _batches(self) -> Generator[Any, None, None]:
        names = {name: f"t.{quote(name)}" for name in self.columns}
        fetched = (
            f"CAST({names[name]} AS TEXT)" if kind.kind in _AS_TEXT else names[name]
            for name, kind in self.columns.items()
        )
        # Every column takes part, so equal contents come in one order.
        order = sorted(names, key=lambda name: name not in ("archive_id", "replrev"))
        query = (
            f"SELECT {', '.join(fetched)} {self._from} ORDER BY {', '.join(names[name] for name in order)}"
        )
        options = {"no_parameters": True, "stream_results": True, "max_row_buffer": BATCH_ROWS}
        schema, count = self._schema, 0
        with self.backend.connection.exec_driver_sql(query, execution_options=options) as result:
            while rows := result.fetchmany(BATCH_ROWS):
                arrays = map(self._array, self.columns, zip(*rows, strict=True))
                yield pa.RecordBatch.from_arrays(list(arrays), schema=schema)
                count += len(rows)
                self.on_batch(count)

    def _array(self, name: str, values: Sequence[Any]) -> Any:
        kind = self.columns[name]
        try:
            if kind.kind is Kind.TIME:
                on_the_wall = pa.array(values, pa.string()).cast(pa.timestamp("us"))
                return pc.subtract(on_the_wall, pa.scalar(EXCHANGE_ZONE.utcoffset(None))).cast(_MOMENT)
            # Given a type, `array` would cut a fraction off. A cast refuses to.
            return pa.array(values, pa.string() if kind.kind in _AS_TEXT else None).cast(arrow_type(kind))
        except (pa.ArrowException, OverflowError) as error:
            raise StorageError(
                f"{self.source}.{name} holds a value that is not of its type {kind}: {error}. "
                "Correct it in the database, and run this again."
            ) from None


def _read(path: Path) -> Generator[Any, None, None]:
    """A damaged file ends in None, which equals no batch."""
    with open(path, "rb") as file:
        try:
            parquet = pq.ParquetFile(file, page_checksum_verification=True, pre_buffer=False)
            for group in range(parquet.num_row_groups):
                yield from parquet.iter_batches(BATCH_ROWS, row_groups=[group], use_threads=False)
        except (pa.ArrowException, OSError, ValueError):
            yield None


def _equal(one: Any, other: Any) -> bool:
    def bits(column: Any) -> Any:
        """NaN is not equal to itself."""
        return column.view(pa.int64()) if column.type == pa.float64() else column

    pairs = zip(one.columns, other.columns, strict=False)
    return one.schema.equals(other.schema) and all(bits(a).equals(bits(b)) for a, b in pairs)


def row_count(path: Path) -> int | None:
    """What the file's footer says. None if the file is missing, or has no footer."""
    try:
        with open(path, "rb") as file:
            return int(pq.read_metadata(file).num_rows)
    except (pa.ArrowException, OSError):
        return None


def deals_in(paths: Iterable[Path], deals: set[int]) -> set[int]:
    """Those of `deals` that are in the column id_deal of one of the files."""
    found: set[int] = set()
    wanted = pa.array(deals, pa.int64())
    for path in paths:
        with open(path, "rb") as file:
            for batch in pq.ParquetFile(file).iter_batches(columns=["id_deal"]):
                found.update(batch[0].filter(pc.is_in(batch[0], wanted)).to_pylist())
    return found
