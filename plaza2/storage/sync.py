"""Mirroring streams into a database."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from difflib import get_close_matches

from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.errors import InputError, WaitTimeout
from plaza2.replication.day import FromDayStart
from plaza2.replication.follower import Follower
from plaza2.replication.proof import DEFAULT_MAX_AGE
from plaza2.replication.stream import Stream, parse_streams
from plaza2.scheme import catalogue
from plaza2.storage.columns import table_name
from plaza2.storage.database import DEFAULT_URL, Database
from plaza2.storage.errors import SchemeConflict, StorageError, WriteRefused
from plaza2.storage.mirror.stream import MirrorOptions
from plaza2.storage.reader import reading
from plaza2.storage.writing.change_queue import ChangeQueue, HoldUp
from plaza2.storage.writing.stream_writer import StreamWriter
from plaza2.storage.writing.writer_thread import WriterThread

log = logging.getLogger("plaza2.storage")

CLOSING_SECONDS = 5.0
MAX_CONNECTIONS = 3


@dataclass(frozen=True, slots=True)
class StreamProgress:
    """How one stream of a `Sync` stands. Moments are in seconds since 1970.

    Attributes:
        stream: The stream's full name.
        phase: `snapshot`, `online` or `stopped`, as of the last commit.
        rows: How many rows this run has committed.
        problem: What holds the stream up, in a sentence, or None.
        committed_at: The moment of the last commit.
        complete_to: The moment up to which the mirror is proven complete, or None with no proof.
        lag: How many seconds ago that was.
        standby: Whether another sync writes the stream.
        notices: The number of unacknowledged notices.
    """

    stream: str
    phase: str
    rows: int
    problem: str | None
    # As time.time() gives it.
    committed_at: float | None
    complete_to: float | None = None
    lag: float | None = None
    standby: bool = False
    notices: int = 0


class Sync:
    """Mirrors streams into a database. Nothing is opened until `run`.

    Raises InputError for a bad argument, and LibraryError if CGate cannot be loaded.

    Args:
        streams: One stream or several. Each is a name, or `NAME:TABLE,TABLE`.
        db: The SQLAlchemy URL of a PostgreSQL or SQLite database.
        gateway: The way to the exchange. The default is `Gateway()`.
        db_schema: The PostgreSQL schema to use.
        archive: Turns the archive of a table on or off, by its SQL name.
        today: Begin the first load of a log of orders or deals with the calendar day.
        max_age: A quiet stream is reopened often enough to stay proven complete within so many seconds.
    """

    def __init__(
        self,
        streams: str | Iterable[str],
        db: str = DEFAULT_URL,
        gateway: Gateway | None = None,
        *,
        db_schema: str | None = None,
        archive: Mapping[str, bool] | None = None,
        today: bool = False,
        max_age: float = DEFAULT_MAX_AGE,
        _fast: bool = True,
    ) -> None:
        if not 0 < max_age <= 1e9:
            raise InputError(f"max_age must be a number of seconds above 0, not {max_age}")
        self.max_age = max_age
        self._streams = parse_streams(streams)
        self._today = today
        self._database = Database(db, db_schema)
        self._gateway = gateway or Gateway()
        archive = {name.lower(): wanted for name, wanted in (archive or {}).items()}
        _check_archive_names(self._streams, archive, self._database)
        self._options = MirrorOptions(self._gateway.library().source, archive, _fast)
        self._session: Session | None = None
        self._parts: list[tuple[StreamWriter, Follower]] = []
        self._threads: list[WriterThread] = []
        self._hold_up = HoldUp()
        self._stopping = False

    @property
    def progress(self) -> list[StreamProgress]:
        """How each stream stands. Any thread may ask."""
        threads = {writer.stream.name: thread for thread in self._threads for writer in thread.writers}
        return [
            StreamProgress(
                stream=writer.stream.name,
                phase=writer.phase,
                rows=writer.rows,
                problem=self._problem(writer, follower),
                committed_at=writer.committed_at,
                complete_to=(proven := writer.complete_to),
                lag=proven and round(max(0.0, time.time() - proven), 3),
                standby=writer.standby and writer.queue.is_wanted,
                notices=threads[writer.stream.name].notices[writer.stream.name],
            )
            for writer, follower in self._parts
        ]

    def _problem(self, writer: StreamWriter, follower: Follower) -> str | None:
        session = self._session
        link = next(iter(session.problems), None) if session and not session.connected else None
        return (link if writer.standby else None) or writer.problem or link or follower.problem

    def _problem_of(self, stream: str) -> str | None:
        """What to tell the database about a stream that nobody writes."""
        for writer, follower in self._parts:
            if writer.stream.name == stream and not writer.standby:
                return self._problem(writer, follower)
        return None

    def stop(self) -> None:
        """Make `run` commit what is complete and return. Safe from any thread and from a signal handler."""
        self._stopping = True

    def run(
        self,
        *,
        until_online: bool = False,
        timeout: float | None = None,
        on_poll: Callable[[], object] | None = None,
    ) -> bool:
        """Mirror until `stop`, or with `until_online` until every stream is online and committed.

        Returns whether they all were online at some moment. Raises WaitTimeout if that takes more than
        `timeout` seconds. `on_poll` is called on this thread after each poll.

        A stream whose scheme conflicts with its tables, or whose writes are refused, does not stop the
        others. Its StorageError is raised last.
        """
        try:
            with ExitStack() as resources:
                for stream in self._streams:
                    resources.enter_context(self._database.reserve(stream.name))
                self._parts, self._threads = [], []
                resources.callback(self._finish_writers)
                session = self._session = resources.enter_context(Session(self._gateway))
                self._assemble(session)
                reached = self._loop(session, until_online, timeout, on_poll)
        finally:
            self._session, self._stopping = None, False
        for writer, _ in self._parts:
            if writer.failure is not None:
                raise writer.failure
        return reached

    def _assemble(self, session: Session) -> None:
        delay, names = self._gateway.retry_delay, [stream.name for stream in self._streams]
        threads: dict[int, WriterThread] = {}
        parts = []
        for stream, number in zip(self._streams, self._connection_numbers(), strict=True):
            if number not in threads:
                threads[number] = WriterThread(
                    self._database, self._options.source, names, delay, self._problem_of
                )
            queue = ChangeQueue(stream.name, threads[number].changed, self._hold_up)
            writer = StreamWriter(stream, queue, self._options, self._database.name, delay)
            threads[number].writers.append(writer)
            from_today = self._today and catalogue.stream_facts(stream.name).log
            destination = FromDayStart(session, stream, queue) if from_today else queue
            parts.append((writer, follower := Follower(stream, destination, delay, max_age=self.max_age)))
            session.members.add(follower)
        self._threads = list(threads.values())
        self._parts = parts
        for thread in self._threads:
            thread.start()

    def _connection_numbers(self) -> list[int]:
        """Own trades do not wait behind the whole market's log, nor do the small streams behind either."""
        if self._database.path is not None:
            return [0] * len(self._streams)
        if len(self._streams) <= MAX_CONNECTIONS:
            return list(range(len(self._streams)))
        kinds = (catalogue.stream_facts(stream.name) for stream in self._streams)
        return [0 if kind.own_trades else 1 if kind.log else 2 for kind in kinds]

    def _loop(
        self,
        session: Session,
        until_online: bool,
        timeout: float | None,
        on_poll: Callable[[], object] | None,
    ) -> bool:
        started = time.monotonic()
        working = [writer for writer, _ in self._parts]
        reached = False
        while not self._stopping:
            self._hold_up.renew()
            session.poll()
            for writer in [writer for writer in working if writer.failure is not None]:
                working.remove(writer)
                if not (working and isinstance(writer.failure, SchemeConflict | WriteRefused)):
                    return False
                log.error("%s", writer.problem)
            if on_poll is not None:
                on_poll()
            reached = reached or all(writer.phase == "online" for writer in working)
            if reached and until_online:
                break
            if not reached and timeout is not None and time.monotonic() - started > timeout:
                raise WaitTimeout(self._explain(timeout))
        return reached

    def _explain(self, timeout: float) -> str:
        late = [item for item in self.progress if item.phase != "online"]
        causes = (item.problem or f"{item.stream} is still loading; allow it more time." for item in late)
        names = ", ".join(item.stream for item in late)
        return f"Not online after {timeout:g} s: {names}. {' '.join(dict.fromkeys(causes))}"

    def _finish_writers(self) -> None:
        for thread in self._threads:
            thread.finish()
        WriterThread.join_all(self._threads, CLOSING_SECONDS)


def _check_archive_names(streams: list[Stream], names: Iterable[str], database: Database) -> None:
    """A table that the catalogue lacks counts once the user names it in a stream, or the database has it."""
    known = []
    for stream in streams:
        listed = catalogue.table_names(stream.name).values()
        known += [table_name(stream.name, name) for name in (*stream.tables, *listed)]
    prefixes = tuple(table_name(stream.name, "") for stream in streams)
    for name in names:
        if name in known or (name.startswith(prefixes) and _is_mirrored(database, name)):
            continue
        near = get_close_matches(name, known, 1)
        raise InputError(
            f"{name} is not a table of the chosen streams. "
            + (f"Did you mean {near[0]}? " if near else f"Write it as in {prefixes[0]}TABLE. ")
            + "If the exchange has added it, name it in its stream: --stream STREAM:TABLE,TABLE"
        )


def _is_mirrored(database: Database, table: str) -> bool:
    try:
        with reading(database) as backend:
            return backend.ledger.owner(backend.connection, table) is not None
    except StorageError:
        return False
