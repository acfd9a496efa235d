"""Pairing the two halves of a move: the row that takes an order out, and the row that puts it back.

SPECTRA 9.9 links them by `prevorder_id`. Without that field, the rows of a transaction are paired by
instrument, client and side. If that leaves a choice, it goes by ext_id, by the order of the rows and by
quantity.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from plaza2.replication.changes import Row, TableRows
from plaza2.scheme.enums import PrivateAction, Status

# The two halves of a move are one operation, so they are never this far apart.
MOVE_NANOSECONDS = 1_000_000_000


class Moves(NamedTuple):
    # By each new number, the number that it replaced.
    replaced: dict[int, int]
    # Numbers that were taken out, of which some came back and the log does not say which.
    doubtful: set[int]


class MoveFinder:
    """The finder of the moves in one order log. A transaction may be split between two calls."""

    def __init__(self) -> None:
        # By table: what the last transaction has taken out and not put back, unless it has ended.
        self._out: dict[str, list[Row]] = {}

    def find(self, rows: TableRows) -> Moves:
        moves, table = Moves({}, set()), rows.table.name
        status, actions = rows.column("xstatus"), rows.column("private_action")
        ends = status & int(Status.LAST_REC) != 0
        halves = (status & int(Status.MOVE_OPERATION) != 0) & (actions <= PrivateAction.ADD)
        transactions = np.cumsum(ends) - ends
        groups: defaultdict[int, list[Row]] = defaultdict(list, {0: self._out.pop(table, [])})
        for line in np.flatnonzero(halves).tolist():
            groups[int(transactions[line])].append(rows.row(line))
        for transaction, group in groups.items():
            left: list[Row] = []
            for operation in _operations(group):
                left = _pair(operation, moves)
            if transaction == ends.sum():
                self._out[table] = left
        return moves


def _operations(halves: list[Row]) -> Iterator[list[Row]]:
    """Tells moves apart where LastRec does not: each takes its orders out before it puts any back."""
    operation: list[Row] = []
    for row in halves:
        if operation:
            late = (row.get("moment_ns") or 0) - (operation[-1].get("moment_ns") or 0) > MOVE_NANOSECONDS
            if late or (_puts_back(operation[-1]) and not _puts_back(row)):
                yield operation
                operation = []
        operation.append(row)
    yield operation


def _puts_back(row: Row) -> bool:
    return bool(row["private_action"] == PrivateAction.ADD)


def _alike(old: Row, new: Row) -> bool:
    return all(old[name] == new[name] for name in ("isin_id", "client_code", "dir"))


def _pair(operation: list[Row], moves: Moves) -> list[Row]:
    """Returns the rows that took out an order which did not come back."""
    olds = {row["private_order_id"]: row for row in operation if not _puts_back(row)}
    news = {row["private_order_id"]: row for row in operation if _puts_back(row)}

    def link(new: int, old: int) -> None:
        moves.replaced[new] = old
        del news[new], olds[old]

    for number, new in list(news.items()):
        if new.get("prevorder_id") in olds:
            link(number, new["prevorder_id"])
    for clue in ("ext_id", "turn", "private_amount"):
        for number, new in list(news.items()):
            fitting = [key for key, old in olds.items() if _alike(old, new)]
            if clue != "turn":
                fitting = [key for key in fitting if new.get(clue) and olds[key].get(clue) == new[clue]]
                if len(fitting) == 1:
                    link(number, fitting[0])
            elif fitting and len(fitting) <= sum(_alike(other, new) for other in news.values()):
                link(number, fitting[0])
    moves.doubtful.update(key for key, old in olds.items() if any(_alike(old, new) for new in news.values()))
    return list(olds.values())
