"""Takes the headers off one frame, whatever its link layer and tunnels, down to a UDP datagram."""

import struct
from collections.abc import Callable

from plaza2.feeds.captures.counts import Skip, Skipped
from plaza2.feeds.captures.fragments import Fragments, OnSkip
from plaza2.feeds.captures.records import NO_INTERFACE
from plaza2.feeds.captures.walk import VLAN_TYPES

ETHERNET = 1
MAX_HEADERS = 64

# Layers are named by their ethertypes. Those that have none get numbers above any.
_IPV4, _IPV6, _BRIDGED, _MPLS, _ERSPAN_2, _ERSPAN_3 = 0x0800, 0x86DD, 0x6558, 0x8847, 0x88BE, 0x22EB
_ANY_IP, _GRE, _UDP, _LLC = range(0x10000, 0x10004)
# ARP, wake-on-LAN, DEC MOP, RARP, pause frames, LACP, PPPoE discovery, 802.1X, LLDP, PTP, CFM, keepalives.
_NOT_IP = {0x0806, 0x0842, 0x6002, 0x8035, 0x8808, 0x8809, 0x8863, 0x888E, 0x88CC, 0x88F7, 0x8902, 0x9000}
_IP_PROTOCOLS = {4: _IPV4, 17: _UDP, 41: _IPV6, 47: _GRE, 137: _MPLS, 143: _BRIDGED}
# ICMP, IGMP, TCP, RSVP, ICMPv6, no next header, EIGRP, OSPF, PIM, VRRP, SCTP.
_NOT_UDP = {1, 2, 6, 46, 58, 59, 88, 89, 103, 112, 132}
_IPV6_OPTIONS, _IPV6_FRAGMENT, _AUTHENTICATION = (0, 43, 60), 44, 51
_VXLAN_PORTS = (4789, 8472)
_PART = "the datagram was captured only in part"

# The next layer, and the bytes from its start on.
_Next = tuple[int, bytes]


class Layers:
    """A reader of one capture's frames, which takes them in order, since fragments wait for each other."""

    def __init__(self, skip: OnSkip) -> None:
        self._fragments = Fragments(skip)

    def datagram(self, link_type: int, frame: bytes, number: int) -> tuple[bytes, bytes] | None:
        """The destination's address and port as they stand in the headers, and the payload.

        Returns None for a fragment that waits, and raises `Skipped` for any other frame with no datagram.
        """
        try:
            kind, data = _link(link_type, frame)
            address = b""
            for _ in range(MAX_HEADERS):
                if kind in (_IPV4, _IPV6):
                    address = data[16:20] if kind == _IPV4 else data[24:40]
                    inner = self._ipv4(data, number) if kind == _IPV4 else self._ipv6(data, number)
                    if inner is None:
                        return None
                    kind, data = inner
                elif kind == _UDP:
                    port, payload = _udp(data)
                    if port not in _VXLAN_PORTS or not _is_vxlan(payload):
                        return address + data[2:4], payload
                    kind, data = _BRIDGED, payload[8:]
                elif kind in _HEADERS:
                    kind, data = _HEADERS[kind](data)
                elif kind <= 1500:  # IEEE 802.3 has a length in this place.
                    kind = _LLC
                elif kind in _NOT_IP:
                    raise Skipped(Skip.NOT_IP)
                else:
                    raise Skipped(Skip.ETHERTYPE, f"ethertype 0x{kind:04x} is not known")
        except (struct.error, IndexError):
            raise Skipped(Skip.TRUNCATED, "the frame ends inside its headers") from None
        raise Skipped(Skip.TUNNEL, f"the frame has more than {MAX_HEADERS} headers")

    def finish(self) -> None:
        self._fragments.finish()

    def _ipv4(self, data: bytes, number: int) -> _Next | None:
        first, total, fragment, protocol = struct.unpack_from(">BxH2xHxB", data)
        header = (first & 15) * 4
        if first >> 4 != 4 or header < 20:
            raise Skipped(Skip.BROKEN_HEADERS, "its IPv4 header is broken")
        _refuse_other_than_udp(protocol)
        if total < header:
            raise Skipped(Skip.BROKEN_HEADERS, "its IPv4 length is less than its header's")
        body: bytes | None = data[header:total]
        if fragment & 0x3FFF:
            if len(data) < total:
                raise Skipped(Skip.TRUNCATED, _PART)
            key, start = data[4:6] + data[9:10] + data[12:20], (fragment & 0x1FFF) * 8
            body = self._fragments.add(key, start, data[header:total], not fragment & 0x2000, number)
        return None if body is None else _transport(protocol, body)

    def _ipv6(self, data: bytes, number: int) -> _Next | None:
        first, size, protocol, addresses = struct.unpack_from(">B3xHBx32s", data)
        if first >> 4 != 6:
            raise Skipped(Skip.BROKEN_HEADERS, "its IPv6 header is broken")
        protocol, body = _after_options(protocol, data[40 : 40 + size])
        if protocol == _IPV6_FRAGMENT:
            protocol, fragment, identity = struct.unpack_from(">BxH4s", body)
            _refuse_other_than_udp(protocol)
            if len(data) < 40 + size:
                raise Skipped(Skip.TRUNCATED, _PART)
            joined = self._fragments.add(
                identity + addresses, fragment & ~7, body[8:], not fragment & 1, number
            )
            if joined is None:
                return None
            protocol, body = _after_options(protocol, joined)
        return _transport(protocol, body)


def _link(link_type: int, frame: bytes) -> _Next:
    if link_type == ETHERNET:
        return _BRIDGED, frame
    if link_type == 113:  # Linux cooked
        return _typed(frame, 14, 16)
    if link_type == 276:  # Linux cooked 2
        return _typed(frame, 0, 20)
    if link_type in (0, 108):  # Loopback. Systems differ in the family's number and byte order.
        return _ANY_IP, frame[4:]
    if link_type in (12, 14, 101, 228, 229):
        return _ANY_IP, frame
    if link_type == NO_INTERFACE:
        raise Skipped(Skip.LINK_TYPE, "the capture does not describe the frame's interface")
    raise Skipped(Skip.LINK_TYPE, f"link type {link_type} is not Ethernet, Linux cooked, loopback or raw IP")


def _typed(data: bytes, type_at: int, size: int) -> _Next:
    return data[type_at] << 8 | data[type_at + 1], data[size:]


def _any_ip(data: bytes) -> _Next:
    return _IPV6 if data[0] >> 4 == 6 else _IPV4, data


def _llc(data: bytes) -> _Next:
    if data[:6] in (b"\xaa\xaa\x03\0\0\0", b"\xaa\xaa\x03\0\0\xf8"):
        return _typed(data, 6, 8)
    # Spanning tree, IS-IS, NetBIOS, IPX and vendors' SNAP, such as CDP.
    if data[0] in (0x42, 0xFE, 0xF0, 0xE0, 0xFF, 0xAA):
        raise Skipped(Skip.NOT_IP)
    raise Skipped(Skip.ETHERTYPE, f"LLC service 0x{data[0]:02x} is not known")


def _mpls(data: bytes) -> _Next:
    if not data[2] & 1:
        return _MPLS, data[4:]
    if data[4] >> 4 in (4, 6):
        return _ANY_IP, data[4:]
    if data[4] >> 4 == 0:  # A pseudowire's control word.
        return _BRIDGED, data[8:]
    raise Skipped(Skip.TUNNEL, "MPLS carries neither IP nor Ethernet after a control word")


def _arista(data: bytes) -> _Next:
    subtype, version = struct.unpack_from(">HH", data)
    size = {1: 8, 2: 6}.get(version >> 4 & 15)
    if subtype != 1 or size is None:
        raise Skipped(Skip.ETHERTYPE, f"Arista's header {subtype}, version 0x{version:04x}, is not known")
    return _typed(data, 4 + size, 6 + size)


def _gre(data: bytes) -> _Next:
    flags, kind = struct.unpack_from(">HH", data)
    if flags & 0x4007:
        raise Skipped(Skip.TUNNEL, "GRE has routing or a version other than 0")
    if kind == _ERSPAN_2 and not flags & 0x1000:  # Type I has no sequence number, and no header.
        kind = _BRIDGED
    return kind, data[4 + 4 * (flags & 0xB000).bit_count() :]


def _erspan_3(data: bytes) -> _Next:
    (flags,) = struct.unpack_from(">10xH", data)
    kind = {0: _BRIDGED, 2: _ANY_IP}.get(flags >> 10 & 31)
    if kind is None:
        raise Skipped(Skip.TUNNEL, "ERSPAN carries neither Ethernet nor IP")
    return kind, data[20 if flags & 1 else 12 :]


_HEADERS: dict[int, Callable[[bytes], _Next]] = {
    _BRIDGED: lambda data: _typed(data, 12, 14),
    **dict.fromkeys(VLAN_TYPES, lambda data: _typed(data, 2, 4)),
    0x8926: lambda data: _typed(data, 4, 6),  # Cisco's VN-Tag
    0xD28B: _arista,
    _MPLS: _mpls,
    0x8848: _mpls,
    _ERSPAN_2: lambda data: (_BRIDGED, data[8:]),
    _ERSPAN_3: _erspan_3,
    _ANY_IP: _any_ip,
    _GRE: _gre,
    _LLC: _llc,
}


def _after_options(protocol: int, body: bytes) -> tuple[int, bytes]:
    at = 0
    while protocol in _IPV6_OPTIONS:
        protocol, at = body[at], at + 8 + 8 * body[at + 1]
    return protocol, body[at:]


def _refuse_other_than_udp(protocol: int) -> None:
    if protocol in _NOT_UDP:
        raise Skipped(Skip.NOT_UDP)


def _transport(protocol: int, body: bytes) -> _Next:
    if protocol == _AUTHENTICATION:
        protocol, body = body[0], body[8 + 4 * body[1] :]
    _refuse_other_than_udp(protocol)
    if protocol not in _IP_PROTOCOLS:
        raise Skipped(Skip.TUNNEL, f"IP protocol {protocol} is encrypted or not known")
    return _IP_PROTOCOLS[protocol], body


def _udp(data: bytes) -> tuple[int, bytes]:
    port, size = struct.unpack_from(">2xHH2x", data)
    if size > len(data):
        raise Skipped(Skip.TRUNCATED, _PART)
    # Tools that make captures may leave the length unset, and then IP's length holds.
    return port, data[8:size] if size > 8 else data[8:]


def _is_vxlan(payload: bytes) -> bool:
    return len(payload) >= 22 and payload[0] & 0x7F == 0x08 and payload[7] == 0
