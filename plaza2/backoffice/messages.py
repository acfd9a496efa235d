"""The exchange's messages that a database has kept, and whether later ones may be missing."""

from plaza2.backoffice.status import never_synced, present_time, stream_rows, why_stale, why_table_stale
from plaza2.scheme.facts import MESSAGES, MESSAGES_STREAM
from plaza2.scheme.messages import ExchangeMessage
from plaza2.storage.database import Database
from plaza2.storage.errors import StorageError
from plaza2.storage.history.life_change import last_archive_id
from plaza2.storage.messages import has_history, stored_messages
from plaza2.storage.reader import reading


class KeptMessages:
    """A reader of the exchange's messages that a database has kept.

    After each `read`, `doubt` says why later messages may be missing, or is None if none can be.
    """

    def __init__(self, database: Database, max_age: float) -> None:
        self.doubt: str | None = None
        # Whether the exchange's clean-up takes messages out of this database too.
        self.forgets = False
        self._database = database
        self._max_age = max_age
        self._read_to = 0

    def read(self) -> list[ExchangeMessage]:
        """Oldest first. A later call may leave out what an earlier one gave. Raises StorageError."""
        with reading(self._database) as backend:
            row, present = stream_rows(backend).get(MESSAGES_STREAM), present_time(backend)
            if row is None:
                raise StorageError(never_synced(MESSAGES_STREAM))
            tables = backend.own_tables.load_tables(backend.connection, MESSAGES_STREAM)
            state = next((table for table in tables if table.source.lower() == MESSAGES), None)
            lag = (present - state.complete_to).total_seconds() if state and state.complete_to else None
            stale = why_stale(backend, row, present, self._max_age)
            self.doubt = stale or why_table_stale(MESSAGES_STREAM, MESSAGES, lag, self._max_age)
            if state is None:
                raise StorageError(self.doubt)
            found = stored_messages(backend, state, filed_after=self._read_to)
            self.forgets = not state.archived
            self._read_to = last_archive_id(backend, state) if has_history(backend, state) else 0
        return found
