"""Loading a table again while its readers still see the old rows."""

from collections.abc import Callable
from dataclasses import replace

import sqlalchemy as sa

from plaza2.cgate.abi import MAX_REVISION
from plaza2.replication.changes import Cleared, TableRows
from plaza2.scheme.model import MessageLayout
from plaza2.storage.backend import Backend, upsert_clause
from plaza2.storage.columns import quote, stored_fields
from plaza2.storage.history.archive import EXPIRED, RESET, identity
from plaza2.storage.history.filing import filer_of
from plaza2.storage.history.removal import remove
from plaza2.storage.migrations.definitions import mirror_table, private_name
from plaza2.storage.mirror.table import TableWriter
from plaza2.storage.own_tables import TableState


class StagedReload:
    """A reload of one table, during which readers still see the old rows.

    Rows go to a temporary stand-in, and neither readers nor the checkpoint see them until `publish`.

    The mirror itself is never dropped or truncated, so what users built on it stays.
    """

    def __init__(self, backend: Backend, state: TableState, message: MessageLayout, life: int) -> None:
        self.state = state
        self._backend = backend
        self._message = message
        self._life = life
        self._mirror = mirror_table(backend.schema, state.name, state.columns)
        name = private_name("reload", f"{state.name} {state.columns}")
        self._staged = mirror_table(None, name, state.columns, temporary=True)
        if backend.is_first(name):
            backend.connection.execute(sa.schema.CreateTable(self._staged, if_not_exists=True))
        backend.run(backend.dialect.empty.format(name))
        self._progress = replace(state)
        self._progress.forget_revisions()
        self._writer = TableWriter(backend, self._progress, message, life, into=self._staged)
        # Rows of the old mirror below this revision have expired, if the life is still the same.
        self._expired_below = 0

    def write(self, rows: TableRows) -> list[str]:
        return self._writer.write(rows)

    def clear(self, change: Cleared) -> None:
        self._expired_below = max(self._expired_below, change.below)
        self._writer.clear(change)

    def publish(self, before_emptying: Callable[[TableState], None]) -> tuple[TableWriter, int]:
        """Make the mirror equal to the stand-in. `before_emptying` is called if the table has begun again.

        Returns the writer for the rows that follow, and how many rows went that no clean-up explains.
        """
        state, progress, withdrawn = self.state, self._progress, 0
        # A table that stays empty is not touched, so a lock on it holds up nothing.
        if state.row_count != 0 or progress.row_count:
            withdrawn = self._remove_absent(before_emptying)
            self._copy_changed()
            if filer := filer_of(self._backend, state, self._life):
                filer.file()
            self._backend.run(self._backend.dialect.empty.format(self._staged.name))
        state.revision, state.cleared_below = progress.revision, progress.cleared_below
        state.oldest, state.row_count = progress.oldest, progress.row_count
        state.row_checksum = progress.row_checksum
        return TableWriter(self._backend, state, self._message, self._life), withdrawn

    def _remove_absent(self, before_emptying: Callable[[TableState], None]) -> int:
        backend, state, mirror = self._backend, self.state, self._mirror
        gone = ~sa.exists().where(self._staged.c.replid == mirror.c.replid)
        if state.oldest < self._expired_below < MAX_REVISION:
            expired = gone & (mirror.c.replrev < self._expired_below)
            remove(backend, state, mirror, expired, self._life, EXPIRED)
        if self._expired_below == MAX_REVISION or self._began_again():
            before_emptying(state)
            remove(backend, state, mirror, sa.true(), self._life, EXPIRED)
        return remove(backend, state, mirror, gone, self._life, RESET, self._life)

    def _copy_changed(self) -> None:
        backend, names = self._backend, list(stored_fields(self._message))
        listed = ", ".join(map(quote, names))
        mirror, alike = backend.table_sql(self._mirror), backend.dialect.alike.format
        same = " AND ".join(alike(f"old.{name}", f"new.{name}") for name in map(quote, names))
        # An upsert would lock, and so write to, even the rows that it leaves as they are.
        backend.run(
            f"INSERT INTO {mirror} ({listed}) SELECT {listed} FROM {self._staged.name} new WHERE NOT EXISTS "
            f"(SELECT 1 FROM {mirror} old WHERE old.replid = new.replid AND {same}) {upsert_clause(names)}"
        )

    def _began_again(self) -> bool:
        """Whether an archived log was emptied while we were away, which a load from zero is never told.

        Its revisions have then gone back, or a replID of ours names another row.
        """
        backend, key = self._backend, identity(self.state.source, self.state.columns)
        if not (self.state.archived and key.is_log):
            return False
        newest = backend.connection.scalar(sa.select(sa.func.max(self._mirror.c.replrev))) or 0
        reused = (
            f"SELECT 1 FROM {backend.table_sql(self._mirror)} old "
            f"JOIN {self._staged.name} later USING (replid) WHERE NOT ({key.match('old', 'later')}) LIMIT 1"
        )
        return newest > self._progress.revision or backend.run(reused).first() is not None
