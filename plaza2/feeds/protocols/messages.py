"""What every feed's decoder gives."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self

from plaza2.errors import Plaza2Error

MAX_PACKET_BYTES = 1 << 17
# The name of a stand-in that ends a packet of which some part could not be read. Users never get one.
UNREAD = "(unread)"
# The fields that may name an instrument. The first that a message has counts.
NAMING_FIELDS = ("SecurityID", "instrument_id", "Symbol")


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


class Undecodable(Plaza2Error):
    """A packet that could not be decoded whole.

    `end` is where the next packet begins, if that is known. `messages` were read before the fault.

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


def instrument_of(fields: Mapping[str, Any]) -> int | str | None:
    """What a message or a group's entry itself names. The currency and equity markets go by symbol."""
    found: int | str | None = fields.get("SecurityID", fields.get("instrument_id"))
    return fields.get("Symbol") if found is None else found


def instruments_of(message: Message) -> list[int | str]:
    if (own := instrument_of(message.fields)) is not None:
        return [own]
    entries = (entry for value in message.fields.values() if type(value) is list for entry in value)
    return [found for entry in entries if (found := instrument_of(entry)) is not None]
