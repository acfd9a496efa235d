"""Bytes that come once and in order, from a file, a pipe or an unpacker."""

from collections.abc import Callable, Iterator

CHUNK_BYTES = 1 << 22


class Broken(Exception):
    """A compressed file or an archive cannot be followed any further."""


class ByteStream:
    """Bytes that are read once and in order.

    `chunks` gives bytes as soon as it has any, at most `CHUNK_BYTES` at a time.

    `seek` moves `chunks` on by so many bytes, or back if they are negative, and says whether it could.
    """

    def __init__(self, chunks: Iterator[bytes], seek: Callable[[int], bool] = lambda size: False) -> None:
        self._seek = seek
        self._chunks = filter(None, chunks)
        self._held = b""
        # The offset of the next byte.
        self.position = 0

    def read1(self, size: int = CHUNK_BYTES) -> bytes:
        """Up to `size` bytes, without waiting for more than the first. Empty at the end."""
        held = self._held or next(self._chunks, b"")
        self._held = held[size:]
        self.position += len(held) - len(self._held)
        return held[:size]

    def read1_after(self, last: bytes) -> bytes:
        """The bytes that were read `last`, and then `read1`. Reading a few again saves copying the many."""
        if last and not self._held and len(last) < CHUNK_BYTES // 8 and self._seek(-len(last)):
            self.position -= len(last)
            return self.read1()
        return last + self.read1()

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
        self.position -= len(data)

    def skip_to(self, position: int) -> None:
        """Goes forward only, and reads what lies between only if it cannot seek."""
        if (beyond := position - self.position - len(self._held)) > 0 and self._seek(beyond):
            self._held, self.position = b"", position
        while self.position < position and self.read1(min(position - self.position, CHUNK_BYTES)):
            pass

    def exactly(self, size: int) -> Iterator[bytes]:
        """The next `size` bytes in chunks. Raises `Broken` after the last if there are fewer."""
        while size > 0:
            if not (chunk := self.read1(min(size, CHUNK_BYTES))):
                raise Broken("it is cut short")
            size -= len(chunk)
            yield chunk

    def drain(self) -> None:
        while self.read1():
            pass
