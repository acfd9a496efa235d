"""Iterating a stream's committed transactions."""

import weakref
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Self

from plaza2.cgate.abi import MAX_REVISION
from plaza2.cgate.session import Session
from plaza2.replication.changes import Change, Cleared, Interrupted, Row, Rows, Started, WentOnline, size_of
from plaza2.replication.live import Live
from plaza2.replication.proof import DEFAULT_MAX_AGE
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
) -> "Transactions":
    """Yield each committed transaction of `stream` once, across reconnections, polling `session`.

    `stream` is a name, or `NAME:TABLE,TABLE`; a malformed one raises InputError. The snapshot's end is a
    transaction with no changes, and with `until_online` it is the last. A silence of more than `timeout`
    seconds raises WaitTimeout.
    """
    return Transactions(session, stream, until_online=until_online, timeout=timeout)


class _Backlog:
    """The changes that have come and have not been handed out."""

    def __init__(self) -> None:
        self.changes: deque[Change] = deque()
        self._size = 0

    def add(self, change: Change) -> None:
        self._size += size_of([change])
        self.changes.append(change)

    def take(self) -> Change:
        self._size -= size_of([change := self.changes.popleft()])
        return change

    def is_full(self) -> bool:
        return self._size > MAX_WAITING_BYTES


class Transactions(Live):
    """The iterator that `transactions` makes of `session`, `stream`, `until_online` and `timeout`.

    `async for` goes through it too, and starts the session's thread. The stream is opened at the first
    wait. Closing it ends the iteration, and so does an exception.
    """

    def __init__(
        self, session: Session, stream: str, *, until_online: bool = False, timeout: float | None = None
    ) -> None:
        chosen = Stream.parse(stream)
        self._session, self._until_online = session, until_online
        self._waiting = timeout, f"data from {chosen.name}"
        self._backlog = _Backlog()
        self._splitter = Splitter(chosen.name, chosen.wants)
        self._splitting: Iterator[Transaction] = iter(())
        self._next: Transaction | None = None
        self._stream = chosen
        self._subscription: Subscription | None = None

    def _parts(self) -> list[Subscription | None]:
        return [self._subscription]

    def _is_ready(self) -> bool:
        self._subscribe()
        return super()._is_ready()

    def _subscribe(self) -> None:
        if self._subscription is None and not self.closed:
            add, is_full = self._backlog.add, self._backlog.is_full
            self._subscription = Subscription(
                self._session, self._stream, add, is_full=is_full, max_age=DEFAULT_MAX_AGE
            )
            # A loop that is left with `break` must not keep one of the login's 20 subscriptions.
            weakref.finalize(self, self._subscription.close).atexit = False

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Transaction:
        try:
            self._session.wait(self._has_answer, *self._waiting)
        except BaseException:
            self.close()
            raise
        return self._answer(StopIteration)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Transaction:
        try:
            if not self._has_answer():
                await self._session.until(self._has_answer, *self._waiting)
        except Exception:
            self.close()
            raise
        return self._answer(StopAsyncIteration)

    def _has_answer(self) -> bool:
        with self._session.lock:
            self._subscribe()
            while self._next is None and not self.closed:
                if (found := next(self._splitting, None)) is not None:
                    self._next = found
                elif self._until_online and self._splitter.online and not self._splitter.parts:
                    self.close()
                elif self._backlog.changes:
                    self._splitting = self._splitter.feed(self._backlog.take())
                else:
                    return False
            return True

    def _answer(self, end: type[Exception]) -> Transaction:
        found, self._next = self._next, None
        if found is None or self.closed:
            raise end
        return found


class Splitter:
    """Changes to the transactions of the tables that it `wants`. A routine reopening shows in none."""

    def __init__(self, stream: str, wants: Callable[[str], bool] = bool) -> None:
        self.online = False
        self.parts: list[Row | Cleared | None] = []
        self._stream = stream
        self._wants = wants
        self._life = 0
        self._is_routine = False
        self._seen: dict[str, int] = {}
        self._cleared: dict[str, int] = {}
        # Resuming may bring the last row of each table a second time.
        self._resumed_at: dict[str, int] = {}

    def feed(self, change: Change) -> Iterator[Transaction]:
        match change:
            case Started(life=life, resumed=resumed):
                self.parts = [Cleared(table, MAX_REVISION) for table in self._seen if table not in resumed]
                self.online = self._is_routine = self.online and life == self._life and not self.parts
                self._life = life
                self._seen = {table: last for table, last in self._seen.items() if table in resumed}
                self._resumed_at = dict(self._seen)
                yield from self._commit()
            case Interrupted():
                self.online = False
            case Cleared(table=table, below=below) if self._wants(table):
                if not (self._is_routine and below == self._cleared.get(table) and not change.everything):
                    self.parts.append(change)
                self._cleared[table] = below
                if change.everything:
                    self._seen.pop(table, None)
                    self._resumed_at.pop(table, None)
            case WentOnline():
                if not self._is_routine:
                    self.parts.append(None)
                self.online, self._is_routine = True, False
            case Rows(commits=commits):
                rows, done = iter(change), 0
                for count in commits:
                    self.parts += [row for row in islice(rows, count - done) if self._is_new(row)]
                    done = count
                    yield from self._commit()
                self.parts += [row for row in rows if self._is_new(row)]

    def _is_new(self, row: Row) -> bool:
        table, revision = row.table, row["replrev"]
        if not self._wants(table):
            return False
        self._seen[table] = max(self._seen.get(table, 0), revision)
        return table not in self._resumed_at or revision > self._resumed_at[table]

    def _commit(self) -> Iterator[Transaction]:
        parts, self.parts = self.parts, []
        if parts:
            changes = tuple(part for part in parts if part is not None)
            yield Transaction(self._stream, self._life, changes, self.online)
