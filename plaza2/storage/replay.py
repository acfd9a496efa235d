"""A recording into a database, through the rules and the mirror that a sync uses."""

from contextlib import ExitStack, closing

import sqlalchemy as sa

from plaza2.errors import InputError
from plaza2.replication.changes import Interrupted
from plaza2.replication.recording import RecordedOpening, Recording
from plaza2.replication.rules import Replicator
from plaza2.replication.stream import Stream
from plaza2.storage.backend import Backend
from plaza2.storage.database import Database
from plaza2.storage.errors import StorageError
from plaza2.storage.mirror.stream import Mirror, MirrorOptions

# In plaza2_meta, before a stream's name: the number under which a replay wrote that stream.
_MARK = "replayed:"


def replay(recording: Recording, database: Database, *, force: bool = False) -> dict[str, int]:
    """Returns the number of rows of each stream. What follows the last whole transaction is left out.

    Raises StorageError if a sync has written to the database, unless `force` is set.
    """
    counts = dict.fromkeys((stream.name for stream in recording.streams), 0)
    mirrors: dict[Stream, Mirror] = {}
    rules: dict[Stream, Replicator] = {}

    def commit(stream: Stream, *more: Interrupted) -> None:
        if changes := [*rules[stream].take(), *more]:
            counts[stream.name] += mirrors[stream].apply(changes)

    with database.explaining("write to"), ExitStack() as opened:
        backend = opened.enter_context(closing(database.connect(patient=True)))
        with backend.transaction():
            synced = _synced_streams(backend)
        if synced and not force:
            raise StorageError(
                f"A sync has filled {database.name}, and a replay would overwrite its rows with older ones. "
                "Choose another database with --db, or add --force if you mean this one."
            )
        for stream in dict.fromkeys(recording.streams):
            opened.enter_context(database.reserve(stream.name))
            mirrors[stream] = Mirror(backend, stream, MirrorOptions(recording.source))
            if not mirrors[stream].claim():
                raise StorageError(
                    f"A sync is writing {stream.name} to this database. Replay into another one."
                )
            # What a sync has proven does not hold for the rows that the recording brings.
            mirrors[stream].complete_to = None
            if stream.name not in synced:
                with backend.transaction():
                    _mark(backend, stream.name)
        for records in recording:
            for stream, event in records:
                if isinstance(event, RecordedOpening):
                    if stream in rules:
                        commit(stream, Interrupted())
                    rules[stream] = Replicator(event.held, claimed=event.claimed)
                elif stream in rules:
                    rules[stream].handle(event)
                else:
                    raise InputError(f"The recording is damaged: {stream.name} has events before its opening")
            for stream in rules:
                commit(stream)
        for stream in rules:
            commit(stream, Interrupted())
    return counts


def _synced_streams(backend: Backend) -> set[str]:
    """The streams whose last writer was not a replay. A sync takes the next number, which voids the mark."""
    own_tables, connection = backend.own_tables, backend.connection
    if not own_tables.exists(connection):
        return set()
    own_tables.check(connection, None)
    marks = {row.name: row.value for row in connection.execute(own_tables.meta.select())}
    writers = connection.execute(sa.select(own_tables.streams.c.stream, own_tables.streams.c.writer))
    return {
        stream
        for stream, writer in writers
        if marks.get(_MARK + stream) != str(own_tables.writer_number(writer))
    }


def _mark(backend: Backend, stream: str) -> None:
    meta, streams, connection = backend.own_tables.meta, backend.own_tables.streams, backend.connection
    token = connection.execute(sa.select(streams.c.writer).where(streams.c.stream == stream)).scalar_one()
    writer = backend.own_tables.writer_number(token)
    connection.execute(meta.delete().where(meta.c.name == _MARK + stream))
    connection.execute(meta.insert().values(name=_MARK + stream, value=str(writer)))
