"""Retiring a stream that is no longer synced, so that it stops failing the check."""

from contextlib import ExitStack

from plaza2.backoffice.notices import count_notices
from plaza2.backoffice.status import stream_rows
from plaza2.backoffice.write_access import write_access
from plaza2.errors import InputError
from plaza2.storage.database import Database
from plaza2.storage.errors import StorageError
from plaza2.storage.mirror.ownership import Ownership
from plaza2.storage.own_tables import lock_key, now


def retire_stream(database: Database, stream: str) -> int:
    """Its rows stay. Returns the number of its notices that still fail the check.

    Raises InputError if the database has no such stream, and StorageError while a sync is writing it.
    """
    in_use = StorageError(
        f"A sync is writing {stream}. Stop it, or start it again without that stream, and then retire it."
    )
    with ExitStack() as reserved, write_access(database) as backend:
        rows = stream_rows(backend)
        if stream not in rows:
            raise InputError(f"{database.name} has no stream {stream}. It has {', '.join(rows) or 'none'}.")
        try:
            reserved.enter_context(database.reserve(stream))
        except StorageError:
            raise in_use from None
        # The first lock is the one that a sync of format 1 holds.
        if not (backend.try_lock(lock_key(backend.schema, stream)) and Ownership(backend, stream).take()):
            raise in_use
        streams = backend.own_tables.streams
        retired = streams.update().values(retired_at=rows[stream].retired_at or now())
        backend.connection.execute(retired.where(streams.c.stream == stream))
        return count_notices(backend).get(stream, (0, 0))[1]
