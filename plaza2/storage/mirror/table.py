"""One mirrored table: its rows, clean-ups and reloads."""

from collections.abc import Callable
from dataclasses import replace

import sqlalchemy as sa

from plaza2.cgate.abi import MAX_REVISION
from plaza2.replication.changes import Cleared, TableRows
from plaza2.scheme.model import Message
from plaza2.storage.backend import Backend, upsert_clause
from plaza2.storage.columns import quote, stored_fields
from plaza2.storage.history.archive import EXPIRED, RESET, identity
from plaza2.storage.history.removal import remove
from plaza2.storage.migrations.definitions import mirror_table, private_name
from plaza2.storage.mirror import tally
from plaza2.storage.mirror.loader import Loader
from plaza2.storage.own_tables import UNREADABLE, TableState


def has_rows(backend: Backend, state: TableState) -> bool:
    mirror = mirror_table(backend.schema, state.name, state.columns)
    return backend.connection.scalar(sa.select(mirror.c.replid).limit(1)) is not None


class TableWriter:
    """Follows a table for one opening of its stream.

    With `aside`, rows go to a temporary stand-in, and neither readers nor the checkpoint see them until
    `publish`. The mirror itself is never dropped or truncated, so what users built on it stays.
    """

    def __init__(
        self,
        backend: Backend,
        state: TableState,
        message: Message,
        life: int,
        notice: Callable[[str, str, str], None],
        *,
        aside: bool,
        fast: bool,
    ) -> None:
        self.state = state
        self._backend = backend
        self._message = message
        self._life = life
        self._notice = notice
        self._fast = fast
        self._mirror = target = mirror_table(backend.schema, state.name, state.columns)
        self._progress = state
        # Rows of the old mirror below this revision have expired, if the life is still the same.
        self._expired_below = 0
        if aside:
            target = mirror_table(None, private_name("reload", state.name), state.columns, temporary=True)
            backend.run(f"DROP TABLE IF EXISTS {target.name}")
            target.create(backend.connection)
            self._progress = replace(state)
            self._progress.forget_revisions()
        self._loader = self._make_loader(target)

    def _make_loader(self, table: sa.Table) -> Loader:
        def on_unreadable(detail: str) -> None:
            self._notice(self.state.name, UNREADABLE, detail)

        return Loader(self._backend, table, self.state.columns, self._message, on_unreadable, fast=self._fast)

    def write(self, rows: TableRows) -> None:
        before, after = self._loader.apply(rows)
        revisions, progress = rows.column("replrev"), self._progress
        if progress.row_count is not None and progress.row_checksum is not None:
            progress.row_count += after.rows - before.rows
            progress.row_checksum += after.checksum - before.checksum
        progress.revision = max(progress.revision, int(revisions.max()))
        progress.oldest = min(progress.oldest, int(revisions.min()))

    def clear(self, change: Cleared) -> None:
        progress, table = self._progress, self._loader.table
        self._expired_below = max(self._expired_below, change.below)
        if progress.oldest < change.below:
            expired = table.c.replrev < change.below
            removed = remove(self._backend, self.state, table, expired, self._life, EXPIRED)
            self._loader.forget_keys()
            left = tally.measure(self._backend, self._backend.table_sql(table))
            if progress.row_count not in (None, removed + left.rows):
                raise tally.Tampered(f"{self.state.name} was changed by somebody else")
            left.store_in(progress)
        if change.everything:
            progress.revision = progress.cleared_below = 0
            progress.proven_revision = None
        else:
            progress.cleared_below = max(progress.cleared_below or 0, change.below)

    def publish(self) -> bool:
        """The snapshot is whole: make the mirror equal to the stand-in, if there is one.

        Returns whether rows went that no clean-up explains.
        """
        withdrawn = 0
        backend, state, mirror, staged = self._backend, self.state, self._mirror, self._loader.table
        if staged is not mirror:
            gone = ~sa.exists().where(staged.c.replid == mirror.c.replid)
            if self._expired_below == MAX_REVISION or self._began_again(staged):
                remove(backend, state, mirror, sa.true(), self._life, EXPIRED)
            elif self._expired_below > state.oldest:
                expired = gone & (mirror.c.replrev < self._expired_below)
                remove(backend, state, mirror, expired, self._life, EXPIRED)
            withdrawn = remove(backend, state, mirror, gone, self._life, RESET, self._life)
            names = list(stored_fields(self._message))
            listed = ", ".join(map(quote, names))
            target = backend.table_sql(mirror)
            differs = "IS DISTINCT FROM" if backend.schema else "IS NOT"
            changed = " OR ".join(f"old.{name} {differs} excluded.{name}" for name in map(quote, names))
            backend.run(
                f"INSERT INTO {target} AS old ({listed}) SELECT {listed} FROM {staged.name} WHERE true "
                f"{upsert_clause(names)} WHERE {changed}"
            )
            backend.run(f"DROP TABLE {staged.name}")
            progress, self._progress, self._loader = self._progress, state, self._make_loader(mirror)
            state.revision, state.cleared_below = progress.revision, progress.cleared_below
            state.oldest, state.row_count = progress.oldest, progress.row_count
            state.row_checksum = progress.row_checksum
        state.cleared_below, state.reload_pending = state.cleared_below or 0, False
        return withdrawn > 0

    def _began_again(self, staged: sa.Table) -> bool:
        """Whether an archived log was emptied while we were away, which a load from zero is never told.

        Its revisions have then gone back, or a replID of ours names another row.
        """
        backend, key = self._backend, identity(self.state.name, self.state.columns)
        if not (self.state.archived and key.is_log):
            return False
        newest = backend.connection.scalar(sa.select(sa.func.max(self._mirror.c.replrev))) or 0
        reused = (
            f"SELECT 1 FROM {backend.table_sql(self._mirror)} old JOIN {staged.name} later USING (replid) "
            f"WHERE NOT ({key.match('old', 'later')}) LIMIT 1"
        )
        return newest > self._progress.revision or backend.run(reused).first() is not None
