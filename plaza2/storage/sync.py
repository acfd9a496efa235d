"""Mirroring streams into a database."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass

from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.errors import InputError, WaitTimeout
from plaza2.replication.day import FromDayStart
from plaza2.replication.follower import Follower
from plaza2.replication.stream import parse_streams
from plaza2.scheme import catalogue
from plaza2.storage.columns import table_name
from plaza2.storage.database import DEFAULT_URL, Database
from plaza2.storage.errors import SchemeConflict
from plaza2.storage.mirror import MirrorOptions
from plaza2.storage.writer import HoldUp, Writer

log = logging.getLogger("plaza2.storage")

CLOSING_SECONDS = 5.0


@dataclass(frozen=True, slots=True)
class StreamProgress:
    """`phase` is as of the last commit: snapshot, online or stopped. `rows` were committed by this run."""

    stream: str
    phase: str
    rows: int
    problem: str | None
    # As time.time() gives it.
    committed_at: float | None


class Sync:
    """Mirrors `streams` into the database `db`. A stream is a name, or `NAME:TABLE,TABLE`.

    `archive` turns the archive of a table on or off, by its SQL name. With `today`, the first load of a
    log of orders or deals begins with the calendar day.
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
        _fast: bool = True,
    ) -> None:
        self._streams = parse_streams(streams)
        self._today = today
        self._database = Database(db, db_schema)
        self._gateway = gateway or Gateway()
        archive = {name.lower(): wanted for name, wanted in (archive or {}).items()}
        prefixes = tuple(table_name(stream.name, "") for stream in self._streams)
        for name in archive:
            if not name.startswith(prefixes):
                raise InputError(
                    f"{name} is not a table of the chosen streams. Write it as in {prefixes[0]}TABLE"
                )
        self._options = MirrorOptions(self._gateway.library().source, archive, _fast)
        self._session: Session | None = None
        self._parts: list[tuple[Writer, Follower]] = []
        self._hold_up = HoldUp()
        self._stopping = False

    @property
    def progress(self) -> list[StreamProgress]:
        """How each stream stands. Any thread may ask."""
        session = self._session
        link = session.problems[0] if session and not session.connected else None
        return [
            StreamProgress(
                writer.stream.name,
                writer.phase,
                writer.rows,
                writer.problem or link or follower.problem,
                writer.committed_at,
            )
            for writer, follower in self._parts
        ]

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
        `timeout` seconds. A stream that cannot go on does not stop the others; its error is raised last.
        """
        try:
            with ExitStack() as resources:
                for stream in self._streams:
                    resources.enter_context(self._database.reserve(stream.name))
                self._parts = []
                resources.callback(self._finish_writers)
                session = self._session = resources.enter_context(Session(self._gateway))
                for stream in self._streams:
                    delay = self._gateway.retry_delay
                    writer = Writer(self._database, stream, self._options, delay, self._hold_up)
                    from_today = self._today and catalogue.base_name(stream.name) in catalogue.LOG_STREAMS
                    destination = FromDayStart(session, stream, writer) if from_today else writer
                    follower = Follower(stream, destination, delay)
                    self._parts = [*self._parts, (writer, follower)]
                    session._add(follower)
                reached = self._loop(session, until_online, timeout, on_poll)
        finally:
            self._session, self._stopping = None, False
        for writer, _ in self._parts:
            if writer.failure is not None:
                raise writer.failure
        return reached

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
                if not (working and isinstance(writer.failure, SchemeConflict)):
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
        for writer, _ in self._parts:
            writer.finish()
        Writer.join_all([writer for writer, _ in self._parts], CLOSING_SECONDS)
