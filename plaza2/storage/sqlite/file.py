"""The file that an SQLite URL names, and connections to it."""

import os
import re
import threading
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from urllib.parse import parse_qsl, unquote

import filelock
import sqlalchemy as sa

from plaza2.errors import InputError
from plaza2.storage.errors import StorageError, WriteRefused
from plaza2.storage.sqlite.backend import SqliteBackend

DRIVERS = ("sqlite", "sqlite+pysqlite")
BUSY_SECONDS = 2.0
# For work that is not tried again.
PATIENT_BUSY_SECONDS = 30.0

# Any other ? belongs to the file's name.
_OPTION = (
    "(?:timeout|check_same_thread|cached_statements|detect_types|isolation_level|uri|mode|cache)=[^&/?]*"
)
_URL = re.compile(rf"[\w+]+:///(?P<path>.+?)(?:\?(?P<options>{_OPTION}(?:&{_OPTION})*))?", re.DOTALL)


class File:
    # SQLite has one lock for writing.
    writers = 1

    def __init__(self, url: str) -> None:
        parts = _URL.fullmatch(url)
        if parts is None or parts["path"] == ":memory:" or "\0" in unquote(url):
            raise InputError("An SQLite URL needs a file: sqlite:///NAME.db, or sqlite:////FULL/PATH.db")
        if dict(parse_qsl(parts["options"])).get("mode") in ("ro", "memory"):
            raise InputError("plaza2 chooses how to open an SQLite file. Leave ?mode= out of the URL.")
        self.name = url[: parts.end("path")]
        self.path = _path(parts["path"])
        self._write_lock = threading.Lock()
        self._identity: tuple[int, int] | None = None
        self._engine = sa.create_engine(
            sa.URL.create("sqlite", database=str(self.path)),
            poolclass=sa.NullPool,
            connect_args={"timeout": BUSY_SECONDS, "check_same_thread": False},
        )

    def connect(self, *, writing: bool, patient: bool) -> SqliteBackend:
        self._check_identity()
        with ExitStack() as on_failure:
            connection = on_failure.enter_context(self._engine.connect())
            if patient:
                connection.exec_driver_sql(f"PRAGMA busy_timeout = {PATIENT_BUSY_SECONDS * 1000:.0f}")
                connection.commit()
            lock = self._write_lock if writing else threading.Lock()
            backend = SqliteBackend(connection, lock, self._check_identity, writing=writing)
            if writing:
                self._identity = self._identity or _identity(self.path)
            on_failure.pop_all()
        return backend

    def is_missing(self) -> bool:
        return not self.path.exists()

    def reserve(self, stream: str) -> AbstractContextManager[object]:
        held, folder = ExitStack(), self.path.with_name(self.path.name + "-locks")
        try:
            folder.mkdir(exist_ok=True)
            held.enter_context(filelock.FileLock(folder / stream, timeout=0, thread_local=False))
        except filelock.Timeout:
            raise StorageError(
                f"Another plaza2 is already writing {stream} to {self.path}. SQLite takes one writer of a "
                "stream: stop that one, or use PostgreSQL, where a second one stands by."
            ) from None
        except OSError as error:
            raise StorageError(f"Cannot write in {self.path.parent}: {error.strerror}.") from None
        return held

    def _check_identity(self) -> None:
        """SQLite would go on writing to a deleted file, and would apply its log to the one in its place."""
        if self._identity is not None and _identity(self.path) != self._identity:
            raise WriteRefused(
                f"{self.path} was deleted, moved or replaced while plaza2 was writing to it. Stop plaza2, "
                f"delete {self.path.name}-wal and {self.path.name}-shm, put the file that you want in place "
                "again, and start plaza2."
            )


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_dev, status.st_ino


def _path(text: str) -> Path:
    """%20 means a space, as in any URL, unless the file or its folder is really spelt that way."""
    written, decoded = (Path(name).expanduser().resolve() for name in (text, unquote(text)))
    only_its_folder = os.path.exists(written.parent) and not os.path.exists(decoded.parent)
    return written if os.path.exists(written) or only_its_folder else decoded
