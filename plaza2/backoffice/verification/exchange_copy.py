"""What the exchange shows of a stream, kept in temporary files with every version of every row."""

import sqlite3
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from plaza2.cgate.session import Session
from plaza2.replication.changes import Change, Cleared, Rows, Started, TableRows
from plaza2.replication.stream import Stream
from plaza2.replication.subscription import Subscription
from plaza2.scheme.model import MessageLayout
from plaza2.storage.backend import CHUNK_ROWS
from plaza2.storage.errors import StorageError


@dataclass(frozen=True, slots=True)
class Place:
    """A point in a table's life: the changes up to `revision`, less the rows under `cleared_below`."""

    revision: int = 0
    cleared_below: int = 0
    # The last revision that was no deletion. A snapshot need not show the later ones.
    written: int = 0


class SpilledTable:
    """One thread may add rows while another reads the table as it stood earlier."""

    def __init__(self, message: MessageLayout) -> None:
        self.message = message
        self.place = Place()
        self._lock = threading.Lock()
        # With no name, SQLite makes a file that vanishes however the process ends.
        self._file = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._file.close)
        with self._using():
            self._file.execute("PRAGMA journal_mode = OFF")
            self._file.execute(
                "CREATE TABLE versions (replid INTEGER, replrev INTEGER, deleted, data, nulls, "
                "PRIMARY KEY (replid, replrev)) WITHOUT ROWID"
            )

    def add(self, rows: TableRows) -> None:
        revisions, deleted = rows.column("replrev"), rows.column("replact") != 0
        data = np.ascontiguousarray(rows.data).view(f"V{self.message.size}")[:, 0].tolist()
        nulls = map(rows.nulls.get, range(len(rows)))
        lines = zip(
            rows.column("replid").tolist(), revisions.tolist(), deleted.tolist(), data, nulls, strict=True
        )
        with self._using():
            self._file.executemany("INSERT OR REPLACE INTO versions VALUES (?, ?, ?, ?, ?)", lines)
        self.place = replace(
            self.place,
            revision=int(revisions.max(initial=self.place.revision)),
            written=int(revisions[~deleted].max(initial=self.place.written)),
        )

    def clear(self, below: int) -> None:
        """The rows stay in the file, for a mirror that has not come to this clean-up yet."""
        self.place = replace(self.place, cleared_below=max(self.place.cleared_below, below))

    def rows_at(self, place: Place) -> Iterator[TableRows]:
        """The rows that the table had there, in order of replID."""
        # SQLite takes the other columns from the line that has the maximum.
        query = (
            "SELECT replid, max(replrev), deleted, data, nulls FROM versions "
            "WHERE replid >= ? AND replrev <= ? GROUP BY replid ORDER BY replid LIMIT ?"
        )
        start: int | None = -(1 << 63)
        while start is not None:
            with self._using():
                lines = self._file.execute(query, (start, place.revision, CHUNK_ROWS + 1)).fetchall()
            start = lines.pop()[0] if len(lines) > CHUNK_ROWS else None
            if lines := [line for line in lines if not line[2] and line[1] >= place.cleared_below]:
                data = np.frombuffer(b"".join([line[3] for line in lines]), np.uint8).reshape(len(lines), -1)
                yield TableRows(self.message, data, {n: line[4] for n, line in enumerate(lines) if line[4]})

    @contextmanager
    def _using(self) -> Iterator[None]:
        try:
            with self._lock, self._file:
                yield
        except sqlite3.Error as error:
            raise StorageError(
                f"Cannot keep the exchange's {self.message.name} in a temporary file: {error}. "
                "Set TMPDIR to a folder with room for the whole stream."
            ) from None


@dataclass(frozen=True, slots=True)
class Sighting:
    """A stream at a moment when it was online, with the place that each table had reached."""

    life: int | None
    tables: dict[str, SpilledTable]
    places: dict[str, Place]


class Spill:
    """A copy of a stream on disk, from a fresh snapshot on. The session must be polled by its own thread."""

    def __init__(self, session: Session, stream: Stream) -> None:
        self._session = session
        self._stream = stream
        self._subscribe()

    def _subscribe(self) -> None:
        self._tables: dict[str, SpilledTable] = {}
        self._mixed_layouts = False
        self._subscription = Subscription(self._session, self._stream, self._apply)

    def sight(self, timeout: float | None) -> Sighting:
        """Wait until the stream is online. Raises WaitTimeout."""
        while True:
            self._session.wait(lambda: self._subscription.online, timeout, self._stream.name)
            with self._session.lock:
                if self._mixed_layouts:
                    self.close()
                    self._subscribe()
                elif self._subscription.online:
                    places = {name: table.place for name, table in self._tables.items()}
                    return Sighting(self._subscription.life, self._tables, places)

    def places_since(self, sighting: Sighting) -> dict[str, Place] | None:
        """How far the tables have come. None unless every change since `sighting` was seen."""
        with self._session.lock:
            if self._tables is not sighting.tables or not self._subscription.online:
                return None
            return {name: table.place for name, table in self._tables.items()}

    def close(self) -> None:
        self._subscription.close()

    def _apply(self, change: Change) -> None:
        # `_tables` is replaced at each break: even a resumed stream leaves out the versions in between.
        match change:
            case Started(scheme=scheme, resumed=resumed):
                kept = {name: table for name, table in self._tables.items() if name in resumed}
                self._tables = {}
                for name, message in scheme.by_name.items():
                    if name in kept and kept[name].message.fields != message.fields:
                        self._mixed_layouts = True
                        del kept[name]
                    self._tables[name] = kept.get(name) or SpilledTable(message)
            case Rows():
                for rows in change.by_table():
                    self._tables[rows.table.name.lower()].add(rows)
            case Cleared(table=name, everything=True):
                self._tables = self._tables | {name: SpilledTable(self._tables[name].message)}
            case Cleared(table=name, below=below):
                self._tables[name].clear(below)
