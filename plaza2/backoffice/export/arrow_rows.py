"""Rows of the database as Arrow batches."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from plaza2.backoffice.export.schemas import WALL_CLOCK, conformed, converted, schema_of
from plaza2.scheme.types import Kind
from plaza2.storage.backend import Backend
from plaza2.storage.columns import Columns, quote
from plaza2.storage.errors import StorageError

BATCH_ROWS = 4096
BATCHES_IN_GROUP = 16

# These are fetched as text, which Arrow parses. The drivers would make a Python object of each.
_AS_TEXT = (Kind.DECIMAL, Kind.TIME, Kind.TEXT)


@dataclass(frozen=True)
class QueriedRows:
    """The rows of the table or view `source` that meet the SQL `condition`, in which it is called `t`."""

    backend: Backend
    source: str
    columns: Columns
    condition: str
    on_batch: Callable[[int], None] = lambda rows: None

    def exist(self) -> bool:
        return self.backend.run(f"SELECT 1 {self._from} LIMIT 1").first() is not None

    @property
    def _from(self) -> str:
        return f"FROM {self.backend.sql_name(self.source)} t WHERE {self.condition}"

    def batches(self, schema: Any) -> Iterator[Any]:
        """They have the columns of `schema`."""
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
        own, count = schema_of(self.columns), 0
        with self.backend.connection.exec_driver_sql(query, execution_options=options) as result:
            while rows := result.fetchmany(BATCH_ROWS):
                arrays = map(self._array, own, zip(*rows, strict=True))
                yield conformed(pa.RecordBatch.from_arrays(list(arrays), schema=own), schema)
                count += len(rows)
                self.on_batch(count)

    def _array(self, field: Any, values: Sequence[Any]) -> Any:
        kind = self.columns[field.name]
        try:
            if kind.kind is Kind.TIME:
                return converted(pa.array(values, pa.string()).cast(WALL_CLOCK), field.type)
            # Given a type, `array` would cut a fraction off. A cast refuses to.
            return pa.array(values, pa.string() if kind.kind in _AS_TEXT else None).cast(field.type)
        except (pa.ArrowException, OverflowError) as error:
            raise StorageError(
                f"{self.source}.{field.name} holds a value that is not of its type {kind}: {error}. "
                "Correct it in the database, and run this again."
            ) from None
