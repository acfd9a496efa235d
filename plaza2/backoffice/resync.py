"""Loading a stream again from zero, and knowing that it was."""

import logging
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing

from plaza2.backoffice.progress import StoredStream, load_stream, read_stream, stored_streams
from plaza2.cgate.gateway import Gateway
from plaza2.errors import WaitTimeout
from plaza2.replication.stream import Stream
from plaza2.storage.database import Database
from plaza2.storage.errors import StorageError
from plaza2.storage.migrations.upgrade import upgrade
from plaza2.storage.sync import Sync

log = logging.getLogger("plaza2.storage")

LOOK_SECONDS = 0.2
# A writer that has read the request and stays online this long is not going to load what is left.
PASSED_OVER_SECONDS = 3.0
# With no timeout given: for the reload to begin, which outlasts a takeover from a frozen writer.
IDLE_SECONDS = 90.0
# The same, for the database to come back.
OUTAGE_SECONDS = 300.0

_REQUEST_STANDS = "The request stands, and the next sync of these tables fulfils it."


def resync(gateway: Gateway, url: str, schema: str | None, chosen: Stream, timeout: float | None) -> None:
    """Load a stream again from zero, and return once that is committed.

    If a sync is writing the stream, that one does the work. Raises StorageError or WaitTimeout.
    """
    database = Database(url, schema)
    [stream] = stored_streams(database, gateway.library().source, [chosen])
    sync = Sync([str(stream)], url, gateway, db_schema=schema)
    request = _Request(database, stream, timeout)
    running: Future[bool] | None = None
    # The sync has a thread of its own, so that a database that is slow to answer us never holds up CGate.
    with ThreadPoolExecutor(1, "plaza2-resync") as pool:
        try:
            while True:
                ended = running is not None and running.done()
                if request.is_fulfilled([item.problem for item in sync.progress if item.problem]):
                    return
                if running is not None and ended:
                    running.result()
                    raise StorageError(f"{stream.name} stopped before it was reloaded. {_REQUEST_STANDS}")
                if running is None and _may_run_sync(database, stream):
                    running = pool.submit(sync.run)
                time.sleep(LOOK_SECONDS)
        finally:
            sync.stop()


def _may_run_sync(database: Database, stream: Stream) -> bool:
    """Always on PostgreSQL, where it stands by while another one writes."""
    try:
        with database.reserve(stream.name):
            return True
    except StorageError:
        return False


def _ask(database: Database, stream: Stream) -> tuple[StoredStream, list[str]]:
    """Commit the request. Returns the stream as it stood then, and the tables that were asked for."""
    with (
        database.explaining("write to"),
        closing(database.connect(patient=True)) as backend,
        backend.transaction(),
    ):
        upgrade(backend)
        # A running writer commits nothing more until it has read the checkpoint again.
        streams = backend.own_tables.streams
        fence = streams.update().where(streams.c.stream == stream.name).values(writer=streams.c.writer + 1)
        backend.connection.execute(fence)
        stored = load_stream(backend, stream.name)
        if stored.retired_at is not None:
            raise StorageError(
                f"{stream.name} is retired. To mirror it again, run `plaza2 sync --stream {stream}` first."
            )
        if absent := [table for table in stream.tables if table.lower() not in stored.tables]:
            raise StorageError(
                f"{database.name} does not mirror {', '.join(absent)} of {stream.name}. "
                "Run `plaza2 sync` first."
            )
        asked = {name: state for name, state in stored.tables.items() if stream.wants(name)}
        for state in asked.values():
            state.ask_for_reload()
            backend.own_tables.save_definition(backend.connection, stream.name, state)
    return stored, list(asked)


class _Request:
    """A reload that has been asked for. The commit that publishes it clears each `reload_pending`."""

    def __init__(self, database: Database, stream: Stream, timeout: float | None) -> None:
        self._database = database
        self._name = stream.name
        self._timeout = timeout
        self._before, self._tables = _ask(database, stream)
        self._asked_at = self._read_at = self._busy_at = time.monotonic()
        self._online_at: float | None = None
        self._outage: str | None = None

    def is_fulfilled(self, own_problems: list[str]) -> bool:
        """Raises when there is no more reason to wait."""
        try:
            stored = read_stream(self._database, self._name)
        except StorageError as error:
            if self._outage is None:
                log.warning("%s Trying again.", error)
            self._outage, self._busy_at, self._online_at = str(error), time.monotonic(), None
            self._check_time(self._read_at + OUTAGE_SECONDS, "is not known to be", [self._outage])
            return False
        self._outage, self._read_at = None, time.monotonic()
        tables = stored.tables
        pending = [n for n in self._tables if n not in tables or tables[n].reload_pending is not False]
        if not pending:
            return True
        # The changed token lets no writer commit until it has read the request.
        answered = stored.last_commit != self._before.last_commit
        if answered and stored.phase != "stopped":
            self._busy_at = self._read_at
        self._online_at = (
            (self._online_at or self._read_at) if answered and stored.phase == "online" else None
        )
        if self._online_at is not None and self._read_at - self._online_at > PASSED_OVER_SECONDS:
            raise StorageError(
                f"{self._name} is online again, but {', '.join(pending)} was not reloaded: the running sync "
                "has not chosen it, or the exchange no longer sends it. Stop that sync and try again, or "
                f"name the other tables, as in {self._name}:TABLE. {_REQUEST_STANDS}"
            )
        causes = [stored.problem] if stored.problem else own_problems
        self._check_time(self._busy_at + IDLE_SECONDS, "has not been", causes)
        return False

    def _check_time(self, hopeless_at: float, state: str, causes: list[str]) -> None:
        moment = time.monotonic()
        if moment > (hopeless_at if self._timeout is None else self._asked_at + self._timeout):
            waited = moment - self._asked_at if self._timeout is None else self._timeout
            raise WaitTimeout(
                " ".join([f"{self._name} {state} reloaded in {waited:.4g} s.", *causes, _REQUEST_STANDS])
            )
