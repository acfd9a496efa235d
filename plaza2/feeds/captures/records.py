"""The frames of pcap and pcapng files.

Snap lengths and FCS lengths need no care here: a datagram's own length says where it ends.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plaza2.feeds.captures import walk
from plaza2.feeds.captures.streams import ByteStream
from plaza2.feeds.captures.walk import MAX_RECORD_BYTES, Integers

NO_TIME = -(1 << 63)  # numpy's NaT
NO_INTERFACE = -1
MAX_INTERFACES = 1 << 16

_SECOND = 10**9
# By magic: the byte order, the size of a record's header, and the nanoseconds in a unit of time.
_PCAP = {
    struct.pack(order + "I", magic): (order, header, unit)
    for magic, header, unit in ((0xA1B2C3D4, 16, 1000), (0xA1B23C4D, 16, 1), (0xA1B2CD34, 24, 1000))
    for order in "<>"
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OBSOLETE_PACKET, _SIMPLE_PACKET = 1, 2, 3
_TSRESOL, _TSOFFSET = 9, 14
_CUT = "the file ends in the middle of a record"


class Unreadable(Exception):
    """The capture cannot be followed any further."""


@dataclass(frozen=True)
class Frames:
    """Consecutive frames that lie in one buffer."""

    data: bytes
    starts: Integers
    sizes: Integers
    times: Integers
    link_types: Integers


def is_capture(magic: bytes) -> bool:
    return magic in _PCAP or magic == _SECTION


def read_frames(stream: ByteStream) -> Iterator[Frames]:
    """Gives frames as soon as they have come. Raises `Unreadable` after the last one before a fault."""
    return _pcapng(stream) if stream.peek(4) == _SECTION else _pcap(stream)


def _refill(stream: ByteStream, rest: bytes, needed: int) -> bytes:
    """`rest` and what follows it, at least `needed` bytes in all. Empty at a clean end."""
    data = stream.read1_after(rest)
    data += stream.read(needed - len(data))
    if 0 < len(data) < needed:
        raise Unreadable(_CUT)
    return data


def _pcap(stream: ByteStream) -> Iterator[Frames]:
    head = stream.read(24)
    if len(head) < 24:
        raise Unreadable("the file ends in the middle of its header")
    order, header, unit = _PCAP[head[:4]]
    major, link_type = struct.unpack(order + "4xH14xI", head)
    if major != 2:
        raise Unreadable(f"pcap version {major} is not known")
    link_type &= 0xFFFF  # The upper bits describe the FCS.
    rest, needed = b"", header
    while data := _refill(stream, rest, needed):
        rows, at = walk.step_pcap(data, 0, order, header)
        if len(rows):
            starts, sizes, seconds, fractions = rows.T
            yield Frames(
                data, starts, sizes, seconds * _SECOND + fractions * unit, np.full(len(rows), link_type)
            )
        rest, needed = data[at:], header
        if len(rest) >= header:
            (size,) = struct.unpack_from(order + "I", rest, 8)
            if size > MAX_RECORD_BYTES:
                raise Unreadable(f"a record claims {size:,} bytes")
            needed += size


@dataclass(frozen=True)
class _Interface:
    link_type: int = NO_INTERFACE
    snap_length: int = 0
    ticks_per_second: int = 10**6
    offset_seconds: int = 0

    def time(self, high: int, low: int) -> int:
        time = (high << 32 | low) * _SECOND // self.ticks_per_second + self.offset_seconds * _SECOND
        return time if abs(time) < 1 << 63 else NO_TIME

    def times(self, high: Integers, low: Integers) -> Integers:
        unit, inexact = divmod(_SECOND, self.ticks_per_second)
        offset = self.offset_seconds * _SECOND
        if inexact or (int(high.max()) + 1 << 32) * unit + abs(offset) >= 1 << 63:
            return np.array(list(map(self.time, high.tolist(), low.tolist())), np.int64)
        return (high << 32 | low) * unit + offset


class _Section:
    def __init__(self, order: str) -> None:
        self.order = order
        self._interfaces: list[_Interface] = []

    def usual_frames(self, rows: Integers) -> Integers:
        """Rows of start, size, time and link type for the rows of `walk.step_pcapng`."""
        frames, numbers = rows[:, :4].copy("F"), walk.distinct(rows[:, 4]).tolist()
        for number in numbers:
            interface = self._interface(number)
            its = slice(None) if len(numbers) == 1 else rows[:, 4] == number
            frames[its, 2] = interface.times(rows[its, 2], rows[its, 3])
            frames[its, 3] = interface.link_type
        return frames

    def other_block(self, kind: int, body: bytes, at: int) -> tuple[int, int, int, int] | None:
        """Takes in a block whose body begins at `at`. Returns the same row if it holds a frame."""
        if kind == _INTERFACE:
            self._describe(body)
        elif kind == _SIMPLE_PACKET:
            interface, (size,) = self._interface(0), struct.unpack_from(self.order + "I", body)
            return (
                at + 4,
                min(size, interface.snap_length or size, len(body) - 4),
                NO_TIME,
                interface.link_type,
            )
        elif kind in (_OBSOLETE_PACKET, walk.ENHANCED_PACKET):
            layout = "H2xIII4x" if kind == _OBSOLETE_PACKET else "IIII4x"
            number, high, low, size = struct.unpack_from(self.order + layout, body)
            interface = self._interface(number)
            return at + 20, min(size, len(body) - 20), interface.time(high, low), interface.link_type
        return None

    def _interface(self, number: int) -> _Interface:
        return self._interfaces[number] if number < len(self._interfaces) else _Interface()

    def _describe(self, body: bytes) -> None:
        if len(self._interfaces) == MAX_INTERFACES:
            raise Unreadable(f"a section has more than {MAX_INTERFACES:,} interfaces")
        link_type, snap_length = struct.unpack_from(self.order + "H2xI", body)
        ticks, offset, at = 10**6, 0, 8
        while at + 4 <= len(body):
            code, size = struct.unpack_from(self.order + "HH", body, at)
            value = body[at + 4 : at + 4 + size]
            if code == 0:
                break
            if code == _TSRESOL and value:
                ticks = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
            elif code == _TSOFFSET and len(value) == 8:
                (offset,) = struct.unpack(self.order + "q", value)
            at += 4 + size + -size % 4
        self._interfaces.append(_Interface(link_type, snap_length, ticks, offset))


def _pcapng(stream: ByteStream) -> Iterator[Frames]:
    section, rest, needed = _Section("<"), b"", 12
    while data := _refill(stream, rest, needed):
        at, needed, fault = 0, 12, ""
        runs: list[Integers] = []
        try:
            while at + 12 <= len(data):
                if data[at : at + 4] == _SECTION:
                    if not (order := _ORDERS.get(data[at + 8 : at + 12])):
                        raise Unreadable("a section's header has no byte-order mark")
                    section = _Section(order)
                kind, length = struct.unpack_from(section.order + "II", data, at)
                if length & 3 or not 12 <= length <= MAX_RECORD_BYTES:
                    raise Unreadable(f"a block claims {length:,} bytes")
                if at + length > len(data):
                    needed = length
                    break
                if kind == walk.ENHANCED_PACKET:
                    rows, at = walk.step_pcapng(data, at, section.order)
                    if len(rows):
                        runs.append(section.usual_frames(rows))
                        continue
                if data[at + length - 4 : at + length] != data[at + 4 : at + 8]:
                    raise Unreadable("a block's two lengths differ")
                body = data[at + 8 : at + length - 4]
                if data[at : at + 4] == _SECTION and struct.unpack_from(section.order + "4xH", body) != (1,):
                    raise Unreadable("a section is not of pcapng version 1")
                if row := section.other_block(kind, body, at + 8):
                    runs.append(np.array([row], np.int64))
                at += length
        except struct.error:
            fault = "a block is too short for its type"
        except Unreadable as error:
            fault = str(error)
        if runs:
            yield Frames(data, *np.concatenate(runs).T)
        if fault:
            raise Unreadable(fault)
        rest = data[at:]
