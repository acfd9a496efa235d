"""What a batch of one channel's packets means, as tables of whole numbers that the books take at once."""

from typing import NamedTuple

from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.protocols.updates import PUT, Entry, Trade

NULL = -(1 << 63)
# A row of entries is its packet's number and then an Entry. A snapshot's order is a row of its key, price,
# quantity, whether it sells, and a spare. With a quantity of 0 it is not in the book.
ENTRY_WIDTH, ORDER_WIDTH = 8, 5


class LogTable(NamedTuple):
    """A log's `entries`. The other arrays have an item for each packet, and `bounds` one more.

    Packet `n` has the entries from `bounds[n]` to `bounds[n + 1]`. `began` may be NULL. `endings` are 1 where
    a transaction ends, 0 where it goes on, and -1 for a packet that is part of none.
    """

    entries: Integers
    bounds: Integers
    sequences: Integers
    sent: Integers
    began: Integers
    endings: Integers


class FragmentTable(NamedTuple):
    """Fragments of snapshots, as in `Fragment`. Each has its packet's row, and `bounds` in `orders`."""

    orders: Integers
    bounds: Integers
    rows: Integers
    instruments: Integers
    as_of: Integers
    rpt_seq: Integers
    first: Integers
    last: Integers


class UpdateTables(NamedTuple):
    """A batch's updates. Each trade and definition comes with its packet's row.

    `definitions` are only named by their instrument. `others` are the rows whose remaining updates must be
    decoded, such as statuses.
    """

    log: LogTable
    fragments: FragmentTable | None
    trades: list[Trade]
    trade_rows: Integers
    definitions: Integers
    definition_rows: Integers
    others: Integers


def entries_of(table: Integers) -> list[Entry]:
    _, instruments, keys, sells, *rest = table.T.tolist()
    return list(zip(instruments, keys, map(bool, sells), *rest, strict=True))


def orders_of(instrument: int, table: Integers) -> list[Entry]:
    return [(instrument, key, sells != 0, price, qty, 0, PUT) for key, price, qty, sells, _ in table.tolist()]
