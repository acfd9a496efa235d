"""What happened to a stream. A list of changes always holds whole exchange transactions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from plaza2.cgate.abi import MAX_REVISION
from plaza2.scheme.arrays import Matrix, integers
from plaza2.scheme.model import MessageLayout, Scheme
from plaza2.scheme.records import Record
from plaza2.scheme.values import UnreadableValue


class Row(Record):
    """A row of a stream. Its fields are attributes or keys, in any letter case. `dict(row)` gives them all.

    Of a deleted row, only `replid`, `replrev` and `replact` mean anything. plaza2 makes it from the table's
    layout `message`, the bytes `data`, and `nulls`, which has a byte for each field.
    """

    __slots__ = ()

    @property
    def table(self) -> str:
        """The name of the row's table, in lower case."""
        return self._message.name.lower()

    @property
    def deleted(self) -> bool:
        """Whether the exchange is removing the row that has this `replid`."""
        return bool(self["replact"])


def time_in(row: Row, name: str) -> datetime | None:
    """None if the row is deleted, or has no such field or no time in it."""
    try:
        value = row[name] if name in row and not row.deleted else None
    except UnreadableValue:
        return None
    return value if isinstance(value, datetime) else None


@dataclass(frozen=True, slots=True)
class Started:
    """The start of a stream's data, which follows under this scheme and life number.

    The tables in `resumed` go on from the checkpoint. Every other table of the scheme comes whole, and
    replaces what was held. A life number other than the checkpoint's voids all that was held.
    """

    scheme: Scheme
    life: int
    resumed: frozenset[str]
    # In the resumed tables, revisions up to this were left out on purpose.
    skipped: int = 0
    # The new life came to a listener that was online, so the old one was read to its end.
    witnessed: bool = False


@dataclass(frozen=True, slots=True)
class TableRows:
    """The rows of one table in order of arrival, one to a line of `data`. `nulls` is by line."""

    table: MessageLayout
    data: Matrix
    nulls: Mapping[int, bytes]

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "TableRows":
        """At least one row, all of one table."""
        data = np.frombuffer(b"".join(row._data for row in rows), np.uint8).reshape(len(rows), -1)
        return cls(rows[0]._message, data, {line: row._nulls for line, row in enumerate(rows) if row._nulls})

    def column(self, name: str) -> NDArray[np.int64]:
        """An integer field of every row."""
        return integers(self.data, self.table.by_name[name])

    def select(self, lines: NDArray[np.intp]) -> "TableRows":
        nulls = {}
        if self.nulls:
            nulls = {new: self.nulls[old] for new, old in enumerate(lines.tolist()) if old in self.nulls}
        return TableRows(self.table, self.data[lines], nulls)

    def __len__(self) -> int:
        return len(self.data)

    def row(self, line: int) -> Row:
        return Row(self.table, self.data[line].tobytes(), self.nulls.get(line, b""))

    def __iter__(self) -> Iterator[Row]:
        return map(self.row, range(len(self)))


@dataclass(frozen=True, slots=True)
class Rows:
    """Rows as they arrived, not decoded. `tables` gives each row's index in the scheme.

    `commits` counts the rows before each commit. Rows after the last one share a transaction with the
    changes that follow.
    """

    scheme: Scheme
    data: bytes
    tables: NDArray[np.uint16]
    nulls: Mapping[int, bytes]
    commits: Sequence[int]

    @classmethod
    def join(cls, parts: "Sequence[Rows]") -> "Rows":
        """Neighbours as one, for a reader that has no use for the commits between them."""
        nulls: dict[int, bytes] = {}
        count = 0
        for part in parts:
            nulls.update((count + line, flags) for line, flags in part.nulls.items())
            count += len(part)
        data = b"".join(part.data for part in parts)
        return cls(parts[0].scheme, data, np.concatenate([part.tables for part in parts]), nulls, ())

    def by_table(self) -> Iterator[TableRows]:
        flat = np.frombuffer(self.data, np.uint8)
        messages = self.scheme.messages
        present = np.flatnonzero(np.bincount(self.tables)).tolist()
        if len(present) == 1:
            table = messages[present[0]]
            yield TableRows(table, flat.reshape(-1, table.size), self.nulls)
            return
        sizes = np.array([table.size for table in messages], np.intp)[self.tables]
        starts = np.cumsum(sizes) - sizes
        for index in present:
            table, lines = messages[index], np.flatnonzero(self.tables == index)
            windows = np.lib.stride_tricks.sliding_window_view(flat, table.size)
            nulls = {
                int(lines.searchsorted(line)): flags
                for line, flags in self.nulls.items()
                if self.tables[line] == index
            }
            yield TableRows(table, windows[starts[lines]], nulls)

    @property
    def largest_transaction(self) -> int:
        """Its size in bytes."""
        sizes = np.array([table.size for table in self.scheme.messages])[self.tables]
        ends = np.concatenate(([0], np.cumsum(sizes)))[[0, *self.commits, len(self)]]
        return int(np.diff(ends).max())

    def last_of(self, index: int) -> Row | None:
        """The last row of the table at `index` in the scheme."""
        if not len(lines := np.flatnonzero(self.tables == index)):
            return None
        line, messages = int(lines[-1]), self.scheme.messages
        start = len(self.data) - int(np.array([table.size for table in messages])[self.tables[line:]].sum())
        return Row(
            messages[index], self.data[start : start + messages[index].size], self.nulls.get(line, b"")
        )

    def __len__(self) -> int:
        return len(self.tables)

    def __iter__(self) -> Iterator[Row]:
        start = 0
        for line, index in enumerate(self.tables.tolist()):
            table = self.scheme.messages[index]
            yield Row(table, self.data[start : start + table.size], self.nulls.get(line, b""))
            start += table.size


@dataclass(frozen=True, slots=True)
class Cleared:
    """A clean-up: the rows of `table` whose revision is strictly below `below` are gone."""

    table: str
    below: int

    @property
    def everything(self) -> bool:
        """The table is emptied, and its revisions start again from 1."""
        return self.below == MAX_REVISION


@dataclass(frozen=True, slots=True)
class WentOnline:
    """The end of the snapshot, which is now whole."""


@dataclass(frozen=True, slots=True)
class Proven:
    """A proof that the stream is complete.

    With the changes before this one, the stream is complete up to `moment`. It overrules earlier proofs.

    `clock` is when the proof was had, on the monotonic clock.
    """

    moment: datetime
    clock: float = 0.0


@dataclass(frozen=True, slots=True)
class Interrupted:
    """A break in the stream.

    Nothing more comes until the next `Started`. `problem` is None after a close that was asked for.
    """

    problem: str | None = None


Change: TypeAlias = Started | Rows | Cleared | WentOnline | Proven | Interrupted


def size_of(changes: Sequence[Change]) -> int:
    """About how many bytes of memory they hold."""
    return sum(400 + (len(change.data) if isinstance(change, Rows) else 0) for change in changes)
