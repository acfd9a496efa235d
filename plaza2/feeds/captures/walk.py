"""The loops that run once for each frame. They take a buffer, give integers, and know no rare case.

`step_pcap` and `step_pcapng` find the frames and stop at any record that is not whole and usual.
`find_plain` finds the datagrams in them and hands back every frame that it is not sure of.
Each has a twin in native/capture.c.
"""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plaza2 import native

Integers = NDArray[np.int64]

MAX_RECORD_BYTES = 1 << 24
ENHANCED_PACKET = 6
VLAN_TYPES = (0x8100, 0x88A8, 0x9100, 0x9200, 0x9300)
_PLAIN_TAGS = 2


def pointer(core: Any, numbers: Integers) -> Any:
    """For the C core. It points to a copy if the numbers do not lie side by side."""
    return core.ffi.from_buffer("int64_t[]", np.ascontiguousarray(numbers, np.int64))


def step_pcap(data: bytes, at: int, order: str, header: int) -> tuple[Integers, int]:
    """A row for each whole record from `at` on, and where the next record begins.

    A row holds the frame's start, its size, and the seconds and the fraction of its time.
    """
    if core := native.core():
        out, after = np.empty((4, (len(data) - at) // header), np.int64), core.ffi.new("size_t *", at)
        count = core.lib.capture_step_pcap(
            data, len(data), after, order == ">", header, pointer(core, out), out.shape[1]
        )
        return out[:, :count].T, after[0]
    size_at, last = struct.Struct(order + "8xI").unpack_from, len(data) - header
    records = []
    while at <= last:
        (size,) = size_at(data, at)
        if at + size > last or size > MAX_RECORD_BYTES:
            break
        records.append(at)
        at += header + size
    starts = np.array(records, np.int64)
    seconds, fractions, sizes = _words(data, starts, order, 3)
    return np.column_stack((starts + header, sizes, seconds, fractions)), at


def step_pcapng(data: bytes, at: int, order: str) -> tuple[Integers, int]:
    """A row for each whole and sound Enhanced Packet Block from `at` on, and where the next block begins.

    A row holds the frame's start, its size, the high and the low word of its time, and its interface.
    """
    if core := native.core():
        out, past = np.empty((5, (len(data) - at) // 32), np.int64), core.ffi.new("size_t *", at)
        count = core.lib.capture_step_pcapng(
            data, len(data), past, order == ">", pointer(core, out), out.shape[1]
        )
        return out[:, :count].T, past[0]
    head_at, end = struct.Struct(order + "II12xI").unpack_from, len(data)
    blocks = []
    while at + 32 <= end:
        kind, length, size = head_at(data, at)
        after = at + length
        if (
            kind != ENHANCED_PACKET
            or after > end
            or length & 3
            or not size + 32 <= length <= MAX_RECORD_BYTES
        ):
            break
        if data[after - 4 : after] != data[at + 4 : at + 8]:
            break
        blocks.append(at)
        at = after
    starts = np.array(blocks, np.int64)
    interfaces, high, low, sizes = _words(data, starts + 8, order, 4)
    return np.column_stack((starts + 28, sizes, high, low, interfaces)), at


def find_plain(data: bytes, starts: Integers, sizes: Integers) -> tuple[Integers, Integers, Integers]:
    """For each Ethernet frame: its payload's start and length, and its destination's `address << 16 | port`.

    The length is -1 unless the frame is a whole IPv4 UDP datagram with at most two tags and no IP option.
    """
    if core := native.core():
        out = np.empty((3, len(starts)), np.int64)
        core.lib.capture_find_plain(
            data, len(data), pointer(core, starts), pointer(core, sizes), pointer(core, out), len(starts)
        )
        return out[0], out[1], out[2]
    octets = np.frombuffer(data, np.uint8)

    def short(at: Integers) -> Integers:
        return octets.take(at, mode="clip").astype(np.int64) << 8 | octets.take(at + 1, mode="clip")

    ip = starts + 14
    kind = short(ip - 2)
    for _ in range(_PLAIN_TAGS):
        tagged = (kind == 0x8100) | (kind == 0x88A8)
        if tagged.any():
            ip = ip + 4 * tagged
            kind = short(ip - 2)
    total, port, lengths = short(ip + 2), short(ip + 22), short(ip + 24) - 8
    plain = (kind == 0x0800) & (short(ip) >> 8 == 0x45) & (short(ip + 8) & 0xFF == 17)
    plain &= (short(ip + 6) & 0x3FFF == 0) & (lengths >= 0) & (total == lengths + 28)
    plain &= (ip + total <= starts + sizes) & (port != 4789) & (port != 8472)  # VXLAN
    return ip + 28, np.where(plain, lengths, -1), short(ip + 16) << 32 | short(ip + 18) << 16 | port


def distinct(numbers: Integers) -> Integers:
    """As `np.unique`, but quicker where there are few."""
    if not len(numbers) or numbers.min() == numbers.max():
        return numbers[:1]
    ranked = np.sort(numbers)
    return np.append(ranked[:1], ranked[1:][ranked[1:] != ranked[:-1]])


def _words(data: bytes, starts: Integers, order: str, count: int) -> Integers:
    octets = np.frombuffer(data, np.uint8)[starts[:, None] + np.arange(4 * count)]
    words: Integers = octets.view(order + "u4").astype(np.int64)
    return words.T
