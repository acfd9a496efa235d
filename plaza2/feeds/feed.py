"""The feed handler: any protocol's packets, from files or the wire, to a market."""

import heapq
import logging
import os
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import Self

from plaza2.errors import InputError
from plaza2.feeds.book_builder import BookBuilder, SnapshotAssembler
from plaza2.feeds.captures.files import OnDamage, Path, decode_datagram, read_packets
from plaza2.feeds.channel import Channel, Consumer, Replayer
from plaza2.feeds.configuration import Group, read_groups
from plaza2.feeds.protocol import Damage, Message, Packet, Protocol
from plaza2.feeds.reference import Reference
from plaza2.feeds.sequencer import StreamStats
from plaza2.feeds.sockets import Receiver
from plaza2.feeds.updates import Definition, Trade
from plaza2.market.book import Books
from plaza2.scheme.enums import GroupState

log = logging.getLogger("plaza2.feeds")

MAX_STREAMS = 1000
# Packets that are kept from a stream until one of them tells what it carries.
_UNSORTED_PACKETS = 64


def _log_damage(damage: Damage) -> None:
    log.warning("%s: %s", *damage)


def read_messages(path: Path, protocol: Protocol, on_damage: OnDamage = _log_damage) -> Iterator[Message]:
    """Every message of a capture or raw file as it stands, with feeds A and B not merged."""
    return chain.from_iterable(read_packets(path, protocol, on_damage, partly=True))


class Feed:
    """Books, trades, instruments and statuses. Fill it with `read`, or with `listen` and `poll`.

    `config` is the exchange's configuration.xml, and `groups` are the feed types to follow; the first gives
    the books. Without it, a file's streams are told apart by what they carry. `after` gives, for a group,
    the last number that is already known, so that what came since is replayed. `on_message` gets a
    channel's name and each of its messages, once and in order.
    """

    def __init__(
        self,
        protocol: Protocol,
        config: str | os.PathLike[str] | None = None,
        groups: Sequence[str] = (),
        *,
        after: Mapping[str, int] | None = None,
        on_trade: Callable[[Trade], object] | None = None,
        on_message: Callable[[str, Message], object] | None = None,
        on_damage: OnDamage = _log_damage,
    ) -> None:
        if groups and config is None:
            raise InputError("Groups are chosen from a configuration.xml. Give that too.")
        self.damaged = 0
        self._counts: defaultdict[str, int] = defaultdict(int)
        self._protocol = protocol
        self._after = {name.lower(): number for name, number in (after or {}).items()}
        self._on_damage = on_damage
        self._on_message = on_message
        self._reference = Reference(on_trade)
        self._builder = BookBuilder(self._reference.note)
        self._groups = [] if config is None else read_groups(config, groups or [protocol.default_group])
        self._channels: dict[str, Channel] = {}
        self._by_stream: dict[str, Channel] = {}
        self._unsorted: defaultdict[str, deque[Packet]] = defaultdict(lambda: deque(maxlen=_UNSORTED_PACKETS))
        self._book_name = self._groups[0].name if self._groups else None
        self._receiver: Receiver | None = None
        self._received = 0
        self._replays = ThreadPoolExecutor(1, "plaza2-replay")

    @property
    def books(self) -> Books:
        return self._builder.books

    @property
    def trades(self) -> Sequence[Trade]:
        """The latest 100,000, each once."""
        return self._reference.trades

    @property
    def instruments(self) -> Mapping[int, Definition]:
        return self._reference.instruments

    @property
    def session_status(self) -> int | None:
        """The exchange's TradSesStatus."""
        return self._reference.session[1]

    @property
    def stats(self) -> Mapping[str, StreamStats]:
        return {name: channel.sequencer.stats for name, channel in self._channels.items()}

    @property
    def counts(self) -> Counter[str]:
        """Messages by name, with those of both A and B."""
        return Counter(self._counts)

    def is_stale(self, instrument: int) -> bool:
        """Whether its book has not been whole yet, has a gap that is not repaired, or is cut off."""
        channel = self._channels.get(self._book_name or "")
        return self._builder.is_stale(instrument) or (channel is not None and channel.behind)

    def group_status(self, instrument: int) -> GroupState | None:
        """The strictest status among its groups; None until its definition has come."""
        return self._reference.group_status(instrument)

    def instrument_status(self, instrument: int) -> int | None:
        """The status last sent for this instrument alone, in the feed's own code."""
        return self._reference.statuses.get(instrument, (0, None))[1]

    def read(self, *paths: Path) -> Self:
        """Take whole files. Several, such as feeds A and B and the snapshots, are merged by sending time."""
        sources = [read_packets(path, self._protocol, self._damage) for path in paths]
        self._add(
            sources[0] if len(sources) == 1 else heapq.merge(*sources, key=lambda packet: packet[0].sent)
        )
        for stream in list(self._unsorted):
            self._adopt(stream, self._channel(stream, None))
        for channel in self._channels.values():
            channel.flush()
        return self

    def listen(self, interface: str = "0.0.0.0") -> Self:
        """Join the groups' streams on the local interface that has this address."""
        if not any(group.endpoints for group in self._groups):
            raise InputError("To listen, give a configuration.xml in which the groups have UDP streams")
        self._receiver = Receiver((end for group in self._groups for end in group.endpoints), interface)
        return self

    def poll(self, timeout: float = 0.02) -> None:
        """Take what has arrived, and see to the gaps. Call it all the time."""
        if self._receiver is None:
            raise InputError("Call listen() first")
        for stream, payload in self._receiver.receive(timeout):
            self._received += 1
            self._add(decode_datagram(self._protocol, payload, stream, self._received, self._damage))
        now = time.monotonic()
        for channel in self._channels.values():
            channel.tick(now)

    def close(self) -> None:
        if self._receiver is not None:
            self._receiver.close()
        self._replays.shutdown(wait=False, cancel_futures=True)

    def _damage(self, damage: Damage) -> None:
        self.damaged += 1
        self._on_damage(damage)

    def _add(self, packets: Iterable[Packet]) -> None:
        by_stream, counts = self._by_stream, self._counts
        for packet in packets:
            for message in packet:
                counts[message.name] += 1
            if (channel := by_stream.get(packet[0].stream)) is not None:
                channel.add(packet)
            elif len(by_stream) + len(self._unsorted) < MAX_STREAMS:
                self._sort(packet)

    def _sort(self, packet: Packet) -> None:
        stream = packet[0].stream
        self._unsorted[stream].append(packet)
        for group in self._groups:
            for endpoint in group.endpoints:
                if endpoint.address == stream:
                    name = group.name if endpoint.kind == "incremental" else f"{group.name} {endpoint.kind}"
                    self._adopt(stream, self._channel(name, group))
                    return
        # What the configuration does not name is only counted.
        if self._groups:
            self._unsorted.pop(stream)
        elif (subject := self._protocol.subject(packet)) is not None:
            if subject.startswith("book"):
                self._book_name = self._book_name or subject.removesuffix(" snapshot")
            self._adopt(stream, self._channel(subject if subject.startswith("book") else stream, None))

    def _adopt(self, stream: str, channel: Channel) -> None:
        self._by_stream[stream] = channel
        for packet in self._unsorted.pop(stream):
            channel.add(packet)

    def _channel(self, name: str, group: Group | None) -> Channel:
        if name not in self._channels:
            protocol, replayer = self._protocol, None
            if group is not None and group.replay and name == group.name and self._receiver is not None:
                replayer = Replayer(protocol, group.replay, self._replays.submit)
            snapshots = name == f"{self._book_name} snapshot"
            consumer: Consumer = self._builder if name == self._book_name else self._reference
            self._channels[name] = Channel(
                name,
                protocol,
                SnapshotAssembler(self._builder) if snapshots else consumer,
                snapshots=snapshots,
                replayer=replayer,
                after=self._after.get(name.lower()),
                on_packet=self._on_message and partial(self._tell, name),
            )
        return self._channels[name]

    def _tell(self, channel: str, packet: Packet) -> None:
        for message in packet:
            if self._on_message is not None:
                self._on_message(channel, message)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
