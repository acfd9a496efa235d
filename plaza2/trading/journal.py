"""An append-only record of commands: a line before each is posted, and a line with its outcome.

A move of two orders stays `unknown` until both are settled, and `checked` has the ext_id of the one that was
settled first. An unsettled ext_id is refused, except that one trader may send a group of different orders
under it while their replies are on the way.
"""

import io
import json
import os
import secrets
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from plaza2 import formats
from plaza2.errors import InputError
from plaza2.trading.command import Command

FORMAT_VERSION = formats.JOURNAL
MAX_LINE_BYTES = 1 << 16

_BLOCK_BYTES = 1 << 20
_LOCK_SECONDS = 10
_START = b'{"v": '


@dataclass(frozen=True, slots=True)
class JournalEntry:
    """A `command` whose outcome is unknown, or was never written to the journal.

    `id` names the entry, and `time` is that of the post. `reply_timeout` is None in a line that lacks it.
    `checked` has the ext_id of the order of a paired move that is settled already.
    """

    id: str
    time: datetime
    command: Command
    reply_timeout: float | None = None
    checked: frozenset[int] = frozenset()


class Unsettled(InputError):
    """The refusal of an ext_id with which an earlier command may have placed its order."""

    def __init__(self, path: str | os.PathLike[str], ext_id: int) -> None:
        super().__init__(
            f"An earlier command with ext_id {ext_id} is unsettled in the journal {path}, so this one was "
            f"not sent. Settle it with `plaza2 order check --ext-id {ext_id}` and the same --journal."
        )


class Journal:
    """Several processes may share one file. Each reads what the others have added before it writes."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path
        self._threads = threading.Lock()
        self._entries: dict[str, JournalEntry] = {}
        # The entries that this object wrote, and whose replies are still awaited.
        self._in_flight: set[str] = set()
        self._by_ext_id: dict[int, set[str]] = {}
        self._read_to = 0
        try:
            self._file = io.FileIO(path, "a+", opener=lambda name, flags: os.open(name, flags, 0o600))
            self._file.seek(0)
            if not _START.startswith(self._file.read(len(_START)).lstrip(b"\n")):
                self.close()
                raise InputError(f"{path} is not a plaza2 journal. Give the journal a file of its own.")
            self._catch_up()
        except OSError as error:
            raise InputError(f"The journal {path} cannot be opened: {error.strerror}") from None

    def refuse_repeat(self, command: Command) -> None:
        """Raise Unsettled if one of the command's ext_ids is in doubt."""
        with self._threads:
            self._catch_up()
            self._refuse_repeat(command)

    def before_post(
        self, command: Command, reply_timeout: float, *, may_repeat: bool = False
    ) -> tuple[str, datetime]:
        """The entry's id and time, once its line is on the disk. Raises Unsettled as `refuse_repeat` does."""
        entry = secrets.token_hex(8)
        line = {"id": entry, "command": command.name, "fields": command.shown_fields}
        with self._locked():
            if not may_repeat:
                self._refuse_repeat(command)
            moment = self._write(line | {"reply_timeout": reply_timeout})
            self._in_flight.add(entry)
        try:
            os.fsync(self._file.fileno())
        except OSError:
            self.outcome(entry, "not sent")
            raise
        return entry, moment

    def outcome(self, entry: str, outcome: str, **details: Any) -> None:
        """A crash may lose this line, which only leaves the command to be checked."""
        self._in_flight.discard(entry)
        with self._locked():
            self._write({"id": entry, "outcome": outcome, **details})

    def settle_order(self, entry: str, ext_id: int, note: str, order_ids: Sequence[int]) -> None:
        """One order of the entry is found or absent. The entry is settled once all its orders are."""
        with self._locked():
            if known := self._entries.get(entry):
                outcome = "settled" if {*known.checked, ext_id} >= {*known.command.ext_ids} else "unknown"
                self._write(
                    {"id": entry, "outcome": outcome, "note": note, "checked": ext_id, "orders": order_ids}
                )

    def settle_post(self, ext_id: int, posted_at: datetime, order_ids: Sequence[int]) -> None:
        """`settle_order` for the entry that was posted with this ext_id at this time."""
        with self._locked():
            entries = [self._entries[key] for key in self._by_ext_id.get(ext_id, ())]
        for entry in entries:
            if abs((entry.time - posted_at).total_seconds()) < 1e-5:
                self.settle_order(entry.id, ext_id, f"{len(order_ids)} in the order log", order_ids)

    def close(self) -> None:
        self._file.close()

    def _refuse_repeat(self, command: Command) -> None:
        for ext_id in command.ext_ids:
            for entry in self._by_ext_id.get(ext_id, ()):
                # One ext_id may mark a group of different orders that a trader sends together.
                if entry not in self._in_flight or self._entries[entry].command.fields == json.loads(
                    json.dumps(command.shown_fields, default=str)
                ):
                    raise Unsettled(self.path, ext_id)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with self._threads, _locked(self._file, self.path):
            self._catch_up()
            yield

    def _catch_up(self) -> None:
        """Only what is new is read, so a post costs the same however long the journal is."""
        size = self._file.seek(0, os.SEEK_END)
        if size < self._read_to:
            self._read_to, self._entries, self._by_ext_id = 0, {}, {}
        while self._read_to < size:
            self._file.seek(self._read_to)
            block = self._file.read(min(size - self._read_to, _BLOCK_BYTES))
            lines, newline, _ = block.rpartition(b"\n")
            if not newline and len(block) < _BLOCK_BYTES:
                return
            self._read_to += len(lines) + 1 if newline else len(block)
            for line in lines.split(b"\n"):
                # `unsettled` reports a damaged line. It is no reason to stop trading.
                with suppress(KeyError, TypeError, ValueError, RecursionError):
                    self._note(json.loads(line.strip(b"\0")))

    def _note(self, record: dict[str, Any]) -> None:
        entry = record["id"]
        before = self._entries.get(entry)
        _apply(record, self._entries)
        if after := self._entries.get(entry):
            for ext_id in after.command.ext_ids:
                self._by_ext_id.setdefault(ext_id, set()).add(entry)
        elif before:
            for ext_id in set(before.command.ext_ids):
                self._by_ext_id[ext_id].discard(entry)
                if not self._by_ext_id[ext_id]:
                    del self._by_ext_id[ext_id]

    def _write(self, values: dict[str, Any]) -> datetime:
        now = datetime.now(UTC)
        record = {"v": FORMAT_VERSION, "time": now.isoformat(), **values}
        line = json.dumps(record, default=str).encode() + b"\n"
        # A crash or a full disk may have left half a line, which must not swallow this one.
        if self._file.seek(0, os.SEEK_END) > self._read_to:
            line = b"\n" + line
        if self._file.write(line) != len(line):
            raise OSError("the disk is full")
        return now


@contextmanager
def _locked(file: io.FileIO, path: str | os.PathLike[str]) -> Iterator[None]:
    """Keeps other processes out. Raises TimeoutError if one of them will not let go."""
    if sys.platform == "win32":
        from filelock import FileLock

        with FileLock(f"{os.path.realpath(path)}.lock", timeout=_LOCK_SECONDS):
            yield
    else:
        import fcntl

        # The journal itself is locked, so its folder need not be writable.
        deadline = time.monotonic() + _LOCK_SECONDS
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise TimeoutError("another process keeps it locked") from None
                time.sleep(0.001)
        try:
            yield
        finally:
            fcntl.flock(file, fcntl.LOCK_UN)


def _apply(record: dict[str, Any], entries: dict[str, JournalEntry]) -> None:
    key = record["id"]
    if "command" in record:
        command = Command(record["command"], dict(record["fields"]))
        entries[key] = JournalEntry(
            key, datetime.fromisoformat(record["time"]), command, record.get("reply_timeout")
        )
    elif record["outcome"] != "unknown":
        entries.pop(key, None)
    elif "checked" in record and key in entries:
        entries[key] = replace(entries[key], checked=entries[key].checked | {record["checked"]})


def unsettled(path: str | os.PathLike[str]) -> list[JournalEntry]:
    """Returns the commands in the journal at `path` that may or may not have been processed, oldest first.

    Raises InputError for a file that cannot be read or is not a journal.
    """
    entries: dict[str, JournalEntry] = {}
    for number, record in _records(path):
        try:
            _apply(record, entries)
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{path}, line {number}: this is not a journal's record") from None
    return list(entries.values())


def placed_orders(path: str | os.PathLike[str]) -> dict[int, set[int]]:
    """The number of each order that the journal's commands are known to have placed, with their ext_ids.

    An ext_id of 0 stands for a command that gave none.
    """
    ext_ids: dict[str, set[int]] = {}
    orders: dict[int, set[int]] = {}
    for _, record in _records(path):
        if "command" in record:
            fields = record["fields"]
            given = (fields.get(name) or 0 for name in ("ext_id", "ext_id1", "ext_id2"))
            ext_ids[record["id"]] = set(given) - {0}
        reply = record.get("reply", {})
        named = (reply.get(name, 0) for name in ("order_id", "order_id1", "order_id2", "iceberg_order_id"))
        for number in {*named, *record.get("orders", ())} - {0}:
            orders.setdefault(number, set()).update(ext_ids.get(record["id"]) or {0})
    return orders


def settle(path: str | os.PathLike[str], entry: str, note: str) -> None:
    """Record that the doubt about the entry with this id is over."""
    with closing(Journal(path)) as journal:
        journal.outcome(entry, "settled", note=note)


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
