"""What every feed's decoder gives, and what the handler asks of a protocol."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from plaza2.errors import Plaza2Error
from plaza2.feeds.configuration import ReplayService
from plaza2.feeds.updates import Update

MAX_PACKET_BYTES = 1 << 17


class Message(NamedTuple):
    """`fields` are by the exchange's names; a group is a list. The rest is of the message's packet.

    `sent` is the sending time as the feed writes it. `stream` is an address, or a raw file's name.
    """

    template: int
    name: str
    fields: dict[str, Any]
    sequence: int
    sent: int
    flags: int
    stream: str


# The messages that share one sequence number. There is always at least one.
Packet = list[Message]


class Damage(NamedTuple):
    """`position` is a packet's number in a capture, or a byte's in a raw file."""

    position: str
    cause: str


class Undecodable(Plaza2Error):
    """`end` is where the next packet begins, if that is known. `messages` were read before the fault.

    With `harmless`, they stand for the whole packet, so nothing counts as lost.
    """

    def __init__(
        self, cause: str, end: int = 0, messages: Iterable[Message] = (), harmless: bool = False
    ) -> None:
        super().__init__(cause)
        self.end, self.messages, self.harmless = end, list(messages), harmless


class Protocol(ABC):
    # The group of the exchange's configuration that has the books, unless another is chosen.
    default_group: str
    # The most sequence numbers that one replay request may ask for, and the most requests in a day.
    replay_span = 1000
    replays_a_day = 1000
    # Whether a replay leaves out numbers that carried nothing.
    replay_has_holes = False

    @abstractmethod
    def decode(self, data: bytes, at: int, stream: str, in_datagram: bool) -> tuple[Packet, int]:
        """The packet at `at`, and where it ends. Raises Undecodable."""

    def decode_usual(self, data: bytes, at: int, stop: int, stream: str) -> tuple[list[Packet], int]:
        """A short cut for raw files: the packets from `at` to `stop` that need no care, and their end."""
        return [], at

    @abstractmethod
    def subject(self, packet: Packet) -> str | None:
        """For a stream that no configuration names: `book...`, `book... snapshot`, `other`, or None if this
        packet does not tell.
        """

    @abstractmethod
    def interpreter(self, channel: str) -> Callable[[Packet], tuple[list[Update], bool]]:
        """A function for one channel's packets in order: their updates, and whether a transaction ends."""

    @abstractmethod
    def replay(self, service: ReplayService, first: int, last: int) -> list[Packet]:
        """Ask over TCP for a range of numbers, ends included. Raises OSError or Plaza2Error."""
