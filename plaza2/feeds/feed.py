"""The feed handler: any protocol's packets, from files or the wire, to a market."""

import os
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Self

import numpy as np

from plaza2.errors import InputError
from plaza2.feeds.backlog import Backlog, Item
from plaza2.feeds.book_builder import SnapshotAssembler
from plaza2.feeds.captures.files import datagram_packets, messages_in_turn, packets_by_time, packets_in_turn
from plaza2.feeds.captures.sources import OnDamage, OnProgress, Path
from plaza2.feeds.channel import Channel, Consumer, Replayer
from plaza2.feeds.channel_books import ChannelBooks
from plaza2.feeds.configuration import Group, read_groups
from plaza2.feeds.protocol import UNREAD, Message, Packet, Protocol
from plaza2.feeds.reference import Reference
from plaza2.feeds.selection import Selection
from plaza2.feeds.sequencer import StreamStats
from plaza2.feeds.simba.protocol import Simba
from plaza2.feeds.simba.stretch_books import consume
from plaza2.feeds.sockets import Receiver
from plaza2.feeds.sorter import Sorter
from plaza2.feeds.stretches import Stretch, in_stretches
from plaza2.feeds.tally import Tally
from plaza2.feeds.updates import Definition, Trade
from plaza2.market.book import Books
from plaza2.scheme.enums import GroupState


def read_messages(
    path: Path | Iterable[Path],
    protocol: Protocol,
    on_damage: OnDamage | None = None,
    *,
    selection: Selection | None = None,
) -> Iterator[Message]:
    """Yield every message of the file at `path`, or of several in turn, with feeds A and B not merged.

    `protocol` is a `Simba`, a `Fast` or an `Spb`, and `selection` narrows the messages. `on_damage` hears of
    each damaged or unknown packet, which is otherwise logged. At the end a warning is logged if anything was
    skipped that could have been feed traffic. Raises InputError for a file that cannot be read.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if selection is None:
        return messages_in_turn(paths, protocol, Tally(on_damage))
    packets = packets_in_turn(paths, protocol, Tally(on_damage), partly=True)
    return selection.resolved(paths, protocol).messages_of(packets, protocol)


class Feed:
    """Books, trades, instruments and statuses. Fill it with `read`, or with `listen` and `poll`.

    Leaving its `with` block closes it. Raises InputError for a configuration that cannot be used.

    Args:
        protocol: A `Simba`, a `Fast` or an `Spb`.
        config: The exchange's configuration.xml. Without it, a file's streams are told apart by what they
            carry, and every book stream gives its books.
        groups: The configuration's feed types to follow. The first gives the books.
        after: For a group, the last number that is already known, so that what came since is replayed.
        on_trade: Gets each `Trade` once.
        on_message: Gets a channel's name and each of its messages, once and in order.
        on_damage: Gets a `Damage` for each damaged or unknown packet, which is otherwise logged.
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
        on_damage: OnDamage | None = None,
    ) -> None:
        if groups and config is None:
            raise InputError("Groups are chosen from a configuration.xml. Give that too.")
        # `tally`, `channel_books` and `sorter` are for plaza2's commands. Users are not promised them.
        self.tally = Tally(on_damage)
        self._counts: defaultdict[str, int] = defaultdict(int)
        self._protocol = protocol
        self._after = {name.lower(): number for name, number in (after or {}).items()}
        self._on_message = on_message
        self._wants: Callable[[Message], bool] | None = None
        self._selection = Selection()
        # A callback may look at the books, so with one they move a packet at a time, as FAST's always do.
        self._in_batches = on_trade is None and on_message is None and isinstance(protocol, Simba)
        self._reference = Reference(on_trade)
        self.channel_books = ChannelBooks(self._reference)
        self._groups = [] if config is None else read_groups(config, groups or [protocol.default_group])
        self._channels: dict[str, Channel] = {}
        self.sorter = Sorter(protocol, self._found_channel)
        self._receiver: Receiver | None = None
        self._replays = ThreadPoolExecutor(1, "plaza2-replay")

    @property
    def books(self) -> Books:
        """Each instrument's `Book`, by its number. Ask `is_stale` before relying on one."""
        return self.channel_books.books

    @property
    def damaged(self) -> int:
        """The number of damaged or unknown packets."""
        return self.tally.damaged

    @property
    def frames(self) -> dict[str, int]:
        """The frames that were read or received: `decoded`, and the others by why they were skipped."""
        return {"decoded": self.tally.decoded_frames, **self.tally.skipped_frames}

    @property
    def trades(self) -> Sequence[Trade]:
        """The latest 100,000 trades, each once."""
        return self._reference.trades

    @property
    def instruments(self) -> Mapping[int, Definition]:
        """The definitions that have come, by the instrument's number."""
        return self._reference.instruments

    @property
    def session_status(self) -> int | None:
        """The exchange's TradSesStatus, or None until one has come."""
        return self._reference.session[1]

    @property
    def stats(self) -> Mapping[str, StreamStats]:
        """By channel, the counts of `packets`, `duplicates`, `gaps`, `lost`, `replayed` and `resets`."""
        return {name: channel.sequencer.stats for name, channel in self._channels.items()}

    @property
    def counts(self) -> Counter[str]:
        """The number of messages by name, with those of both A and B."""
        return Counter({name: count for name, count in self._counts.items() if name != UNREAD})

    def is_stale(self, instrument: int) -> bool:
        """Whether the book of `instrument` has not been whole yet, has an unrepaired gap, or is cut off."""
        channels = (self._channels.get(name) for name in self.channel_books.channels_of(instrument))
        return self.channel_books.is_stale(instrument) or any(
            channel and channel.behind for channel in channels
        )

    def group_status(self, instrument: int) -> GroupState | None:
        """Returns the strictest status among the groups of `instrument`, or None until it is defined."""
        return self._reference.group_status(instrument)

    def instrument_status(self, instrument: int) -> int | None:
        """Returns the status last sent for `instrument` alone, in the feed's own code, or None."""
        return self._reference.statuses.get(instrument, (0, None))[1]

    def read(
        self, *paths: Path, selection: Selection | None = None, on_progress: OnProgress | None = None
    ) -> Self:
        """Take the whole files at `paths`, and return the feed. Raises InputError if one cannot be read.

        Several files, such as feeds A and B and the snapshots, are merged by sending time. Only the streams
        and times of `selection` are taken. Its instruments and messages narrow `counts` and `on_message`
        alone, since a book needs every packet. `on_progress` gets the bytes read and in all.
        """
        beyond: dict[str, int] = {}
        if paths:
            packets = packets_by_time(
                paths, self._protocol, self.tally, on_progress, batches=self._in_batches
            )
            if selection is not None:
                selection = selection.resolved(paths, self._protocol)
                packets = selection.packets_of(packets, self._protocol, beyond)
            self._wants = selection.wants if selection and selection.narrows_messages else None
            self._selection = selection or Selection()
            self._add(packets)
        self.sorter.finish()
        for channel in self._channels.values():
            channel.flush()
            if later := [n for stream, n in beyond.items() if self.sorter.routes.get(stream) is channel]:
                channel.stop_before(min(later))
        self.channel_books.finish()
        return self

    def listen(self, interface: str = "0.0.0.0") -> Self:
        """Join the groups' streams on the local `interface` that has this address, and return the feed.

        Raises InputError if the feed has no configuration with UDP streams.
        """
        if not any(group.endpoints for group in self._groups):
            raise InputError("To listen, give a configuration.xml in which the groups have UDP streams")
        self._receiver = Receiver((end for group in self._groups for end in group.endpoints), interface)
        return self

    def poll(self, timeout: float = 0.02) -> None:
        """Take what arrives within `timeout` seconds, and see to the gaps. Call it all the time.

        Raises InputError before `listen`.
        """
        if self._receiver is None:
            raise InputError("Call listen() first")
        for stream, payload in self._receiver.receive(timeout):
            self.tally.frames.give(1)
            number = self.tally.frames.frames
            self._add(datagram_packets(self._protocol, payload, stream, number, self.tally, partly=False))
        now = time.monotonic()
        for channel in self._channels.values():
            channel.tick(now)

    def close(self) -> None:
        """Close the sockets, and drop the replay requests that have not been sent."""
        if self._receiver is not None:
            self._receiver.close()
        self._replays.shutdown(wait=False, cancel_futures=True)

    def _add(self, packets: Iterable[Item]) -> None:
        routes, counts, wants = self.sorter.routes, self._counts, self._wants
        backlog = Backlog(packets)
        for packet in in_stretches(backlog, routes):
            if not isinstance(packet, list):
                self._add_stretch(packet)
                continue
            for message in packet:
                if wants is None or wants(message):
                    counts[message.name] += 1
            if (channel := routes.get(message.stream)) is not None:
                channel.add(packet)
            elif not self._groups:
                self.sorter.sort(packet, backlog.ahead)
            # What the configuration does not name is only counted.
            elif (channel := self._configured_channel(message.stream)) is not None:
                routes[message.stream] = channel
                channel.add(packet)

    def _add_stretch(self, stretch: Stretch) -> None:
        counts = np.bincount(self._selection.wanted_in(stretch.came).kinds).tolist()
        for kind, count in zip(stretch.came.protocol.kinds, counts, strict=False):
            if count:
                self._counts[kind.name] += count
        consume(stretch)

    def _configured_channel(self, stream: str) -> Channel | None:
        ends = (
            (group, end.kind) for group in self._groups for end in group.endpoints if end.address == stream
        )
        if (found := next(ends, None)) is None:
            return None
        group, kind = found
        name = group.name if kind == "incremental" else f"{group.name} {kind}"
        if name in self._channels:
            return self._channels[name]
        consumer: Consumer = self._reference
        if group is self._groups[0] and kind in ("incremental", "snapshot"):
            builder = self.channel_books.builder(group.name)
            consumer = SnapshotAssembler(builder.load) if kind == "snapshot" else builder
        return self._open(name, consumer, group if kind == "incremental" else None)

    def _found_channel(self, name: str, subject: str, instruments: set[int | str]) -> Channel:
        return self._open(name, self.channel_books.consumer(name, subject, instruments), None)

    def _open(self, name: str, consumer: Consumer, group: Group | None) -> Channel:
        replayer = None
        if group is not None and group.replay and self._receiver is not None:
            replayer = Replayer(self._protocol, group.replay, self._replays.submit)
        self._channels[name] = Channel(
            name,
            self._protocol,
            consumer,
            snapshots=isinstance(consumer, SnapshotAssembler),
            replayer=replayer,
            after=self._after.get(name.lower()),
            on_packet=self._on_message and partial(self._tell, name),
        )
        return self._channels[name]

    def _tell(self, channel: str, packet: Packet) -> None:
        for message in packet:
            if self._on_message and message.name != UNREAD and (self._wants is None or self._wants(message)):
                self._on_message(channel, message)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
