"""Iterating a stream's committed transactions."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from plaza2.cgate.abi import MAX_REVISION
from plaza2.cgate.session import Session
from plaza2.replication.changes import Change, Cleared, Row, Rows, Started, WentOnline, size_of
from plaza2.replication.stream import Stream
from plaza2.replication.subscription import Subscription

MAX_WAITING_BYTES = 64 << 20


@dataclass(frozen=True, slots=True)
class Transaction:
    """Changes of one `stream` that belong together, under its `life_number`.

    `changes` holds the rows and the clean-ups in order. When tables are about to come again from their start
    (a new life number, or a stream that reloads), a transaction first clears them. `online` is true from the
    end of the snapshot on.
    """

    stream: str
    life_number: int
    changes: tuple[Row | Cleared, ...]
    online: bool

    @property
    def rows(self) -> list[Row]:
        """The changes that are rows, deleted ones included, without the clean-ups."""
        return [change for change in self.changes if isinstance(change, Row)]


def transactions(
    session: Session, stream: str, *, until_online: bool = False, timeout: float | None = None
) -> Iterator[Transaction]:
    """Yield each committed transaction of `stream` once, across reconnections, polling `session`.

    `stream` is a name, or `NAME:TABLE,TABLE`; a malformed one raises InputError. The snapshot's end is a
    transaction with no changes, and with `until_online` it is the last. A silence of more than `timeout`
    seconds raises WaitTimeout.
    """
    return _iterate(session, Stream.parse(stream), until_online, timeout)


def _iterate(
    session: Session, stream: Stream, until_online: bool, timeout: float | None
) -> Iterator[Transaction]:
    waiting: deque[Change] = deque()
    size = 0

    def keep(change: Change) -> None:
        nonlocal size
        size += size_of([change])
        waiting.append(change)

    subscription = Subscription(session, stream, keep, is_full=lambda: size > MAX_WAITING_BYTES)
    splitter = Splitter(stream.name)
    try:
        while not (until_online and splitter.online and not splitter.parts):
            session.wait(lambda: waiting, timeout, f"data from {stream.name}")
            with session.lock:
                change = waiting.popleft()
                size -= size_of([change])
            yield from splitter.feed(change)
    finally:
        subscription.close()


class Splitter:
    """Changes to transactions."""

    def __init__(self, stream: str) -> None:
        self.online = False
        self.parts: list[Row | Cleared | None] = []
        self._stream = stream
        self._life = 0
        self._seen: dict[str, int] = {}
        # Resuming may bring the last row of each table a second time.
        self._resumed_at: dict[str, int] = {}

    def feed(self, change: Change) -> Iterator[Transaction]:
        match change:
            case Started(life=life, resumed=resumed):
                self._life, self.online = life, False
                self.parts = [Cleared(table, MAX_REVISION) for table in self._seen if table not in resumed]
                self._seen = {table: last for table, last in self._seen.items() if table in resumed}
                self._resumed_at = dict(self._seen)
                yield from self._commit()
            case Cleared(table=table):
                self.parts.append(change)
                if change.everything:
                    self._seen.pop(table, None)
                    self._resumed_at.pop(table, None)
            case WentOnline():
                self.online = True
                self.parts.append(None)
            case Rows(commits=commits):
                rows, done = iter(change), 0
                for count in commits:
                    self.parts += [row for row in islice(rows, count - done) if self._is_new(row)]
                    done = count
                    yield from self._commit()
                self.parts += [row for row in rows if self._is_new(row)]

    def _is_new(self, row: Row) -> bool:
        table, revision = row.table, row["replrev"]
        self._seen[table] = max(self._seen.get(table, 0), revision)
        return table not in self._resumed_at or revision > self._resumed_at[table]

    def _commit(self) -> Iterator[Transaction]:
        parts, self.parts = self.parts, []
        if parts:
            changes = tuple(part for part in parts if part is not None)
            yield Transaction(self._stream, self._life, changes, self.online)
