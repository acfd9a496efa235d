"""A stream followed with no database: its checkpoint lives in memory."""

import logging
import time
from collections.abc import Callable, Sequence

from plaza2.cgate.session import Session
from plaza2.errors import SchemeMismatch
from plaza2.problems import Problem, ProblemKind
from plaza2.replication.changes import Change, Cleared, Interrupted, Proven, Rows, Started, WentOnline
from plaza2.replication.follower import Follower, MakeRules, plain_rules
from plaza2.replication.needs import Needs
from plaza2.replication.stream import Checkpoint, Stream
from plaza2.scheme import catalogue

log = logging.getLogger("plaza2.replication")


class Subscription:
    """A stream whose changes go to `on_change`, on the polling thread and under the session's lock.

    While `is_full()` the stream is closed; it goes on afterwards from where it was.

    If the server's scheme does not meet `needs`, it closes for good and sets `failure`. With `needs`, a
    stream that is refused is also tried whole, to learn which table it lacks, so other tables may come.

    With `max_age`, it is valid only while it is proven within that many seconds, and heartbeats may come.
    `on_batch` comes at every poll of an open stream, after the changes, and never inside a transaction.

    A stream that `is_optional` fails with no warning and no `problem`, and is tried again like any other.
    """

    def __init__(
        self,
        session: Session,
        stream: Stream,
        on_change: Callable[[Change], object],
        *,
        start: Checkpoint | None = None,
        is_full: Callable[[], bool] = bool,
        rules: MakeRules = plain_rules,
        needs: Needs | None = None,
        max_age: float | None = None,
        on_batch: Callable[[], object] = bool,
        is_optional: bool = False,
    ) -> None:
        self.failure: SchemeMismatch | None = None
        self._needs = needs
        self.stream = stream
        self.online = False
        self.life = start.life if start else None
        self.revisions = {name.lower(): last for name, last in start.revisions.items()} if start else {}
        self._spelling = {name.lower(): name for name in start.revisions} if start else {}
        self._session = session
        self._on_change = on_change
        self._is_full = is_full
        self._on_batch = on_batch
        self._max_age = max_age
        # On the monotonic clock. None after an interruption, until the stream is online again.
        self._proven_at: float | None = None
        self._closed = False
        self._follower = Follower(
            stream,
            self,
            session.gateway.retry_delay,
            rules,
            max_age=max_age,
            fallback=Stream(stream.name) if needs else None,
            is_optional=is_optional,
        )
        session.members.add(self._follower)

    @property
    def valid(self) -> bool:
        """Whether it is proven within `max_age`. Unlike `online`, it holds through a routine reopening."""
        if self._max_age is None:
            return self.online
        proven_at = self._proven_at
        return proven_at is not None and time.monotonic() - proven_at < self._max_age

    @property
    def problem(self) -> Problem | None:
        return Problem(ProblemKind.SCHEME, str(self.failure)) if self.failure else self._follower.problem

    def close(self) -> None:
        self._closed, self.online, self._proven_at = True, False, None
        self._session.members.remove(self._follower)

    def checkpoint(self) -> Checkpoint | None:
        if self._is_full():
            return None
        return Checkpoint(self.life, {self._spelling[name]: last for name, last in self.revisions.items()})

    def accept(self, changes: Sequence[Change]) -> bool:
        try:
            for change in changes:
                if isinstance(change, Started) and self._needs is not None and not self._closed:
                    self._check(self._needs, change)
                if not self._closed:
                    self._advance(change)
                    if not isinstance(change, Proven):
                        self._on_change(change)
            if not self._closed:
                self._on_batch()
        except BaseException:
            # The rest of these changes is lost to the handler, so it must not be given later ones.
            self.close()
            raise
        return not self._is_full()

    def _check(self, needs: Needs, change: Started) -> None:
        """The session goes on, since orders may be in flight on it."""
        self.failure = needs.check(self.stream.name, change.scheme)
        if self.failure is not None:
            log.debug("%s", self.failure)
            self.close()

    def _advance(self, change: Change) -> None:
        match change:
            case Started(scheme=scheme, life=life, resumed=resumed):
                if life != self.life or any(
                    last and name not in resumed for name, last in self.revisions.items()
                ):
                    self._proven_at = None
                if change.witnessed and catalogue.stream_facts(self.stream.name).log:
                    log.warning(
                        "%s has a new life number. During trading that means a grave failure, and orders and "
                        "deals that it gave may have been withdrawn. Read the exchange's notice.",
                        self.stream.name,
                    )
                self.life, self.online = life, False
                self._spelling = {name: table.name for name, table in scheme.by_name.items()}
                self.revisions = {
                    name: self.revisions[name] if name in resumed else 0 for name in self._spelling
                }
            case Rows():
                for rows in change.by_table():
                    name = rows.table.name.lower()
                    self.revisions[name] = max(self.revisions[name], int(rows.column("replrev").max()))
            case Cleared(everything=True):
                self.revisions[change.table] = 0
            case WentOnline():
                self.online, self._proven_at = True, time.monotonic()
            case Proven(clock=clock) if self._proven_at is not None:
                self._proven_at = max(self._proven_at, clock)
            case Interrupted():
                self.online, self._proven_at = False, None
