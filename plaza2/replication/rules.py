"""The replication rules: one opening's events in, changes out. No I/O."""

from array import array
from collections.abc import Callable
from typing import Any

import numpy as np

from plaza2.cgate import events
from plaza2.cgate.abi import DONT_CLEAR_STORAGE
from plaza2.cgate.collector import Batch
from plaza2.cgate.events import Begin, Commit
from plaza2.errors import Plaza2Error
from plaza2.replication.changes import Change, Cleared, Rows, Started, WentOnline
from plaza2.replication.stream import Checkpoint
from plaza2.scheme.model import Scheme
from plaza2.scheme.types import Kind

SERVICE_FIELDS = ("replid", "replrev", "replact")


class Replicator:
    """The rules of one listener's opening. `held` is what the destination has; `claimed` says whether the
    server was told so, or was asked for everything.
    """

    def __init__(self, held: Checkpoint, *, claimed: bool) -> None:
        self.life = held.life or 0
        self.scheme: Scheme | None = None
        self.online = False
        # Set when a new life began after OPEN, since nothing promises another ONLINE then.
        self.reborn = False
        # Set when it is unknown whether the server sends everything again: only asking it to is safe.
        self.needs_everything = False
        self.claimed = claimed
        self._resumed = frozenset(map(str.lower, held.revisions) if claimed else ())
        self._ready: list[Change] = []
        self._inside = False
        self._ended = False
        # The earlier parts of the open transaction, when something other than a row came inside it.
        self._parts: list[Change] = []
        self._data = bytearray()
        self._tables = array("H")
        self._nulls: dict[int, bytes] = {}
        self._commits: list[int] = []
        self._committed_bytes = 0
        extend, append = self._data.extend, self._tables.append

        def on_row(index: int, data: Any) -> None:
            extend(data)
            append(index)

        # What `row` does for a row with no nulls, at the least cost.
        self.on_row: Callable[[int, Any], None] = on_row
        # None if `row` and `handle` must see every event.
        self.on_batch: Callable[[Batch], None] | None = self._batch

    @property
    def open_bytes(self) -> int:
        """The size of the transaction that has not ended yet."""
        earlier = sum(len(part.data) for part in self._parts if isinstance(part, Rows))
        return earlier + len(self._data) - self._committed_bytes

    def row(self, index: int, data: Any, nulls: bytes = b"") -> None:
        if nulls:
            self._nulls[len(self._tables)] = nulls
        self._data += data
        self._tables.append(index)

    def handle(self, event: events.Event) -> None:
        kind = type(event)
        if self._ended:
            return
        if kind is Commit:
            self._commit()
        elif kind is Begin:
            if not self._inside and len(self._data) > self._committed_bytes:
                self._commit()
            self._inside = True
        else:
            self._handle_rare(event)

    def take(self) -> list[Change]:
        """Everything committed since the last call."""
        if self._ended:
            del self._data[:], self._tables[:]
        else:
            self._settle()
        ready, self._ready = self._ready, []
        return ready

    def _batch(self, batch: Batch) -> None:
        """What `row` and `handle` would do with each of its events in turn."""
        rows_before, bytes_before = len(self._tables), len(self._data)
        # If memory runs out on the way, the rows must not pass for committed ones.
        was_inside, self._inside = self._inside, True
        self._data += batch.data
        self._tables.frombytes(batch.tables)
        if self._ended or not len(batch.marks):
            self._inside = was_inside
            return
        is_commit, rows, sizes = batch.marks.T
        # A begin also commits the rows that came outside any transaction.
        ends = is_commit != 0
        ends[1:] |= ends[:-1] & (sizes[1:] > sizes[:-1])
        ends[0] |= not was_inside and bytes_before + sizes[0] > self._committed_bytes
        if len(lines := ends.nonzero()[0]):
            commits = self._commits + (rows[lines] + rows_before).tolist()
            ready, committed = self._ready + self._parts, bytes_before + int(sizes[lines[-1]])
            self._ready, self._parts, self._commits, self._committed_bytes = ready, [], commits, committed
        self._inside = not is_commit[-1]

    def _handle_rare(self, event: events.Event) -> None:
        match event:
            case events.StreamData(index=index, data=data, nulls=nulls):
                self.row(index, data, nulls)
            case events.Open(scheme=scheme) if scheme is not None:
                _require_service_fields(scheme)
                self._abandon()
                self.scheme = scheme
                self._ready.append(Started(scheme, self.life, self._resumed))
            case events.LifeNum():
                self._new_life(event)
            case events.ClearDeleted(index=index, revision=revision):
                if self.scheme is not None and index < len(self.scheme.messages):
                    self._insert(Cleared(self.scheme.messages[index].name.lower(), revision))
            case events.Online() if self.scheme is not None and not self.online:
                self.online, self.reborn = True, False
                self._insert(WentOnline())
            case events.Rollback():
                self._abandon()
                self._inside = False
                self._parts = [part for part in self._parts if isinstance(part, WentOnline)]
                self._commit()
            case events.Close():
                self._end()

    def _new_life(self, event: events.LifeNum) -> None:
        mid_stream = self.scheme is not None
        doubtful = event.flags & DONT_CLEAR_STORAGE or event.number == self.life
        if doubtful and (self.claimed or mid_stream):
            self.needs_everything = True
            self._end()
            return
        self.life, self._resumed = event.number, frozenset()
        # Before OPEN nothing is voided yet, so a listener that then fails erases nothing.
        if self.scheme is not None:
            self._abandon()
            self._parts.clear()
            self._ready.append(Started(self.scheme, self.life, self._resumed, witnessed=self.online))
            self.online, self.reborn = False, True

    def _commit(self) -> None:
        self._inside = False
        if self._parts:
            self._ready += self._parts
            self._parts.clear()
        self._commits.append(len(self._tables))
        self._committed_bytes = len(self._data)

    def _insert(self, change: Change) -> None:
        """Keep a change in its place among the rows. Inside a transaction it shares that one's fate."""
        self._settle()
        self._parts += [*self._cut(len(self._tables), len(self._data)), change]
        if not self._inside:
            self._commit()

    def _settle(self) -> None:
        """Move the committed rows to the ready list. Rows outside any transaction count as committed."""
        if not self._inside and len(self._data) > self._committed_bytes:
            self._commit()
        if self._commits:
            self._ready += self._cut(self._commits[-1], self._committed_bytes)

    def _abandon(self) -> None:
        """Drop the rows of the open transaction."""
        self._settle()
        self._cut(len(self._tables), len(self._data))

    def _end(self) -> None:
        self._abandon()
        self._parts.clear()
        self._ended = True

    def _cut(self, count: int, size: int) -> list[Change]:
        with memoryview(self._data) as view:
            data = bytes(view[:size])
        tables = np.array(self._tables[:count], np.uint16)
        nulls = {line: flags for line, flags in self._nulls.items() if line < count}
        self._nulls = {line - count: flags for line, flags in self._nulls.items() if line >= count}
        commits, self._commits, self._committed_bytes = self._commits, [], 0
        del self._data[:size], self._tables[:count]
        if self.scheme is None or not (count or commits):
            return []
        return [Rows(self.scheme, data, tables, nulls, commits)]


def _require_service_fields(scheme: Scheme) -> None:
    for table in scheme:
        for name in SERVICE_FIELDS:
            if name not in table.by_name or table.by_name[name].type.kind is not Kind.INTEGER:
                raise Plaza2Error(f"{scheme.name} cannot be replicated: {table.name} has no integer {name}")
