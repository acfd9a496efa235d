"""One mirrored table: its rows and clean-ups."""

import sqlalchemy as sa

from plaza2.replication.changes import Cleared, TableRows
from plaza2.scheme.model import MessageLayout
from plaza2.storage.backend import Backend
from plaza2.storage.history.archive import EXPIRED
from plaza2.storage.history.filing import filer_of, runs
from plaza2.storage.history.removal import remove
from plaza2.storage.migrations.definitions import mirror_table
from plaza2.storage.mirror import tally
from plaza2.storage.mirror.loader import Loader
from plaza2.storage.own_tables import TableState


class TableWriter:
    """A writer to a table's mirror, or `into` another table of its shape. It keeps `state` true of it."""

    def __init__(
        self,
        backend: Backend,
        state: TableState,
        message: MessageLayout,
        life: int,
        *,
        into: sa.Table | None = None,
    ) -> None:
        self.state = state
        self._backend = backend
        self._life = life
        table = mirror_table(backend.schema, state.name, state.columns) if into is None else into
        self._loader = Loader(backend, table, state.columns, message)
        self._filer = filer_of(backend, state, life) if into is None else None

    def write(self, rows: TableRows) -> list[str]:
        """Returns a sentence about each value that became NULL."""
        if self._filer is None:
            return self._load(rows)
        unreadable = []
        for run in runs(rows, self._filer.filing):
            unreadable += self._load(run)
            if len(live := run.column("replid")[run.column("replact") == 0]):
                self._filer.file(tally.having_keys(self._backend, live))
        return unreadable

    def _load(self, rows: TableRows) -> list[str]:
        before, after, unreadable = self._loader.apply(rows)
        revisions, state = rows.column("replrev"), self.state
        if state.row_count is not None and state.row_checksum is not None:
            state.row_count += after.rows - before.rows
            state.row_checksum += after.checksum - before.checksum
        state.revision = max(state.revision, int(revisions.max()))
        state.oldest = min(state.oldest, int(revisions.min()))
        return unreadable

    def clear(self, change: Cleared) -> None:
        state, table = self.state, self._loader.table
        if state.oldest < change.below:
            expired = table.c.replrev < change.below
            removed = remove(self._backend, state, table, expired, self._life, EXPIRED)
            self._loader.forget_keys()
            left = tally.measure(self._backend, self._backend.table_sql(table))
            if state.row_count not in (None, removed + left.rows):
                raise tally.Tampered(f"{state.name} was changed by somebody else")
            left.store_in(state)
        if change.everything:
            state.revision = state.cleared_below = 0
            state.proven_revision = None
        else:
            state.cleared_below = max(state.cleared_below or 0, change.below)
