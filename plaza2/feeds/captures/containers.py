"""Tells what a file is by its first bytes, and unpacks it down to captures and raw bytes."""

import codecs
import re
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

from plaza2.errors import InputError
from plaza2.feeds.captures.archives import Unsupported, tar_member, zip_member
from plaza2.feeds.captures.compression import decompress_all
from plaza2.feeds.captures.records import is_capture
from plaza2.feeds.captures.streams import Broken, ByteStream
from plaza2.feeds.damage import Damage

MAX_NESTING = 4

_HEAD_BYTES = 512
_NAMED_MEMBERS = 5
# A raw file begins with a sequence number, which can be anything, so these take in all that is fixed.
_PACKED = {
    "tar": rb".{257}ustar(\x0000|  \0)",
    "gzip": rb"\x1f\x8b\x08[\0-\x1f](.{4}[\0\x02\x04][\0-\x13\xff]|.{0,5}\Z)",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18\x04\0\0\0",
    "zip": rb"PK\x03\x04.[\0-\x13]|PK\x05\x06\0\0",
}
_FOREIGN = {
    "a 7z archive. Unpack it first": rb"7z\xbc\xaf\x27\x1c",
    "a rar archive. Unpack it first": rb"Rar!\x1a\x07",
    "compressed with lz4. Unpack it first, or pipe `lz4 -dc` to `-`": rb"\x04\x22\x4d\x18[\x40-\x7f].[^\0]",
    "a part of a split zip archive. Unpack the archive first": rb"PK(\x07\x08|00)PK\x03\x04",
    "a snoop capture. Convert it with `editcap -F pcapng`": rb"snoop\0\0\0",
    "a Network Monitor capture. Convert it with `editcap -F pcapng`": rb"GMBU.[\x01\x02]",
}
_DOCUMENT = re.compile(rb"%PDF-|\xd0\xcf\x11\xe0\xa1\xb1")
# What macOS adds to archives, and documents that are zips themselves.
_NOT_DATA = re.compile(r"(^|/)(\._[^/]*|\.DS_Store)$|\.(docx|xlsx)$")
_CONTROL = re.compile("[\0-\x08\x0b\x0e-\x1f]")

# A member's offset in each archive around it, outermost first. A file that is no archive has the empty one.
Address = tuple[int, ...]
# A layer of packing: the address of what it wraps, its depth, and what it is. It breaks only once.
Layer = tuple[Address, int, str]


class Found(NamedTuple):
    """A capture or raw bytes."""

    name: str
    stream: ByteStream
    address: Address


class NoPackets(InputError):
    """The error for a file that was read, and is empty or holds only documents."""


class Unpacker:
    """One pass through a file. Between members, `goal` and `skims` may be changed.

    What lies before the address `goal` is skipped. With `skims`, so is the unread rest of each member, and
    its checksum with it.
    """

    def __init__(self, on_damage: Callable[[Layer, Damage], object], goal: Address = ()) -> None:
        self.goal, self.skims = goal, False
        self._on_damage = on_damage
        self._passed_over: list[tuple[str, str]] = []
        self._fault = ""

    def unpack(self, name: str, stream: ByteStream) -> Generator[Found, None, None]:
        """The file itself, or its members under names like "day.zip/a.pcap", but for documents and empty
        ones.

        Raises `InputError` if that leaves nothing, or if something is packed in a way that is not read.
        """
        found = False
        for member in self._members(name, stream, 0, ()):
            found = True
            yield member
        if found:
            return
        if self._fault:
            raise InputError(f"Cannot read {name}: {self._fault}. Copy or download it again.")
        if len(self._passed_over) == 1 and self._passed_over[0][0] == name:
            what = f"it is {self._passed_over[0][1]}"
        else:
            listed = "; ".join(f"{member} is {kind}" for member, kind in self._passed_over)
            what = f"the archive holds no capture ({listed or 'it has no files'})"
        raise NoPackets(
            f"Cannot read {name}: {what}. Give a pcap or pcapng capture, or a file of raw packets."
        )

    def _members(self, name: str, stream: ByteStream, depth: int, address: Address) -> Iterator[Found]:
        # A live capture must not wait for more bytes than its magic.
        if is_capture(stream.peek(4)):
            yield Found(name, stream, address)
            return
        head = stream.peek(_HEAD_BYTES)
        if foreign := _match(_FOREIGN, head):
            raise InputError(f"Cannot read {name}: it is {foreign}.")
        if packing := _match(_PACKED, head):
            if depth == MAX_NESTING:
                raise InputError(
                    f"Cannot read {name}: it is packed more than {depth} times. Unpack it first."
                )
            if packing in ("zip", "tar"):
                yield from self._archive(name, packing, stream, depth + 1, address)
            else:
                layer = address, depth, "compressed file"
                inner = ByteStream(self._guarded(name, layer, decompress_all(packing, stream)))
                yield from self._members(name, inner, depth + 1, address)
        elif kind := _other_than_packets(head):
            if len(self._passed_over) < _NAMED_MEMBERS:
                self._passed_over.append((name, kind))
        else:
            yield Found(name, stream, address)

    def _archive(
        self, name: str, packing: str, stream: ByteStream, depth: int, address: Address
    ) -> Iterator[Found]:
        next_member, level = zip_member if packing == "zip" else tar_member, len(address)
        if len(self.goal) > level and self.goal[:level] == address:
            stream.skip_to(self.goal[level])
        try:
            while True:
                its = (*address, stream.position)
                if (member := next_member(stream)) is None:
                    break
                path = f"{name}/{''.join(c if c.isprintable() else '?' for c in member.name[:255])}"
                inner = ByteStream(self._guarded(path, (its, depth, f"{packing} member"), member.chunks))
                if not _NOT_DATA.search(member.name) and not member.name.endswith("/"):
                    yield from self._members(path, inner, depth, its)
                if self.goal[:level] > address:
                    return
                if self.goal[: level + 1] > its:
                    _leave(inner, stream, self.goal[level])
                else:
                    _leave(inner, stream, member.end if self.skims else None)
        except Broken as error:
            self._report(name, (address, depth, f"{packing} archive"), error)
        except Unsupported as error:
            raise InputError(f"Cannot read {name}: {error}. Unpack the archive first.") from None
        # The checksum of what holds the archive comes last.
        stream.drain()

    def _guarded(self, name: str, layer: Layer, chunks: Iterator[bytes]) -> Iterator[bytes]:
        try:
            yield from chunks
        except Broken as error:
            self._report(name, layer, error)

    def _report(self, name: str, layer: Layer, error: Broken) -> None:
        cause = f"the {layer[-1]} is broken: {error}"
        self._fault = self._fault or cause
        self._on_damage(layer, Damage(name, cause))


def _leave(member: ByteStream, archive: ByteStream, position: int | None) -> None:
    """Goes on to that position in the archive, or with None reads the member to its end."""
    # A decompressor takes more than its own bytes, and gives them back only when it has finished.
    if position is None or archive.position > position:
        member.drain()
    if position is not None:
        archive.skip_to(position)


def _match(patterns: dict[str, bytes], head: bytes) -> str | None:
    return next((kind for kind, pattern in patterns.items() if re.match(pattern, head, re.DOTALL)), None)


def _other_than_packets(head: bytes) -> str | None:
    if not head:
        return "empty"
    if _DOCUMENT.match(head):
        return "a document"
    wide = head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    try:
        text = codecs.getincrementaldecoder("utf-16" if wide else "utf-8")().decode(head)
    except UnicodeError:
        # A code page has words, and lacks the bytes by which FAST says null, 0, 1 and 2.
        if wide or b" " not in head or re.search(rb"[\x80-\x82]", head):
            return None
        text = head.decode("latin-1")
    return "text" if text and not _CONTROL.search(text) else None
