"""Bytes that come once and in order, from a file, a pipe or an unpacker."""

from collections.abc import Callable

CHUNK_BYTES = 1 << 20


class ByteStream:
    """`more` gives at most the bytes asked for, as soon as it has any, and nothing at the end."""

    def __init__(self, more: Callable[[int], bytes]) -> None:
        self._more = more
        self._held = b""
        self._ended = False

    def read1(self, size: int = CHUNK_BYTES) -> bytes:
        """Up to `size` bytes, without waiting for more than the first. Empty at the end."""
        if self._held:
            data, self._held = self._held[:size], self._held[size:]
            return data
        if self._ended or not size:
            return b""
        data = self._more(size)
        self._ended = not data
        return data

    def read(self, size: int) -> bytes:
        """`size` bytes, or fewer at the end."""
        parts = []
        while size > 0 and (part := self.read1(min(size, CHUNK_BYTES))):
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    def peek(self, size: int) -> bytes:
        data = self.read(size)
        self.put_back(data)
        return data

    def put_back(self, data: bytes) -> None:
        self._held = data + self._held
