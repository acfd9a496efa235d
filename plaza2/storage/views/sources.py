"""The tables that the views read, and the pieces of SQL that read them."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import sqlalchemy as sa

from plaza2.scheme.types import FieldType, Kind, parse_type
from plaza2.storage.backend import Backend
from plaza2.storage.columns import Columns, quote
from plaza2.storage.dialect import Dialect

_NUMBERS = {Kind.INTEGER, Kind.DECIMAL}
_SESS_ID = parse_type("i4")
# A field of another kind is read as missing, since the database could not compare or cast it.
INTEGER, DECIMAL, TEXT, TIME = Kind.INTEGER, Kind.DECIMAL, Kind.TEXT, Kind.TIME
_TYPES = {INTEGER: "BIGINT", DECIMAL: "NUMERIC", TEXT: "VARCHAR", TIME: "TIMESTAMP"}


@dataclass(frozen=True)
class Source:
    """A mirrored table. `relation` is its history, or the mirror if it has none."""

    name: str
    stream: str
    relation: str
    sql: str
    columns: Columns
    dialect: Dialect

    @property
    def has_history(self) -> bool:
        return self.relation != self.name

    @property
    def searched(self) -> str:
        """The table that needs an index if rows are looked up."""
        return f"{self.name}_archive" if self.has_history else self.name

    def has(self, column: str, kind: Kind) -> bool:
        found = self.columns.get(column)
        return found is not None and (found.kind is kind or {found.kind, kind} == _NUMBERS)

    def get(self, alias: str, column: str, kind: Kind) -> str:
        """SQL for a column, which is NULL if the scheme has never had it."""
        if not self.has(column, kind):
            return self.dialect.cast.format("NULL", _TYPES[kind])
        sql = f"{alias}.{quote(column)}"
        return f"CAST({sql} AS BIGINT)" if kind is INTEGER and self.columns[column].kind is not kind else sql


class Sources:
    """What one database has now. It remembers what it was asked for."""

    def __init__(self, backend: Backend) -> None:
        dialect = backend.dialect
        # The manuals do not say which sign a clearing gives to fees, so a cost is taken without its own.
        self.cost, self.exact, self.amount = (
            dialect.unsigned.format,
            dialect.exact.format,
            dialect.amount.format,
        )
        self.roubles = dialect.roubles.format
        self.is_night, self.day_before = dialect.is_night.format, dialect.day_before.format
        # The tables whose rows are looked up one at a time, each with the column that finds them.
        self.lookups: set[tuple[str, str]] = set()
        self.used: set[str] = set()
        self._backend = backend
        tables = backend.own_tables.tables
        query = sa.select(tables.c.name, tables.c.stream, tables.c.columns, tables.c.archived)
        self._known = {row.name: row for row in backend.connection.execute(query)}
        self._found: dict[str, Source | None] = {}

    def find(self, pattern: str, *keys: str) -> list[Source]:
        """The tables whose names match, in order of name, if they have the integer columns `keys`."""
        names = sorted(name for name in self._known if re.fullmatch(pattern, name))
        found = [source for name in names if (source := self._source(name))]
        found = [source for source in found if all(source.has(key, INTEGER) for key in keys)]
        self.used.update(source.name for source in found)
        return found

    def own(self, name: str, columns: Columns) -> Source | None:
        """One of plaza2's own tables, if it has been made."""
        backend = self._backend
        is_made = bool(backend.column_names(name))
        return Source(name, "", name, backend.sql_name(name), columns, backend.dialect) if is_made else None

    def sql_name(self, name: str) -> str:
        return self._backend.sql_name(name)

    def _source(self, name: str) -> Source | None:
        if name not in self._found:
            backend, row = self._backend, self._known[name]
            types = {column: parse_type(kind) for column, kind in json.loads(row._mapping["columns"]).items()}
            relation = f"{name}_history" if self._has_history(name, row.archived) else name
            # A clearing's history has a sess_id even where its mirror has none.
            types.setdefault("sess_id", _SESS_ID)
            columns = {column: types[column] for column in backend.column_names(relation) if column in types}
            source = Source(name, row.stream, relation, backend.sql_name(relation), columns, backend.dialect)
            self._found[name] = source if columns else None
        return self._found[name]

    def _has_history(self, name: str, archived: bool) -> bool:
        """Somebody else's object of that name is not one. With the archive off, only the history of deals
        still shows the mirror's rows.
        """
        definition = self._backend.view_definition(f"{name}_history") or ""
        return "archive_ruling" in definition and (archived or name.endswith("_user_deal"))

    def look_up(self, source: Source, value: str, by: str, condition: str) -> str:
        """SQL for `value` in the row `x` that meets `condition`, which an index on the column `by` finds.

        Of several sessions it takes the last. A join could make SQLite read the whole of a history.
        """
        self.lookups.add((source.searched, by))
        # With any other order, or none, PostgreSQL scans the table in hope of an early match.
        column, order = ("isin_id", "") if by == "sess_id" else ("sess_id", " + 0 DESC")
        order = f" ORDER BY x.{column}{order}" if source.has(column, INTEGER) else ""
        return f"(SELECT {value} FROM {source.sql} x WHERE {condition}{order} LIMIT 1)"

    def null(self, kind: Kind) -> str:
        return self._backend.dialect.cast.format("NULL", _TYPES[kind])

    def non_zero(self, source: Source, column: str) -> str:
        """SQL for a decimal of the row `x`, or NULL if it is zero."""
        value = source.get("x", column, DECIMAL)
        return f"CASE WHEN {value} + 0 <> 0 THEN {value} END"

    def select(self, columns: Columns, values: Mapping[str, str], rest: str) -> str:
        """A SELECT of all `columns`. Their types never change, so a view can be replaced under its users."""
        listed = (
            f"{self._typed(values.get(name, 'NULL'), kind)} AS {quote(name)}"
            for name, kind in columns.items()
        )
        return f"SELECT {', '.join(listed)} {rest}"

    def union(self, columns: Columns, selects: list[str]) -> str:
        return " UNION ALL ".join(selects) or self.select(columns, {}, "WHERE 1 = 0")

    def _typed(self, sql: str, kind: FieldType) -> str:
        small = kind.kind is INTEGER and kind.size == 4
        return self._backend.dialect.cast.format(sql, "INTEGER" if small else _TYPES[kind.kind])


def first_of(values: Iterable[str]) -> str:
    listed = list(values)
    return f"coalesce({', '.join(listed)})" if len(listed) > 1 else next(iter(listed), "NULL")
