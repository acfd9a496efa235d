"""One table of the mirror against the exchange's rows, value by value."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from itertools import repeat
from typing import Any

import sqlalchemy as sa

from plaza2.replication.changes import Row, TableRows
from plaza2.scheme.types import FieldType, Kind
from plaza2.scheme.values import EXCHANGE_ZONE, UnreadableValue
from plaza2.storage.backend import CHUNK_ROWS, Backend
from plaza2.storage.columns import Columns, fit
from plaza2.storage.sqlite.rows import encode

_BATCH_KINDS = (Kind.INTEGER, Kind.FLOAT, Kind.DECIMAL, Kind.TIME, Kind.TEXT)
_FROM_TEXT: dict[Kind, Any] = {Kind.DECIMAL: Decimal, Kind.TIME: datetime.fromisoformat}


@dataclass(frozen=True, slots=True)
class Mismatch:
    """A row in which the mirror and the exchange disagree.

    `kind` is missing, extra or different. `fields` pairs the database's value with the exchange's.
    """

    table: str
    replid: int
    kind: str
    fields: Mapping[str, tuple[Any, Any]]


class TableComparison:
    """The comparison of `columns` of the table `name`. The first two must be replid and replrev."""

    def __init__(self, backend: Backend, name: str, columns: Columns) -> None:
        # How many of the exchange's rows have been looked at.
        self.rows = 0
        self._backend = backend
        self._name = name
        self._columns = columns

    def stored_rows(self) -> Iterator[tuple[Any, ...]]:
        """The mirror's rows as the driver gives them, in order of replID."""
        table = sa.table(self._name, *map(sa.column, self._columns), schema=self._backend.schema)
        query = table.select().order_by(table.c.replid).execution_options(yield_per=CHUNK_ROWS)
        with self._backend.connection.execute(query) as result:
            for part in result.partitions():
                yield from map(tuple, part)

    def mismatches(
        self, stored: Iterator[tuple[Any, ...]], sent: Iterable[TableRows]
    ) -> Iterator[tuple[Mismatch, int | None, int | None]]:
        """Each with the row's revision in the database and on the exchange. Both sides come by replID."""
        ours = next(stored, None)
        for rows in sent:
            self.rows += len(rows)
            expected = zip(*(self._column(rows, name) for name in self._columns), strict=True)
            for line, theirs in enumerate(expected):
                while ours is not None and ours[0] < theirs[0]:
                    yield self._extra(ours)
                    ours = next(stored, None)
                if ours is None or ours[0] > theirs[0]:
                    fields = {"replrev": (None, theirs[1])}
                    yield Mismatch(self._name, theirs[0], "missing", fields), None, theirs[1]
                    continue
                if (ours != theirs or line in rows.nulls) and (found := self._fields(ours, rows, line)):
                    yield Mismatch(self._name, ours[0], "different", found), ours[1], theirs[1]
                ours = next(stored, None)
        while ours is not None:
            yield self._extra(ours)
            ours = next(stored, None)

    def _extra(self, ours: Sequence[Any]) -> tuple[Mismatch, int | None, None]:
        return Mismatch(self._name, ours[0], "extra", {"replrev": (ours[1], None)}), ours[1], None

    def _column(self, rows: TableRows, name: str) -> Iterable[Any]:
        """A field of all rows, as the driver would give it."""
        field, column = rows.table.by_name[name], self._columns[name]
        if column.kind in _BATCH_KINDS and (column.kind, column.scale) == (field.type.kind, field.type.scale):
            try:
                values = encode([field], rows.data)
            except UnreadableValue:
                pass
            else:
                parse = self._backend.dialect.from_text.get(column.kind)
                return values if parse is None else [value and parse(str(value)) for value in values]
        values = [fit(column, value) for value in map(_sent_value, rows, repeat(name), repeat(column))]
        return map(self._backend.parameter, values)  # type: ignore[arg-type]

    def _fields(self, ours: Sequence[Any], rows: TableRows, line: int) -> dict[str, tuple[Any, Any]]:
        row = Row(rows.table, rows.data[line].tobytes(), rows.nulls.get(line, b""))
        pairs = {
            name: (_stored_value(column, stored), _sent_value(row, name, column))
            for (name, column), stored in zip(self._columns.items(), ours, strict=True)
        }
        return {name: pair for name, pair in pairs.items() if _no_nan(pair[0]) != _no_nan(pair[1])}


def _sent_value(row: Row, name: str, column: FieldType) -> Any:
    """None for what the sync stores as NULL, with a notice, because no column can hold it."""
    try:
        value = row[name]
    except UnreadableValue:
        return None
    return None if column.kind is Kind.INTEGER and isinstance(value, int) and value >> 63 > 0 else value


def _stored_value(column: FieldType, stored: Any) -> Any:
    """SQLite lets a person put anything into a column, and such a value is shown as it is."""
    value = stored
    if isinstance(stored, str) and column.kind in _FROM_TEXT:
        try:
            value = _FROM_TEXT[column.kind](stored)
        except (ValueError, ArithmeticError):
            return stored
    if isinstance(value, Decimal) and not value.is_finite():
        return str(stored)
    return value.replace(tzinfo=value.tzinfo or EXCHANGE_ZONE) if isinstance(value, datetime) else value


def _no_nan(value: Any) -> Any:
    """SQLite stores NaN as NULL."""
    return value if value == value else None
