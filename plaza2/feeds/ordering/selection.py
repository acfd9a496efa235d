"""Which of a feed's messages are wanted: by instrument, kind, stream and time."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from copy import copy
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from plaza2.errors import InputError
from plaza2.feeds.captures.sources import Path
from plaza2.feeds.protocols.batch import Item, MessagePlaces, PacketBatch
from plaza2.feeds.protocols.decoding import Memo
from plaza2.feeds.protocols.files import can_be_read_again, quiet_packets
from plaza2.feeds.protocols.messages import UNREAD, Message, Packet, instrument_of, instruments_of
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.feeds.times import to_ns

log = logging.getLogger("plaza2.feeds")

NAMED_IN_ERRORS = 8

Items = TypeVar("Items", bound=Item)


class Edge(NamedTuple):
    """A packet just outside the range of times."""

    time: int
    number: int


@dataclass
class Edges:
    """The packets just outside the range of times.

    By stream, they are the last packet `before` the range and the first `beyond` it.
    """

    before: dict[str, Edge] = field(default_factory=dict)
    beyond: dict[str, Edge] = field(default_factory=dict)


def some_of(names: Iterable[object]) -> str:
    listed = sorted(map(str, names))
    return ", ".join(listed[:NAMED_IN_ERRORS]) + ", ..." * (len(listed) > NAMED_IN_ERRORS) or "none"


class Selection:
    """The filters on a feed's messages. A message is wanted if it meets every one that is given.

    `instruments` are numbers, or symbols that the files define. `messages` are names or template ids.
    `streams` are addresses such as "239.195.20.81:20081", either half of one, or raw files' names.
    The sending time must be from `since` and before `until`. Each is a datetime, ISO 8601 text or nanoseconds
    since 1970, and is Moscow time if it has no zone. Raises InputError for a time that cannot be read.
    """

    def __init__(
        self,
        *,
        instruments: Iterable[int | str] = (),
        messages: Iterable[int | str] = (),
        streams: Iterable[str] = (),
        since: int | str | datetime | None = None,
        until: int | str | datetime | None = None,
    ) -> None:
        self.instruments = _keys(instruments)
        self.messages = _keys(messages)
        self.streams = frozenset(str(name).strip() for name in _several(streams))
        self.since = None if since is None else to_ns(since)
        self.until = None if until is None else to_ns(until)
        if self.since is not None and self.until is not None and self.since >= self.until:
            raise InputError("The end of the time range is not after its start. Swap them.")

    @property
    def narrows_messages(self) -> bool:
        return bool(self.instruments or self.messages)

    def wants(self, message: Message) -> bool:
        """Whether `message` is of a wanted kind and instrument. One wanted entry of a group is enough."""
        if self.messages and not (message.name.lower() in self.messages or message.template in self.messages):
            return False
        return not self.instruments or any(map(self.wants_instrument, instruments_of(message)))

    def wanted_of(self, packet: Packet) -> Packet:
        """Returns the messages of `packet` that `wants` would choose. It is for plaza2's own readers."""
        known = packet[:-1] if packet[-1].name == UNREAD else packet
        return list(filter(self.wants, known)) if self.instruments or self.messages else known

    def wanted_in(self, batch: PacketBatch) -> MessagePlaces:
        """Returns the messages of `batch` that `wants` would choose. It is for plaza2's own readers."""
        messages = batch.messages()
        if not self.narrows_messages:
            return messages
        wanted = np.zeros(len(messages.rows), bool)
        for place, kind in batch.kinds_of(messages):
            if self.messages and self.messages.isdisjoint((kind.name.lower(), kind.template)):
                continue
            its = messages.kinds == place
            if not self.instruments:
                wanted |= its
            elif (named := batch.naming(messages.take(its), self.wants_instrument)) is not None:
                wanted[its] = named
            else:
                rows = np.unique(messages.rows[its])
                decoded = [self.wants(message) for packet in batch[rows].packets() for message in packet]
                wanted[np.isin(messages.rows, rows)] = decoded
        return messages.take(wanted)

    def wants_instrument(self, instrument: int | str | None) -> bool:
        """Whether `instrument`, a number or a symbol, passes the filter of instruments."""
        key = instrument.lower() if isinstance(instrument, str) else instrument
        return not self.instruments or key in self.instruments

    def resolved(self, paths: Sequence[Path], protocol: Protocol) -> Self:
        """With numbers in place of symbols. The files are read as far as their definitions."""
        missing = {name for name in self.instruments if isinstance(name, str)}
        if not missing:
            return self
        if not can_be_read_again(paths):
            raise InputError(
                "A symbol is looked up in files that can be read twice. Give the number instead."
            )
        found, seen = set(self.instruments - missing), set[str]()
        with closing(quiet_packets(paths, protocol)) as packets:
            for instrument, symbol in (pair for p in packets for m in p for pair in _symbols(m)):
                seen.add(symbol)
                if symbol.lower() in missing:
                    missing.remove(symbol.lower())
                    found.add(instrument.lower() if isinstance(instrument, str) else instrument)
                    if not missing:
                        break
        if missing:
            advice = f"They define {some_of(seen)}." if seen else "They define none, so give its number."
            raise InputError(f"The files do not define {some_of(missing).upper()}. {advice}")
        chosen = copy(self)
        chosen.instruments = frozenset(found)
        return chosen

    def packets_of(
        self, packets: Iterator[Items], protocol: Protocol, edges: Edges | None = None
    ) -> Iterator[Items]:
        """Those of the wanted streams and times. `edges` is filled in as they are read."""
        edges = edges or Edges()
        if self.streams:
            packets = self._of_streams(packets)
        return packets if self.since is self.until is None else self._of_times(packets, protocol, edges)

    def messages_of(self, packets: Iterator[Packet], protocol: Protocol) -> Iterator[Message]:
        return (
            message for packet in self.packets_of(packets, protocol) for message in self.wanted_of(packet)
        )

    def _of_streams(self, packets: Iterator[Items]) -> Iterator[Items]:
        wanted = Memo(lambda stream: not self.streams.isdisjoint((stream, *stream.rsplit(":", 1))))
        for item in packets:
            if isinstance(item, PacketBatch):
                chosen = [stream for stream in item.present_streams() if wanted[item.names[stream]]]
                yield from _rows_of(item, np.isin(item.streams, chosen))
            elif wanted[item[0].stream]:
                yield item
        if absent := self.streams - {part for stream in wanted for part in (stream, *stream.rsplit(":", 1))}:
            log.warning("The files have no stream %s. They have %s.", some_of(absent), some_of(wanted))

    def _of_times(self, packets: Iterator[Items], protocol: Protocol, edges: Edges) -> Iterator[Items]:
        since, until, timeless = self.since, self.until, 0
        for packet in packets:
            if isinstance(packet, PacketBatch):
                sent = packet.sent_ns
                early, late = sent < (since or 0), sent >= (until if until is not None else 1 << 63)
                for stream in packet[early].present_streams():
                    row = np.flatnonzero(early & (packet.streams == stream))[-1]
                    edges.before[packet.names[stream]] = Edge(int(sent[row]), int(packet.sequences[row]))
                for stream in packet[late].present_streams():
                    row = np.argmax(late & (packet.streams == stream))
                    edges.beyond.setdefault(
                        packet.names[stream], Edge(int(sent[row]), int(packet.sequences[row]))
                    )
                yield from _rows_of(packet, ~(early | late))
            elif (moment := protocol.sent_ns(packet[0]) or packet[0].captured) is None:
                timeless += 1
            elif until is not None and moment >= until:
                edges.beyond.setdefault(packet[0].stream, Edge(moment, packet[0].sequence))
            elif since is not None and moment < since:
                edges.before[packet[0].stream] = Edge(moment, packet[0].sequence)
            else:
                yield packet
        if timeless:
            log.warning("%d packets have no time, and so were left out of the time range.", timeless)


def _rows_of(batch: PacketBatch, chosen: NDArray[np.bool_]) -> list[Any]:
    return [batch if chosen.all() else batch[chosen]] if chosen.any() else []


def _several(given: Iterable[Any] | int) -> Iterable[Any]:
    return [given] if isinstance(given, str | int) else given


def _keys(given: Iterable[int | str]) -> frozenset[int | str]:
    texts = (str(item).strip().lower() for item in _several(given))
    return frozenset(int(text) if text.removeprefix("-").isdecimal() else text for text in texts)


def _symbols(message: Message) -> Iterator[tuple[int | str, str]]:
    for fields in (message.fields, *message.fields.get("GroupMDEntries", ())):
        for name in ("Symbol", "SecurityAltID", "symbol"):
            if (symbol := fields.get(name)) and (instrument := instrument_of(fields)) is not None:
                yield instrument, str(symbol)
