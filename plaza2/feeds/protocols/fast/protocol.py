"""FAST's framing and dictionaries, and its TCP replay."""

import os
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime
from typing import Any

from plaza2 import native
from plaza2.errors import InputError, Plaza2Error
from plaza2.feeds.captures.datagrams import Datagrams
from plaza2.feeds.captures.sockets import Conversation
from plaza2.feeds.configuration import ReplayService
from plaza2.feeds.protocols.batch import Decode, Item
from plaza2.feeds.protocols.fast import meaning, messages
from plaza2.feeds.protocols.fast.batch import split
from plaza2.feeds.protocols.fast.program import Program
from plaza2.feeds.protocols.fast.readers import BUDGET_SLOT, TEMPLATE_SLOT, Reader, make_reader, presence_map
from plaza2.feeds.protocols.fast.shapes import shapes_of
from plaza2.feeds.protocols.fast.templates import read_templates
from plaza2.feeds.protocols.messages import MAX_PACKET_BYTES, Message, Packet, Undecodable
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.feeds.protocols.shapes import Shapes
from plaza2.feeds.protocols.updates import Update
from plaza2.feeds.times import digits_to_ns

MAX_ENTRIES = 10_000
# Fewer datagrams than this, as from a slow pipe, are quicker one by one than as columns.
MIN_BATCH = 32
LOGON, LOGOUT = 1000, 1001

_new, _read_preamble = tuple.__new__, struct.Struct("<I").unpack_from


class Fast(Protocol):
    """The decoder of FAST. `templates` is the exchange's templates.xml; a bad one raises InputError.

    With `preamble`, four bytes of sequence number lead each message, and the dictionaries are reset there, as
    they are at each datagram and Reset message. `default_group`, `replay_span`, `replays_a_day` and
    `replay_has_holes` are as in `Simba`.
    """

    default_group = "ORDERS-LOG"

    def __init__(self, templates: str | os.PathLike[str], *, preamble: bool = True) -> None:
        self.by_id = read_templates(os.fspath(templates))
        self._preamble = preamble
        self._readers: dict[int, tuple[str, bool, Reader]] = {}
        self._program: Program | None = None
        # For the stream that is being read: its dictionaries, and the last number.
        self._states: dict[str, tuple[dict[int, Any], int]] = {}

    def __copy__(self) -> "Fast":
        """A decoder of the same templates that has read nothing yet."""
        fresh = object.__new__(type(self))
        vars(fresh).update(vars(self), _readers={}, _states={}, _program=None)
        return fresh

    def decode(self, data: bytes, at: int, stream: str, in_datagram: bool) -> tuple[Packet, int]:
        key = "" if in_datagram else stream
        dictionaries, previous = self._states.get(key) or ({}, 0)
        sequence, starts = None, in_datagram and not at
        if self._preamble:
            number = int.from_bytes(data[at : at + 4], "little")
            # It is not known whether a datagram's later messages have preambles of their own.
            if starts or not in_datagram or number == previous + 1:
                sequence, at, starts = number, at + 4, True
        if starts:
            dictionaries = {}
        try:
            packet, at = self._read(data, at, dictionaries, stream, sequence, previous)
        except Undecodable:
            self._states.pop(key, None)
            raise
        self._states[key] = dictionaries, packet[0].sequence
        return packet, at

    def decode_batch(self, batch: Datagrams) -> Iterable[Packet | None] | None:
        if len(batch) < MIN_BATCH or (program := self._compiled()) is None:
            return None
        packets = messages.packets_of(program, batch)
        return packets if self._preamble else self._counted(packets)

    def batches(self, datagrams: Datagrams, decode: Decode) -> Iterator[Item]:
        return split(datagrams, self._compiled(), decode, self._follow)

    def shapes(self) -> Shapes:
        return shapes_of(self.by_id.values())

    def _compiled(self) -> Program | None:
        """The templates for the C core, if that is in use."""
        if (core := native.core()) is None:
            return None
        self._program = self._program or Program(core, self.by_id, self._preamble)
        return self._program

    def _counted(self, packets: Iterable[Packet | None]) -> Iterator[Packet | None]:
        for packet in packets:
            if packet:
                self._follow(packet[0].sequence)
            yield packet

    def _follow(self, sequence: int) -> None:
        """The core has read this number. A message with no preamble or MsgSeqNum gets the next."""
        self._states[""] = {}, sequence

    def decode_usual(self, data: bytes, at: int, stop: int, stream: str) -> tuple[list[Packet], int]:
        """Messages with a preamble and a one-byte presence map, of a template that has been seen before."""
        packets: list[Packet] = []
        place = 0
        with suppress(LookupError, ValueError, RecursionError):
            if not self._preamble or data[at + 4] != 0xC0 or self._readers[presence_map(data, at + 5)[0]][1]:
                return packets, at
            # Python indexes a list faster than bytes. A message that runs past its end is left for later.
            run = list(data[at:stop])
            while run[place + 4] == 0xC0:
                template, _, start = presence_map(run, place + 5)
                name, _, read = self._readers[template]
                fields, end = read(run, start, 0, 0, {BUDGET_SLOT: MAX_ENTRIES, TEMPLATE_SLOT: template})
                sequence, sent = fields["MsgSeqNum"], fields["SendingTime"]
                if sequence != _read_preamble(data, at + place)[0] or type(sent) is not int:
                    break
                packets.append([_new(Message, (template, name, fields, sequence, sent, 0, stream))])
                place = end
        return packets, at + place

    def _read(
        self,
        data: bytes,
        at: int,
        dictionaries: dict[int, Any],
        stream: str,
        sequence: int | None,
        previous: int,
    ) -> tuple[Packet, int]:
        """A message, with the Reset that may stand before it."""
        reset = None
        try:
            dictionaries[BUDGET_SLOT] = MAX_ENTRIES
            template, name, fields, at = self._segment(data, at, dictionaries)
            if not fields and self._readers[template][1] and at < len(data):
                reset = template, name, fields
                template, name, fields, at = self._segment(data, at, dictionaries)
        except (IndexError, ValueError, RecursionError) as error:
            raise Undecodable(
                "the message ends too soon" if isinstance(error, IndexError) else str(error)
            ) from None
        own, sent = fields.get("MsgSeqNum"), fields.get("SendingTime")
        if type(own) is not int:
            own = previous + 1 if sequence is None else sequence
        elif sequence not in (None, own):
            raise Undecodable(
                f"the preamble says {sequence}, and MsgSeqNum says {own}. Is the framing right?"
            )
        sent = sent if type(sent) is int else 0
        message = _new(Message, (template, name, fields, own, sent, 0, stream))
        return [message] if reset is None else [Message(*reset, own, sent, 0, stream), message], at

    def _segment(
        self, data: Sequence[int], at: int, dictionaries: dict[int, Any]
    ) -> tuple[int, str, dict[str, Any], int]:
        bits, bit, at = presence_map(data, at)
        if bits & bit:
            # A template's id is an unsigned number, which is written just as a presence map is.
            dictionaries[TEMPLATE_SLOT], _, at = presence_map(data, at)
        template = dictionaries.get(TEMPLATE_SLOT, -1)
        name, resets, read = self._readers.get(template) or self._reader(template)
        if resets:
            budget = dictionaries[BUDGET_SLOT]
            dictionaries.clear()
            dictionaries[BUDGET_SLOT] = budget
        return template, name, *read(data, at, bits, bit >> 1, dictionaries)

    def _reader(self, template: int) -> tuple[str, bool, Reader]:
        if template not in self.by_id:
            cause = (
                "no template is named"
                if template < 0
                else f"template {template} is not in the templates file"
            )
            raise ValueError(f"{cause}. Are the templates and the framing right?")
        name, resets, body = self.by_id[template]
        try:
            self._readers[template] = name, resets, make_reader(body, self._segment)
        except SyntaxError:
            raise InputError(f"The template {name} is nested too deep") from None
        return self._readers[template]

    def sent_ns(self, message: Message) -> int | None:
        return digits_to_ns(message.sent)

    def transaction_time(self, packet: Packet) -> int | None:
        return meaning.entry_time(packet[-1])

    def ends_transaction(self, packet: Packet) -> bool | None:
        return None if packet[-1].name == "Heartbeat" else packet[-1].fields.get("LastFragment") != 0

    def subject(self, packet: Packet) -> str | None:
        return meaning.subject(packet)

    def interpreter(self, channel: str, *, after_gap: bool = False) -> Callable[[Packet], list[Update]]:
        return meaning.Interpreter(after_gap)

    def replay(self, service: ReplayService, first: int, last: int) -> list[Packet]:
        with closing(Conversation((host, service.port) for host in service.hosts)) as server:

            def receive() -> Packet:
                # The length's byte order is not stated, but a real length is the smaller reading.
                head = server.read(4)
                if (
                    size := min(int.from_bytes(head, "little"), int.from_bytes(head, "big"))
                ) > MAX_PACKET_BYTES:
                    raise Plaza2Error(f"a replayed message claims {size:,} bytes")
                return self._read(server.read(size), 0, {}, "replay", None, 0)[0]

            server.send(_fix("A", 1))
            if (answer := receive()[-1]).template != LOGON:
                raise Plaza2Error(f"the server refused the logon: {answer.fields.get('Text')}")
            server.send(_fix("V", 2, f"262={first}", f"1182={first}", f"1183={last}"))
            packets: list[Packet] = []
            while len(packets) <= last - first + 1 and (packet := receive())[-1].template != LOGOUT:
                packets.append(packet)
            with suppress(OSError):
                server.send(_fix("5", 3))
        if not packets:
            raise Plaza2Error(f"the server sent nothing: {packet[-1].fields.get('Text')}")
        return packets


def _fix(kind: str, number: int, *pairs: str) -> bytes:
    header = f"35={kind}", "49=plaza2", "56=MOEX", f"34={number}", f"52={datetime.now(UTC):%Y%m%d-%H:%M:%S}"
    body = "".join(f"{pair}\x01" for pair in (*header, *pairs))
    text = f"8=FIX.4.4\x019={len(body)}\x01{body}".encode()
    return text + b"10=%03d\x01" % (sum(text) % 256)
