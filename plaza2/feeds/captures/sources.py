"""Opens files, archives and standard input as captures or as raw bytes."""

import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass
from io import BufferedIOBase
from typing import Any

from plaza2.errors import InputError
from plaza2.feeds.captures.containers import Found, Unpacker
from plaza2.feeds.captures.counts import FrameCounts
from plaza2.feeds.captures.datagrams import Datagrams, read_datagrams
from plaza2.feeds.captures.records import is_capture
from plaza2.feeds.captures.streams import CHUNK_BYTES, ByteStream
from plaza2.feeds.damage import Damage

Path = str | os.PathLike[str]
OnDamage = Callable[[Damage], object]
# Takes the bytes read from the files so far, and the files' size, which is None if one is a pipe.
OnProgress = Callable[[int, int | None], object]

# After a seek, a header may be all that is wanted.
_GLANCE_BYTES = 1 << 16


@dataclass(frozen=True)
class Capture:
    """A pcap or pcapng file or member."""

    name: str
    batches: Iterator[Datagrams]


@dataclass(frozen=True)
class RawBytes:
    """Any other binary file or member. `stream.read1(size)` reports a fault as damage and then ends."""

    name: str
    stream: ByteStream


Source = Capture | RawBytes
# Gives sources as `open_sources` does, and takes its arguments after the paths.
Opener = Callable[[FrameCounts, OnProgress | None, OnDamage], Iterable[Source]]


class FileBytes:
    """A file or a pipe as a `stream`. `on_read` gets the `position` in it after each read.

    With `glance`, the first read is a short one.
    """

    def __init__(self, path: str, on_read: Callable[[int], object], *, glance: bool = False) -> None:
        self.name = "standard input" if path == "-" else path
        self.position = 0
        self._on_read, self._glance = on_read, glance
        self._seekable: BufferedIOBase | None = None
        self._chunks = self._read_all(path)
        self.stream = ByteStream(self._chunks, self._seek)

    def close(self) -> None:
        self._chunks.close()
        # The stream and this object refer to each other, so its bytes would wait for the garbage collector.
        self.stream = ByteStream(iter(()))

    def _seek(self, size: int) -> bool:
        if self._seekable is None:
            return False
        # A broken header may claim more than any file can hold.
        end = os.fstat(self._seekable.fileno()).st_size
        self.position = self._seekable.seek(min(self.position + size, end))
        self._glance = size > 0
        return True

    def _read_all(self, path: str) -> Generator[bytes, None, None]:
        try:
            file: Any = nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb")  # noqa: SIM115
        except OSError as error:
            raise _unreadable(self.name, error) from None
        with file as opened:
            self._seekable = opened if path != "-" and os.path.isfile(path) else None
            while chunk := self._read(opened):
                self.position += len(chunk)
                self._on_read(self.position)
                yield chunk
            self._seekable = None

    def _read(self, file: BufferedIOBase) -> bytes:
        size, self._glance = _GLANCE_BYTES if self._glance else CHUNK_BYTES, False
        try:
            return file.read1(size)
        except OSError as error:
            raise _unreadable(self.name, error) from None


def open_sources(
    paths: Iterable[Path],
    counts: FrameCounts,
    on_progress: OnProgress | None = None,
    on_damage: OnDamage = lambda damage: None,
) -> Iterator[Source]:
    """Each file or member of an archive in turn; "-" is standard input. Read each before taking the next.

    `on_damage` hears of cut and broken files and frames, and of lost fragments. Frames of unknown kinds are
    only counted. Raises `InputError` for a file that is missing, a folder, empty, text, or packed in a way
    that is not read.
    """
    names = [os.fspath(path) for path in paths]
    sizes = [size_of(name) for name in names]
    total = None if None in sizes else sum(size or 0 for size in sizes)
    done = 0

    def progress(position: int) -> None:
        if on_progress:
            on_progress(done + position, total)

    for path in names:
        with closing(FileBytes(path, progress)) as file:
            for found in Unpacker(lambda _, damage: on_damage(damage)).unpack(file.name, file.stream):
                yield source_of(found, counts, on_damage)
        done += file.position


def source_of(found: Found, counts: FrameCounts, on_damage: OnDamage) -> Source:
    if is_capture(found.stream.peek(4)):
        return Capture(found.name, read_datagrams(found.stream, found.name, counts, on_damage))
    return RawBytes(found.name, found.stream)


def size_of(path: str) -> int | None:
    """None for a pipe. Also refuses a wrong path before hours are spent on the files ahead of it."""
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError(
                "Nothing is piped to standard input. Pipe a capture in, as `tcpdump -U -w -` does."
            )
        return None
    if os.path.isdir(path):
        raise InputError(f"Cannot read {path}: it is a folder. Name the files in it.")
    try:
        size = os.stat(path).st_size
    except OSError as error:
        raise _unreadable(path, error) from None
    return size if os.path.isfile(path) else None


def _unreadable(name: str, error: OSError) -> InputError:
    return InputError(f"Cannot read {name}: {error.strerror or error}")
