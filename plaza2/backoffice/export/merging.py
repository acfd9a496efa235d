"""What a file must hold: the database's rows, and each exported row that the database cannot account for.

A row leaves the export only on the database's word: it has a later version of the row, its archive has the
row as hidden or taken back, or it has filed a correction of the row's clearing. Mere absence may be a
restored backup or a dropped archive, and then the export is the only copy.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from plaza2.backoffice.export import parquet_files
from plaza2.backoffice.export.arrow_rows import QueriedRows
from plaza2.backoffice.export.folder import Folder
from plaza2.backoffice.export.matching import Key, Mask, chosen, impoverished, matched
from plaza2.backoffice.export.relations import NO_SESSION, DatabaseContents, Relation
from plaza2.backoffice.export.schemas import schema_of, united
from plaza2.scheme import catalogue
from plaza2.storage import loaded_trades
from plaza2.storage.history.archive import EXPIRED, FILED, RESET, identity, stands
from plaza2.storage.views.columns import INSTRUMENTS, MONEY, POSITIONS, TRADES

# For each view, the columns that name a row within a session, and the tables from which its rows come.
_VIEWS = {
    TRADES: (("id_deal", "side"), r"trade(_match\d+)?_user_deal"),
    POSITIONS: (("client_code", "isin_id"), "clr_(fut|opt)_pos"),
    MONEY: (("client_code",), "clr_money_clearing"),
    INSTRUMENTS: (("isin_id",), "refdata_.*_sess_contents|refdata_fut_instruments|clr_(fut|opt)_pos"),
}
_OTHER_VIEW = (("client_code",), "")
# An archive also has rows that never were in the history, such as a settlement's. They account for nothing.
_WAS_SHOWN = f"t.archive_reason IN ('{EXPIRED}', '{RESET}', '{FILED}')"
# A deal whose number was mended in place is still the same record.
_SAME_RECORD = Key(("replid", "replrev", "moment"))


@dataclass(frozen=True)
class FilePlan:
    """What one file of the export must hold.

    `batches` gives its rows, and `kept` of those rows come from the file alone.

    `count` is the number of rows if the file holds them already, and else None.
    """

    batches: Callable[[], Iterable[Any]]
    count: int | None
    kept: int = 0
    is_damaged: bool = False


class Schemas:
    """The one schema of each table: its columns in the database, and those that its files have."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._in_files: dict[str, Any] = {}

    def of(self, relation: Relation) -> Any:
        if relation.name not in self._in_files:
            found = map(parquet_files.schema_in, self._folder.files(relation.name).values())
            self._in_files[relation.name] = united(schema for schema in found if schema is not None)
        return united([schema_of(relation.columns), self._in_files[relation.name]])


class Merger:
    """The planner of the export's files.

    Plan a session's histories before its views, which depend on whether those lack anything.
    """

    def __init__(self, folder: Folder, contents: DatabaseContents, schemas: Schemas) -> None:
        self._folder = folder
        self._contents = contents
        self._schemas = schemas
        self._exported_clearings = folder.clearings()
        known = {relation.name for relation in (*contents.histories, *contents.views)}
        # The tables and views that only the export has.
        self.orphans = sorted(folder.names() - known)
        # The sessions of which the database lacks a history's rows.
        self.lacking = {part for name in self.orphans for part in folder.files(name)}

    def plan(self, relation: Relation, sess_id: int | None, rows: QueriedRows) -> FilePlan:
        path, schema = self._folder.file(relation.name, sess_id), self._schemas.of(relation)

        def in_database() -> Iterator[Any]:
            return rows.batches(schema)

        count = parquet_files.count_if_equal(path, schema, in_database())
        if count is not None or not path.exists():
            return FilePlan(in_database, count)
        try:
            kept, superseded = self._sort_out(relation, sess_id, rows, path, schema)
        except parquet_files.Damaged:
            return FilePlan(in_database, None, is_damaged=True)
        if not kept.any():
            return FilePlan(in_database, None)
        if not relation.is_view:
            self.lacking.add(sess_id)

        def merged() -> Iterator[Any]:
            own = in_database() if superseded is None else chosen(in_database(), ~superseded)
            return chain(own, chosen(parquet_files.read(path, schema), kept))

        return FilePlan(merged, parquet_files.count_if_equal(path, schema, merged()), int(kept.sum()))

    def _sort_out(
        self, relation: Relation, sess_id: int | None, rows: QueriedRows, path: Path, schema: Any
    ) -> tuple[Mask, Mask | None]:
        """Which rows of the file stay, and which of the database's give way to them."""
        kept = np.ones(sum(map(len, parquet_files.read(path, schema))), np.bool_)
        if sess_id and _is_of_clearing(relation) and (filed := self.clearings.get(sess_id)):
            filed_at, changes = filed
            exported = self._exported_clearings.get(sess_id)
            if exported and filed_at < exported:
                return kept, np.ones(self._contents.count(rows.source, rows.condition), np.bool_)
            written_at = exported or datetime.fromtimestamp(path.stat().st_mtime, UTC)
            if changes and filed_at > written_at and rows.exist():
                return ~kept, None
        key = _key(relation, sess_id)
        for witness, by in self._witnesses(relation, sess_id, rows, key):
            if kept.any():
                columns = {name: witness.columns[name] for name in by.columns or list(witness.columns)[:1]}
                narrow = pa.schema([schema.field(name) for name in columns])
                theirs = replace(witness, columns=columns).batches(narrow)
                kept &= ~matched(parquet_files.read(path, narrow), theirs, by)
        if watched := self._never_emptied(relation, sess_id, rows, schema):
            richer, poorer = impoverished(
                parquet_files.read(path, schema), rows.batches(schema), key, watched
            )
            return kept | richer, poorer
        return kept, None

    def _witnesses(
        self, relation: Relation, sess_id: int | None, rows: QueriedRows, key: Key
    ) -> Iterator[tuple[QueriedRows, Key]]:
        """The places in which the database may account for an exported row, each with the row's key there."""
        contents = self._contents
        if relation.is_view:
            names = [name for name in key.equal if name != "side"]
            yield rows, key
            if relation.name == TRADES and contents.backend.column_names(loaded_trades.NAME):
                part = contents.condition(relation, sess_id)
                yield QueriedRows(contents.backend, loaded_trades.NAME, loaded_trades.COLUMNS, part), key
            sources = _VIEWS.get(relation.name, _OTHER_VIEW)[1]
            for history in contents.histories:
                if re.fullmatch(sources, history.name) and set(names) <= set(history.columns):
                    part = contents.condition(history, sess_id if history.has_sessions else None)
                    unshown = f"{part} AND {_WAS_SHOWN} AND {stands('t')} IS NOT TRUE"
                    yield QueriedRows(contents.backend, history.archive, history.columns, unshown), Key(names)
            return
        conditions = [contents.condition(relation, sess_id)]
        # A row may have found its session since, or have followed its deal's number to a later one.
        if sess_id == NO_SESSION:
            conditions.append("1 = 1")
        elif relation.follows_deals:
            conditions.append(f"NOT ({contents.condition(relation, NO_SESSION)})")
        for condition in conditions:
            yield replace(rows, source=relation.archive, condition=f"{condition} AND {_WAS_SHOWN}"), key
            if relation.shows_mirror:
                yield replace(rows, source=relation.name, condition=condition), key
        if relation.holds_deals and set(_SAME_RECORD.columns) <= set(relation.columns):
            yield rows, _SAME_RECORD

    def _never_emptied(
        self, relation: Relation, sess_id: int | None, rows: QueriedRows, schema: Any
    ) -> list[str]:
        """The columns in which a value that has become NULL is a loss, and no correction."""
        if not relation.is_view:
            # The exchange sends no NULL but a time of zeros.
            times = {field.name for field in schema if pa.types.is_timestamp(field.type)}
            return [name for name in schema.names if name not in times or name not in rows.columns]
        has_lost_sources = bool(self.lacking) if sess_id is None else sess_id in self.lacking
        return [name for name in schema.names if has_lost_sources or name not in rows.columns]

    @cached_property
    def clearings(self) -> dict[int, tuple[datetime, int]]:
        """When each session's clearing was last filed, and how many times it has been corrected."""
        backend = self._contents.backend
        table = backend.own_tables.clearings
        found = backend.connection.execute(table.select()) if backend.column_names(table.name) else ()
        return {row.sess_id: (row.filed_at, row.changes) for row in found}


def _is_of_clearing(relation: Relation) -> bool:
    if relation.is_view:
        return relation.name in (POSITIONS, MONEY)
    return relation.filing is not None and relation.filing.of_clearing


def _key(relation: Relation, sess_id: int | None) -> Key:
    """How the history itself knows a row. The file's place gives the session."""
    columns = [name for name in relation.columns if name != "sess_id"]
    if relation.is_view:
        return Key(_VIEWS.get(relation.name, _OTHER_VIEW)[0])
    if (filing := relation.filing) is not None:
        if filing.of_clearing and sess_id == NO_SESSION:
            # With no session to tell the days apart, every field counts.
            return Key(["replid"], [name for name in columns if name not in ("replid", "replrev")])
        equal = filing.key if set(filing.key) <= set(relation.columns) else ("replid",)
        return Key([name for name in equal if name in columns], [n for n in filing.also if n in columns])
    known_by = identity(relation.table, columns)
    # Outside the logs the exchange changes a row in place.
    is_log = known_by.is_log or catalogue.stream_facts(str(relation.stream)).log
    return Key(known_by.indexed, known_by.others if is_log else ())
