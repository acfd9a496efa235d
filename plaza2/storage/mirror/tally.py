"""Noticing that somebody else has added rows to a mirror, removed some, or put older ones back.

Each commit stores how many rows a table has, and a checksum of their revisions.
"""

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

SHORTEST_PAUSE_SECONDS = 3.0
LONGEST_PAUSE_SECONDS = 900.0
# A larger table is counted less often, so that counting stays near one per cent of the database's time.
ROWS_A_SECOND = 50_000


class Tampered(Plaza2Error):
    """A mirror is not as we left it."""


class Tally(NamedTuple):
    rows: int
    checksum: int
    oldest: int = MAX_REVISION

    def agrees_with(self, state: TableState) -> bool:
        return state.row_count is None or (state.row_count, state.row_checksum) == self[:2]

    def store_in(self, state: TableState) -> None:
        state.row_count, state.row_checksum, state.oldest = self


def of_revisions(revisions: NDArray[np.int64]) -> Tally:
    return Tally(len(revisions), int((np.abs(revisions) % _MODULUS).sum()))


def measure(backend: Backend, table: str, where: str = "true") -> Tally:
    """`table` and `where` are SQL."""
    return Tally(*map(int, backend.run(f"SELECT {_SUMS} FROM {table} WHERE {where}").one()))


def of_keys(backend: Backend, table: str, keys: NDArray[np.int64]) -> Tally:
    """Of the rows that have these replIDs."""
    return measure(backend, table, having_keys(backend, keys))


def having_keys(backend: Backend, keys: NDArray[np.int64]) -> str:
    """SQL for a row having one of these replIDs."""
    listed = str(keys.tolist())[1:-1]
    if backend.schema is None:
        return f"replid IN (SELECT value FROM json_each('[{listed}]'))"
    # The subquery keeps the planner from weighing each key.
    return f"replid = ANY(CAST((SELECT '{{{listed}}}'::bigint[]) AS bigint[]))"


def pause_for(state: TableState) -> float:
    """Seconds between two counts of the table."""
    return min(LONGEST_PAUSE_SECONDS, max(SHORTEST_PAUSE_SECONDS, (state.row_count or 0) / ROWS_A_SECOND))
