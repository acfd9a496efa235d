"""SIMBA's packets and its TCP replay."""

import os
import struct
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from functools import partial

from plaza2.errors import Plaza2Error
from plaza2.feeds.captures.datagrams import Datagrams
from plaza2.feeds.captures.sockets import Conversation
from plaza2.feeds.configuration import ReplayService
from plaza2.feeds.protocols.batch import Decode, Item, PacketBatch
from plaza2.feeds.protocols.decoding import Memo
from plaza2.feeds.protocols.messages import UNREAD, Message, Packet, Undecodable
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.feeds.protocols.shapes import Shapes
from plaza2.feeds.protocols.simba import meaning
from plaza2.feeds.protocols.simba.batch import from_raw, split
from plaza2.feeds.protocols.simba.meaning import LAST_FRAGMENT, MANTISSAS, PRICE_SCALE
from plaza2.feeds.protocols.simba.readers import (
    INCREMENTAL,
    OtherLayout,
    Reader,
    RunReader,
    make_reader,
    make_run_reader,
)
from plaza2.feeds.protocols.simba.scan import Kinds, reads_as_usual
from plaza2.feeds.protocols.simba.schema import SCHEMA_ID, built_in, read_schema
from plaza2.feeds.protocols.simba.shapes import shapes_of
from plaza2.feeds.protocols.simba.versions import Versions
from plaza2.feeds.protocols.updates import Update

PACKET = struct.Struct("<IHHQ")
MESSAGE = struct.Struct("<HHHH")
LOGON, LOGOUT, REQUEST = 1000, 1001, 1002

_read_packet = PACKET.unpack_from
_MAX_READERS = 1000
_new = tuple.__new__
_AS_THEY_ARE = Memo(lambda price: price)


class Simba(Protocol):
    """The decoder of SIMBA SPECTRA, for schema versions 4, 5, 6, 8, 9 and 10.

    `schema` is the exchange's XML for another version, and raises InputError if it cannot be read. Of a
    version with no schema, it decodes the messages whose id and length are those of a known layout.

    A `Feed` follows its `default_group`, and repairs gaps by its `replay_span` (numbers in a request),
    `replays_a_day` and `replay_has_holes` (whether a replay leaves out numbers that carried nothing).
    """

    default_group = "ORDERS-LOG"

    def __init__(self, schema: str | os.PathLike[str] | None = None) -> None:
        layouts = {**built_in(), **(read_schema(os.fspath(schema)) if schema else {})}
        self.versions = Versions(layouts)
        self.price_scale = PRICE_SCALE if all(reads_as_usual(*each) for each in layouts.values()) else None
        self._readers: dict[bytes, tuple[int, str, Reader]] = {}
        self._run_readers: dict[bytes, RunReader] = {}
        # The kinds of message that batches may hold.
        self.kinds = Kinds()
        # Requests are written in the version that the exchange was last seen to use.
        self._version = max(version for version, _ in layouts)

    def decode(self, data: bytes, at: int, stream: str, in_datagram: bool) -> tuple[Packet, int]:
        packet: Packet = []
        unknown: list[bytes] = []
        end, hides_rest = 0, False
        try:
            sequence, size, flags, sent = _read_packet(data, at)
            start = at + (28 if flags & INCREMENTAL else 16)
            if size < start - at + 8 or (size != len(data) if in_datagram else at + size > len(data)):
                raise ValueError(f"MsgSize is {size}, and {len(data) - at} bytes are here")
            transaction, at, end = data[at + 16 : start], start, at + size
            while at < end:
                # The message's header, as it stands, chooses the reader.
                header = data[at : at + 8]
                try:
                    template, name, read = self._readers.get(header) or self._reader(header)
                    fields, at = read(data, at + 8, end)
                except OtherLayout:
                    unknown.append(header)
                    at += 8 + MESSAGE.unpack(header)[0]
                    if hides_rest := at != end and not self._is_next(data[at:end], header):
                        break
                    continue
                message = _new(Message, (template, name, fields, sequence, sent, flags, stream))
                message._transaction = transaction
                packet.append(message)
        except (ValueError, struct.error) as error:
            cause = "the packet ends too soon" if isinstance(error, struct.error) else str(error)
            # In a raw file, a size is believed only if a message of this schema stands behind the header.
            believed = end and (packet or data[at + 4 : at + 6] == SCHEMA_ID.to_bytes(2, "little"))
            raise Undecodable(cause, end if believed else 0, packet) from None
        if unknown:
            names = ["template {1} of version {3}".format(*MESSAGE.unpack(header)) for header in unknown]
            raise Undecodable(
                f"{names[0]} is unknown; --schema loads the exchange's schema of that version",
                end,
                packet,
                unknown=names,
                hides_rest=hides_rest,
                unread=Message(0, UNREAD, {}, sequence, sent, flags, stream),
            )
        return packet, end

    def _is_next(self, rest: bytes, unknown: bytes) -> bool:
        """Whether a message follows an unknown one's block at once, so that it had no group or text."""
        return (
            len(rest) >= 8
            and rest[4:8] == unknown[4:]
            and not self.versions.has_schema(MESSAGE.unpack(unknown)[3])
        )

    def decode_usual(self, data: bytes, at: int, stop: int, stream: str) -> tuple[Iterable[Packet], int]:
        """Incremental packets of one flat message, of a kind that has been seen before."""
        read = self._run_readers.get(data[at + 28 : at + 36])
        return ((), at) if read is None else read(data, at, stop, stream)

    def _reader(self, key: bytes) -> tuple[int, str, Reader]:
        length, template, schema, version = MESSAGE.unpack(key)
        if schema != SCHEMA_ID:
            raise ValueError(f"the schema id is {schema}, not SIMBA's {SCHEMA_ID}")
        if (layout := self.versions.layout(version, template, length)) is None:
            raise OtherLayout
        name, block = layout
        if len(self._readers) > _MAX_READERS:
            self._readers.clear()
            self._run_readers.clear()
        read = make_reader(block, length, exact=not self.versions.has_schema(version))
        self._version, self._readers[key] = version, (template, name, read)
        self.kinds.learn(key, template, name, block, length)
        if not (block.groups or block.texts):
            self._run_readers[key] = make_run_reader(key, template, name, block, length)
        return self._readers[key]

    def batches(self, datagrams: Datagrams, decode: Decode) -> Iterator[Item]:
        return split(datagrams, self, decode)

    def raw_batch(self, data: bytes, at: int, stop: int, stream: str) -> tuple[PacketBatch, int] | None:
        return from_raw(self, data, at, stop, stream)

    def shapes(self) -> Shapes:
        return shapes_of(self.versions.newest_first())

    def subject(self, packet: Packet) -> str | None:
        return meaning.subject(packet)

    def ends_transaction(self, packet: Packet) -> bool | None:
        if packet[0].name in meaning.OUTSIDE_TRANSACTIONS and len(packet) == 1:
            return None
        return packet[0].flags & LAST_FRAGMENT != 0

    def last_valid(self, packet: Packet) -> int | None:
        for message in packet:
            if message.name == "EmptyBook":
                return message.fields.get("LastMsgSeqNumProcessed") or 0
        return None

    def interpreter(self, channel: str, *, after_gap: bool = False) -> Callable[[Packet], list[Update]]:
        return partial(meaning.interpret, MANTISSAS if self.price_scale else _AS_THEY_ARE)

    def replay(self, service: ReplayService, first: int, last: int) -> list[Packet]:
        with closing(Conversation((host, service.port) for host in service.hosts)) as server:

            def send(number: int, template: int, body: bytes) -> None:
                message = MESSAGE.pack(len(body), template, SCHEMA_ID, self._version) + body
                server.send(
                    PACKET.pack(number, PACKET.size + len(message), LAST_FRAGMENT, time.time_ns()) + message
                )

            def receive() -> Packet:
                head = server.read(PACKET.size)
                return self.decode(
                    head + server.read(PACKET.unpack(head)[1] - PACKET.size), 0, "replay", True
                )[0]

            send(1, LOGON, b"")
            if (answer := receive()[0]).template != LOGON:
                raise Plaza2Error(f"the server refused the logon: {answer.fields.get('Text')}")
            send(2, REQUEST, struct.pack("<II", first, last))
            packets: list[Packet] = []
            while len(packets) <= last - first + 1 and (packet := receive())[0].template != LOGOUT:
                packets.append(packet)
            with suppress(OSError):
                send(3, LOGOUT, bytes(256))
        if not packets:
            raise Plaza2Error(f"the server sent nothing: {packet[0].fields.get('Text')}")
        return packets
