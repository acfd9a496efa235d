"""An export's folder. Its files get their names only when all of them are whole."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa
import pyarrow.parquet as pq

from plaza2 import formats
from plaza2.errors import InputError, Plaza2Error
from plaza2.feeds.export.writers import Writers
from plaza2.output.files import put_in_place

FORMAT = formats.FEED_EXPORT
MANIFEST = "_export.json"
# Only a folder that is laid out by date has it. Spark passes over names that begin with an underscore.
DATED_LABEL = Path("_plaza2", "feed-export.json")
_MARK = b"plaza2.feed_export"
_PARTIAL = ".plaza2-partial"


def write_folder(folder: Path, batches: Iterable[tuple[str, Any]]) -> dict[str, int]:
    """Replaces an earlier export there, unless this one fails. Gives the rows of each table."""
    rows = Counter[str]()
    with locked(folder):
        files = Writers[str](lambda name: (_partial(folder, f"{name}.parquet"), {_MARK: _mark(name)}))
        try:
            with writing(folder):
                if (folder / DATED_LABEL).exists():
                    raise InputError(
                        f"{folder} is laid out by date. Give --by-date to add to it, or name another folder."
                    )
                _earlier_files(folder)
                _remove_partial(folder)
            for name, batch in batches:
                rows[name] += batch.num_rows
                with writing(folder):
                    files.add(name, batch)
            with writing(folder):
                files.finish()
                _publish(folder, rows)
        finally:
            files.abandon()
            with suppress(OSError):
                _remove_partial(folder)
    return dict(sorted(rows.items()))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Makes the folder, and keeps every other export out of it, whatever its layout."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder to export to.")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / ".plaza2-lock", timeout=0)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def writing(folder: Path) -> Iterator[None]:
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


def _partial(folder: Path, file_name: str) -> Path:
    return folder / f".{file_name.replace('.', '-')}{_PARTIAL}"


def _publish(folder: Path, rows: Counter[str]) -> None:
    manifest = json.dumps({"format": FORMAT, "rows": rows}, indent=1, sort_keys=True)
    _partial(folder, MANIFEST).write_text(manifest + "\n", "utf-8")
    names = [*(f"{name}.parquet" for name in rows), MANIFEST]
    # The old files all go before a new one comes, and the manifest stands only beside a whole set.
    put_in_place(
        {_partial(folder, name): folder / name for name in names},
        obsolete=[folder / MANIFEST, *_earlier_files(folder)],
    )
