"""The packets of several files with feeds A and B merged: each once, and in order within its channel."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from plaza2.feeds.backlog import Backlog
from plaza2.feeds.captures.files import packets_by_time
from plaza2.feeds.captures.sources import OnDamage, OnProgress, Path
from plaza2.feeds.channel import Channel, Consumer
from plaza2.feeds.channel_books import ChannelBooks
from plaza2.feeds.protocol import UNREAD, Message, Packet, Protocol
from plaza2.feeds.reference import Reference
from plaza2.feeds.selection import Selection
from plaza2.feeds.sequencer import StreamStats
from plaza2.feeds.sorter import Sorter
from plaza2.feeds.stretches import Stretch, in_stretches
from plaza2.feeds.tally import Tally
from plaza2.feeds.updates import Update


class Arrival(NamedTuple):
    """One packet. `messages` are those that the selection wants, and may be none. `head` is its first
    message in any case, for its number and times. `updates` are what the whole packet means.
    """

    channel: str
    head: Message
    messages: list[Message]
    updates: list[Update]
    ends_transaction: bool


class Gap(NamedTuple):
    """The numbers `first` to `last` came on neither feed; or with `partly`, one could not be read whole.

    `resumed` is a message of the packet at which the channel went on, for its times.
    """

    channel: str
    first: int
    last: int
    resumed: Message | None
    partly: bool = False


class _Loss(NamedTuple):
    channel: str
    restarted: bool


class _Taken(NamedTuple):
    channel: str
    packet: Packet
    # As the channel gives it to a consumer, which for a reset is not as it came.
    given: Packet
    updates: list[Update]
    ends_transaction: bool


class _Relay:
    """Queues what a channel does, so that the books move in step with whoever takes the arrivals."""

    def __init__(self, name: str, queue: list[_Taken | _Loss | Gap]) -> None:
        self._name, self._queue = name, queue
        self._packet: Packet = []

    def see(self, packet: Packet) -> None:
        self._packet = packet

    def take(self, packet: Packet, updates: list[Update], ends_transaction: bool) -> None:
        self._queue.append(_Taken(self._name, self._packet, packet, updates, ends_transaction))

    def lose(self, restarted: bool) -> None:
        self._queue.append(_Loss(self._name, restarted))

    def gap(self, first: int, last: int, resumed: Packet | None) -> None:
        self._queue.append(Gap(self._name, first, last, resumed[0] if resumed else None))


class MergedPackets:
    """Iterate over it once, for an Arrival of each packet and a Gap before the packet that follows one.

    With `follow`, arrivals have their updates, and `books` and `reference` stand as they did just after
    each. `subjects` gives each channel's kind: `book...`, `book... snapshot` or `other`. `tally` has the
    frame counts, and its warnings are logged at the end. `selection` has numbers in place of symbols.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        protocol: Protocol,
        selection: Selection | None = None,
        *,
        follow: bool = False,
        on_damage: OnDamage | None = None,
        on_progress: OnProgress | None = None,
    ) -> None:
        self.selection = (selection or Selection()).resolved(paths, protocol)
        self.tally = Tally(on_damage)
        self.reference = Reference(None)
        self.books = ChannelBooks(self.reference)
        self.subjects: dict[str, str] = {}
        self._protocol, self._follow = protocol, follow
        self._read = partial(packets_by_time, paths, protocol, self.tally, on_progress)
        self._channels: dict[str, Channel] = {}
        self._consumers: dict[str, Consumer] = {}
        self._queue: list[_Taken | _Loss | Gap] = []

    @property
    def stats(self) -> Mapping[str, StreamStats]:
        return {name: channel.sequencer.stats for name, channel in self._channels.items()}

    def __iter__(self) -> Iterator[Arrival | Gap]:
        return (event for event in self._events(batches=False) if not isinstance(event, Stretch))

    def with_stretches(self) -> Iterator[Arrival | Gap | Stretch]:
        """In place of iterating. Unless books are followed, a Stretch may stand for many arrivals.

        Its messages have not been narrowed to the selection's.
        """
        return self._events(batches=not self._follow)

    def _events(self, *, batches: bool) -> Iterator[Arrival | Gap | Stretch]:
        sorter = Sorter(self._protocol, self._open)
        backlog = Backlog(self.selection.packets_of(self._read(batches=batches), self._protocol))
        for packet in in_stretches(backlog, sorter.routes):
            if not isinstance(packet, list):
                yield packet
            elif (channel := sorter.routes.get(packet[0].stream)) is not None:
                channel.add(packet)
            else:
                sorter.sort(packet, backlog.ahead)
            if self._queue:
                yield from self._drain()
        sorter.finish()
        for channel in self._channels.values():
            channel.flush()
        yield from self._drain()
        self.books.finish()

    def _drain(self) -> Iterator[Arrival | Gap]:
        for item in self._queue:
            if isinstance(item, _Taken):
                name, packet, given, updates, ends_transaction = item
                if self._follow:
                    self._consumers[name].take(given, updates, ends_transaction)
                head = packet[0]
                if packet[-1].name == UNREAD:
                    yield Gap(name, head.sequence, head.sequence, head, partly=True)
                    packet = packet[:-1]
                if self.selection.narrows_messages:
                    packet = list(filter(self.selection.wants, packet))
                yield Arrival(name, head, packet, updates, ends_transaction)
            elif isinstance(item, Gap):
                yield item
            elif self._follow:
                self._consumers[item.channel].lose(item.restarted)
        self._queue.clear()

    def _open(self, name: str, subject: str, instruments: set[int | str]) -> Channel:
        relay = _Relay(name, self._queue)
        self.subjects[name] = subject
        self._consumers[name] = self.books.consumer(name, subject, instruments)
        self._channels[name] = Channel(
            name,
            self._protocol,
            relay,
            snapshots=subject.endswith(" snapshot"),
            on_packet=relay.see,
            on_gap=relay.gap,
            interpret=self._follow,
        )
        return self._channels[name]
