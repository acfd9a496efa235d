"""What every feed's decoder gives, and what the handler asks of a protocol."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple
from xml.etree.ElementTree import Element, ParseError

from defusedxml import ElementTree

from plaza2.errors import InputError, Plaza2Error
from plaza2.files import read_text

if TYPE_CHECKING:
    from plaza2.feeds.configuration import ReplayService
    from plaza2.feeds.events import Event

MAX_PACKET_BYTES = 1 << 17
MAX_XML_BYTES = 2 << 20
_MEMO_ENTRIES = 50_000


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
    def interpreter(self, channel: str) -> "Callable[[Packet], tuple[list[Event], bool]]":
        """A function for one channel's packets in order: their events, and whether a transaction ends."""

    @abstractmethod
    def replay(self, service: "ReplayService", first: int, last: int) -> list[Packet]:
        """Ask over TCP for a range of numbers, ends included. Raises OSError or Plaza2Error."""


class Memo(dict[Any, Any]):
    """Remembers a function's results, since prices repeat. It forgets them all when it is full."""

    def __init__(self, make: Callable[[Any], Any]) -> None:
        self._make = make

    def __missing__(self, key: Any) -> Any:
        if len(self) > _MEMO_ENTRIES:
            self.clear()
        value = self[key] = self._make(key)
        return value


_DECIMALS: dict[int, Memo] = {}


def decimals(exponent: int) -> Memo:
    """From a mantissa to its Decimal, exact whatever the caller's context."""
    if exponent not in _DECIMALS:
        _DECIMALS[exponent] = Memo(lambda mantissa: Decimal(f"{mantissa}E{exponent}"))
    return _DECIMALS[exponent]


def padded_text(raw: bytes) -> str:
    return raw.partition(b"\0")[0].decode("utf-8", "replace")


def read_xml(path: str, what: str) -> Element:
    """The root element, with namespaces taken off all names."""
    try:
        root: Element = ElementTree.fromstring(read_text(path, limit=MAX_XML_BYTES, what=what).lstrip())
    except (ParseError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"The {what} {path} is not usable XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
    return root


def compile_function(lines: list[str], names: dict[str, Any]) -> Any:
    """The function `read` that `lines` define. They hold only our own text, whole numbers, quoted
    names and the keys of `names`, so nothing from a schema's file can become code.
    """
    exec("\n".join(lines), names)
    return names["read"]
