"""What the reader asks of a protocol."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator

from plaza2.errors import InputError
from plaza2.feeds.captures.datagrams import Datagrams
from plaza2.feeds.configuration import ReplayService
from plaza2.feeds.protocols.batch import Decode, Item, PacketBatch
from plaza2.feeds.protocols.messages import Message, Packet
from plaza2.feeds.protocols.shapes import Shapes
from plaza2.feeds.protocols.updates import Update


class Protocol(ABC):
    # The group of the exchange's configuration that has the books, unless another is chosen.
    default_group: str
    # The most sequence numbers that one replay request may ask for, and the most requests in a day.
    replay_span = 1000
    replays_a_day = 1000
    # Whether a replay leaves out numbers that carried nothing.
    replay_has_holes = False
    # If every price in a book has so many decimal places, updates give prices as whole numbers.
    price_scale: int | None = None

    @abstractmethod
    def decode(self, data: bytes, at: int, stream: str, in_datagram: bool) -> tuple[Packet, int]:
        """Returns the messages of the packet at offset `at` of `data`, and the offset where it ends.

        `stream` names where it came from, and `in_datagram` says that `data` is one datagram and not a raw
        file. Raises Undecodable, a Plaza2Error, for a damaged or unknown packet.
        """

    def decode_usual(self, data: bytes, at: int, stop: int, stream: str) -> tuple[Iterable[Packet], int]:
        """A short cut for raw files: the packets from `at` to `stop` that need no care, and their end.

        The packets are false if there are none.
        """
        return [], at

    def decode_batch(self, batch: Datagrams) -> Iterable[Packet | None] | None:
        """A short cut for plaza2's readers of captures, which returns None if this protocol has none.

        Otherwise it returns the packet of each datagram in `batch`, or None for one that needs `decode`.
        """
        return None

    def batches(self, datagrams: Datagrams, decode: Decode) -> Iterator[Item]:
        """Runs of usual packets as batches, and what `decode` makes of the datagrams between them."""
        return decode(datagrams)

    def raw_batch(self, data: bytes, at: int, stop: int, stream: str) -> tuple[PacketBatch, int] | None:
        """The usual packets of a raw file that begin from `at` to `stop`, and their end, if they are many."""
        return None

    def shapes(self) -> Shapes:
        """The columns of each kind of message, with all layouts of one name merged."""
        raise InputError("Only Simba, Fast and Spb can be exported")

    def sent_ns(self, message: Message) -> int | None:
        """A message's sending time in nanoseconds since 1970, or None if it has none."""
        return message.sent

    def time_of(self, message: Message) -> int | None:
        """Its sending time, or else the capture's. One that 64 bits do not hold can only be damage."""
        found = self.sent_ns(message) or message.captured
        return found if found and 0 < found < (1 << 63) - 1 else None

    def transaction_time(self, packet: Packet) -> int | None:
        """When matching began the packet's transaction, in nanoseconds since 1970."""
        return packet[0].transact_time

    def ends_transaction(self, packet: Packet) -> bool | None:
        """None for a packet that is part of no transaction, such as a heartbeat."""
        return True

    def last_valid(self, packet: Packet) -> int | None:
        """If the packet voids an unfinished transaction: the last number that stands, or 0 for none."""
        return None

    @abstractmethod
    def subject(self, packet: Packet) -> str | None:
        """For a stream that no configuration names: `book...`, `book... snapshot`, `other`, or None if this
        packet does not tell.
        """

    @abstractmethod
    def interpreter(self, channel: str, *, after_gap: bool = False) -> Callable[[Packet], list[Update]]:
        """A function that gives the updates in one channel's packets, in order and up to the next gap."""

    @abstractmethod
    def replay(self, service: ReplayService, first: int, last: int) -> list[Packet]:
        """Ask `service` over TCP for the numbers from `first` to `last`, and return their packets.

        Raises OSError or Plaza2Error if the service cannot be reached or refuses.
        """
