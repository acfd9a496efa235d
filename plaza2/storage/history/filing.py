"""Tables whose history is filed: a row is copied to the archive under its key while it is in the mirror.

The exchange updates, deletes and reuses such rows, so to keep them as they leave would be too late.
"""

import re
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from plaza2.replication.changes import TableRows
from plaza2.scheme import facts
from plaza2.scheme.facts import Filing
from plaza2.scheme.types import FieldType, parse_type
from plaza2.storage.backend import Backend
from plaza2.storage.columns import quote, table_name
from plaza2.storage.history.archive import FILED, RESET, SET_ASIDE, SETTLEMENT, stands
from plaza2.storage.own_tables import TableState, now

SESSION = "sess_id"


def filing_of(state: TableState) -> Filing | None:
    """How the table is filed, whether or not its archive is on. None if its rows are moved instead."""
    return _filing(state.name, state.source.lower())


@lru_cache(maxsize=1024)
def _filing(name: str, source: str) -> Filing | None:
    plain = re.sub(r"_match\d+_", "_", name, count=1)
    streams = (stream for full, stream in facts.STREAMS.items() if table_name(full, source) == plain)
    return next((stream.filed.get(source) for stream in streams), None)


def moves_rows(state: TableState) -> bool:
    """Whether rows go to the archive as they leave the mirror."""
    return state.archived and filing_of(state) is None


def kept_columns(state: TableState) -> dict[str, FieldType]:
    """The columns of the table's history."""
    filing = filing_of(state)
    if filing is not None and filing.of_clearing and SESSION not in state.columns:
        return {**state.columns, SESSION: parse_type("i4")}
    return dict(state.columns)


def key_of(state: TableState, filing: Filing) -> tuple[list[str], list[str]]:
    """The columns of the key that are indexed, and those that may be NULL."""
    columns = kept_columns(state)
    indexed = list(filing.key) if set(filing.key) <= set(columns) else [*({SESSION} & set(columns)), "replid"]
    return indexed, [name for name in filing.also if name in columns]


def runs(rows: TableRows, filing: Filing) -> Iterator[TableRows]:
    """The rows in parts, so that none is deleted, or has its replID reused, before it has been filed."""
    ids = rows.column("replid")
    if len(np.unique(ids)) == len(ids):
        yield rows
        return
    fields = [rows.table.by_name[name] for name in (*filing.key, *filing.also) if name in rows.table.by_name]
    keys = rows.data[:, [field.offset + byte for field in fields for byte in range(field.type.size)]]
    start, held = 0, dict[int, bytes | None]()
    for line, (replid, deleted) in enumerate(zip(ids.tolist(), rows.column("replact").tolist(), strict=True)):
        key = None if deleted else keys[line].tobytes()
        if held.get(replid) not in (None, key):
            yield rows.select(np.arange(start, line))
            start, held = line, {}
        held[replid] = key
    yield rows.select(np.arange(start, len(rows)))


class Filer:
    """The writer of one standing row for each key in a table's archive. It never reads the whole archive."""

    def __init__(self, backend: Backend, state: TableState, life: int) -> None:
        filing = filing_of(state)
        assert filing is not None
        self.state, self.filing = state, filing
        # The exchange does not say to which session its rows belong.
        self.is_undated = filing.of_clearing and SESSION not in state.columns
        self._backend = backend
        self._life = life
        self._mirror, self._archive = backend.sql_name(state.name), backend.sql_name(f"{state.name}_archive")
        self._columns = list(kept_columns(state))
        self._listed = ", ".join(map(quote, self._columns))
        self._indexed, self._also = key_of(state, filing)
        self._values = [name for name in self._columns if name not in ("replid", "replrev", *self._indexed)]

    def file(self, where: str = "true") -> int:
        """File the mirror's rows for which the SQL `where` holds. Returns how many were new or changed."""
        with self._backend.by_index():
            return self._replace(self._latest(where, None))

    def file_session(self, session: int, *, above: int = 0) -> int:
        """Make the history of a session equal to the mirror's rows of it, with revisions `above` that one.

        Returns how many rows came, changed or went.
        """
        where = f"replrev > {above:d}" + f" AND {SESSION} = {session:d}" * (not self.is_undated)
        rows = self._latest(where, session)
        with self._backend.by_index():
            changed = self._replace(rows)
            absent = (
                f"SELECT archive_id FROM {self._archive} old WHERE {self._of(session)} "
                f"EXCEPT SELECT {self._copy(self._also)} FROM {rows} new"
            )
            return changed + self._delete(absent)

    def file_settlement(self, session: int) -> None:
        """Keep the mirror's rows as those of the settlement during `session`, apart from the history."""
        self._delete(self._aside(session, SETTLEMENT))
        self._insert(self._latest("true", session), "true", SETTLEMENT)

    def file_without_session(self) -> None:
        """With no session to tell one day from another, a row is known by its replID and all its fields."""
        same = self._alike(["replid", *self._values])
        equal = "".join(f" AND old.{name} = new.{name}" for name in map(quote, self._indexed[1:]))
        known = f"SELECT 1 FROM {self._archive} old WHERE old.{SESSION} IS NULL{equal} AND {same} LIMIT 1"
        with self._backend.by_index():
            self._insert(self._latest("true", None), f"({known}) IS NULL")

    def holds(self, session: int) -> bool:
        return self._exists(f"SELECT 1 FROM {self._archive} old WHERE {self._of(session)}")

    def opens_otherwise(self, session: int) -> bool:
        """Whether a row of the mirror begins from another amount than it did in `session`."""
        if self.filing.opening not in self.state.columns:
            return False
        other = self._copy(self._also, f"old.{self.filing.opening} <> new.{self.filing.opening}")
        return self._exists(f"SELECT 1 FROM {self._latest('true', session)} new WHERE {other} IS NOT NULL")

    def last_superseded(self) -> int:
        """The highest revision among the mirror's rows that have a later one under the same key."""
        query = f"SELECT coalesce(max(replrev), 0) FROM {self._ranked('true')} ranked WHERE plaza2_place > 1"
        return int(self._backend.run(query).scalar_one())

    def set_aside(self, session: int) -> None:
        """Keep a hidden copy of a session, ahead of a correction that may prove to be the next day's rows."""
        if not self._exists(self._aside(session)):
            marks = "archive_lifenum, archived_at"
            self._backend.mend_sequence(f"{self.state.name}_archive", "archive_id")
            self._backend.run(
                f"INSERT INTO {self._archive} (archive_reason, archive_replaced_by, {marks}, {self._listed}) "
                f"SELECT '{SET_ASIDE}', {self._life:d}, {marks}, {self._listed} "
                f"FROM {self._archive} old WHERE {self._of(session)}"
            )

    def drop_aside(self, session: int) -> None:
        self._delete(self._aside(session))

    def undo_if_mistaken(self, session: int) -> bool:
        """Bring back the copy, if the next day's mirror has a row that passed for a correction."""
        rows = self._latest("true", session)
        before = f"SELECT 1 FROM {self._archive} old WHERE {self._same(self._values)} AND archive_reason = "
        mistaken = self._exists(self._aside(session)) and self._exists(
            f"SELECT 1 FROM {rows} new WHERE {self._copy(self._values)} IS NOT NULL "
            f"AND ({before}'{SET_ASIDE}' LIMIT 1) IS NULL"
        )
        if mistaken:
            self._delete(f"SELECT archive_id FROM {self._archive} old WHERE {self._of(session)}")
            self._backend.run(
                f"UPDATE {self._archive} SET archive_reason = '{FILED}', archive_replaced_by = NULL "
                f"WHERE archive_id IN ({self._aside(session)})"
            )
        self.drop_aside(session)
        return mistaken

    def adopt(self) -> None:
        """Of the rows that were moved to the archive under format 1, leave one standing for each key."""
        key = [*self._indexed, *self._also]
        if self.is_undated:
            key = ["replid", *self._values]
            self._hide(f"archive_reason = '{RESET}'")
        self._hide(
            "archive_id IN (SELECT archive_id FROM (SELECT archive_id, row_number() OVER (PARTITION BY "
            f"{', '.join(map(quote, key))} ORDER BY archive_id DESC) AS place FROM {self._archive} "
            "WHERE archive_replaced_by IS NULL) ranked WHERE place > 1)"
        )

    def _hide(self, where: str) -> None:
        self._backend.run(f"UPDATE {self._archive} SET archive_replaced_by = {self._life:d} WHERE {where}")

    def _replace(self, rows: str) -> int:
        last = self._backend.run(f"SELECT coalesce(max(archive_id), 0) FROM {self._archive}").scalar_one()
        count = self._insert(rows, f"{self._copy(self._values)} IS NULL")
        if count and last:
            earlier = self._copy(self._also, f"old.archive_id + 0 <= {last:d}")
            self._delete(f"SELECT {earlier} FROM {self._archive} new WHERE new.archive_id > {last:d}")
        return count

    def _insert(self, rows: str, where: str, reason: str = FILED) -> int:
        moment, hidden = self._backend.dialect.moment.format(now()), "NULL" if reason == FILED else self._life
        self._backend.mend_sequence(f"{self.state.name}_archive", "archive_id")
        marks = "archive_lifenum, archived_at, archive_reason, archive_replaced_by"
        return self._backend.run(
            f"INSERT INTO {self._archive} ({marks}, {self._listed}) "
            f"SELECT {self._life:d}, {moment}, '{reason}', {hidden}, {self._listed} "
            f"FROM {rows} new WHERE {where}"
        ).rowcount

    def _delete(self, ids: str) -> int:
        return self._backend.run(f"DELETE FROM {self._archive} WHERE archive_id IN ({ids})").rowcount

    def _exists(self, query: str) -> bool:
        with self._backend.by_index():
            return self._backend.run(f"{query} LIMIT 1").first() is not None

    def _ranked(self, where: str) -> str:
        key = ", ".join(quote(name) for name in (*self._indexed, *self._also) if name in self.state.columns)
        return (
            f"(SELECT {', '.join(map(quote, self.state.columns))}, row_number() OVER (PARTITION BY {key} "
            f"ORDER BY replrev DESC, replid DESC) AS plaza2_place FROM {self._mirror} WHERE {where})"
        )

    def _latest(self, where: str, session: int | None) -> str:
        """SQL for the mirror's last row of each key, with the history's columns."""
        added = f", CAST({'NULL' if session is None else session} AS INTEGER) AS {SESSION}" * self.is_undated
        return f"(SELECT *{added} FROM {self._ranked(where)} ranked WHERE plaza2_place = 1)"

    def _copy(self, alike: list[str], condition: str = "true") -> str:
        """SQL for the archive_id of a row like `new`. Unlike a join, it is always looked up row by row."""
        return (
            f"(SELECT old.archive_id FROM {self._archive} old WHERE {self._same(alike)} "
            f"AND old.archive_replaced_by IS NULL AND {condition} LIMIT 1)"
        )

    def _same(self, alike: list[str]) -> str:
        equal = "".join(f"old.{name} = new.{name} AND " for name in map(quote, self._indexed))
        return equal + self._alike(alike)

    def _alike(self, names: list[str]) -> str:
        alike = self._backend.dialect.alike.format
        return " AND ".join(alike(f"old.{name}", f"new.{name}") for name in map(quote, names)) or "true"

    def _of(self, session: int) -> str:
        return f"old.{SESSION} = {session:d} AND old.archive_replaced_by IS NULL"

    def _aside(self, session: int, reason: str = SET_ASIDE) -> str:
        return (
            f"SELECT archive_id FROM {self._archive} WHERE {SESSION} = {session:d} "
            f"AND archive_reason = '{reason}'"
        )


def filer_of(backend: Backend, state: TableState, life: int) -> Filer | None:
    """For a table whose rows are filed as they come."""
    filing = filing_of(state)
    return Filer(backend, state, life) if state.archived and filing and not filing.of_clearing else None


def filed_query(archive: str, columns: list[str]) -> str:
    """The history of a filed table. `archive` is SQL."""
    return f"SELECT {', '.join(map(quote, columns))} FROM {archive} filed WHERE {stands('filed')}"
