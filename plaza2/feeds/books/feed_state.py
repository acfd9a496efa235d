"""Takes the reader's events to the books, the trades, and the instruments and statuses."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from plaza2.feeds.books.channel_books import ChannelBooks, Log
from plaza2.feeds.books.reference import Reference, UnreadDefinitions
from plaza2.feeds.books.snapshots import SnapshotTable
from plaza2.feeds.books.trades import TradeList
from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.ordering.events import Arrival, Event, Loss, Opened, Stretch, Voided
from plaza2.feeds.protocols.batch import PacketBatch
from plaza2.feeds.protocols.messages import Packet
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.feeds.protocols.update_tables import NULL, LogTable, UpdateTables
from plaza2.feeds.protocols.updates import OTHER_MARKET, OtherMarket, Trade, Update

_NONE = np.empty(0, np.int64)
_NO_PACKETS = LogTable(np.empty((0, 8), np.int64), np.zeros(1, np.int64), _NONE, _NONE, _NONE, _NONE)


class _Part(NamedTuple):
    """One channel's packets in a stretch: their rows in it, and what they mean."""

    rows: Integers
    batch: PacketBatch
    tables: UpdateTables


class FeedState:
    """All that a feed has said so far. With a `depth` it keeps only the books, which note their levels."""

    def __init__(
        self, protocol: Protocol, *, depth: int = 0, on_trade: Callable[[Trade], object] | None = None
    ) -> None:
        self.books = ChannelBooks(protocol.price_scale, depth)
        self.trades, self.reference = TradeList(on_trade), Reference()
        # Whether messages of the currency or equity market have come.
        self.other_market = False
        self._protocol, self._only_books = protocol, bool(depth)
        self._interpreters: dict[str, Callable[[Packet], list[Update]]] = {}
        self._definitions = UnreadDefinitions()

    def take(self, event: Event) -> None:
        if type(event) is Arrival:
            self._arrive(*event)
        elif type(event) is Stretch:
            self._stretch(event)
        elif type(event) is Opened:
            self.books.open(event)
            if event.subject.startswith("book") or not self._only_books:
                self._interpreters[event.channel] = self._protocol.interpreter(event.channel)
        elif type(event) is Voided:
            self.trades.void(event)
        elif type(event) is Loss and event.channel in self.books.logs:
            self.books.logs[event.channel].builder.lose(event.restarted)
            self._interpreters[event.channel] = self._protocol.interpreter(
                event.channel, after_gap=not event.restarted
            )
        elif type(event) is Loss and event.channel in self.books.snapshots:
            self.books.snapshots[event.channel].assembler.lose()

    def finish(self) -> None:
        """The files are read."""
        for packet in self._definitions.take():
            self._note_only(packet)
        self.books.finish()
        self.trades.finish()

    def _arrive(self, channel: str, number: int, packet: Packet) -> None:
        if (interpret := self._interpreters.get(channel)) is None:
            return
        protocol, updates = self._protocol, interpret(packet)
        ends = protocol.ends_transaction(packet)
        for update in updates:
            if type(update) is not tuple:
                self._note(channel, number, packet, update)
        try:
            if ends and channel in self.trades.waiting:
                self.trades.settle(channel)
        finally:
            # A user's callback that raises must not cost the books a packet.
            time = protocol.time_of(packet[0]) or 0
            if (log := self.books.logs.get(channel)) is not None:
                began = protocol.transaction_time(packet) if self._only_books else None
                log.builder.take(number, updates, ends, time, began if began and 0 < began < ~NULL else NULL)
            elif (snapshots := self.books.snapshots.get(channel)) is not None:
                for found in snapshots.assembler.take(updates, time):
                    self.books.load(snapshots, found)

    def _note(self, channel: str, number: int, packet: Packet, update: Update) -> None:
        if type(update) is OtherMarket and not self.other_market:
            self.other_market = True
            logging.getLogger("plaza2.feeds").warning(OTHER_MARKET)
        elif self._only_books:
            return
        elif type(update) is Trade:
            self.trades.waiting[channel].append((number, update))
        else:
            self.reference.note(update, packet[0].sent)

    def _note_only(self, packet: Packet) -> None:
        """For a packet whose trades and orders have gone by way of tables."""
        for update in self._protocol.interpreter("")(packet):
            self.reference.note(update, packet[0].sent)

    def _stretch(self, stretch: Stretch) -> None:
        by_channel, parts = stretch.by_channel(), {}
        for channel, streams in by_channel.items():
            if channel in self._interpreters:
                rows = (
                    stretch.batch.of_streams(streams)
                    if len(by_channel) > 1
                    else np.arange(len(stretch.batch))
                )
                batch = stretch.batch[rows] if len(by_channel) > 1 else stretch.batch
                if (tables := batch.update_tables()) is None:
                    return self._decode(stretch)
                parts[channel] = _Part(rows, batch, tables)
        if (joined := self._joined(parts)) is None:
            return self._decode(stretch)
        for channel, part in parts.items():
            if not self._only_books:
                self._take_remarks(channel, part)
            if (log := self.books.logs.get(channel)) is not None and log not in joined:
                log.builder.take_many(part.tables.log)
        for log, channel in joined.items():
            self._take_both(log, parts.get(log.name), channel, parts[channel])
        for channel in (
            name for name in self.books.snapshots if name in parts and name not in joined.values()
        ):
            if (table := self._assembled(channel, parts[channel])) is not None:
                for place in range(len(table.heads)):
                    self.books.load(self.books.snapshots[channel], table.at(place))
        return None

    def _joined(self, parts: dict[str, _Part]) -> dict[Log, str] | None:
        """The channel that has snapshots here for each log. None if they must be taken one by one."""
        joined: dict[Log, str] = {}
        for name, part in parts.items():
            if name in self.books.snapshots and (fragments := part.tables.fragments) is not None:
                channel = self.books.snapshots[name]
                log = self.books.partner(channel, int(fragments.instruments[0]), int(fragments.as_of[0]))
                if log is not None and fragments.last.any():
                    if log is not channel.partner or channel.waiting or log in joined:
                        return None
                    joined[log] = name
        return joined

    def _assembled(self, channel: str, part: _Part) -> SnapshotTable | None:
        if part.tables.fragments is None:
            return None
        return self.books.snapshots[channel].assembler.take_many(part.tables.fragments, part.batch.sent_ns)

    def _take_both(self, log: Log, updates: _Part | None, channel: str, snapshots: _Part) -> None:
        table = self._assembled(channel, snapshots)
        assert table is not None
        after = (updates.rows if updates else _NONE).searchsorted(snapshots.rows.take(table.heads[:, 0]))
        log.builder.take_many(updates.tables.log if updates else _NO_PACKETS, table, after)

    def _take_remarks(self, channel: str, part: _Part) -> None:
        """Its trades, definitions and statuses."""
        _, batch, tables = part
        if tables.trades or channel in self.trades.waiting:
            after_last_end = (tables.log.endings == 1).tobytes().rfind(1) + 1
            count = int(tables.trade_rows.searchsorted(after_last_end))
            if after_last_end:
                self.trades.settle(channel, tables.trades[:count])
            if rest := tables.trades[count:]:
                numbers = batch.sequences.take(tables.trade_rows[count:]).tolist()
                self.trades.waiting[channel] += zip(numbers, rest, strict=True)
        if len(tables.definitions):
            self._definitions.add(batch[tables.definition_rows], tables.definitions)
        for packet in batch[tables.others].packets() if len(tables.others) else ():
            self._note_only(packet)

    def _decode(self, stretch: Stretch) -> None:
        taken = [
            its
            for channel, streams in stretch.by_channel().items()
            if channel in self._interpreters
            for its in streams
        ]
        for packet in stretch.batch[stretch.batch.of_streams(taken)].packets():
            self._arrive(stretch.channels[packet[0].stream], packet[0].sequence, packet)
