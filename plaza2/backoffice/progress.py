"""What a database says it mirrors, and how far, for those who wait on its writer."""

from dataclasses import dataclass
from datetime import datetime

import sqlalchemy as sa

from plaza2.backoffice.status import stream_rows
from plaza2.replication.stream import Stream
from plaza2.scheme import catalogue
from plaza2.storage.backend import Backend
from plaza2.storage.database import Database
from plaza2.storage.errors import StorageError
from plaza2.storage.own_tables import TableState
from plaza2.storage.reader import reading


@dataclass(frozen=True, slots=True)
class StoredStream:
    """A line of `plaza2_streams`, with the stream's tables by the server's names in lower case."""

    lifenum: int | None
    phase: str
    problem: str | None
    last_commit: datetime | None
    alive_at: datetime | None
    retired_at: datetime | None
    tables: dict[str, TableState]


def load_stream(backend: Backend, name: str) -> StoredStream:
    if (row := stream_rows(backend).get(name)) is None:
        raise StorageError(f"The database does not mirror {name}. Run `plaza2 sync` first.")
    return StoredStream(
        lifenum=row.lifenum,
        phase=row.phase,
        problem=row.problem,
        last_commit=row.last_commit,
        alive_at=row.alive_at,
        retired_at=row.retired_at,
        tables={
            state.source.lower(): state for state in backend.own_tables.load_tables(backend.connection, name)
        },
    )


def read_stream(database: Database, name: str) -> StoredStream:
    with reading(database) as backend:
        return load_stream(backend, name)


def stored_streams(database: Database, source: str, chosen: list[Stream]) -> list[Stream]:
    """The chosen streams, or else all that are not retired, each with the tables that are mirrored."""
    with reading(database) as backend:
        own_tables, execute = backend.own_tables, backend.connection.execute
        own_tables.check(backend.connection, source)
        active = sorted(name for name, row in stream_rows(backend).items() if row.retired_at is None)
        tables: dict[str, list[str]] = {}
        for row in execute(sa.select(own_tables.readable(own_tables.tables))):
            tables.setdefault(row.stream, []).append(row.source)
    if not (chosen or active):
        raise StorageError(f"{database.name} mirrors no stream now. Run `plaza2 sync` first.")
    for stream in chosen:
        if stream.name not in tables:
            raise StorageError(f"{database.name} does not mirror {stream.name}. Run `plaza2 sync` first.")
    return [_narrowed(stream, tables.get(stream.name, [])) for stream in chosen or map(Stream, active)]


def _narrowed(stream: Stream, mirrored: list[str]) -> Stream:
    whole = catalogue.is_known(stream.name) and any(
        {table.name for table in catalogue.stream_scheme(stream.name, spectra)} <= set(mirrored)
        for spectra in catalogue.VERSIONS
    )
    return stream if stream.tables or whole else Stream(stream.name, tuple(mirrored))
