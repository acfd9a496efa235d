"""Batches into many Parquet files at once, in bounded memory."""

from collections import Counter
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

import pyarrow as pa

from plaza2.output.parquet import parquet_writer

ROW_GROUP_ROWS = 250_000
MAX_HELD_BYTES = 32 << 20

Key = TypeVar("Key", bound=Hashable)


class Writers(Generic[Key]):
    """The writers of many Parquet files at once.

    Batches are held until they make a row group of a useful size.

    One row group is written in another thread while the next is gathered. `begin` gives the path and the
    metadata of a key's file. With `most_open`, files are closed early, and a key that comes again begins
    another.
    """

    def __init__(
        self, begin: Callable[[Key], tuple[Path, dict[bytes, bytes]]], most_open: int | None = None
    ) -> None:
        self._begin, self._most_open = begin, most_open
        # The one that was used last comes last.
        self._writers: dict[Key, Any] = {}
        self._held: dict[Key, list[Any]] = {}
        self._held_bytes: Counter[Key] = Counter()
        self._thread = ThreadPoolExecutor(1, "plaza2-export")
        self._writing: Future[None] | None = None

    def add(self, key: Key, batch: Any) -> None:
        held = self._held.setdefault(key, [])
        held.append(batch)
        # A small batch costs more than its buffers.
        self._held_bytes[key] += batch.get_total_buffer_size() + 500 * batch.num_columns
        if sum(map(len, held)) >= ROW_GROUP_ROWS:
            self._write(key)
        while self._held_bytes.total() > MAX_HELD_BYTES:
            self._write(self._held_bytes.most_common(1)[0][0])

    def finish(self) -> None:
        for key in list(self._held):
            self._write(key)
        self._wait()
        for writer in self._writers.values():
            writer.close()

    def abandon(self) -> None:
        self._thread.shutdown()
        for writer in self._writers.values():
            with suppress(OSError, pa.ArrowException):
                writer.close()

    def _write(self, key: Key) -> None:
        table = pa.Table.from_batches(self._held.pop(key))
        del self._held_bytes[key]
        self._wait()
        if (writer := self._writers.pop(key, None)) is None:
            if len(self._writers) == self._most_open:
                self._writers.pop(next(iter(self._writers))).close()
            path, metadata = self._begin(key)
            writer = open_writer(path, table.schema.with_metadata((table.schema.metadata or {}) | metadata))
        self._writers[key] = writer
        self._writing = self._thread.submit(writer.write_table, table)

    def _wait(self) -> None:
        if self._writing is not None:
            self._writing.result()


def open_writer(path: Path, schema: Any) -> Any:
    """Times and counters rise, so a dictionary of them is slow and large, and their differences are small."""
    rising = [field.name for field in schema if pa.types.is_timestamp(field.type) or field.type == pa.int64()]
    narrow = [field.name for field in schema if pa.types.is_integer(field.type) and field.type.bit_width < 64]
    return parquet_writer(
        path,
        schema,
        column_encoding=dict.fromkeys(rising, "DELTA_BINARY_PACKED"),
        use_dictionary=[name for name in schema.names if name not in rising and name not in narrow],
        write_statistics=[name for name in schema.names if name not in ("stream", "channel", "MDEntryType")],
    )
