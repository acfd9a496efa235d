"""Mirroring streams into a database."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import product

from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.errors import InputError, WaitTimeout
from plaza2.problems import Problem
from plaza2.replication.day import FromDayStart
from plaza2.replication.follower import Follower
from plaza2.replication.proof import DEFAULT_MAX_AGE
from plaza2.replication.stream import Stream, is_plain, parse_streams
from plaza2.scheme import catalogue
from plaza2.scheme.facts import ENGINE_MAP
from plaza2.storage.columns import table_name
from plaza2.storage.database import DEFAULT_URL, Database
from plaza2.storage.errors import StorageError
from plaza2.storage.mirror.stream import MirrorOptions
from plaza2.storage.reader import reading
from plaza2.storage.writing.change_queue import ChangeQueue, HoldUp
from plaza2.storage.writing.inspector import Inspector
from plaza2.storage.writing.stream_writer import StreamWriter
from plaza2.storage.writing.survey import Survey
from plaza2.storage.writing.writer_thread import WriterThread

log = logging.getLogger("plaza2.storage")

CLOSING_SECONDS = 5.0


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
        clock_offset: By how many seconds our clock is ahead of the stream's heartbeats, or None with none.
    """

    stream: str
    phase: str
    rows: int
    problem: Problem | None
    # As time.time() gives it.
    committed_at: float | None
    complete_to: float | None = None
    lag: float | None = None
    standby: bool = False
    notices: int = 0
    clock_offset: float | None = None


class Sync:
    """A mirror of streams in a database. Nothing is opened until `run`.

    Raises InputError for a bad argument, and LibraryError if CGate cannot be loaded.

    Args:
        streams: One stream or several. Each is a name, or `NAME:TABLE,TABLE`. A name with no
            `_MATCH` also stands for the further matching engines that the database's reference data list.
        db: The SQLAlchemy URL of a PostgreSQL or SQLite database.
        gateway: The way to the exchange. The default is `Gateway()`.
        db_schema: The PostgreSQL schema to use.
        archive: Turns the archive of a table on or off, by its SQL name.
        today: Begin the first load of a log of orders or deals with the calendar day.
        max_age: How many seconds old a stream's proof may be. Under 35, quiet streams are reopened for it.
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
        self._options = MirrorOptions(self._gateway.library().source, archive)
        self._session: Session | None = None
        self._followers: dict[StreamWriter, Follower] = {}
        self._threads: dict[str, WriterThread] = {}
        self._survey = Survey(self._problem)
        self._hold_up = HoldUp()
        self._stopping = False

    @property
    def progress(self) -> list[StreamProgress]:
        """How each stream stands, those of further matching engines last. Any thread may ask."""
        return [
            StreamProgress(
                stream=writer.stream.name,
                phase=writer.phase,
                rows=writer.rows,
                problem=self._problem(writer),
                committed_at=writer.committed_at,
                complete_to=(proven := writer.complete_to),
                lag=proven and round(max(0.0, time.time() - proven), 3),
                standby=writer.standby and writer.queue.is_wanted,
                notices=self._survey.notices[writer.stream.name],
                clock_offset=self._followers[writer].clock_offset,
            )
            for writer in self._own_writers()
        ]

    def _own_writers(self) -> list[StreamWriter]:
        """A further engine may have been given to a sync of its own."""
        writers, asked = self._survey.writers, len(self._streams)
        return writers[:asked] + [writer for writer in writers[asked:] if not writer.standby]

    def _problem(self, writer: StreamWriter) -> Problem | None:
        session = self._session
        link = next(iter(session.problems), None) if session and not session.connected else None
        return (link if writer.standby else None) or writer.problem or link or self._followers[writer].problem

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

        A stream whose scheme conflicts with its tables, or whose writes are refused, is tried again slowly
        while the others go on. If that still holds at the end, or holds for all, its StorageError is raised.
        """
        try:
            with ExitStack() as self._reserved, ExitStack() as resources:
                for stream in self._streams:
                    self._reserved.enter_context(self._database.reserve(stream.name))
                self._threads, self._survey = {}, Survey(self._problem)
                resources.callback(self._finish_writers)
                session = self._session = resources.enter_context(Session(self._gateway))
                self._assemble(session, thorough=until_online)
                resources.callback(Inspector(self._database, self._options.source, self._each_thread).stop)
                reached = self._loop(session, until_online, timeout, on_poll)
        finally:
            self._session, self._stopping = None, False
        failures = [thread.error for thread in self._each_thread] + [w.failure for w in self._survey.writers]
        for failure in filter(None, failures):
            raise failure
        return reached

    @property
    def _each_thread(self) -> list[WriterThread]:
        return list(dict.fromkeys(self._threads.values()))

    def _assemble(self, session: Session, *, thorough: bool) -> None:
        count, delay = self._database.writers, self._gateway.retry_delay
        threads = [
            WriterThread(self._database, self._options.source, self._survey, delay) for _ in range(count)
        ]
        for place, stream in enumerate(self._streams):
            # Own trades do not wait behind the whole market's log, nor do the small streams behind either.
            kind = catalogue.stream_facts(stream.name)
            number = place if len(self._streams) <= count else 0 if kind.own_trades else 1 if kind.log else 2
            self._threads[stream.name] = thread = threads[number % count]
            self._add(session, stream, thread, self._options, thorough)
        for thread in self._each_thread:
            thread.start()

    def _add(
        self, session: Session, stream: Stream, thread: WriterThread, options: MirrorOptions, thorough: bool
    ) -> None:
        delay, chosen = self._gateway.retry_delay, stream
        if stream.name == ENGINE_MAP[0] and any(is_plain(other.name) for other in self._streams):
            chosen = stream.with_table(ENGINE_MAP[1])
        queue = ChangeQueue(stream.name, thread.changed, self._hold_up)
        writer = StreamWriter(chosen, queue, options, self._database.name, delay, thorough=thorough)
        from_today = self._today and catalogue.stream_facts(stream.name).log
        destination = FromDayStart(session, stream, queue) if from_today else queue
        self._followers[writer] = Follower(chosen, destination, delay, max_age=self.max_age, fallback=stream)
        self._survey.writers = [*self._survey.writers, writer]
        thread.writers = [*thread.writers, writer]
        session.members.add(self._followers[writer])

    def _follow_engines(self, session: Session, *, thorough: bool) -> None:
        """An engine that has left the list may still have trades to send, so only `retire` ends it."""
        survey = self._survey
        if survey.engines is None:
            return
        held = {engine for name in survey.retired if (engine := catalogue.engine_of(name) or 0) > 1}
        followed = {writer.stream.name for writer in survey.writers}
        for stream, engine in product(self._streams, sorted(survey.engines | held)):
            part = stream.on_engine(engine)
            if part.name in followed or survey.retired.get(part.name, engine not in survey.engines):
                continue
            with suppress(StorageError):
                self._reserved.enter_context(self._database.reserve(part.name))
                log.info("Following matching engine %s: %s", engine, part.name)
                old, new = table_name(stream.name, ""), table_name(part.name, "")
                archive = {name.replace(old, new, 1): on for name, on in self._options.archive.items()}
                options = replace(self._options, archive=archive)
                self._add(session, part, self._threads[stream.name], options, thorough)

    def _loop(
        self,
        session: Session,
        until_online: bool,
        timeout: float | None,
        on_poll: Callable[[], object] | None,
    ) -> bool:
        started, surveyed_at, reached = time.monotonic(), None, False
        while not self._stopping:
            self._hold_up.renew()
            session.poll()
            working = [writer for writer in self._own_writers() if writer.failure is None]
            if not working or any(thread.error for thread in self._threads.values()):
                return False
            is_online = all(writer.phase == "online" for writer in working) and self._survey.is_current
            if surveyed_at != (taken_at := self._survey.taken_at):
                before, surveyed_at = len(self._survey.writers), taken_at
                self._follow_engines(session, thorough=until_online)
                is_online &= len(self._survey.writers) == before
            if on_poll is not None:
                on_poll()
            reached = reached or is_online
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
        for thread in self._each_thread:
            thread.finish()
        WriterThread.join_all(self._each_thread, CLOSING_SECONDS)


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
            return backend.own_tables.owner(backend.connection, table) is not None
    except StorageError:
        return False
