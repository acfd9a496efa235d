"""The members of zip and tar archives, read from front to back.

`zipfile` needs the directory at an archive's end, which a pipe, a nested archive and an unfinished download
do not offer. `tarfile` takes a broken header for the end, and allocates whatever a header claims.
"""

import re
import struct
import tarfile
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from plaza2.feeds.captures.compression import decompress
from plaza2.feeds.captures.streams import Broken, ByteStream

_ZIP_MEMBER, _ZIP_DESCRIPTOR = b"PK\3\4", b"PK\7\x08"
_ZIP_DIRECTORY = (b"PK\1\2", b"PK\5\6", b"PK\6\6")
_ZIP_HEADER = struct.Struct("<6xHH4xIIIHH")
_ZIP_METHODS = {0: "stored", 8: "deflate", 12: "bzip2", 93: "zstd", 95: "xz"}
_OTHER_ZIP_METHODS = {9: "Deflate64", 14: "LZMA", 98: "PPMd"}
_ENCRYPTED, _SIZES_FOLLOW, _UTF8 = 0x1, 0x8, 0x800
_ZIP64 = 0xFFFFFFFF
_TAR_BLOCK = 512
_MAX_TAR_HEADER_BYTES = 1 << 20
_TAR_EXTENSIONS = (b"L", b"K", b"x", b"X", b"g")


class Unsupported(Exception):
    """A member is packed in a way that is not read."""


class ArchiveMember(NamedTuple):
    """One file in a zip or tar archive.

    Before taking the next member, read all the `chunks`, or skip to `end` if the header tells it.
    """

    name: str
    chunks: Iterator[bytes]
    end: int | None


def zip_member(stream: ByteStream) -> ArchiveMember | None:
    """The next member, or None at the archive's end."""
    if (magic := stream.peek(4)) in _ZIP_DIRECTORY:
        return None
    if magic != _ZIP_MEMBER:
        raise Broken("it is cut short" if len(magic) < 4 else "a member's header is broken")
    header = _take(stream, _ZIP_HEADER.size)
    flags, method, checksum, packed, _, name_size, extra_size = _ZIP_HEADER.unpack(header)
    name = _take(stream, name_size).decode("utf-8" if flags & _UTF8 else "cp866", "replace")
    zip64 = _zip64_field(_take(stream, extra_size))
    if packed == _ZIP64 and zip64:
        packed = int.from_bytes(zip64[8:16] or zip64, "little")
    if flags & _ENCRYPTED:
        raise Unsupported(f"its member {name!r} is encrypted")
    if method not in _ZIP_METHODS:
        how = _OTHER_ZIP_METHODS.get(method, f"method {method}")
        raise Unsupported(f"its member {name!r} is compressed with {how}")
    if method:
        chunks = decompress(_ZIP_METHODS[method], stream)
    else:
        chunks = _up_to_descriptor(stream) if flags & _SIZES_FOLLOW else stream.exactly(packed)
    if flags & _SIZES_FOLLOW:
        return ArchiveMember(name, _checked(stream, chunks, None), None)
    return ArchiveMember(name, _checked(stream, chunks, checksum), stream.position + packed)


def _zip64_field(extra: bytes) -> bytes:
    at = 0
    while at + 4 <= len(extra):
        kind, size = struct.unpack_from("<HH", extra, at)
        if kind == 1:
            return extra[at + 4 : at + 4 + size]
        at += 4 + size
    return b""


def _up_to_descriptor(stream: ByteStream) -> Iterator[bytes]:
    """A stored member of unknown size ends at the descriptor that states the size so far."""
    data, given = b"", 0
    while more := stream.read1():
        data += more
        for found in re.finditer(_ZIP_DESCRIPTOR, data):
            at = found.start()
            if data[at + 8 : at + 12] == (given + at & _ZIP64).to_bytes(4, "little"):
                stream.put_back(data[at:])
                yield data[:at]
                return
        sure, data = data[:-11], data[-11:]
        given += len(sure)
        yield sure
    yield data


def _checked(stream: ByteStream, chunks: Iterator[bytes], expected: int | None) -> Iterator[bytes]:
    checksum = 0
    for chunk in chunks:
        checksum = zlib.crc32(chunk, checksum)
        yield chunk
    if expected is None:
        if stream.peek(4) == _ZIP_DESCRIPTOR:
            stream.read(4)
        expected = int.from_bytes(_take(stream, 12)[:4], "little")
        # Writers disagree on when the two sizes take eight bytes each.
        if stream.peek(4) not in (_ZIP_MEMBER, *_ZIP_DIRECTORY):
            stream.read(8)
    if checksum != expected:
        raise Broken("its checksum is wrong, so some of what was read is wrong too")


def tar_member(stream: ByteStream) -> ArchiveMember | None:
    """The next member, or None at the archive's end."""
    extended: dict[bytes, bytes] = {}
    ended = False
    while block := _tar_block(stream):
        # Empty blocks end an archive, but another may have been appended.
        if ended := not block.strip(b"\0"):
            continue
        try:
            header = tarfile.TarInfo.frombuf(block, "utf-8", "replace")
            size = header.size if header.type in _TAR_EXTENSIONS else int(extended.get(b"size", header.size))
        except (tarfile.HeaderError, ValueError):
            raise Broken(
                "it is cut short" if len(block) < _TAR_BLOCK else "a member's header is broken"
            ) from None
        if size < 0 or (header.type in _TAR_EXTENSIONS and size > _MAX_TAR_HEADER_BYTES):
            raise Broken(f"a header claims {size:,} bytes")
        if header.type in _TAR_EXTENSIONS:
            text = _take(stream, size)
            if header.type == b"L":
                extended[b"path"] = text.rstrip(b"\0")
            elif header.type in (b"x", b"X"):
                extended |= re.findall(rb"(?m)^\d+ (path|size|GNU\.sparse)[.\w]*=(.*)$", text)
        else:
            name = extended.get(b"path", b"").decode("utf-8", "replace") or header.name
            if header.type == tarfile.GNUTYPE_SPARSE or b"GNU.sparse" in extended:
                raise Unsupported(f"its member {name!r} is a sparse file")
            extended = {}
            if header.type in tarfile.SUPPORTED_TYPES and not header.isreg():
                continue
            return ArchiveMember(name, stream.exactly(size), stream.position + size)
    if not ended:
        raise Broken("it is cut short")
    return None


def _tar_block(stream: ByteStream) -> bytes:
    stream.read(-stream.position % _TAR_BLOCK)  # Padding.
    return stream.read(_TAR_BLOCK)


def _take(stream: ByteStream, size: int) -> bytes:
    return b"".join(stream.exactly(size))
