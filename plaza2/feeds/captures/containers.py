"""Unpacks compressed files and archives as streams."""

import gzip
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from plaza2.feeds.captures.streams import ByteStream
from plaza2.feeds.protocol import Damage


def unpack(
    name: str, stream: ByteStream, on_damage: Callable[[Damage], object]
) -> Iterator[tuple[str, ByteStream]]:
    if stream.peek(3) != b"\x1f\x8b\x08":
        yield name, stream
        return
    packed: Any = stream
    file = gzip.GzipFile(fileobj=packed, mode="rb")

    def more(size: int) -> bytes:
        try:
            return file.read1(size)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            on_damage(Damage(name, f"the compressed file is broken: {error}"))
            return b""

    yield name, ByteStream(more)
