"""Bringing the export's folder up to date. A file is written only if it differs from the database."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from plaza2.backoffice.export import parquet_files
from plaza2.backoffice.export.arrow_rows import QueriedRows
from plaza2.backoffice.export.folder import Folder
from plaza2.backoffice.export.merging import Merger, Schemas
from plaza2.backoffice.export.parquet_files import Damaged, deals_in, is_outdated, row_count
from plaza2.backoffice.export.relations import NO_SESSION, DatabaseContents, Relation
from plaza2.backoffice.export.results import ExportedFile, ExportResult, OnProgress
from plaza2.backoffice.exported import ExportRecord, exported_sessions, record_exported
from plaza2.backoffice.trimmed import TrimRecord, trimmed_sessions
from plaza2.storage.database import Database
from plaza2.storage.errors import StorageError
from plaza2.storage.reader import reading


def export_into(
    folder: Folder, database: Database, since: int | None, on_progress: OnProgress
) -> ExportResult:
    with reading(database) as backend:
        contents = DatabaseContents(backend)
        contents.require_loaded()
        result = _Export(folder, contents, trimmed_sessions(backend), since).run(on_progress)
        recorded = exported_sessions(backend)
    if news := {n: record for n, record in _records(folder, result).items() if recorded.get(n) != record}:
        # An export needs no right to write. What a busy database misses now, the next run records.
        with (
            suppress(StorageError),
            database.explaining("change"),
            closing(database.connect()) as backend,
            backend.transaction(),
        ):
            for sess_id, record in news.items():
                record_exported(backend, sess_id, record)
    return result


def _records(folder: Folder, result: ExportResult) -> dict[int, ExportRecord]:
    written: dict[int, float] = {}
    for file in result.files:
        if file.sess_id and file.rows:
            moment = folder.file(file.table, file.sess_id).stat().st_mtime
            written[file.sess_id] = max(moment, written.get(file.sess_id, moment))
    return {
        sess_id: ExportRecord(str(folder.path), datetime.fromtimestamp(int(moment), UTC).isoformat())
        for sess_id, moment in written.items()
    }


def tell_progress(on_progress: OnProgress, doing: str, done: int, total: int, rows: int) -> None:
    on_progress(f"{doing}: {rows:,} rows" if rows else doing, done, total)


class _Export:
    def __init__(
        self, folder: Folder, contents: DatabaseContents, trimmed: Mapping[int, TrimRecord], since: int | None
    ) -> None:
        self._folder = folder
        self._contents = contents
        self._trimmed = trimmed
        self._since = since or 0
        self._last = max([contents.last_finished, *trimmed])
        self._result = ExportResult(unfinished=sorted(n for n in contents.sessions if n > self._last))
        self._schemas = Schemas(folder)
        self._merger = Merger(folder, contents, self._schemas)
        # By table and session, the exported rows that the database lacks.
        self._kept: dict[str, Counter[int | None]] = defaultdict(Counter)

    def run(self, on_progress: OnProgress) -> ExportResult:
        relations = [*self._contents.histories, *self._contents.views]
        steps = [(relation, sess_id) for relation in relations for sess_id in self._parts(relation)]
        for done, (relation, sess_id) in enumerate(steps):
            doing = relation.name if sess_id is None else f"{relation.name}, session {sess_id}"
            tell = partial(tell_progress, on_progress, doing, done, len(steps))
            tell(0)
            rows = self._contents.rows(relation, sess_id, tell)
            if relation.follows_deals and sess_id == NO_SESSION:
                rows = self._without_exported_deals(relation, rows)
            self._update(relation, sess_id, rows)
        for relation in relations:
            self._widen_others(relation)
        filed = self._merger.clearings.items()
        self._folder.note_clearings({n: at for n, (at, _) in filed if self._since <= n <= self._last})
        self._check_trimmed()
        self._check_forgotten(relations)
        self._check_kept()
        on_progress("Done", len(steps), len(steps))
        return self._result

    def _parts(self, relation: Relation) -> list[int | None]:
        """Rows only ever move out of the parts that come first, so a kill between two doubles none."""
        files = self._folder.files(relation.name)
        if (relation.has_sessions and {None, NO_SESSION} <= set(files)) or (
            not relation.has_sessions and set(files) - {None}
        ):
            self._result.warnings.append(
                f"The files of {relation.name} are not divided into sessions as the database's rows are, so "
                "they stay as they are. Move that table's folder away to export it anew."
            )
            return []
        if not relation.has_sessions:
            return [None]
        if None in files:
            # The table has gained a sess_id since.
            self._folder.move(files[None], self._folder.file(relation.name, NO_SESSION))
        chosen = (n for n in self._contents.sessions if self._since <= n <= self._last)
        return [NO_SESSION, *sorted(n for n in chosen if not self._is_frozen(relation, n))]

    def _is_frozen(self, relation: Relation, sess_id: int) -> bool:
        """The file is the only whole copy, or the view lacks what it was made from."""
        record = self._trimmed.get(sess_id)
        return record is not None and (relation.is_view or relation.name in record.files)

    def _update(self, relation: Relation, sess_id: int | None, rows: QueriedRows) -> None:
        path, schema = self._folder.file(relation.name, sess_id), self._schemas.of(relation)
        plan = self._merger.plan(relation, sess_id, rows)
        if plan.count == 0:
            return
        # An instrument also leaves its view in the ordinary way, when the exchange no longer lists it.
        if plan.kept and not (relation.is_view and sess_id is None and not self._merger.lacking):
            self._kept[relation.name][sess_id] = plan.kept
        if plan.is_damaged:
            self._folder.move(path, spare := self._folder.spare_file("damaged", relation.name, sess_id))
            self._result.warnings.append(
                f"{path} was damaged, and now has only what the database has. The old file is {spare}."
            )
        if plan.count and not is_outdated(path, schema):
            action, count = "unchanged", plan.count
        elif plan.kept or rows.exist():
            with self._folder.replacing(path) as draft:
                action, count = "written", parquet_files.write(draft, schema, plan.batches())
        else:
            action, count = "removed", 0
            self._folder.remove(path)
        self._result.files.append(ExportedFile(relation.name, sess_id, count, action))

    def _widen_others(self, relation: Relation) -> None:
        """Give the table's schema to the files whose rows this run has left alone."""
        schema = self._schemas.of(relation)
        for sess_id, path in self._folder.files(relation.name).items():
            if is_outdated(path, schema):
                try:
                    count = self._rewrite(path, schema)
                except Damaged:
                    self._result.warnings.append(
                        f"{path} is damaged. Restore it from a backup of the export."
                    )
                else:
                    self._result.files.append(ExportedFile(relation.name, sess_id, count, "written"))

    def _rewrite(self, path: Path, schema: Any) -> int:
        """It may be the only copy, so the new file is read back before it takes the old one's place."""
        with self._folder.replacing(path) as draft:
            count = parquet_files.write(draft, schema, parquet_files.read(path, schema))
            if parquet_files.count_if_equal(draft, schema, parquet_files.read(path, schema)) != count:
                raise Damaged
        return count

    def _without_exported_deals(self, relation: Relation, rows: QueriedRows) -> QueriedRows:
        """A row whose deal was trimmed or lost seems to have no session, but may be in a session's file."""
        files = {n: path for n, path in self._folder.files(relation.name).items() if n}
        if not files:
            return rows
        backend = self._contents.backend
        query = f"SELECT DISTINCT id_deal FROM {backend.sql_name(rows.source)} t WHERE {rows.condition}"
        strays = set(backend.run(query).scalars()) - {None}
        if not (strays and (again := deals_in(files.values(), strays))):
            return rows
        if back := deals_in((path for n, path in files.items() if self._is_frozen(relation, n)), again):
            self._result.warnings.append(
                f"{relation.source} has rows of {len(back):,} deals of trimmed sessions again. They stay in "
                "the database, and the export keeps the rows that it had."
            )
        listed = ", ".join(f"{deal:d}" for deal in sorted(again))
        return replace(rows, condition=f"{rows.condition} AND (t.id_deal IN ({listed})) IS NOT TRUE")

    def _check_trimmed(self) -> None:
        contents, warn = self._contents, self._result.warnings.append
        lacking = []
        for sess_id, record in self._trimmed.items():
            if sess_id < self._since:
                continue
            if any(row_count(self._folder.file(name, sess_id)) != n for name, n in record.files.items()):
                lacking.append(sess_id)
            for history in contents.histories:
                is_back = history.name in record.emptied and sess_id in contents.sessions_of(history)
                if is_back and (
                    count := contents.count(history.source, contents.condition(history, sess_id))
                ):
                    warn(
                        f"{history.source} has {count:,} rows of the trimmed session {sess_id} again. They "
                        "stay in the database, and the export keeps the session as it was."
                    )
        if lacking:
            warn(
                f"This folder lacks files of the trimmed sessions {_listed(lacking)}, and the database "
                f"cannot give them again. Copy them from {self._trimmed[lacking[-1]].folder}."
            )

    def _check_forgotten(self, relations: list[Relation]) -> None:
        exported = set().union(*(self._folder.sessions(relation.name) for relation in relations))
        if gone := exported - self._contents.sessions - set(self._trimmed) - {NO_SESSION}:
            self._result.warnings.append(
                f"The database has no trace of the sessions {_listed(gone)}, which were not trimmed. It may "
                "have been restored from a backup. Their files stay as they are."
            )
        if undone := exported & set(self._result.unfinished):
            self._result.warnings.append(
                f"The sessions {_listed(undone)} were exported, but the database has them as unfinished. It "
                "may have been restored from a backup. Their files stay as they are."
            )
        if orphans := self._merger.orphans:
            self._result.warnings.append(
                f"The database has no history of {', '.join(orphans)} any more. The files stay as they are."
            )

    def _check_kept(self) -> None:
        for name, kept in self._kept.items():
            sessions = [sess_id for sess_id in kept if sess_id is not None]
            where = f", in the sessions {_listed(sessions)}" if sessions else ""
            self._result.warnings.append(
                f"The database lacks {kept.total():,} exported rows of {name}{where}, or has them in an "
                "earlier state. It may have been restored from a backup. The export keeps them."
            )


def _listed(sessions: Iterable[int]) -> str:
    ordered = sorted(sessions)
    return ", ".join(map(str, ordered)) if len(ordered) <= 5 else f"{ordered[0]} to {ordered[-1]}"
