"""A file as parts that can be read side by side: an archive's members, or the whole of any other file."""

import os
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial

from plaza2.errors import InputError
from plaza2.feeds.captures.containers import Address, Found, Layer, NoPackets, Unpacker
from plaza2.feeds.captures.counts import FrameCounts
from plaza2.feeds.captures.sources import (
    FileBytes,
    OnDamage,
    OnProgress,
    Opener,
    Path,
    Source,
    size_of,
    source_of,
)
from plaza2.feeds.damage import Damage

MAX_MEMBERS = 10_000
MAX_OPEN_MEMBERS = 256
_MAX_IDLE_CURSORS = 16


@dataclass(frozen=True)
class Part:
    """A part of a file that can be read beside the others.

    Open it once. If it has a `first_time`, that need not be until this time has come.
    """

    open: Opener
    first_time: int | None = None


@dataclass(frozen=True)
class _Mark:
    """Where a part begins. `position` is about how much of the file lies before it, for the progress."""

    address: Address
    position: int


class _Cursor:
    """One pass through a file. It stands at `found`, which is None before the first step and at the end."""

    def __init__(self, path: str, broken: set[Layer], on_damage: OnDamage, goal: Address) -> None:
        self.on_damage = on_damage
        self.on_read: Callable[[int], object] | None = None
        self.found: Found | None = None
        self.file = FileBytes(path, self._note_read, glance=bool(goal))
        self.unpacker = Unpacker(self._note_damage, goal)
        self._broken = broken
        self._members = self.unpacker.unpack(self.file.name, self.file.stream)

    @property
    def address(self) -> Address:
        return self.found.address if self.found else ()

    def step(self) -> None:
        self.found = next(self._members, None)

    def close(self) -> None:
        self._members.close()
        self.file.close()
        self.found = None

    def _note_read(self, position: int) -> None:
        if self.on_read:
            self.on_read(position)

    def _note_damage(self, layer: Layer, damage: Damage) -> None:
        # Several cursors may pass the same fault.
        if layer not in self._broken:
            self._broken.add(layer)
            self.on_damage(damage)


class FileParts:
    """Each part runs up to the next one, so that together they cover every byte and checksum of the file.

    `on_damage` hears of broken packing that is met before a part is opened. Raises `InputError` as
    `open_sources` does, and beyond the limits.
    """

    def __init__(self, path: Path, on_damage: OnDamage) -> None:
        self._path, self._on_damage = os.fspath(path), on_damage
        self._size = size_of(self._path)
        self.name = "standard input" if self._path == "-" else self._path
        self.is_pipe = self._size is None
        self._broken: set[Layer] = set()
        self._idle: list[_Cursor] = []
        # In the stored order.
        self._unopened: dict[Address, None] = {}
        self._open_now = self._done = 0
        self._looked = False
        self._no_packets: NoPackets | None = None

    def is_archive(self) -> bool:
        """The cursor that finds this out is kept, so that nothing is read twice for it."""
        if not self._looked:
            self._looked = True
            self._idle.append(_Cursor(self._path, self._broken, self._on_damage, ()))
            try:
                self._idle[0].step()
            except NoPackets as error:
                self._no_packets = error
                self.close()
        return any(cursor.address for cursor in self._idle)

    def split(self, first_time: Callable[[Opener], int | None], later: bool) -> list[Part]:
        """Not for an archive on a pipe. With `later`, any other file too is closed until its time has come.

        `first_time` gives that of the first packet, or None if there is none. A member with no packet belongs
        to the part before it.
        """
        marks: list[_Mark] = []
        times: list[int] = []
        if self.is_archive() or (later and self._idle and not self.is_pipe):
            for found, position in self._skim():
                if (time := first_time(partial(_only, found))) is not None:
                    marks.append(_Mark(found.address, position))
                    times.append(time)
        marks[:1] = [_Mark((), 0)]
        self._unopened = dict.fromkeys(mark.address for mark in marks)
        openers = [partial(self._read, *pair) for pair in zip(marks, [*marks[1:], None], strict=True)]
        return list(map(Part, openers, times)) if len(times) > 1 or (later and times) else [Part(openers[0])]

    def in_turn(self) -> Iterator[tuple[str, Part]]:
        """The names and parts of an archive on a pipe. Read each before taking the next."""
        while self._idle and (found := self._idle[0].found):
            # No address lies between these two.
            start, stop = found.address, (*found.address, 0)
            yield found.name, Part(partial(self._read, _Mark(start, self._done), _Mark(stop, 0)))

    def close(self) -> None:
        """A part that is being read closes its own cursor."""
        self._unopened.clear()
        while self._idle:
            self._idle.pop().close()

    def _skim(self) -> Iterator[tuple[Found, int]]:
        with closing(self._idle.pop()) as cursor:
            cursor.unpacker.skims, count = True, 0
            while cursor.found:
                if (count := count + 1) > MAX_MEMBERS:
                    raise InputError(
                        f"Cannot read {self.name}: it has more than {MAX_MEMBERS:,} members to merge. "
                        "Unpack it, and give the files."
                    )
                yield cursor.found, cursor.file.position
                cursor.step()

    def _read(
        self,
        start: _Mark,
        stop: _Mark | None,
        counts: FrameCounts,
        on_progress: OnProgress | None,
        on_damage: OnDamage,
    ) -> Generator[Source, None, None]:
        reached = start.position

        def progress(position: int) -> None:
            nonlocal reached
            position = min(position, stop.position) if stop and not self.is_pipe else position
            if position > reached:
                self._done, reached = self._done + position - reached, position
                if on_progress:
                    on_progress(self._done, self._size)

        if self._no_packets:
            progress(self._size or 0)
            raise self._no_packets
        cursor, finished = self._take(start.address, on_damage), False
        try:
            self._move(cursor, start.address)
            cursor.on_read = progress
            progress(cursor.file.position)
            while cursor.found and (stop is None or cursor.address < stop.address):
                yield source_of(cursor.found, counts, on_damage)
                cursor.step()
            progress(stop.position if stop else self._size or 0)
            finished = True
        finally:
            self._open_now -= 1
            if finished:
                self._keep(cursor)
            else:
                cursor.close()

    def _take(self, address: Address, on_damage: OnDamage) -> _Cursor:
        """The idle cursor that has the least way to go, or a new one."""
        if self._open_now == MAX_OPEN_MEMBERS:
            raise InputError(
                f"Cannot read {self.name}: more than {MAX_OPEN_MEMBERS} of its members cover the same time. "
                "Unpack it, and give the files that you need."
            )
        self._open_now += 1
        self._unopened.pop(address, None)
        if not (before := [cursor for cursor in self._idle if cursor.address <= address]):
            return _Cursor(self._path, self._broken, on_damage, address)
        cursor = max(before, key=lambda cursor: cursor.address)
        self._idle.remove(cursor)
        cursor.on_damage = on_damage
        return cursor

    def _move(self, cursor: _Cursor, address: Address) -> None:
        cursor.unpacker.goal = address
        if cursor.found is None or cursor.address < address:
            with suppress(NoPackets):
                cursor.step()
        if cursor.found is None or (address and cursor.address != address):
            raise InputError(f"Cannot read {self.name}: it changed while it was read. Try again.")

    def _keep(self, cursor: _Cursor) -> None:
        """It stays open if a member that is still to be read lies ahead of it."""
        cursor.on_read = None
        if not cursor.found or not (self.is_pipe or next(reversed(self._unopened), ()) >= cursor.address):
            cursor.close()
            return
        self._idle.append(cursor)
        if len(self._idle) > _MAX_IDLE_CURSORS:
            self._idle.pop(0).close()


def _only(found: Found, counts: FrameCounts, _: OnProgress | None, on_damage: OnDamage) -> list[Source]:
    return [source_of(found, counts, on_damage)]
