"""Listener events in a file, with their schemes.

The file is a series of gzip members, each with its own checksum, so a crash spoils at most the last. The
first holds a header. The others hold records: the stream's number, a kind, a size and the bytes.
"""

import gzip
import json
import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import astuple
from typing import Any, BinaryIO, NamedTuple

from plaza2 import formats
from plaza2.cgate import events
from plaza2.errors import InputError
from plaza2.replication.rules import Replicator
from plaza2.replication.stream import Checkpoint, Stream
from plaza2.scheme.model import Field, MessageLayout, Scheme
from plaza2.scheme.types import parse_type

FORMAT = "plaza2 recording"
FORMAT_VERSION = formats.RECORDING
MEMBER_BYTES = 1 << 20
MAX_MEMBER_BYTES = 32 << 20

_HEAD = struct.Struct("<HBI")
_ROW_HEAD = struct.Struct("<HH")
_OPENING, _OPEN, _ROW = 0, 1, 2
# The events that are a few numbers, by kind. Tokens are left out, since nothing is resumed from one.
_PLAIN: dict[int, tuple[Any, struct.Struct]] = {
    3: (events.Begin, struct.Struct("")),
    4: (events.Commit, struct.Struct("")),
    5: (events.Rollback, struct.Struct("")),
    6: (events.Online, struct.Struct("")),
    7: (events.Close, struct.Struct("<I")),
    8: (events.LifeNum, struct.Struct("<II")),
    9: (events.ClearDeleted, struct.Struct("<IqI")),
}
_KINDS = {event: (kind, layout) for kind, (event, layout) in _PLAIN.items()}


class RecordedOpening(NamedTuple):
    """The note that a listener is about to be opened: what was held, and whether the server was told so."""

    held: Checkpoint
    claimed: bool


class Recorder:
    def __init__(self, file: BinaryIO, source: str, streams: list[Stream]) -> None:
        self._file = file
        self._streams = streams
        names = [stream.name for stream in streams]
        header = {"format": FORMAT, "version": FORMAT_VERSION, "source": source, "streams": names}
        self._members = [bytearray(json.dumps(header).encode()), bytearray()]

    def rules(self, stream: Stream, held: Checkpoint, claimed: bool) -> Replicator:
        """A replicator that also records what it is given."""
        number = self._streams.index(stream)
        self._add(number, _OPENING, json.dumps([held.life, dict(held.revisions), claimed]).encode())
        add = self._add

        class Recorded(Replicator):
            def row(self, index: int, data: Any, nulls: bytes = b"") -> None:
                add(number, _ROW, _ROW_HEAD.pack(index, len(nulls)) + nulls + data)
                super().row(index, data, nulls)

            def handle(self, event: events.Event) -> None:
                if isinstance(event, events.Open) and event.scheme is not None:
                    add(number, _OPEN, _scheme_text(event.scheme))
                elif type(event) in _KINDS:
                    kind, layout = _KINDS[type(event)]
                    add(number, kind, layout.pack(*astuple(event)) if layout.size else b"")
                super().handle(event)

        rules = Recorded(held, claimed=claimed)
        rules.on_row, rules.on_batch = rules.row, None
        return rules

    @property
    def has_full_member(self) -> bool:
        return len(self._members) > 1

    def flush(self) -> None:
        members, self._members = self._members, [bytearray()]
        if any(members):
            self._file.write(b"".join(gzip.compress(member, 1) for member in members if member))
            self._file.flush()
            os.fsync(self._file.fileno())

    def _add(self, number: int, kind: int, payload: bytes) -> None:
        if len(self._members[-1]) > MEMBER_BYTES:
            self._members.append(bytearray())
        self._members[-1] += _HEAD.pack(number, kind, len(payload)) + payload


def _scheme_text(scheme: Scheme) -> bytes:
    tables = [[t.name, t.size, [[f.name, f.type.name, f.offset] for f in t.fields]] for t in scheme]
    return json.dumps(tables).encode()


def _read_scheme(name: str, payload: bytes) -> Scheme:
    tables = []
    for table, size, listed in json.loads(payload):
        fields = tuple(Field(str(field), parse_type(kind), int(offset)) for field, kind, offset in listed)
        if not all(field.offset >= 0 and field.end <= size <= MAX_MEMBER_BYTES for field in fields):
            raise ValueError(f"a field of {table} lies outside its row")
        tables.append(MessageLayout(str(table), fields, int(size)))
    return Scheme(name, tuple(tables))


class Recording:
    """A recording that is open for reading.

    Iterating gives lists of (stream, event), a list for each member.
    """

    def __init__(self, file: BinaryIO) -> None:
        self.cut_short = False
        self._file = file
        self._members = self._read_members()
        self._schemes: dict[int, Scheme] = {}
        try:
            header = json.loads(next(self._members))
            known, version = header["format"] == FORMAT, header["version"]
            if known and version == FORMAT_VERSION:
                self.source, self.streams = (
                    str(header["source"]),
                    [Stream.parse(n) for n in header["streams"]],
                )
        except (StopIteration, ValueError, TypeError, KeyError, AttributeError, RecursionError):
            known = False
        if not known:
            raise InputError(f"{file.name} is not a plaza2 recording, or was cut before its header")
        if version != FORMAT_VERSION:
            raise InputError(f"{file.name} has format {version!r}. Upgrade plaza2 to read it.")

    def __iter__(self) -> Iterator[list[tuple[Stream, RecordedOpening | events.Event]]]:
        for member in self._members:
            try:
                yield list(self._records(member))
            except (
                ValueError,
                TypeError,
                LookupError,
                AttributeError,
                ArithmeticError,
                RecursionError,
                struct.error,
            ) as error:
                raise self._damaged(error) from None

    def _damaged(self, cause: object) -> InputError:
        return InputError(f"{self._file.name} is damaged before byte {self._file.tell():,} ({cause})")

    def _read_members(self) -> Iterator[bytes]:
        waiting = b""
        while waiting or (waiting := self._file.read(MEMBER_BYTES)):
            inflater, member = zlib.decompressobj(wbits=31), b""
            while not inflater.eof:
                try:
                    member += inflater.decompress(waiting, MAX_MEMBER_BYTES + 1 - len(member))
                except zlib.error as error:
                    # After a power cut, a file may end in blocks that were never written.
                    if not self._ends_in_zeros():
                        raise self._damaged(error) from None
                    self.cut_short = True
                    return
                if len(member) > MAX_MEMBER_BYTES:
                    raise self._damaged("a part is too large")
                if not inflater.eof and not (waiting := self._file.read(MEMBER_BYTES)):
                    self.cut_short = True
                    return
            waiting = inflater.unused_data
            yield member

    def _ends_in_zeros(self) -> bool:
        if self._file.read(1).strip(b"\0") or self._file.tell() < 16:
            return False
        self._file.seek(-16, os.SEEK_END)
        return not any(self._file.read())

    def _records(self, member: bytes) -> Iterator[tuple[Stream, RecordedOpening | events.Event]]:
        end = 0
        while end < len(member):
            number, kind, size = _HEAD.unpack_from(member, end)
            end += _HEAD.size + size
            yield self.streams[number], self._event(number, kind, member[end - size : end])

    def _event(self, number: int, kind: int, payload: bytes) -> RecordedOpening | events.Event:
        if kind == _ROW:
            index, count = _ROW_HEAD.unpack_from(payload)
            table, start = self._schemes[number].messages[index], _ROW_HEAD.size + count
            if len(payload) - start != table.size:
                raise ValueError(f"a row of {table.name} has the wrong size")
            return events.StreamData(index, table, payload[start:], payload[_ROW_HEAD.size : start])
        if kind == _OPEN:
            self._schemes[number] = _read_scheme(self.streams[number].name, payload)
            return events.Open(self._schemes[number])
        if kind == _OPENING:
            life, revisions, claimed = json.loads(payload)
            self._schemes.pop(number, None)
            held = Checkpoint(life and int(life) % (1 << 32), {name: int(n) for name, n in revisions.items()})
            return RecordedOpening(held, bool(claimed))
        make, layout = _PLAIN[kind]
        event: events.Event = make(*layout.unpack(payload))
        return event
