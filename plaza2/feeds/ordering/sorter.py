"""Sorts streams that no configuration names into channels. Feeds A and B are recognised by evidence."""

import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from enum import IntEnum
from itertools import pairwise

from plaza2.feeds.ordering.channel import Channel
from plaza2.feeds.ordering.sequencer import MAX_LEAD_PACKETS, REORDERING_PACKETS
from plaza2.feeds.protocols.messages import Message, Packet, instruments_of
from plaza2.feeds.protocols.protocol import Protocol

MAX_STREAMS = 1000
LOOK_AHEAD_PACKETS = 2000
# Packets that are kept from a stream until it is known where they belong.
MAX_HELD_PACKETS = 2000
MAX_DOUBTS = 64
_SENDING_TIMES = {"SendingTime": 0, "system_time": 0}


class Kinship(IntEnum):
    """What the packets of two streams show. NEAR and ADJACENT may still be overturned by later packets."""

    APART = 0
    NEAR = 1
    ADJACENT = 2
    CONTINUED = 3
    TWINS = 4


class Sorter:
    """The finder of each stream's channel. `open_channel` takes a name, a subject and some instruments."""

    def __init__(
        self, protocol: Protocol, open_channel: Callable[[str, str, set[int | str]], Channel]
    ) -> None:
        self.routes: dict[str, Channel] = {}
        self._protocol, self._open_channel = protocol, open_channel
        self._subjects: dict[Channel, str] = {}
        self._held: dict[str, list[Packet]] = {}
        self._doubts: defaultdict[str, int] = defaultdict(int)
        self._full = False

    def sort(self, packet: Packet, ahead: Callable[[int], list[Packet]]) -> None:
        """Take a packet of a stream with no route. `ahead` shows so many of the packets that follow."""
        stream = packet[0].stream
        if stream not in self._held and len(self.routes) + len(self._held) >= MAX_STREAMS:
            if not self._full:
                logging.getLogger("plaza2.feeds").warning(
                    "There are over %d streams, and the rest are left out. Choose with --stream.", MAX_STREAMS
                )
            self._full = True
            return
        held = self._held.setdefault(stream, [])
        held.append(packet)
        if self._protocol.subject(packet) is not None:
            self._doubts[stream] += 1
            self._decide(stream, ahead(LOOK_AHEAD_PACKETS), self._doubts[stream] > MAX_DOUBTS)
        elif len(held) > MAX_HELD_PACKETS:
            # It has not told what it carries, and still may. Its oldest packets go on under its own name.
            self._channel_named(stream).add(held.pop(0))

    def finish(self) -> None:
        while self._held:
            self._decide(next(iter(self._held)), [], True)

    def _decide(self, asking: str, ahead: list[Packet], final: bool) -> None:
        """The streams that are about to begin are sorted too, so that a channel knows both its feeds."""
        seen = defaultdict(list, {stream: list(held) for stream, held in self._held.items()})
        for packet in ahead:
            seen[packet[0].stream].append(packet)
        soon = {asking, *self._held, *(packet[0].stream for packet in ahead[: LOOK_AHEAD_PACKETS // 2])}
        evidence = {channel: channel.recent() for channel in self._subjects}
        for stream, packets in seen.items():
            if stream in self.routes:
                evidence[self.routes[stream]] += packets
        placed = []
        for stream, packets in seen.items():
            if stream in self.routes or (len(self.routes) >= MAX_STREAMS and stream != asking):
                continue
            now = final and stream == asking
            subject = next(filter(None, map(self._protocol.subject, packets)), None)
            if subject is None and not now:
                continue
            kinship, channel = self._closest(packets, subject, evidence)
            if channel is None or kinship < (Kinship.ADJACENT if now else Kinship.CONTINUED):
                if not now and (kinship > Kinship.APART or stream not in soon):
                    continue
                channel = self._open(stream, subject or "other", packets)
            self.routes[stream] = channel
            evidence.setdefault(channel, []).extend(packets)
            channel.sequencer.expect(packets[0][0])
            placed.append(stream)
        for stream in placed:
            channel = self.routes[stream]
            if channel.sequencer.next is None:
                channel.sequencer.begin(_first_packet(evidence[channel]))
            for packet in self._held.pop(stream, ()):
                channel.add(packet)

    def _closest(
        self, packets: list[Packet], subject: str | None, evidence: dict[Channel, list[Packet]]
    ) -> tuple[Kinship, Channel | None]:
        found = (
            (kinship(packets, evidence[channel], books=theirs != "other"), channel)
            for channel, theirs in self._subjects.items()
            if subject in (theirs, None)
        )
        return max(found, key=lambda pair: pair[0], default=(Kinship.APART, None))

    def _open(self, stream: str, subject: str, packets: list[Packet]) -> Channel:
        if subject == "other":
            return self._channel_named(stream)
        name = subject
        if subject in self._subjects.values():
            kind, space, snapshot = subject.partition(" ")
            name = f"{kind} {stream}{space}{snapshot}"
        channel = self._open_channel(name, subject, _instruments(packets))
        self._subjects[channel] = subject
        return channel

    def _channel_named(self, stream: str) -> Channel:
        channel = next((channel for channel in self._subjects if channel.name == stream), None)
        if channel is None:
            channel = self._open_channel(stream, "other", set())
            self._subjects[channel] = "other"
        return channel


def kinship(ours: Sequence[Packet], theirs: Sequence[Packet], *, books: bool) -> Kinship:
    """The same number with the same content makes twins, and with other content it parts two streams.

    Where no number is in both, as when one feed takes over from the other, the numbers must rise together
    with the times. Then it is enough that two book streams have an instrument in common.
    """
    by_number = defaultdict(list)
    for packet in ours:
        by_number[packet[0].sequence].append(packet)
    differ = alike = False
    for packet in theirs:
        for other in by_number.get(packet[0].sequence, ()):
            if _content(packet) != _content(other):
                differ = True
            # Heartbeats and the like look the same on every stream.
            elif any(map(instruments_of, packet)):
                return Kinship.TWINS
            else:
                alike |= packet[0].sent == other[0].sent
    if differ:
        return Kinship.APART
    in_time = sorted((packet[0].sent, packet[0].sequence) for packet in (*ours, *theirs))
    if not alike and any(before[1] > after[1] for before, after in pairwise(in_time)):
        return Kinship.APART
    if books and not _instruments(ours).isdisjoint(_instruments(theirs)):
        return Kinship.CONTINUED
    numbers = {packet[0].sequence for packet in theirs}
    if alike or any(n + step in numbers for n in by_number if n not in numbers for step in (-1, 1)):
        return Kinship.ADJACENT
    near = numbers and min(numbers) - REORDERING_PACKETS < min(by_number) < max(numbers) + REORDERING_PACKETS
    return Kinship.NEAR if near else Kinship.APART


def _content(packet: Packet) -> list[tuple[str, dict[str, object]]]:
    return [(message.name, message.fields | _SENDING_TIMES) for message in packet]


def _instruments(packets: Sequence[Packet]) -> set[int | str]:
    return {found for packet in packets for message in packet for found in instruments_of(message)}


def _first_packet(packets: list[Packet]) -> Message:
    """A feed that lags may still bring what came before the first packet that was seen."""
    first = packets[0][0]
    # A snapshot cycle may start again within one millisecond, so there only the head of a feed counts.
    heads = {packet[0].stream: packet for packet in reversed(packets)}
    earlier = (
        packet[0]
        for packet in packets
        if packet[0].sent < first.sent or (packet[0].sent == first.sent and packet is heads[packet[0].stream])
    )
    near = (head for head in earlier if head.sequence > first.sequence - MAX_LEAD_PACKETS)
    return min(near, key=lambda head: head.sequence)
