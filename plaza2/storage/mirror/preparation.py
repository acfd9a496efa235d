"""Making our own tables ready for a writer."""

from collections.abc import Iterable

from plaza2.errors import Plaza2Error
from plaza2.storage.backend import Backend
from plaza2.storage.errors import SchemeConflict, StorageError
from plaza2.storage.migrations.upgrade import upgrade
from plaza2.storage.notice_writer import NoticeWriter
from plaza2.storage.own_tables import RELOADED


class BeingRestored(Plaza2Error):
    """A sign that the database looks as it does halfway through a restore, so it must be waited for."""


def prepare(backend: Backend, source: str, streams: Iterable[str], *, may_create: bool = True) -> None:
    """Inside a transaction: create or upgrade our tables, and enter the streams that were asked for."""
    own_tables, connection = backend.own_tables, backend.connection
    if not own_tables.exists(connection):
        if not may_create:
            raise BeingRestored(
                "plaza2's tables are gone. If no restore brings them back, they are made anew"
            )
        backend.lock_setup()
        if not own_tables.exists(connection):
            own_tables.create(connection)
            backend.keep_apart(own_tables.tables.name, "columns")
    require_keys(backend, [table.name for table in own_tables.metadata.tables.values()])
    own_tables.check(connection, source)
    if own_tables.is_outdated:
        upgrade(backend)
    streams = sorted(streams)
    _require_own_tables(backend, streams, may_create=may_create)
    table = own_tables.streams
    retired = {row.stream: row.retired_at for row in connection.execute(table.select())}
    for stream in streams:
        if stream not in retired:
            row = backend.insert(table).values(stream=stream, phase="stopped", writer=0)
            connection.execute(row.on_conflict_do_nothing())
        elif retired[stream] is not None:
            connection.execute(table.update().where(table.c.stream == stream), {"retired_at": None})


def _require_own_tables(backend: Backend, streams: list[str], *, may_create: bool) -> None:
    """Notices can begin again. Without any other table of ours, nothing says what the mirrors hold."""
    own_tables = backend.own_tables
    for table in own_tables.metadata.tables.values():
        if backend.column_names(table.name):
            continue
        if not may_create:
            raise BeingRestored(f"{table.name} is gone. A restore may be about to bring it back")
        if table is not own_tables.notices:
            raise StorageError(f"{table.name} was dropped. Restore it from a backup.")
        backend.lock_setup()
        table.create(backend.connection, checkfirst=True)
        for stream in streams:
            notices = NoticeWriter(backend, stream)
            notices.add(table.name, RELOADED, "dropped by somebody else, so earlier notices are lost")
            notices.flush()


def record_source(backend: Backend, source: str) -> None:
    """The first kind of source that brings data keeps the database."""
    own_tables, connection = backend.own_tables, backend.connection
    if own_tables.check(connection, source) is None:
        row = backend.insert(own_tables.meta).values(name="source", value=source)
        connection.execute(row.on_conflict_do_nothing())
        own_tables.check(connection, source)


def require_keys(backend: Backend, names: list[str], column: str | None = None) -> None:
    """pg_restore drops the primary keys first, and makes them again once it has loaded all the rows."""
    for name, key in backend.primary_keys(names).items():
        if key is None:
            raise BeingRestored(
                f"{name} has no primary key. A restore adds keys last; if none is running, put the key back"
            )
        if column is not None and key != [column]:
            raise SchemeConflict(
                f"The primary key of {name} is no longer {column} alone, so its rows cannot be replaced. "
                f"Give it that key again. It may be partitioned only by {column}."
            )
