"""The one reader of feeds, live or from files. Every command and function consumes its events."""

import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from plaza2.errors import InputError
from plaza2.feeds.captures.sockets import Receiver
from plaza2.feeds.captures.sources import OnDamage, OnProgress, Path
from plaza2.feeds.configuration import Group
from plaza2.feeds.ordering.backlog import Backlog
from plaza2.feeds.ordering.channel import Channel
from plaza2.feeds.ordering.events import Event, Opened
from plaza2.feeds.ordering.merging import packets_by_time
from plaza2.feeds.ordering.replayer import Replayer
from plaza2.feeds.ordering.selection import Edges, Selection
from plaza2.feeds.ordering.sorter import Sorter
from plaza2.feeds.ordering.stretches import in_order
from plaza2.feeds.ordering.transactions import OpenTransactions
from plaza2.feeds.protocols import batch as batches
from plaza2.feeds.protocols.batch import Item, PacketBatch
from plaza2.feeds.protocols.files import datagram_packets
from plaza2.feeds.protocols.messages import Packet
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.feeds.protocols.tally import Tally


class Reader:
    """A feed's packets, each once and in order within its channel, and the gaps between them.

    With `groups`, only their streams are taken, and the first gives the books. Without, streams are told
    apart by what they carry. `after` is as in `Feed`. With `counting`, `counts` has the wanted messages by
    name, with those of both A and B.
    """

    def __init__(
        self,
        protocol: Protocol,
        groups: Sequence[Group] = (),
        *,
        after: Mapping[str, int] | None = None,
        on_damage: OnDamage | None = None,
        counting: bool = False,
    ) -> None:
        self.tally = Tally(on_damage)
        self.counts: Counter[str] = Counter()
        self.channels: dict[str, Channel] = {}
        # That of the last `read`, with numbers in place of symbols.
        self.selection = Selection()
        self._protocol, self._groups, self._counting = protocol, groups, counting
        self._after = {name.lower(): number for name, number in (after or {}).items()}
        self._sorter = Sorter(protocol, lambda *found: self._open(Opened(*found)))
        self.routes = self._sorter.routes
        self._queue: deque[Event] = deque()
        self._transactions = OpenTransactions(protocol)
        self._receiver: Receiver | None = None
        self._replays = ThreadPoolExecutor(1, "plaza2-replay")

    def read(
        self,
        paths: Sequence[Path],
        selection: Selection | None = None,
        on_progress: OnProgress | None = None,
        *,
        stretches: bool = True,
    ) -> Iterator[Event]:
        """The files' events, merged by time. Only the streams and times of `selection` narrow them."""
        edges, until = Edges(), None
        if paths:
            self.selection = (selection or Selection()).resolved(paths, self._protocol)
            items = packets_by_time(paths, self._protocol, self.tally, on_progress, in_batches=stretches)
            yield from self.take(self.selection.packets_of(items, self._protocol, edges))
            until = self.selection.until
        self._sorter.finish()
        for channel in self.channels.values():
            channel.flush()
            streams = [stream for stream, its in self.routes.items() if its is channel]
            before = max(filter(None, map(edges.before.get, streams)), default=None)
            beyond = min(filter(None, map(edges.beyond.get, streams)), default=None)
            channel.close_range(before, beyond, until)
        yield from self._drain()

    def listen(self, interface: str) -> None:
        if not any(group.endpoints for group in self._groups):
            raise InputError("To listen, give a configuration.xml in which the groups have UDP streams")
        self._receiver = Receiver((end for group in self._groups for end in group.endpoints), interface)

    def poll(self, timeout: float) -> Iterator[Event]:
        """The events of what arrives within `timeout` seconds, and of the gaps that the clock settles."""
        if self._receiver is None:
            raise InputError("Call listen() first")
        for stream, payload in self._receiver.receive(timeout):
            self.tally.frames.give(1)
            number = self.tally.frames.frames
            for packet in datagram_packets(self._protocol, payload, stream, number, self.tally, partly=False):
                self._add(packet, None)
            yield from self._drain()
        now = time.monotonic()
        for channel in self.channels.values():
            channel.tick(now)
        yield from self._drain()

    def close(self) -> None:
        if self._receiver is not None:
            self._receiver.close()
        self._replays.shutdown(wait=False, cancel_futures=True)

    def take(self, items: Iterable[Item]) -> Iterator[Event]:
        """The events of these packets and batches, as far as they are settled."""
        backlog = Backlog(items)
        for item in backlog:
            if isinstance(item, list):
                self._add(item, backlog)
            elif len(batch := self._routed(item, backlog)):
                yield from self._drain()
                self._count(batch)
                yield from self._watched(in_order(batch, self.routes, self._queue))
            if self._queue:
                yield from self._drain()

    def _drain(self) -> Iterator[Event]:
        queue, see = self._queue, self._transactions.see
        while queue:
            if (voided := see(event := queue.popleft())) is not None:
                yield voided
            yield event

    def _watched(self, events: Iterator[Event]) -> Iterator[Event]:
        for event in events:
            self._queue.append(event)
            yield from self._drain()

    def _add(self, packet: Packet, backlog: Backlog | None) -> None:
        if self._counting:
            for message in self.selection.wanted_of(packet):
                self.counts[message.name] += 1
        if (channel := self.routes.get(stream := packet[0].stream) or self._configured(stream)) is not None:
            channel.add(packet)
        elif backlog is not None and not self._groups:
            self._sorter.sort(packet, backlog.ahead)

    def _routed(self, batch: PacketBatch, backlog: Backlog) -> PacketBatch:
        """The batch as far as its first packet that must be sorted. The rest is put back."""
        new = [
            stream
            for stream in batch.present_streams()
            if (name := batch.names[stream]) not in self.routes and self._configured(name) is None
        ]
        if not new or self._groups:
            return batch
        count = int(batch.of_streams(new)[0])
        backlog.put_back(batch[count:], batches.MIN_PACKETS)
        return batch[:count]

    def _count(self, batch: PacketBatch) -> None:
        if self._counting:
            counts = np.bincount(self.selection.wanted_in(batch).kinds).tolist()
            for kind, count in zip(batch.decoder.kinds, counts, strict=False):
                if count:
                    self.counts[kind.name] += count

    def _configured(self, stream: str) -> Channel | None:
        """What the configuration does not name is only counted."""
        ends = (
            (group, end.kind) for group in self._groups for end in group.endpoints if end.address == stream
        )
        if (found := next(ends, None)) is None:
            return None
        group, kind = found
        name = group.name if kind == "incremental" else f"{group.name} {kind}"
        if name not in self.channels:
            subjects = (
                {"incremental": "book", "snapshot": "book snapshot"} if group is self._groups[0] else {}
            )
            replayer = None
            if kind == "incremental" and group.replay and self._receiver is not None:
                replayer = Replayer(self._protocol, group.replay, self._replays.submit)
            self._open(Opened(name, subjects.get(kind, "other"), log=group.name), replayer)
        self.routes[stream] = self.channels[name]
        return self.channels[name]

    def _open(self, opened: Opened, replayer: Replayer | None = None) -> Channel:
        after = self._after.get(opened.channel.lower())
        channel = Channel(opened, self._protocol, self._queue.append, replayer=replayer, after=after)
        self.channels[channel.name] = channel
        self._queue.append(opened)
        return channel
