"""The export's files: writing batches to one, reading them back, and comparing them with it."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from plaza2.backoffice.export import arrow_rows
from plaza2.backoffice.export.schemas import conformed
from plaza2.output.parquet import exact_in_pandas, parquet_writer


class Damaged(Exception):
    """A file cannot be read to its end."""


def write(path: Path, schema: Any, batches: Iterable[Any]) -> int:
    """Returns how many rows there were."""
    count, even = 0, _evened(batches)
    with open(path, "wb") as file, parquet_writer(file, schema, write_page_checksum=True) as writer:
        while group := list(islice(even, arrow_rows.BATCHES_IN_GROUP)):
            table = pa.Table.from_batches(group)
            writer.write_table(table)
            count += len(table)
    return count


def read(path: Path, schema: Any) -> Iterator[Any]:
    """The file's rows with the columns of `schema`. Raises Damaged."""
    with open(path, "rb") as file:
        try:
            parquet = pq.ParquetFile(file, page_checksum_verification=True, pre_buffer=False)
            for group in range(parquet.num_row_groups):
                for batch in parquet.iter_batches(
                    arrow_rows.BATCH_ROWS, row_groups=[group], use_threads=False
                ):
                    yield conformed(batch, schema)
        except (pa.ArrowException, OSError, ValueError):
            raise Damaged from None


def count_if_equal(path: Path, schema: Any, batches: Iterable[Any]) -> int | None:
    """How many rows there are, if the file holds the same values and no more. Else None."""
    if not path.exists():
        return None if any(map(len, batches)) else 0
    count = 0
    with suppress(Damaged):
        for one, other in zip_longest(_evened(batches), _evened(read(path, schema))):
            if one is None or other is None or not _equal(one, other):
                return None
            count += len(one)
        return count or None
    return None


def _evened(batches: Iterable[Any]) -> Iterator[Any]:
    """Equal rows come in equal batches, however they were cut before."""
    size, rest = arrow_rows.BATCH_ROWS, None
    for batch in batches:
        if rest is not None and len(rest) and len(batch):
            (batch,) = pa.Table.from_batches([rest, batch]).combine_chunks().to_batches()
        elif not len(batch):
            continue
        whole = len(batch) - len(batch) % size
        yield from (batch.slice(start, size) for start in range(0, whole, size))
        rest = batch.slice(whole)
    if rest is not None and len(rest):
        yield rest


def _equal(one: Any, other: Any) -> bool:
    def bits(column: Any) -> Any:
        """NaN is not equal to itself."""
        return column.view(pa.int64()) if column.type == pa.float64() else column

    return all(bits(a).equals(bits(b)) for a, b in zip(one.columns, other.columns, strict=True))


def schema_in(path: Path) -> Any | None:
    """None if the file is missing, or has no footer."""
    try:
        with open(path, "rb") as file:
            return pq.read_schema(file)
    except (pa.ArrowException, OSError, ValueError):
        return None


def is_outdated(path: Path, schema: Any) -> bool:
    """Whether the file would be written with other columns, types or metadata now."""
    found = schema_in(path)
    return found is not None and not (
        found.equals(schema) and found.pandas_metadata == exact_in_pandas(schema).pandas_metadata
    )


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
        with suppress(pa.ArrowException, OSError), open(path, "rb") as file:
            for batch in pq.ParquetFile(file).iter_batches(columns=["id_deal"]):
                found.update(batch[0].filter(pc.is_in(batch[0], wanted)).to_pylist())
    return found
