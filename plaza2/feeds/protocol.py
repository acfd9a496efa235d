"""What every feed's decoder gives, and what the handler asks of a protocol."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from plaza2.errors import Plaza2Error
from plaza2.feeds.configuration import ReplayService
from plaza2.feeds.updates import Update

if TYPE_CHECKING:
    from plaza2.feeds.captures.datagrams import Datagrams

MAX_PACKET_BYTES = 1 << 17
# The name of a stand-in that ends a packet of which some part could not be read. Users never get one.
UNREAD = "(unread)"


class _Items(NamedTuple):
    template: int
    name: str
    fields: dict[str, Any]
    sequence: int
    sent: int
    flags: int
    stream: str


class Message(_Items):
    """One decoded message, with its `template` id, its `name`, and its `fields` by the exchange's names.

    A repeating group is a list. The rest is of the message's packet: its `sequence` number, the time `sent`
    as the feed writes it, its `flags`, and its `stream`, which is an address or a raw file's name.

    It is a tuple of these seven. `transact_time`, `session_id` and `captured` are attributes only, and take
    no part in comparisons. `captured` is the capture's own time in nanoseconds since 1970, if it has one.
    """

    captured: int | None = None
    # SIMBA's incremental header as it stands, since most readers never ask for it.
    _transaction = b""

    @property
    def transact_time(self) -> int | None:
        """When matching began the transaction, in nanoseconds since 1970. SIMBA's updates have it."""
        return int.from_bytes(self._transaction[:8], "little") or None

    @property
    def session_id(self) -> int | None:
        """The ExchangeTradingSessionID of a SIMBA packet's header, unless it is null or absent."""
        raw = self._transaction[8:]
        return None if raw in (b"", b"\xff\xff\xff\xff") else int.from_bytes(raw, "little")

    def _replace(self, /, **changes: Any) -> Self:
        changed = super()._replace(**changes)
        vars(changed).update(vars(self))
        return changed


# The messages that share one sequence number. There is always at least one.
Packet = list[Message]


class Singles:
    """Packets of one message each. Whoever wants only the `messages` saves making the packets."""

    def __init__(self, messages: Iterator[Message]) -> None:
        self.messages = messages

    def __iter__(self) -> Iterator[Packet]:
        return ([message] for message in self.messages)


class Damage(NamedTuple):
    """A packet that could not be decoded, and the `cause`.

    `position` is a packet's number in a capture, or a byte's in a raw file.
    """

    position: str
    cause: str


class UnknownMessage(Damage):
    """A sound packet has a kind of message for which there is no layout."""

    __slots__ = ()


class Undecodable(Plaza2Error):
    """`end` is where the next packet begins, if that is known. `messages` were read before the fault.

    With `harmless`, they stand for the whole packet, so nothing counts as lost. `unknown` names each
    message that has no layout, and `hides_rest` says that the packet could not be followed past one.
    `unread` stands in for them, so that the packet keeps its place in its stream.
    """

    def __init__(
        self,
        cause: str,
        end: int = 0,
        messages: Iterable[Message] = (),
        harmless: bool = False,
        *,
        unknown: Iterable[str] = (),
        hides_rest: bool = False,
        unread: Message | None = None,
    ) -> None:
        super().__init__(cause)
        self.end, self.messages, self.harmless = end, list(messages), harmless
        self.unknown, self.hides_rest, self.unread = list(unknown), hides_rest, unread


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
        """Returns the messages of the packet at offset `at` of `data`, and the offset where it ends.

        `stream` names where it came from, and `in_datagram` says that `data` is one datagram and not a raw
        file. Raises Undecodable, a Plaza2Error, for a damaged or unknown packet.
        """

    def decode_usual(self, data: bytes, at: int, stop: int, stream: str) -> tuple[Iterable[Packet], int]:
        """A short cut for raw files: the packets from `at` to `stop` that need no care, and their end.

        The packets are false if there are none.
        """
        return [], at

    def decode_batch(self, batch: "Datagrams") -> Iterable[Packet | None] | None:
        """A short cut for plaza2's readers of captures, which returns None if this protocol has none.

        Otherwise it returns the packet of each datagram in `batch`, or None for one that needs `decode`.
        """
        return None

    def sent_ns(self, message: Message) -> int | None:
        """A message's sending time in nanoseconds since 1970, or None if it has none."""
        return message.sent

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
        """Ask `service` over TCP for the numbers from `first` to `last`, and return their packets.

        Raises OSError or Plaza2Error if the service cannot be reached or refuses.
        """
