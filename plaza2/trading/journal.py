"""An append-only record of commands: a line before each is posted, and a line with its outcome."""

import io
import json
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from plaza2.errors import InputError
from plaza2.trading.command import Command

FORMAT_VERSION = 1
MAX_LINE_BYTES = 1 << 16

_START = b'{"v": '


@dataclass(frozen=True, slots=True)
class JournalEntry:
    """A command whose outcome is unknown, or was never written."""

    id: str
    time: datetime
    command: Command


class Journal:
    """Several processes may share one file: each line is one write in append mode."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path
        self._turn = _writers_turn(path)
        try:
            self._file = io.FileIO(path, "a+", opener=lambda name, flags: os.open(name, flags, 0o600))
            self._file.seek(0)
            start = self._file.read(len(_START))
        except OSError as error:
            raise InputError(f"The journal {path} cannot be opened: {error.strerror}") from None
        if not _START.startswith(start.lstrip(b"\n")):
            self.close()
            raise InputError(f"{path} is not a plaza2 journal. Give the journal a file of its own.")

    def before_post(self, command: Command) -> str:
        """Returns once the line is on the disk."""
        entry = secrets.token_hex(8)
        self._write({"id": entry, "command": command.name, "fields": command.shown_fields})
        os.fsync(self._file.fileno())
        return entry

    def outcome(self, entry: str, outcome: str, **details: Any) -> None:
        """A crash may lose this line, which only leaves the command to be checked."""
        self._write({"id": entry, "outcome": outcome, **details})

    def close(self) -> None:
        self._file.close()

    def _write(self, values: dict[str, Any]) -> None:
        record = {"v": FORMAT_VERSION, "time": datetime.now(UTC).isoformat(), **values}
        line = json.dumps(record, default=str).encode() + b"\n"
        with self._turn:
            # A crash or a full disk may have left half a line, which must not swallow this one.
            if self._file.seek(0, os.SEEK_END):
                self._file.seek(-1, os.SEEK_END)
                line = line if self._file.read(1) == b"\n" else b"\n" + line
            if self._file.write(line) != len(line):
                raise OSError("the disk is full")


def _writers_turn(path: str | os.PathLike[str]) -> AbstractContextManager[object]:
    """On Windows an append is a seek and then a write, so two writers could overwrite each other's lines."""
    if sys.platform == "win32":
        from filelock import FileLock

        return FileLock(f"{os.path.realpath(path)}.lock", timeout=10)
    return nullcontext()


def unsettled(path: str | os.PathLike[str]) -> list[JournalEntry]:
    """The commands of a journal that may or may not have been processed, oldest first."""
    entries: dict[str, JournalEntry] = {}
    for number, record in _records(path):
        try:
            if "command" in record:
                command = Command(record["command"], dict(record["fields"]))
                entries[record["id"]] = JournalEntry(
                    record["id"], datetime.fromisoformat(record["time"]), command
                )
            elif record["outcome"] != "unknown":
                entries.pop(record["id"], None)
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{path}, line {number}: this is not a journal's record") from None
    return list(entries.values())


def settle(path: str | os.PathLike[str], entry: str, note: str) -> None:
    """Record that the doubt about the entry with this id is over."""
    journal = Journal(path)
    try:
        journal.outcome(entry, "settled", note=note)
    finally:
        journal.close()


def _records(path: str | os.PathLike[str]) -> Iterator[tuple[int, dict[str, Any]]]:
    try:
        with open(path, "rb") as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_BYTES), b""), 1):
                text = line.strip().strip(b"\0")
                if not _START.startswith(text[: len(_START)]):
                    raise InputError(f"{path}, line {number}: this is not a journal's record")
                try:
                    record = json.loads(text)
                except (ValueError, RecursionError):
                    # A line cut short. If it was a command's, the command was never posted.
                    continue
                if record["v"] != FORMAT_VERSION:
                    raise InputError(f"{path} has format {record['v']!r}. Upgrade plaza2 to read it.")
                yield number, record
    except OSError as error:
        raise InputError(f"The journal {path} cannot be read: {error.strerror}") from None
