"""Decompresses a stream as it comes, a bounded chunk at a time."""

import bz2
import lzma
import sys
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from plaza2.feeds.captures.streams import CHUNK_BYTES, Broken, ByteStream

MAX_WINDOW_BYTES = 1 << 27
_INPUT_BYTES = 1 << 16


def decompress_all(method: str, stream: ByteStream) -> Iterator[bytes]:
    """Reads compressed streams that lie back to back, as `cat` and parallel packers leave them."""
    while data := stream.read1(_INPUT_BYTES):
        if data := data.lstrip(b"\0"):  # Padding.
            stream.put_back(data)
            yield from decompress(method, stream)


def decompress(method: str, stream: ByteStream) -> Iterator[bytes]:
    """Reads one compressed stream and leaves what follows it. Raises `Broken` after what could be read."""
    if method in ("gzip", "deflate"):
        return _inflate(stream, 31 if method == "gzip" else -15)
    if method == "bzip2":
        return _expand(stream, bz2.BZ2Decompressor(), OSError)
    if method == "xz":
        return _expand(stream, lzma.LZMADecompressor(lzma.FORMAT_XZ, MAX_WINDOW_BYTES), lzma.LZMAError)
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    options = {zstd.DecompressionParameter.window_log_max: MAX_WINDOW_BYTES.bit_length() - 1}
    return _expand(stream, zstd.ZstdDecompressor(options=dict(options.items())), zstd.ZstdError)


def _expand(stream: ByteStream, unpacker: Any, fault: type[Exception]) -> Iterator[bytes]:
    while not unpacker.eof:
        hungry = unpacker.needs_input
        data = stream.read1(_INPUT_BYTES) if hungry else b""
        try:
            chunk = unpacker.decompress(data, CHUNK_BYTES)
        except fault as error:
            raise Broken(str(error)) from None
        if hungry and not data and not chunk:
            raise Broken("it is cut short")
        yield chunk
    stream.put_back(unpacker.unused_data)


def _inflate(stream: ByteStream, window_bits: int) -> Iterator[bytes]:
    unpacker = zlib.decompressobj(window_bits)
    while not unpacker.eof:
        data, before = unpacker.unconsumed_tail or stream.read1(_INPUT_BYTES), unpacker.copy()
        try:
            chunk = unpacker.decompress(data, CHUNK_BYTES)
        except zlib.error as error:
            # The call that failed kept back what stands before the fault.
            saved = bytearray()
            with suppress(zlib.error):
                for at in range(len(data)):
                    saved += before.decompress(data[at : at + 1])
            yield bytes(saved)
            raise Broken(str(error)) from None
        if not data and not chunk and not unpacker.eof:
            raise Broken("it is cut short")
        yield chunk
    stream.put_back(unpacker.unused_data)
