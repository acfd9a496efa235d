"""What a batch of SIMBA's packets means, without decoding them. It says the same as `meaning`."""

import struct
from collections.abc import Sequence

import numpy as np

from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.protocols.batch import MessagePlaces, PacketBatch
from plaza2.feeds.protocols.decoding import decimals
from plaza2.feeds.protocols.simba.meaning import END_OF_SNAPSHOT, PRICE_SCALE, START_OF_SNAPSHOT
from plaza2.feeds.protocols.simba.scan import ORDER_MESSAGES, entry_places, fill_records, values_at
from plaza2.feeds.protocols.simba.schema import Block
from plaza2.feeds.protocols.spectra import NON_QUOTE, STATUS_MESSAGES
from plaza2.feeds.protocols.update_tables import ENTRY_WIDTH, NULL, FragmentTable, LogTable, UpdateTables
from plaza2.feeds.protocols.updates import AMEND, COUNT, DELETE, NEW, PUT, Trade

_NULL_PRICE = (1 << 63) - 1
_PRICES = decimals(-PRICE_SCALE)
# In the places of an entry's row. The first and the last are replaced once they have been read.
_OF_ENTRY = (
    "MDFlags",
    "SecurityID",
    "MDEntryID",
    "MDEntryType",
    "MDEntryPx",
    "MDEntrySize",
    "RptSeq",
    "MDUpdateAction",
)
_OF_ORDER = ("MDEntryID", "MDEntryPx", "MDEntrySize", "MDEntryType", "MDFlags")
_OF_TRADE = ("SecurityID", "TradeID", "LastPx", "LastQty")
_OF_SNAPSHOT = ("SecurityID", "LastMsgSeqNumProcessed", "RptSeq")


def update_tables(batch: PacketBatch, began: Integers, endings: Integers) -> UpdateTables:
    messages = batch.messages()
    present = {kind.name for _, kind in batch.kinds_of(messages)}

    def those(*names: str) -> MessagePlaces:
        if present.isdisjoint(names) or present.issubset(names):
            return messages.take(slice(0 if present.isdisjoint(names) else None))
        return messages.take(np.flatnonzero(batch.named(messages, *names)))

    orders, executions = those(*ORDER_MESSAGES), those("OrderExecution")
    bounds = _bounds(np.bincount(orders.rows, minlength=len(batch)))
    # The greatest time can only be damage, and counts as not known.
    times = np.where(batch.sent == ~NULL, 0, batch.sent), np.where(began == ~NULL, NULL, began)
    log = LogTable(_entries(batch, orders), bounds, batch.sequences, *times, endings)
    instruments, numbers, prices, sizes = _fields(batch, executions, _OF_TRADE).T.tolist()
    trades = list(map(Trade, instruments, numbers, map(_PRICES.__getitem__, prices), sizes))
    fragments = _fragments(batch, those("OrderBookSnapshot")) if "OrderBookSnapshot" in present else None
    definitions = those("SecurityDefinition")
    named = _fields(batch, definitions, ["SecurityID"])[:, 0]
    others = np.unique(those(*STATUS_MESSAGES).rows)
    return UpdateTables(log, fragments, trades, executions.rows, named, definitions.rows, others)


def _bounds(counts: Integers) -> Integers:
    return np.concatenate(([0], np.cumsum(counts)))


def _fields(batch: PacketBatch, messages: MessagePlaces, names: Sequence[str]) -> Integers:
    """A row for each message, with a column for each of these fields."""
    out = np.zeros((len(messages.rows), len(names)), np.int64)
    for place, kind in (kinds := batch.kinds_of(messages)):
        starts = (
            messages.starts if len(kinds) == 1 else np.where(messages.kinds == place, messages.starts, -1)
        )
        _fill(out, batch.data, starts, kind.block, names)
    if "SecurityID" in names:
        # It is the one signed field that is narrower than its column.
        column = out[:, names.index("SecurityID")]
        column[:] = column.astype(np.int32)
    return out


def _fill(out: Integers, data: bytes, starts: Integers, block: Block, names: Sequence[str]) -> None:
    moves = [
        (field.offset, 8 * names.index(field.name), struct.calcsize("<" + field.code))
        for field in block.fields
        if field.name in names
    ]
    fill_records(out.view(f"V{8 * len(names)}")[:, 0], data, starts, moves)


def _entries(batch: PacketBatch, orders: MessagePlaces) -> Integers:
    if not len(orders.rows):
        return np.empty((0, ENTRY_WIDTH), np.int64)
    table, traded = _fields(batch, orders, _OF_ENTRY), batch.named(orders, "OrderExecution")
    flags, _, _, sides, prices, sizes, _, actions = table.T
    new = actions == NEW
    sizes[(actions == DELETE) | (traded & (prices == _NULL_PRICE))] = 0
    sides[:] = sides == ord("1")
    actions[:] = np.where((flags & NON_QUOTE != 0) | (traded & new), COUNT, np.where(new, PUT, AMEND))
    flags[:] = batch.sequences.take(orders.rows)
    return table


def _fragments(batch: PacketBatch, messages: MessagePlaces) -> FragmentTable:
    counts, firsts = np.empty((2, len(messages.rows)), np.int64)
    for place, kind in (kinds := batch.kinds_of(messages)):
        its, group = messages.kinds == place, kind.tails[0]
        at = messages.starts[its] + kind.length + group.length_width
        counts[its], firsts[its] = values_at(batch.data, at, f"u{group.count_width}"), at + group.count_width
    bounds = _bounds(counts)
    orders = np.zeros((bounds[-1], len(_OF_ORDER)), np.int64)
    for place, kind in kinds:
        places = entry_places(firsts, counts, kind.tails[0].entry_size)
        if len(kinds) > 1:
            places[np.repeat(messages.kinds != place, counts)] = -1
        _fill(orders, batch.data, places, kind.block.groups[0][2], _OF_ORDER)
    _, prices, sizes, sides, flags = orders.T
    sizes[(sides == ord("J")) | (prices == _NULL_PRICE) | (flags & NON_QUOTE != 0)] = 0
    sides[:] = sides == ord("1")
    instruments, as_of, rpt_seq = _fields(batch, messages, _OF_SNAPSHOT).T
    marks = batch.flags.take(messages.rows)
    first, last = marks & START_OF_SNAPSHOT, marks & END_OF_SNAPSHOT
    return FragmentTable(orders, bounds, messages.rows, instruments, as_of, rpt_seq, first, last)
