"""Writing one table's rows: by the backend's fast path where it applies, and through SQLAlchemy."""

from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from plaza2.replication.changes import Row, TableRows
from plaza2.scheme.model import Field, MessageLayout
from plaza2.scheme.types import Kind
from plaza2.scheme.values import UnreadableValue, Value
from plaza2.storage.backend import CHUNK_ROWS, Backend
from plaza2.storage.columns import Columns, column_type, fit, stored_fields
from plaza2.storage.mirror.tally import RowTally, having_keys, measure, of_revisions

_FAST_KINDS = (Kind.INTEGER, Kind.FLOAT, Kind.DECIMAL, Kind.TIME, Kind.TEXT)
_LOWEST = -(1 << 63)


class Applied(NamedTuple):
    # The tallies of the rows' replIDs.
    before: RowTally
    after: RowTally
    # A sentence about each value that became NULL.
    unreadable: list[str]


class Loader:
    """The writer of a stream's rows into `table`."""

    def __init__(self, backend: Backend, table: sa.Table, columns: Columns, message: MessageLayout) -> None:
        self.table = table
        self._backend = backend
        self._columns = columns
        self._fields = stored_fields(message)
        self._fast = all(self._goes_as_it_is(name, field) for name, field in self._fields.items())
        # No replID in the table is higher, so rows above it can simply be appended.
        self._highest: int | None = None

    def _goes_as_it_is(self, name: str, field: Field) -> bool:
        column, kind = self._columns[name], field.type
        if kind.kind is Kind.INTEGER:
            return column == column_type(field) and column.kind is Kind.INTEGER
        return kind.kind in _FAST_KINDS and column.scale == kind.scale

    def forget_keys(self) -> None:
        """After rows were removed in bulk, replIDs may start again from below."""
        self._highest = None

    def apply(self, rows: TableRows) -> Applied:
        keys = rows.column("replid")
        if not (keys[1:] > keys[:-1]).all():
            # Only the last state of each row matters. This also sorts them.
            keys, from_end = np.unique(keys[::-1], return_index=True)
            rows = rows.select(len(rows) - 1 - from_end)
        if self._highest is None:
            found = self._backend.connection.scalar(sa.select(sa.func.max(self.table.c.replid)))
            self._highest = _LOWEST if found is None else found
        backend, highest, before = self._backend, self._highest, RowTally(0, 0)
        if keys[0] <= highest:
            before = measure(
                backend, backend.table_sql(self.table), having_keys(backend, keys[keys <= highest])
            )
        if (deleted := rows.column("replact") != 0).any():
            self._backend.delete(self.table, keys[deleted].tolist())
            rows, keys = rows.select(np.flatnonzero(~deleted)), keys[~deleted]
        if not len(rows):
            return Applied(before, RowTally(0, 0), [])
        self._highest = max(highest, int(keys[-1]))
        unreadable = self._load(rows, keys, highest) if self._fast else self._upsert(rows)
        return Applied(before, of_revisions(rows.column("replrev")), unreadable)

    def _load(self, rows: TableRows, keys: NDArray[np.int64], highest: int) -> list[str]:
        """The fast path. Rows with NULLs, and those that the backend declines, take the general one."""
        unreadable = []
        if rows.nulls:
            plain = np.ones(len(rows), np.bool_)
            plain[list(rows.nulls)] = False
            unreadable += self._upsert(rows.select(np.flatnonzero(~plain)))
            rows, keys = rows.select(np.flatnonzero(plain)), keys[plain]
        first_new = int(keys.searchsorted(highest, "right"))
        for data, new in ((rows.data[:first_new], False), (rows.data[first_new:], True)):
            if len(data):
                for declined in self._backend.load(self.table, self._fields, data, new=new):
                    unreadable += self._upsert(TableRows(rows.table, data[declined], {}))
        return unreadable

    def _upsert(self, rows: TableRows) -> list[str]:
        insert = self._backend.insert(self.table)
        changed = {name: insert.excluded[name] for name in self._fields if name != "replid"}
        statement = insert.on_conflict_do_update(index_elements=["replid"], set_=changed)
        unreadable: list[str] = []
        for start in range(0, len(rows), CHUNK_ROWS):
            part = rows.select(np.arange(start, min(start + CHUNK_ROWS, len(rows))))
            self._backend.connection.execute(statement, [self._values(row, unreadable) for row in part])
        return unreadable

    def _values(self, row: Row, unreadable: list[str]) -> dict[str, Any]:
        """One senseless value must not hold up a stream, so it becomes NULL and is added to `unreadable`."""
        values = {}
        for name in self._fields:
            try:
                value = self._value(row, name)
            except UnreadableValue as error:
                value = None
                unreadable.append(f"{name} of replID {row['replid']} was stored as NULL: {error}")
            values[name] = self._backend.parameter(fit(self._columns[name], value))
        return values

    def _value(self, row: Row, name: str) -> Value:
        value: Value = row[name]
        self._backend.check_value(value)
        if isinstance(value, int) and self._columns[name].kind is Kind.INTEGER and value >> 63 > 0:
            raise UnreadableValue(f"{value} does not fit a BIGINT")
        return value
