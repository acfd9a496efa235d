"""Deleting old sessions from the archives, each in the transaction that finds it whole in the export.

The export lacks hidden, taken-back and superseded rows. If a session has any, its whole archive is first
saved and read back, with a suffix that a reader of *.parquet does not pick up.
"""

from collections.abc import Callable
from functools import partial

from plaza2.backoffice.export import parquet_files
from plaza2.backoffice.export.arrow_rows import QueriedRows
from plaza2.backoffice.export.exporting import tell_progress
from plaza2.backoffice.export.folder import Folder
from plaza2.backoffice.export.merging import Merger, Schemas
from plaza2.backoffice.export.relations import DatabaseContents, Relation
from plaza2.backoffice.export.results import OnProgress, TrimmedSession, TrimResult
from plaza2.backoffice.export.schemas import schema_of
from plaza2.backoffice.trimmed import TrimRecord, record_trimmed, trimmed_sessions
from plaza2.backoffice.write_access import write_access
from plaza2.scheme.types import Kind, parse_type
from plaza2.storage.database import Database
from plaza2.storage.history.archive import archive_columns
from plaza2.storage.own_tables import BIG_INTEGER, now
from plaza2.storage.reader import reading


class _Refused(Exception):
    """A refusal to trim a session. The session stays, and its transaction is rolled back."""


def trim(
    folder: Folder,
    database: Database,
    before: int | None,
    keep: int | None,
    *,
    dry_run: bool,
    on_progress: OnProgress,
) -> TrimResult:
    # An upgrade changes the views, and must stand even if a session is refused for that.
    with reading(database) if dry_run else write_access(database) as backend:
        contents = DatabaseContents(backend)
        held = sorted(contents.sessions - set(trimmed_sessions(backend)))
        finished = [sess_id for sess_id in held if sess_id <= contents.last_finished]
    chosen = finished[:-keep] if keep else [n for n in held if before is not None and n < before]
    result, schemas = TrimResult(), Schemas(folder)
    for done, sess_id in enumerate(chosen):
        tell = partial(tell_progress, on_progress, f"Comparing session {sess_id}", done, len(chosen))
        tell(0)
        try:
            if sess_id not in finished:
                raise _Refused("it is not finished")
            if result.refused:
                # An earlier session's views may rest on this one's terms.
                raise _Refused(f"session {min(result.refused)} must go first")
            following = next((n for n in held if n > sess_id), sess_id)
            with reading(database) if dry_run else write_access(database) as backend:
                session = _Session(folder, DatabaseContents(backend), schemas, sess_id, following, tell)
                outcome = session.rehearse() if dry_run else session.trim()
            result.trimmed.append(outcome)
        except _Refused as reason:
            result.refused[sess_id] = str(reason)
    return result


class _Session:
    def __init__(
        self,
        folder: Folder,
        contents: DatabaseContents,
        schemas: Schemas,
        sess_id: int,
        following: int,
        tell: Callable[[int], None],
    ) -> None:
        self._folder = folder
        self._contents = contents
        self._backend = contents.backend
        self._sess_id = sess_id
        self._following = following
        self._tell = tell
        self._merger = Merger(folder, contents, schemas)
        self._in_mirror: dict[str, int] = {}
        # By table, the rows of its file that the database lacks.
        self._kept: dict[str, int] = {}
        # Rows that are found by their deals must go while the deals are there.
        histories = (history for history in contents.histories if history.has_sessions)
        self._histories = sorted(histories, key=lambda history: not history.follows_deals)

    def rehearse(self) -> TrimmedSession:
        files = self._compare()
        rows = sum(
            self._contents.count(history.archive, self._doomed(history)) for history in self._histories
        )
        return TrimmedSession(self._sess_id, rows, sum(self._unshown(files).values()))

    def trim(self) -> TrimmedSession:
        backend = self._backend
        # A row that reaches a mirror after the comparison is not deleted, as if it had come after the trim.
        backend.lock_against_writers([history.archive for history in self._histories])
        if self._sess_id in trimmed_sessions(backend):
            raise _Refused("another trim has just taken it")
        files = self._compare()
        unshown, days, rows = self._unshown(files), self._days(), 0
        for history in self._histories:
            if unshown[history.name]:
                self._set_aside(history)
        for history in self._histories:
            statement = f"DELETE FROM {backend.sql_name(history.archive)} AS t WHERE {self._doomed(history)}"
            rows += backend.run(statement).rowcount
        whole = {history.name for history in self._histories if not history.is_reference}
        record = TrimRecord(
            folder=str(self._folder.path),
            trimmed_at=now().isoformat(timespec="seconds"),
            files=files,
            emptied=[name for name in files if name in whole and not self._in_mirror[name]],
            first_day=min(days, default=None),
            last_day=max(days, default=None),
        )
        record_trimmed(backend, self._sess_id, record)
        return TrimmedSession(self._sess_id, rows, sum(unshown.values()))

    def _of_session(self, relation: Relation) -> str:
        return self._contents.condition(relation, self._sess_id)

    def _compare(self) -> dict[str, int]:
        """The rows of each table and view that has any, once no export would change their files."""
        self._contents.require_loaded()
        for history in self._histories:
            live = (
                self._contents.count(history.name, self._of_session(history)) if history.shows_mirror else 0
            )
            self._in_mirror[history.name] = live
            # Any other mirror may keep a row of an old session for ever.
            if live and history.is_trading and not self._contents.is_retired(history):
                raise _Refused(f"the exchange has not cleared it from {history.name} yet")
        files = {}
        for relation in (*self._histories, *(view for view in self._contents.views if view.has_sessions)):
            path = self._folder.file(relation.name, self._sess_id)
            rows = self._contents.rows(relation, self._sess_id, self._tell)
            plan = self._merger.plan(relation, self._sess_id, rows)
            count, self._kept[relation.name] = plan.count, plan.kept
            if count is None:
                problem = "differs from the database" if path.exists() else "is missing"
                raise _Refused(f"{path} {problem}. Run `plaza2 export` first")
            if count:
                files[relation.name] = count
        return files

    def _doomed(self, history: Relation) -> str:
        """SQL for the archive's row `t` being deleted.

        Of reference data only an instrument's terms go, and only if the next session has its own. So every
        instrument keeps its last terms, and no session loses the latest ones before it.
        """
        if not history.is_reference:
            return self._of_session(history)
        if "isin_id" not in history.columns or self._following == self._sess_id:
            return "1 = 0"
        terms = self._backend.sql_name(history.source)
        renewed = f"SELECT isin_id FROM {terms} WHERE sess_id = {self._following:d}"
        return f"{self._of_session(history)} AND t.isin_id IN ({renewed})"

    def _unshown(self, files: dict[str, int]) -> dict[str, int]:
        """How many of each archive's rows are not in its history: those hidden, taken back or superseded."""
        found, count = {}, self._contents.count
        for history in self._histories:
            held = count(history.archive, self._of_session(history)) + self._in_mirror[history.name]
            exported = files.get(history.name, 0) - self._kept[history.name]
            stays = history.is_reference and not count(history.archive, self._doomed(history))
            found[history.name] = 0 if stays else max(0, held - exported)
        return found

    def _set_aside(self, history: Relation) -> None:
        """Keep the session's whole archive, with the columns that say why a row is not in the history."""
        marks = {
            column.name: parse_type("i8" if column.type is BIG_INTEGER else "c64")
            for column in archive_columns()
        }
        columns = {**marks, **history.columns}
        rows = QueriedRows(self._backend, history.archive, columns, self._of_session(history), self._tell)
        path, schema = self._folder.spare_file("archives", history.name, self._sess_id), schema_of(columns)
        with self._folder.replacing(path) as draft:
            parquet_files.write(draft, schema, rows.batches(schema))
        if parquet_files.count_if_equal(path, schema, rows.batches(schema)) is None:
            raise _Refused(f"{path} does not read back as it was written. Check the disk")

    def _days(self) -> list[str]:
        days = []
        for history in self._histories:
            if (
                history.is_trading
                and "moment" in history.columns
                and history.columns["moment"].kind is Kind.TIME
            ):
                table = self._backend.sql_name(history.archive)
                # The count keeps the database from walking the index of all moments.
                query = f"SELECT min(moment), max(moment), count(*) FROM {table} t WHERE "
                ends = self._backend.run(query + self._of_session(history)).one()[:2]
                days += [str(moment)[:10] for moment in ends if moment]
        return days
