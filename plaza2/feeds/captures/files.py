"""Packets from files: pcap, pcapng or raw messages, gzipped or not."""

import gzip
import os
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from io import BufferedIOBase
from itertools import chain
from typing import IO, Any

from plaza2.errors import InputError
from plaza2.feeds.decoding import Memo
from plaza2.feeds.protocol import MAX_PACKET_BYTES, Damage, Packet, Protocol, Undecodable

Path = str | os.PathLike[str]
OnDamage = Callable[[Damage], object]

_PCAP = (b"\xa1\xb2\xc3\xd4", b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\x4d\x3c\xb2\xa1")
_PCAPNG = b"\x0a\x0d\x0d\x0a"
_READ_BYTES = 1 << 20
_RUN_BYTES = 1 << 13
_BROKEN_GZIP = (EOFError, zlib.error, gzip.BadGzipFile)
# Ethernet's type with IP's version and header length; then the rest of IP, and UDP.
_PLAIN = struct.Struct(">12x3sxH2xHxB6x4s2xHH2x")
_ADDRESSES = Memo(lambda key: f"{'.'.join(map(str, key[0]))}:{key[1]}")


def read_packets(
    path: Path, protocol: Protocol, on_damage: OnDamage, *, partly: bool = False
) -> Iterator[Packet]:
    """With `partly`, the messages that stand before the fault in a damaged packet come too."""
    return chain.from_iterable(_runs(path, protocol, on_damage, partly))


def _runs(path: Path, protocol: Protocol, on_damage: OnDamage, partly: bool) -> Iterator[Iterable[Packet]]:
    with ExitStack() as opened:
        try:
            file: Any = opened.enter_context(open(path, "rb"))
            if file.peek(3)[:3] == b"\x1f\x8b\x08":
                file = opened.enter_context(gzip.open(file))
            magic = file.peek(4)[:4]
        except (OSError, *_BROKEN_GZIP) as error:
            raise InputError(
                f"Cannot read {os.fspath(path)}: {getattr(error, 'strerror', None) or error}"
            ) from None
        if magic in _PCAP or magic == _PCAPNG:
            for position, stream, payload in _datagrams(file, magic == _PCAPNG, on_damage):
                yield decode_datagram(protocol, payload, stream, position, on_damage, partly)
        else:
            yield from _raw(file, os.fspath(path), protocol, on_damage, partly)


def decode_datagram(
    protocol: Protocol, payload: bytes, stream: str, position: int, on_damage: OnDamage, partly: bool = False
) -> Iterator[Packet]:
    at = 0
    while at < len(payload):
        try:
            packet, at = protocol.decode(payload, at, stream, True)
        except Undecodable as error:
            on_damage(Damage(f"packet {position} ({stream})", str(error)))
            if error.messages and (partly or error.harmless):
                yield error.messages
            at = error.end or len(payload)
        else:
            yield packet


def _raw(
    file: BufferedIOBase, name: str, protocol: Protocol, on_damage: OnDamage, partly: bool
) -> Iterator[list[Packet]]:
    """Packets lie back to back. After a fault, the next one is looked for byte by byte."""
    data, at, before, searching = b"", 0, 0, False
    while True:
        try:
            more = file.read1(_READ_BYTES)
        except _BROKEN_GZIP as error:
            on_damage(Damage(f"byte {before + len(data)}", f"the compressed file is broken: {error}"))
            more = b""
        data, before, at = data[at:] + more, before + at, 0
        safe = len(data) - MAX_PACKET_BYTES if more else len(data)
        while at < safe:
            try:
                packets, at = protocol.decode_usual(data, at, min(safe, at + _RUN_BYTES), name)
                if not packets:
                    packet, at = protocol.decode(data, at, name, False)
                    packets = [packet]
            except Undecodable as error:
                if not searching:
                    on_damage(Damage(f"byte {before + at}", str(error)))
                    if error.messages and (partly or error.harmless):
                        yield [error.messages]
                trusted = error.end and not searching
                at, searching = error.end if trusted else at + 1, not trusted
            else:
                searching = False
                yield packets
        if not more:
            return


class _Bounded:
    """A capture's length fields are read as they stand, so this keeps them from sizing an allocation."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _READ_BYTES:
            raise ValueError(f"a record claims {size:,} bytes")
        return self._file.read(size)


def _plain_datagram(frame: bytes) -> tuple[str, bytes] | None:
    """A whole datagram with no VLAN tag and no IP option, for much less than the library takes."""
    if len(frame) < _PLAIN.size:
        return None
    kind, size, fragment, protocol, host, port, udp_size = _PLAIN.unpack_from(frame)
    whole = size - 20 == udp_size >= 8 and len(frame) >= 14 + size and not fragment & 0x3FFF
    if whole and kind == b"\x08\x00\x45" and protocol == 17:
        return _ADDRESSES[host, port], frame[_PLAIN.size : 14 + size]
    return None


def _datagrams(
    file: IO[bytes], next_generation: bool, on_damage: OnDamage
) -> Iterator[tuple[int, str, bytes]]:
    """Each UDP datagram's number in the capture, from 1, its destination and its payload."""
    import dpkt

    faults = (dpkt.Error, ValueError, LookupError, AttributeError, RecursionError, struct.error)
    layers = {0: dpkt.loopback.Loopback, 1: dpkt.ethernet.Ethernet, 113: dpkt.sll.SLL, 276: dpkt.sll2.SLL2}
    layers |= dict.fromkeys((12, 101, 228), dpkt.ip.IP)
    number = 0
    try:
        reader = (dpkt.pcapng.Reader if next_generation else dpkt.pcap.Reader)(_Bounded(file))
        if (layer := layers.get(reader.datalink())) is None:
            raise ValueError(
                f"link type {reader.datalink()} is not Ethernet, Linux cooked, loopback or raw IP"
            )
        for number, (_, frame) in enumerate(reader, 1):
            if layer is dpkt.ethernet.Ethernet and (plain := _plain_datagram(frame)):
                yield number, *plain
                continue
            try:
                parsed = layer(frame)
                ip = parsed if isinstance(parsed, dpkt.ip.IP) else parsed.data
                if not isinstance(ip, dpkt.ip.IP) or ip.p != dpkt.ip.IP_PROTO_UDP:
                    continue
                if ip.mf or ip.offset or not isinstance(ip.data, dpkt.udp.UDP) or len(ip.data) < ip.data.ulen:
                    raise ValueError("the datagram was captured only in part")
            except faults as error:
                on_damage(Damage(f"packet {number}", str(error) or "its headers are broken"))
                continue
            yield number, _ADDRESSES[ip.dst, ip.data.dport], bytes(ip.data.data)
    except (*faults, *_BROKEN_GZIP) as error:
        on_damage(Damage(f"packet {number + 1}", f"the capture cannot be read from here on: {error}"))
