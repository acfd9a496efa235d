"""An export's folder. Its files get their names only when all of them are whole."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa
import pyarrow.parquet as pq

from plaza2.errors import InputError, Plaza2Error
from plaza2.output.files import put_in_place
from plaza2.output.parquet import parquet_writer

FORMAT = 1
MANIFEST = "_export.json"
ROW_GROUP_ROWS = 250_000
MAX_HELD_BYTES = 32 << 20
_MARK = b"plaza2.feed_export"
_PARTIAL = ".plaza2-partial"


def write_folder(folder: Path, batches: Iterable[tuple[str, Any]]) -> dict[str, int]:
    """Replaces an earlier export there, unless this one fails. Gives the rows of each table."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder to export to.")
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / ".plaza2-lock", blocking=False)
        lock.acquire()
    files = _Files(folder)
    try:
        with _writing(folder):
            _earlier_files(folder)
            _remove_partial(folder)
        for name, batch in batches:
            with _writing(folder):
                files.add(name, batch)
        with _writing(folder):
            files.publish()
    finally:
        files.abandon()
        lock.release()
    return dict(sorted(files.rows.items()))


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except filelock.Timeout:
        raise Plaza2Error(f"Another export is writing to {folder}. Wait, or name another folder.") from None
    except OSError as error:
        raise Plaza2Error(
            f"Cannot write to {folder}: {error}. Check its permissions and free space."
        ) from None


def _earlier_files(folder: Path) -> list[Path]:
    found = [path for path in folder.iterdir() if path.suffix.lower() == ".parquet"]
    for path in found:
        try:
            mark = (pq.read_schema(path).metadata or {}).get(_MARK)
        except (OSError, pa.ArrowException):
            mark = None
        # A copy that somebody has kept under another name is theirs.
        if mark != _mark(path.stem):
            raise InputError(
                f"{path} is not from an earlier feed export, so it can be neither replaced nor left among "
                "the new files. Move it, or name another folder."
            )
    return found


def _mark(name: str) -> bytes:
    return f"{FORMAT} {name}".encode(errors="replace")


def _remove_partial(folder: Path) -> None:
    for path in folder.glob(f".*{_PARTIAL}"):
        path.unlink()


class _Files:
    """Batches are held until they make a row group of a useful size.

    One is written in another thread while the next is gathered.
    """

    def __init__(self, folder: Path) -> None:
        self.rows: Counter[str] = Counter()
        self._folder = folder
        self._writers: dict[str, Any] = {}
        self._held: dict[str, list[Any]] = {}
        self._held_bytes: Counter[str] = Counter()
        self._thread = ThreadPoolExecutor(1, "plaza2-export")
        self._writing: Future[None] | None = None

    def add(self, name: str, batch: Any) -> None:
        self.rows[name] += batch.num_rows
        held = self._held.setdefault(name, [])
        held.append(batch)
        # A small batch costs more than its buffers.
        self._held_bytes[name] += batch.get_total_buffer_size() + 500 * batch.num_columns
        if sum(map(len, held)) >= ROW_GROUP_ROWS:
            self._write(name)
        while self._held_bytes.total() > MAX_HELD_BYTES:
            self._write(self._held_bytes.most_common(1)[0][0])

    def publish(self) -> None:
        for name in list(self._held):
            self._write(name)
        self._wait()
        for writer in self._writers.values():
            writer.close()
        manifest = json.dumps({"format": FORMAT, "rows": self.rows}, indent=1, sort_keys=True)
        self._partial(MANIFEST).write_text(manifest + "\n", "utf-8")
        names = [*(f"{name}.parquet" for name in self._writers), MANIFEST]
        # The old files all go before a new one comes, and the manifest stands only beside a whole set.
        put_in_place(
            {self._partial(name): self._folder / name for name in names},
            obsolete=[self._folder / MANIFEST, *_earlier_files(self._folder)],
        )

    def abandon(self) -> None:
        self._thread.shutdown()
        for writer in self._writers.values():
            with suppress(OSError, pa.ArrowException):
                writer.close()
        with suppress(OSError):
            _remove_partial(self._folder)

    def _partial(self, file_name: str) -> Path:
        return self._folder / f".{file_name.replace('.', '-')}{_PARTIAL}"

    def _write(self, name: str) -> None:
        table = pa.Table.from_batches(self._held.pop(name))
        del self._held_bytes[name]
        if name not in self._writers:
            schema = table.schema.with_metadata({**(table.schema.metadata or {}), _MARK: _mark(name)})
            self._writers[name] = parquet_writer(
                self._partial(f"{name}.parquet"), schema, **_encodings(schema)
            )
        self._wait()
        self._writing = self._thread.submit(self._writers[name].write_table, table)

    def _wait(self) -> None:
        if self._writing is not None:
            self._writing.result()


def _encodings(schema: Any) -> dict[str, Any]:
    """Times and counters rise, so a dictionary of them is slow and large, and their differences are small."""
    rising = [field.name for field in schema if pa.types.is_timestamp(field.type) or field.type == pa.int64()]
    narrow = [field.name for field in schema if pa.types.is_integer(field.type) and field.type.bit_width < 64]
    return {
        "column_encoding": dict.fromkeys(rising, "DELTA_BINARY_PACKED"),
        "use_dictionary": [name for name in schema.names if name not in rising and name not in narrow],
        "write_statistics": [
            name for name in schema.names if name not in ("stream", "channel", "MDEntryType")
        ],
    }
