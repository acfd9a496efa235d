"""Many entries reduced to the few that have the same outcome, which spares Python most of them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from plaza2.feeds.books.contents import MAX_QTY
from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.protocols.update_tables import entries_of
from plaza2.feeds.protocols.updates import AMEND, COUNT, Entry, counted


class Netted(NamedTuple):
    """One instrument's `rows` of entries, and `entries` that do the same. `sound` is false if rows clash."""

    instrument: int
    rows: Integers
    entries: list[Entry]
    sound: bool


def netted(table: Integers) -> Iterator[Netted]:
    """In the order in which the instruments first come."""
    order = np.argsort(table[:, 1], kind="stable")
    table = table.take(order, axis=0)
    instruments, rpt_seq = table[:, 1], table[:, 6]
    follows = instruments[1:] == instruments[:-1]
    jumps = follows & (rpt_seq[1:] != rpt_seq[:-1] + 1) & (rpt_seq[1:] != 0) & (rpt_seq[:-1] != 0)
    bounds = np.concatenate(([0], np.flatnonzero(~follows) + 1, [len(table)]))

    rows = np.flatnonzero(table[:, 7] != COUNT)
    rows = rows.take(np.lexsort((table[rows, 2], instruments[rows])))
    owners, keys, sizes, steps = (table[:, column].take(rows) for column in (1, 2, 5, 7))
    again = (owners[1:] == owners[:-1]) & (keys[1:] == keys[:-1])
    unknown = again & (steps[1:] == AMEND) & (sizes[:-1] <= 0)
    clashing = {
        *instruments[1:][jumps].tolist(),
        *owners[1:][unknown].tolist(),
        *owners[sizes > MAX_QTY].tolist(),
    }
    # An order's last state, with the step of its first entry.
    net = table.take(rows[np.append(~again, True)[: len(rows)]], axis=0)
    net[:, 6], net[:, 7] = 0, steps[np.append(True, ~again)[: len(rows)]]

    named = instruments[bounds[:-1]]
    spans = list(pairwise(bounds.tolist()))
    net_spans = list(pairwise([*net[:, 1].searchsorted(named).tolist(), len(net)]))
    entries = entries_of(net)
    for place in np.argsort(order[bounds[:-1]]).tolist():
        instrument, (start, stop) = int(named[place]), spans[place]
        first, last = (counted(instrument, int(rpt_seq[row])) for row in (start, stop - 1))
        its = [first, counted(instrument, 0), *entries[slice(*net_spans[place])], last]
        yield Netted(instrument, table[start:stop], its, instrument not in clashing)
