"""What becomes of the history when a log's table begins again with no new life number.

The server empties the table, or a reload shows that its revisions have gone back. That may be a night's
clean-up, or a server that has lost the end of its log. So the old rows stay in the history until the new ones
show where the server's log begins. From there on, a row that is not sent again has been taken back.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime

from plaza2.replication.changes import Cleared, TableRows, time_in
from plaza2.scheme.catalogue import table_facts
from plaza2.storage.backend import Backend
from plaza2.storage.history.archive import EXPIRED, identity
from plaza2.storage.history.filing import moves_rows
from plaza2.storage.history.life_change import has_moment, last_archive_id, of_days
from plaza2.storage.own_tables import TableState
from plaza2.storage.stream_state import StreamState


class Resending:
    """The judge of the history when a log's table begins again in the same life.

    It serves one opening of a stream, whose rows belong to `life`.
    """

    def __init__(self, backend: Backend, state: StreamState, life: int) -> None:
        self._backend = backend
        self._state = state
        self._life = life
        # The tables whose next row is the oldest that the server has.
        self._awaited: set[str] = set()

    def expect(self, names: Iterable[str]) -> None:
        """These tables are about to be sent from their start."""
        for name in names:
            self._state.seen.first_rows.pop(name, None)
            if self._state.facts.log and not table_facts(name).outside_log:
                self._awaited.add(name)

    def follow(self, parts: Sequence[TableRows]) -> None:
        for part in parts:
            if (name := part.table.name.lower()) in self._awaited:
                self._awaited.remove(name)
                row = part.row(0)
                if moment := time_in(row, table_facts(name).time_field):
                    text = moment.replace(tzinfo=None).isoformat(" ", "milliseconds")
                    self._state.seen.first_rows[name] = (row["replrev"], text)

    def clear(self, change: Cleared) -> None:
        first_rows = self._state.seen.first_rows
        if change.everything:
            self.expect([change.table])
        elif change.table in first_rows and first_rows[change.table][0] < change.below:
            # What followed that row may have been cleared unread.
            del first_rows[change.table]

    def doubt(self, table: TableState) -> None:
        """The table is about to be emptied, and no clean-up has named its rows."""
        is_log = self._state.facts.log and identity(table.source, table.columns).is_log
        if is_log and moves_rows(table) and table.row_count != 0:
            self._state.seen.emptied_after.setdefault(
                table.source.lower(), last_archive_id(self._backend, table)
            )

    def judge(self, chosen: Iterable[TableState]) -> list[TableState]:
        """Call it only while online. Returns the tables of which rows have been replaced."""
        seen, touched = self._state.seen, []
        since = min((moment for _, moment in seen.first_rows.values()), default=None)
        seen.first_rows.clear()
        for table in chosen if seen.emptied_after else ():
            if (floor := seen.emptied_after.get(name := table.source.lower())) is None:
                continue
            if table.archived and self._replace(table, floor, since):
                touched.append(table)
            if table.row_count != 0:
                del seen.emptied_after[name]
        return touched

    def _replace(self, table: TableState, floor: int, since: str | None) -> int:
        archive = self._backend.sql_name(f"{table.name}_archive")
        doubted = f"archive_id > {floor:d} AND archive_reason = '{EXPIRED}' AND archive_replaced_by IS NULL"
        covered = [f"moment > '{since}'"] if since and has_moment(table) else []
        if table.row_count != 0:
            covered += self._from_first_copy(table, archive, doubted)
        if not covered:
            return 0
        return self._backend.run(
            f"UPDATE {archive} SET archive_replaced_by = {self._life:d} "
            f"WHERE {doubted} AND ({' OR '.join(covered)})"
        ).rowcount

    def _from_first_copy(self, table: TableState, archive: str, doubted: str) -> list[str]:
        """SQL for following a row that has come again, or being of its day. A clean-up takes whole days."""
        same = identity(table.source, table.columns).match("later", "old")
        moment = "moment" if has_moment(table) else "NULL"
        session = "sess_id" if "sess_id" in table.columns else "NULL"
        first = self._backend.run(
            f"SELECT archive_id, {moment} AS moment, {session} AS sess_id FROM {archive} old WHERE {doubted} "
            f"AND EXISTS (SELECT 1 FROM {self._backend.sql_name(table.name)} later WHERE {same}) "
            "ORDER BY archive_id LIMIT 1"
        ).first()
        if first is None:
            return []
        terms = [f"archive_id >= {first.archive_id:d}"]
        if first.moment is not None:
            day = datetime.fromisoformat(str(first.moment)).date().isoformat()
            terms.append(of_days(table, [(day, first.sess_id)], is_log=True))
        return terms
