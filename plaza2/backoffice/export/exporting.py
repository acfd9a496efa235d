"""Bringing the export's folder up to date. A file is written only if it differs from the database."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

from plaza2.backoffice.export.arrow_rows import Rows, deals_in, row_count
from plaza2.backoffice.export.folder import Folder
from plaza2.backoffice.export.relations import NO_SESSION, Contents, Relation
from plaza2.backoffice.export.results import ExportedFile, ExportResult, OnProgress
from plaza2.backoffice.trimmed import TrimRecord, trimmed_sessions
from plaza2.storage.database import Database
from plaza2.storage.reader import reading


def export_into(
    folder: Folder, database: Database, since: int | None, on_progress: OnProgress
) -> ExportResult:
    with reading(database) as backend:
        contents = Contents(backend)
        contents.require_loaded()
        return _Export(folder, contents, trimmed_sessions(backend), since).run(on_progress)


def tell_progress(on_progress: OnProgress, doing: str, done: int, total: int, rows: int) -> None:
    on_progress(f"{doing}: {rows:,} rows" if rows else doing, done, total)


class _Export:
    def __init__(
        self, folder: Folder, contents: Contents, trimmed: Mapping[int, TrimRecord], since: int | None
    ) -> None:
        self._folder = folder
        self._contents = contents
        self._trimmed = trimmed
        self._since = since or 0
        self._last = max([contents.last_finished, *trimmed])
        self._result = ExportResult(unfinished=sorted(n for n in contents.sessions if n > self._last))

    def run(self, on_progress: OnProgress) -> ExportResult:
        relations = [*self._contents.histories, *self._contents.views]
        steps = [(relation, sess_id) for relation in relations for sess_id in self._parts(relation)]
        for done, (relation, sess_id) in enumerate(steps):
            doing = relation.name if sess_id is None else f"{relation.name}, session {sess_id}"
            tell = partial(tell_progress, on_progress, doing, done, len(steps))
            tell(0)
            rows = self._contents.rows(relation, sess_id, tell)
            if relation.follows_deals and sess_id == NO_SESSION:
                rows = self._without_trimmed_deals(relation, rows)
            self._update(relation, sess_id, rows)
        self._check_trimmed()
        self._check_forgotten(relations)
        on_progress("Done", len(steps), len(steps))
        return self._result

    def _parts(self, relation: Relation) -> list[int | None]:
        """Rows only ever move out of the parts that come first, so a kill between two doubles none."""
        if not relation.has_sessions:
            return [None]
        if (whole := self._folder.file(relation.name, None)).exists():
            # The table has gained a sess_id since.
            self._folder.remove(whole)
        chosen = (n for n in self._contents.sessions if self._since <= n <= self._last)
        return [NO_SESSION, *sorted(n for n in chosen if not self._is_frozen(relation, n))]

    def _is_frozen(self, relation: Relation, sess_id: int) -> bool:
        """The file is the only whole copy, or the view lacks what it was made from."""
        record = self._trimmed.get(sess_id)
        return record is not None and (relation.is_view or relation.name in record.files)

    def _update(self, relation: Relation, sess_id: int | None, rows: Rows) -> None:
        path, count = self._folder.file(relation.name, sess_id), 0
        if (found := rows.found_in(path)) is not None:
            action, count = "unchanged", found
            if not found:
                return
        elif rows.exist():
            with self._folder.replacing(path) as draft:
                action, count = "written", rows.write(draft)
        else:
            action = "removed"
            self._folder.remove(path)
        self._result.files.append(ExportedFile(relation.name, sess_id, count, action))

    def _without_trimmed_deals(self, relation: Relation, rows: Rows) -> Rows:
        """A row that comes again after its deal was trimmed seems to have no session, but has its file."""
        files = [
            path
            for sess_id in self._trimmed
            if self._is_frozen(relation, sess_id)
            and (path := self._folder.file(relation.name, sess_id)).exists()
        ]
        if not files:
            return rows
        backend = self._contents.backend
        query = f"SELECT DISTINCT id_deal FROM {backend.sql_name(rows.source)} t WHERE {rows.condition}"
        strays = set(backend.run(query).scalars()) - {None}
        if not (strays and (again := deals_in(files, strays))):
            return rows
        self._result.warnings.append(
            f"{relation.source} has rows of {len(again):,} deals of trimmed sessions again. They stay in the "
            "database, and the export keeps the rows that it had."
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


def _listed(sessions: Iterable[int]) -> str:
    ordered = sorted(sessions)
    return ", ".join(map(str, ordered)) if len(ordered) <= 5 else f"{ordered[0]} to {ordered[-1]}"
