"""Opens files, archives and standard input as captures or as raw bytes."""

import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass
from io import BufferedIOBase
from typing import Any

from plaza2.errors import InputError
from plaza2.feeds.captures.containers import unpack
from plaza2.feeds.captures.counts import FrameCounts
from plaza2.feeds.captures.datagrams import Datagrams, read_datagrams
from plaza2.feeds.captures.records import is_capture
from plaza2.feeds.captures.streams import CHUNK_BYTES, ByteStream
from plaza2.feeds.damage import Damage

Path = str | os.PathLike[str]
OnDamage = Callable[[Damage], object]
# Takes the bytes read from the files so far, and the files' size, which is None if one is a pipe.
OnProgress = Callable[[int, int | None], object]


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


def open_sources(
    paths: Iterable[Path],
    counts: FrameCounts,
    on_progress: OnProgress | None = None,
    on_damage: OnDamage = lambda damage: None,
) -> Iterator[Capture | RawBytes]:
    """Each file or member of an archive in turn; "-" is standard input. Read each before taking the next.

    `on_damage` hears of cut and broken files and frames, and of lost fragments. Frames of unknown kinds are
    only counted. Raises `InputError` for a file that is missing, a folder, empty, text, or packed in a way
    that is not read.
    """
    names = [os.fspath(path) for path in paths]
    sizes = [_size(name) for name in names]
    total = None if None in sizes else sum(size or 0 for size in sizes)
    done = 0
    seekable: list[BufferedIOBase] = []

    def rewind(size: int) -> bool:
        nonlocal done
        for file in seekable:
            done -= size
            file.seek(-size, os.SEEK_CUR)
        return bool(seekable)

    def chunks(path: str, name: str) -> Generator[bytes, None, None]:
        nonlocal done
        try:
            file: Any = nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb")  # noqa: SIM115
        except OSError as error:
            raise _unreadable(name, error) from None
        with file as opened:
            seekable[:] = [opened] if path != "-" and os.path.isfile(path) else []
            while chunk := _read(opened, name):
                done += len(chunk)
                if on_progress:
                    on_progress(done, total)
                yield chunk
            seekable.clear()

    for path in names:
        name = "standard input" if path == "-" else path
        with closing(chunks(path, name)) as file:
            for member, stream in unpack(name, ByteStream(file, rewind), on_damage):
                if is_capture(stream.peek(4)):
                    yield Capture(member, read_datagrams(stream, member, counts, on_damage))
                else:
                    yield RawBytes(member, stream)


def _read(file: BufferedIOBase, name: str) -> bytes:
    try:
        return file.read1(CHUNK_BYTES)
    except OSError as error:
        raise _unreadable(name, error) from None


def _size(path: str) -> int | None:
    """Also refuses a wrong path before hours are spent on the files ahead of it."""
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
