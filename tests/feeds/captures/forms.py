"""Ten SIMBA packets in every form that a capture can take, built from the formats' definitions."""

import bz2
import gzip
import io
import lzma
import struct
import sys
import tarfile
import zipfile
from types import SimpleNamespace

from plaza2.feeds.captures.counts import FrameCounts
from plaza2.feeds.captures.sources import Capture, open_sources
from plaza2.sim.feeds.simba import encode_message, encode_packet

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

PAYLOADS = [encode_packet(n, 9, 5, encode_message("OrderUpdate", {"MDEntryID": n})) for n in range(1, 11)]
GROUP, GROUP6, SWITCH = bytes((239, 1, 2, 3)), b"\xff\x05" + bytes(13) + b"\x07", bytes((10, 0, 0, 9))
SECONDS = 1_696_935_956


def udp(payload, port=20081):
    return struct.pack(">4H", 5, port, 8 + len(payload), 0) + payload


def ip(body, protocol=17, to=GROUP, options=b"", identity=0, fragment=0):
    size = 20 + len(options)
    fields = (0x40 | size // 4, size + len(body), identity, fragment, 9, protocol)
    return struct.pack(">BxHHHBB6x", *fields) + to + options + body


def ip6(body, protocol=17):
    return struct.pack(">B3xHBB16x", 0x60, len(body), protocol, 9) + GROUP6 + body


def ethernet(body, kind=0x0800, tags=()):
    return bytes(12) + b"".join(struct.pack(">HH", tag, 7) for tag in tags) + kind.to_bytes(2) + body


def gre(body, kind, flags=0):
    return ethernet(ip(struct.pack(">HH", flags, kind) + bytes(4 * flags.bit_count()) + body, 47, SWITCH))


def fragment(number, start, end=None, payload=None):
    whole = udp(payload or PAYLOADS[number])
    return ethernet(ip(whole[start:end], identity=number, fragment=start // 8 | (0x2000 if end else 0)))


def fragment6(number, start, end=None):
    head = struct.pack(">BxHI", 17, start | bool(end), number)
    return ethernet(ip6(head + udp(PAYLOADS[number])[start:end], 44), 0x86DD)


def pcap(frames, link=1, order="<", magic=0xA1B2C3D4, snap=65535):
    extra = bytes(8 if magic == 0xA1B2CD34 else 0)
    return struct.pack(order + "IHH8xII", magic, 2, 4, snap, link) + b"".join(
        struct.pack(order + "4I", SECONDS, 620_084, len(f[:snap]), len(f)) + extra + f[:snap] for f in frames
    )


def padded(data):
    return data + bytes(-len(data) % 4)


def block(kind, body, order="<"):
    size = struct.pack(order + "I", 12 + len(padded(body)))
    return struct.pack(order + "I", kind) + size + padded(body) + size


def option(code, value, order="<"):
    return struct.pack(order + "HH", code, len(value)) + padded(value)


def section(options=b"", order="<"):
    return block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1) + options, order)


def interface(link=1, options=b"", order="<", snap=0):
    return block(1, struct.pack(order + "H2xI", link, snap) + options, order)


def enhanced(frames, number=0, ticks=SECONDS * 10**6, options=b"", order="<"):
    head = struct.pack(order + "3I", number, *divmod(ticks, 1 << 32))
    return b"".join(
        block(6, head + struct.pack(order + "II", len(f), len(f)) + padded(f) + options, order)
        for f in frames
    )


def simple(frames, snap=None):
    return b"".join(block(3, struct.pack("<I", len(f)) + f[:snap]) for f in frames)


def zipped(members, method=zipfile.ZIP_DEFLATED, piped=False, zip64=False):
    out = io.BytesIO()
    with zipfile.ZipFile(SimpleNamespace(write=out.write, flush=out.flush) if piped else out, "w") as archive:
        for name, data in members.items():
            info = zipfile.ZipInfo(name)
            info.compress_type = method
            with archive.open(info, "w", force_zip64=zip64) as member:
                member.write(data)
    return out.getvalue()


def tarred(members, form=tarfile.PAX_FORMAT):
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w", format=form) as archive:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size, info.type = len(data), tarfile.DIRTYPE if name.endswith("/") else tarfile.REGTYPE
            archive.addfile(info, io.BytesIO(data))
    return out.getvalue()


def gzipped(data):
    return gzip.compress(data, mtime=0)


IPS = [ip(udp(payload)) for payload in PAYLOADS]
FRAMES = [ethernet(packet) for packet in IPS]
PLAIN = pcap(FRAMES)
NG = section() + interface()
COMMENT = option(1, "Запись торгов".encode("cp1251"))
MEMBERS = {
    "day/": b"",
    "README": "Запись торгов за день\r\n".encode("cp1251"),
    "notes.txt": "Запись".encode("utf-16"),
    "день" * 30 + ".pcap": pcap(FRAMES[:4]),
    "__MACOSX/._b.pcapng": b"\0\5\x16\7" + bytes(40),
    "b.pcapng": NG + enhanced(FRAMES[4:]),
}


def each(wrap, link=1):
    return pcap([wrap(packet) for packet in IPS], link)


def split(*spans, make=fragment):
    return pcap([make(n, *span) for n in range(10) for span in spans])


CAPTURES = {
    "plain": PLAIN,
    "big-endian": pcap(FRAMES, order=">"),
    "nanoseconds": pcap(FRAMES, magic=0xA1B23C4D),
    "modified": pcap(FRAMES, magic=0xA1B2CD34, order=">"),
    "fcs bits": each(lambda p: ethernet(p) + b"FCS!", 0x24000001),
    "trailer": each(lambda p: ethernet(p) + b"\xee" * 16),
    "one tag": each(lambda p: ethernet(p, tags=[0x8100])),
    "two tags": each(lambda p: ethernet(p, tags=[0x88A8, 0x8100])),
    "five tags": each(lambda p: ethernet(p, tags=[0x9100, 0x88A8, 0x8100, 0x8100, 0x8100])),
    "snap": each(lambda p: ethernet(b"\xaa\xaa\3\0\0\0\x08\0" + p, len(p) + 8)),
    "cooked": each(lambda p: bytes(14) + b"\x08\0" + p, 113),
    "cooked with a tag": each(lambda p: bytes(14) + b"\x81\0\0\7\x08\0" + p, 113),
    "cooked 2": each(lambda p: b"\x08\0" + bytes(18) + p, 276),
    "cooked 2 with a tag": each(lambda p: b"\x81\0" + bytes(18) + b"\0\7\x08\0" + p, 276),
    "null": each(lambda p: b"\2\0\0\0" + p, 0),
    "loop": each(lambda p: b"\0\0\0\2" + p, 108),
    "raw ip": pcap(IPS, 101),
    "ip options": each(lambda p: ethernet(ip(p[20:], options=b"\x94\4\0\0"))),
    "ipv6": each(lambda p: ethernet(ip6(p[20:]), 0x86DD)),
    "ipv6 options": each(lambda p: ip6(b"\x11" + bytes(7) + p[20:], 0), 229),
    "ipv6 fragments": split((40,), (0, 40), make=fragment6),
    "mpls": each(lambda p: ethernet(b"\0\1\0\x09\0\2\1\x09" + p, 0x8847)),
    "pseudowire": each(lambda p: ethernet(b"\0\2\1\x09" + bytes(4) + ethernet(p), 0x8847)),
    "gre": each(lambda p: gre(p, 0x0800)),
    "gre with all fields": each(lambda p: gre(ethernet(p), 0x6558, 0xB000)),
    "erspan 1": each(lambda p: gre(ethernet(p), 0x88BE)),
    "erspan 2": each(lambda p: gre(b"\x10" + bytes(7) + ethernet(p, tags=[0x8100]), 0x88BE, 0x1000)),
    "erspan 3": each(lambda p: gre(b"\x20" + bytes(11) + ethernet(p), 0x22EB, 0x1000)),
    "erspan 3 subheader": each(lambda p: gre(b"\x20" + bytes(10) + b"\1" + bytes(8) + ethernet(p), 0x22EB)),
    "vxlan": each(lambda p: ethernet(ip(udp(b"\x08\0\0\0\0\0\1\0" + ethernet(p), 4789), to=SWITCH))),
    "ip in ip": each(lambda p: ethernet(ip(p, 4, SWITCH))),
    "arista 64": each(lambda p: ethernet(b"\0\1\0\x10" + bytes(8) + b"\x08\0" + p, 0xD28B)),
    "arista 48": each(lambda p: ethernet(b"\0\1\1\x20" + bytes(6) + b"\x81\0\0\7\x08\0" + p, 0xD28B)),
    "fragments": split((0, 24), (24, 48), (48,)),
    "fragments backwards": split((48,), (24, 48), (0, 24)),
    "fragments twice": split((0, 24), (0, 24), (24,), (24,)),
    "fragments overlapping": split((16, 56), (0, 32), (48,)),
    "fragments interleaved": pcap([fragment(n, *span) for span in ((0, 24), (24,)) for n in range(10)]),
    "pcapng": NG + enhanced(FRAMES),
    "pcapng second interface": section() + interface(0) + interface() + enhanced(FRAMES, 1),
    "pcapng simple": NG + simple(FRAMES),
    "pcapng obsolete": NG
    + b"".join(block(2, struct.pack("<HH8xII", 0, 3, len(f), len(f)) + f) for f in FRAMES),
    "pcapng comments": section(COMMENT) + interface(1, COMMENT) + enhanced(FRAMES, options=COMMENT),
    "pcapng fcs": section() + interface(1, option(13, b"\4")) + enhanced([f + b"FCS!" for f in FRAMES]),
    "pcapng unknown blocks": NG + b"".join(block(0xBAD, b"\xff" * 9) + enhanced([f]) for f in FRAMES),
    "pcapng sections": NG
    + enhanced(FRAMES[:5])
    + section(order=">")
    + interface(101, order=">")
    + enhanced(IPS[5:], order=">"),
}
PACKED = {
    "gzip": gzipped(PLAIN),
    "gzip twice over, padded": gzipped(PLAIN[:99]) + gzipped(PLAIN[99:]) + bytes(9),
    "bzip2": bz2.compress(PLAIN[:99]) + bz2.compress(PLAIN[99:]),
    "xz": lzma.compress(PLAIN, preset=0),
    "zstd": zstd.compress(PLAIN[:99]) + zstd.compress(PLAIN[99:]),
    "pzstd": b"\x50\x2a\x4d\x18\4\0\0\0" + bytes(4) + zstd.compress(PLAIN),
    "zip": zipped(MEMBERS),
    "zip stored": zipped(MEMBERS, zipfile.ZIP_STORED),
    "zip bzip2": zipped(MEMBERS, zipfile.ZIP_BZIP2),
    "zip64": zipped(MEMBERS, zipfile.ZIP_STORED, zip64=True),
    "zip from a pipe": zipped(MEMBERS, piped=True),
    "zip64 from a pipe": zipped(MEMBERS, piped=True, zip64=True),
    "zip stored from a pipe": zipped(MEMBERS, zipfile.ZIP_STORED, piped=True),
    "tar": tarred(MEMBERS),
    "gnu tar in gzip": gzipped(tarred(MEMBERS, tarfile.GNU_FORMAT)),
    "four deep": zstd.compress(tarred({"a.zip": zipped({"a.pcap.gz": gzipped(PLAIN)})})),
}


def read(path):
    """The datagrams, the counts and the damage. The counts must add up after every batch."""
    counts, datagrams, damages = FrameCounts(), [], []
    for source in open_sources([path], counts, on_damage=damages.append):
        for batch in source.batches if isinstance(source, Capture) else ():
            datagrams += batch
            assert counts.datagrams == len(datagrams)
    assert counts.frames == len(datagrams) + counts.skipped.total()
    return SimpleNamespace(
        datagrams=datagrams, payloads=[d[3] for d in datagrams], counts=counts, damages=damages
    )
