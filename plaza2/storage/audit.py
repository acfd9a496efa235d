"""Checking a mirror against the exchange, and loading it again."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.errors import WaitTimeout
from plaza2.replication.changes import Row
from plaza2.replication.stream import Stream
from plaza2.replication.tables import LiveTables
from plaza2.scheme import catalogue
from plaza2.scheme.values import UnreadableValue
from plaza2.storage.database import Database
from plaza2.storage.errors import StorageError
from plaza2.storage.ledger import TableState
from plaza2.storage.reader import read_rows, reading
from plaza2.storage.status import read_status
from plaza2.storage.sync import Sync

# A running sync is a moment behind, so a difference counts only if it stands unchanged for this long.
SETTLING_SECONDS = 2.0


@dataclass(frozen=True, slots=True)
class Mismatch:
    """`kind` is missing, extra or different. `fields` pairs the database's value with the exchange's."""

    table: str
    replid: int
    kind: str
    fields: Mapping[str, tuple[Any, Any]]


def stored_streams(database: Database, source: str, chosen: list[Stream]) -> list[Stream]:
    """The chosen streams, or else all, each with the tables that the database mirrors."""
    with reading(database) as backend:
        backend.ledger.check(backend.connection, source)
        tables: dict[str, list[str]] = {}
        for row in backend.connection.execute(backend.ledger.tables.select()):
            tables.setdefault(row.stream, []).append(row.source)
    streams = []
    for stream in chosen or map(Stream, sorted(tables)):
        if stream.name not in tables:
            raise StorageError(f"{database.name} does not mirror {stream.name}. Run `plaza2 sync` first.")
        listed = (
            catalogue.stream_scheme(stream.name)
            if catalogue.base_name(stream.name) in catalogue.STREAMS
            else ()
        )
        whole = listed and {table.name for table in listed} <= set(tables[stream.name])
        streams.append(stream if stream.tables or whole else Stream(stream.name, tuple(tables[stream.name])))
    return streams


def verify(session: Session, database: Database, stream: Stream, timeout: float | None) -> list[Mismatch]:
    """The stream is held in memory meanwhile."""
    with closing(LiveTables(session.start(), str(stream))) as live:
        suspects = _compare(session, database, stream, live, timeout)
        while suspects:
            time.sleep(SETTLING_SECONDS)
            again = _compare(session, database, stream, live, timeout)
            standing = {key: item for key, item in again.items() if suspects.get(key) == item}
            # While the list of suspects shrinks, a sync may still be working through it.
            if len(standing) == len(suspects):
                break
            suspects = standing
    return list(suspects.values())


def _compare(
    session: Session, database: Database, stream: Stream, live: LiveTables, timeout: float | None
) -> dict[tuple[str, int], Mismatch]:
    live.wait_online(timeout)
    with session.lock:
        tables = {name: dict(rows) for name, rows in live.items()}
    with reading(database) as backend:
        states = backend.ledger.load_tables(backend.connection, stream.name)
        return {
            (item.table, item.replid): item
            for state in states
            if state.source.lower() in tables
            for item in _mismatches(state, read_rows(backend, state), tables[state.source.lower()])
        }


def _mismatches(
    state: TableState, stored: Iterator[dict[str, Any]], sent: dict[int, Row]
) -> Iterator[Mismatch]:
    for ours in stored:
        if (theirs := sent.pop(ours["replid"], None)) is None:
            yield Mismatch(state.name, ours["replid"], "extra", {"replrev": (ours["replrev"], None)})
            continue
        pairs = {name: (value, _value(theirs, name)) for name, value in ours.items() if name in theirs}
        if fields := {name: pair for name, pair in pairs.items() if _no_nan(pair[0]) != _no_nan(pair[1])}:
            yield Mismatch(state.name, ours["replid"], "different", fields)
    for key, row in sorted(sent.items()):
        yield Mismatch(state.name, key, "missing", {"replrev": (None, row["replrev"])})


def _value(row: Row, name: str) -> Any:
    try:
        return row[name]
    except UnreadableValue:
        return None


def _no_nan(value: Any) -> Any:
    return value if value == value else None


def resync(gateway: Gateway, url: str, schema: str | None, chosen: Stream, timeout: float | None) -> None:
    """Load a stream again from zero. If a sync is writing it, that one does the work."""
    database = Database(url, schema)
    [stream] = stored_streams(database, gateway.library().source, [chosen])
    with database.explaining("write to"), closing(database.connect()) as backend, backend.transaction():
        tables, streams = backend.ledger.tables, backend.ledger.streams
        for state in backend.ledger.load_tables(backend.connection, stream.name):
            if stream.wants(state.source):
                # What has been read already is no gap, wherever the server's log begins now.
                values = {"revision": 0, "cleared_below": max(state.cleared_below or 0, state.revision + 1)}
                backend.connection.execute(tables.update().where(tables.c.name == state.name), values)
        # A running writer's next commit fails, and it starts again from this checkpoint.
        superseded = streams.update().values(writer=streams.c.writer + 1, phase="stopped")
        backend.connection.execute(superseded.where(streams.c.stream == stream.name))
        running = not backend.lock_stream(stream.name)
    try:
        with database.reserve(stream.name):
            pass
    except StorageError:
        running = True
    if not running:
        Sync(str(stream), url, gateway, db_schema=schema).run(until_online=True, timeout=timeout)
        return
    started = time.monotonic()
    while not any(
        s.stream == stream.name and s.phase == "online" for s in read_status(database, 1, count_rows=False)
    ):
        if timeout is not None and time.monotonic() - started > timeout:
            raise WaitTimeout(
                f"The running sync has not reloaded {stream.name} in {timeout:g} s. It goes on trying."
            )
        time.sleep(0.2)
