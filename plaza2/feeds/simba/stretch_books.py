"""Gives a stretch to its channels' consumers. Order messages go to the books without being decoded."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby, pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from plaza2.feeds.book_builder import BookBuilder
from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.decoding import decimals
from plaza2.feeds.protocol import Message, Packet
from plaza2.feeds.simba import batch as batches
from plaza2.feeds.simba.batch import Messages, PacketBatch
from plaza2.feeds.simba.orders import ORDER, fill
from plaza2.feeds.simba.protocol import LAST_FRAGMENT
from plaza2.feeds.simba.scan import NULL, ORDER_MESSAGES, values_at
from plaza2.feeds.spectra import NON_QUOTE
from plaza2.feeds.stretches import Stretch
from plaza2.feeds.updates import DELETE, NEW, Entry, Trade

_PRICES = decimals(-5)
_WITHOUT_UPDATES = ("Heartbeat", "BestPrices")
_DECODE = -1


def consume(stretch: Stretch) -> None:
    batch = stretch.passed
    if not len(batch):
        return
    channels = [stretch.channels.get(name) for name in batch.names]
    consumers = [channel and channel.consumer for channel in channels]
    # For each packet, the place of its builder among the consumers.
    places = [consumers.index(each) if isinstance(each, BookBuilder) else _DECODE for each in consumers]
    takers, messages = np.array(places).take(batch.streams), batch.messages()
    takers[messages.rows[~batch.named(messages, *ORDER_MESSAGES, *_WITHOUT_UPDATES)]] = _DECODE
    orders = _Orders(batch, messages.take(batch.named(messages, *ORDER_MESSAGES)))
    others = batch[takers == _DECODE].packets()
    edges = [0, *(np.flatnonzero(np.diff(takers)) + 1).tolist(), len(batch)]
    for (start, end), taker in zip(pairwise(edges), takers[edges[:-1]].tolist(), strict=True):
        if taker != _DECODE and isinstance(builder := consumers[taker], BookBuilder):
            orders.give(builder, start, end)
        else:
            for _, packet in zip(range(start, end), others, strict=False):
                stretch.channels[packet[0].stream].hand_over(packet)


class _Orders:
    """What the decoder's interpreter makes of order messages, as a table of entries and one of trades."""

    def __init__(self, batch: PacketBatch, messages: Messages) -> None:
        orders = np.empty(len(messages.rows), ORDER)
        fill(batch, messages, orders)
        executed, action = batch.named(messages, "OrderExecution"), orders["MDUpdateAction"]
        instruments, prices, sizes = orders["SecurityID"], orders["MDEntryPx"], orders["MDEntrySize"]
        gone = (action == DELETE) | executed & (
            (prices == NULL) & _is_null(batch, messages) | (sizes == NULL)
        )
        sells = orders["MDEntryType"].view("u1") == ord("1")
        entries = np.stack((instruments, orders["MDEntryID"], sells, prices, np.where(gone, 0, sizes)))
        in_book = (orders["MDFlags"] & NON_QUOTE == 0) & ~(executed & (action == NEW))
        self._entries = entries if in_book.all() else entries[:, in_book]
        self._rows = messages.rows[in_book]
        names = "SecurityID", "TradeID", "LastPx", "LastQty"
        self._trades = np.stack([orders[name][executed] for name in names])
        # For each packet, where its entries and its trades begin.
        self._first_entry, self._first_trade = (
            np.concatenate(([0], np.cumsum(np.bincount(rows, minlength=len(batch)))))
            for rows in (self._rows, messages.rows[executed])
        )
        self._batch, self._ends = batch, batch.flags & LAST_FRAGMENT != 0

    def give(self, builder: BookBuilder, start: int, end: int) -> None:
        if end - start >= batches.MIN_PACKETS and len(ends := np.flatnonzero(self._ends[start:end])) > 1:
            first, last = start + int(ends[0]) + 1, start + int(ends[-1]) + 1
            self._singly(builder, start, first)
            start = first
            if builder.takes_many:
                self._at_once(builder, first, last)
                start = last
        if start < end:
            self._singly(builder, start, end)

    def _singly(self, builder: BookBuilder, start: int, end: int) -> None:
        entry_at, trade_at = (
            first[start : end + 1].tolist() for first in (self._first_entry, self._first_trade)
        )
        entries: list[Any] = _entries(self._entries[:, entry_at[0] : entry_at[-1]])
        trades = self._trades_of(start, end) if trade_at[0] < trade_at[-1] else []
        heads = zip(self._batch.sequences[start:end].tolist(), self._ends[start:end].tolist(), strict=True)
        for row, (sequence, ends_transaction) in enumerate(heads):
            updates = entries[entry_at[row] - entry_at[0] : entry_at[row + 1] - entry_at[0]]
            if trades:
                updates += trades[trade_at[row] - trade_at[0] : trade_at[row + 1] - trade_at[0]]
            builder.take(_stand_in(sequence), updates, ends_transaction)

    def _at_once(self, builder: BookBuilder, start: int, end: int) -> None:
        span = slice(self._first_entry[start], self._first_entry[end])
        entries, sequences = self._entries[:, span], self._batch.sequences
        builder.take_many(
            _stand_in(int(sequences[end - 1])),
            _entries(_net(entries)),
            self._trades_of(start, end),
            int(np.count_nonzero(np.diff(self._first_entry[start : end + 1]))),
            partial(_by_packet, sequences.take(self._rows[span]), entries.copy()),
        )

    def _trades_of(self, start: int, end: int) -> list[Trade]:
        table = self._trades[:, self._first_trade[start] : self._first_trade[end]]
        instruments, numbers, prices, sizes = table.tolist()
        return list(map(Trade, instruments, numbers, map(_PRICES.__getitem__, prices), sizes))


def _is_null(batch: PacketBatch, messages: Messages) -> Any:
    """Which prices are null on the wire. In a record, the least price looks the same."""
    found = np.zeros(len(messages.rows), bool)
    for place, kind in batch.kinds_of(messages):
        for field in kind.block.fields:
            if field.name == "MDEntryPx" and field.null is not None:
                its = messages.kinds == place
                found[its] = values_at(batch.data, messages.starts[its], "i8", field.offset) == field.null
    return found


def _stand_in(sequence: int) -> Packet:
    """Entries and trades need only their packet's number."""
    return [tuple.__new__(Message, (0, "", None, sequence, 0, 0, ""))]


def _entries(table: Integers) -> list[Entry]:
    instruments, numbers, sells, prices, sizes = table.tolist()
    return list(
        zip(instruments, numbers, map(bool, sells), map(_PRICES.__getitem__, prices), sizes, strict=True)
    )


def _by_packet(sequences: Integers, table: Integers) -> Iterator[tuple[int, list[Any]]]:
    for sequence, pairs in groupby(zip(sequences.tolist(), _entries(table), strict=True), itemgetter(0)):
        yield sequence, [entry for _, entry in pairs]


def _net(table: Integers) -> Integers:
    """Without the entries that a later one of the same order replaces."""
    order = np.argsort(table[1], kind="stable")
    instruments, numbers = table[0].take(order), table[1].take(order)
    kept = np.ones(len(order), bool)
    kept[order[:-1][(numbers[1:] == numbers[:-1]) & (instruments[1:] == instruments[:-1])]] = False
    return table.take(np.flatnonzero(kept), axis=1)
