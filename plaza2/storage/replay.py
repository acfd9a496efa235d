"""A recording into a database, through the rules and the mirror that a sync uses."""

from contextlib import ExitStack, closing

from plaza2.errors import InputError
from plaza2.replication.changes import Interrupted
from plaza2.replication.recording import Opening, Recording
from plaza2.replication.rules import Replicator
from plaza2.replication.stream import Stream
from plaza2.storage.database import Database
from plaza2.storage.errors import StorageError
from plaza2.storage.mirror import Mirror, MirrorOptions


def replay(recording: Recording, database: Database) -> dict[str, int]:
    """Returns the number of rows of each stream. What follows the last whole transaction is left out."""
    counts = dict.fromkeys((stream.name for stream in recording.streams), 0)
    mirrors: dict[Stream, Mirror] = {}
    rules: dict[Stream, Replicator] = {}

    def commit(stream: Stream, *more: Interrupted) -> None:
        if changes := [*rules[stream].take(), *more]:
            counts[stream.name] += mirrors[stream].apply(changes)

    with database.explaining("write to"), ExitStack() as opened:
        for stream in dict.fromkeys(recording.streams):
            opened.enter_context(database.reserve(stream.name))
            backend = opened.enter_context(closing(database.connect()))
            mirrors[stream] = Mirror(backend, stream, MirrorOptions(recording.source))
            if not mirrors[stream].claim():
                raise StorageError(
                    f"A sync is writing {stream.name} to this database. Replay into another one."
                )
        for records in recording:
            for stream, event in records:
                if isinstance(event, Opening):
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
