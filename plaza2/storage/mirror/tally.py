"""Noticing that somebody else has added rows to a mirror, removed some, or put older ones back.

Each commit stores how many rows a table has, and a checksum of their revisions.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plaza2.cgate.abi import MAX_REVISION
from plaza2.errors import Plaza2Error
from plaza2.storage.backend import Backend
from plaza2.storage.own_tables import TableState

# It keeps the sum within 64 bits.
_MODULUS = 1_000_003
_SUMS = f"count(*), coalesce(sum(abs(replrev % {_MODULUS})), 0), coalesce(min(replrev), {MAX_REVISION})"
# SQLite takes 500 parts in a UNION.
_AT_ONCE = 200

SHORTEST_PAUSE_SECONDS = 3.0
LONGEST_PAUSE_SECONDS = 900.0
# A larger table is counted less often, so that counting stays near one per cent of the database's time.
ROWS_A_SECOND = 50_000


class Tampered(Plaza2Error):
    """A mirror is not as we left it."""


class RowTally(NamedTuple):
    rows: int
    checksum: int
    oldest: int = MAX_REVISION

    def agrees_with(self, state: TableState) -> bool:
        return state.row_count is None or (state.row_count, state.row_checksum) == self[:2]

    def store_in(self, state: TableState) -> None:
        state.row_count, state.row_checksum, state.oldest = self


def of_revisions(revisions: NDArray[np.int64]) -> RowTally:
    return RowTally(len(revisions), int((np.abs(revisions) % _MODULUS).sum()))


def measure(backend: Backend, table: str, where: str = "true") -> RowTally:
    """`table` and `where` are SQL."""
    return RowTally(*map(int, backend.run(f"SELECT {_SUMS} FROM {table} WHERE {where}").one()))


def measure_all(backend: Backend, names: Collection[str]) -> dict[str, RowTally]:
    """The tallies of those tables that can be read without waiting."""
    readable = backend.readable(names) if names else []
    found: dict[str, RowTally] = {}
    for start in range(0, len(readable), _AT_ONCE):
        part = readable[start : start + _AT_ONCE]
        each = (f"SELECT {place}, {_SUMS} FROM {backend.sql_name(name)}" for place, name in enumerate(part))
        found |= {part[row[0]]: RowTally(*map(int, row[1:])) for row in backend.run(" UNION ALL ".join(each))}
    return found


def having_keys(backend: Backend, keys: NDArray[np.int64]) -> str:
    """SQL for a row having one of these replIDs."""
    return backend.dialect.has_key.format(str(keys.tolist())[1:-1])


def pause_for(state: TableState) -> float:
    """Seconds between two counts of the table."""
    return min(LONGEST_PAUSE_SECONDS, max(SHORTEST_PAUSE_SECONDS, (state.row_count or 0) / ROWS_A_SECOND))
