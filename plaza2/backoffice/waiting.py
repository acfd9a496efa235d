"""Waiting until a sync event is in a mirror that can be believed."""

import logging
import math
import threading
import time
from collections.abc import Iterable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from plaza2.backoffice.status import never_synced, present_time, stream_rows, why_stale, why_table_stale
from plaza2.errors import SchemeMismatch, WaitTimeout
from plaza2.market.sync_events import NEEDS, EventWatch, SyncEvent
from plaza2.scheme.facts import EVENTS
from plaza2.storage.database import Database
from plaza2.storage.engines import further_parts, listed_engines
from plaza2.storage.errors import StorageError
from plaza2.storage.reader import read_rows, reading

log = logging.getLogger("plaza2.backoffice")

POLL_SECONDS = 0.5
# A writer gives a sign every 2 s. One that has given none for this long may be dead.
SIGN_SECONDS = 6.0
# How long past the timeout a reading of the database may end.
LAST_READ_SECONDS = 3.0
REMINDER_SECONDS = 60.0


@dataclass(frozen=True, slots=True)
class _View:
    """The streams at one moment, all of them online and proven. `taken` is as time.monotonic() gives it."""

    taken: float
    rows: list[list[dict[str, Any]]]
    writers: dict[str, int]
    signs: dict[str, datetime | None]


def wait_in_mirror(
    db: str,
    event: int | str,
    streams: Iterable[str] = (),
    *,
    db_schema: str | None = None,
    sess_id: int | None = None,
    only_new: bool = False,
    timeout: float | None = None,
    max_age: float = 60.0,
) -> SyncEvent:
    """Wait until a sync event is in the database `db`, which a sync fills, and return it.

    `event`, `streams`, `sess_id` and `only_new` are as in `wait_for_event`, and `db_schema` is the PostgreSQL
    schema. The event counts only while each stream is proven complete within `max_age` seconds, and its sync
    has written since the wait began. A database that is down or empty is waited for. Raises WaitTimeout, with
    the cause, after `timeout` seconds.
    """
    watch = EventWatch(event, [streams] if isinstance(streams, str) else streams, sess_id, only_new)
    database, signs = Database(db, db_schema), _Signs()
    deadline = math.inf if timeout is None else time.monotonic() + timeout
    reminded = -math.inf
    while True:
        try:
            view = _read_by(deadline + LAST_READ_SECONDS, database, watch.streams, max_age)
        except StorageError as error:
            cause = str(error)
            signs.forget()
            if time.monotonic() - reminded > REMINDER_SECONDS:
                log.warning("%s Still waiting.", cause)
                reminded = time.monotonic()
        else:
            first = signs.note(view)
            if silent := signs.silent():
                cause = (
                    f"The sync of {', '.join(silent)} gives no sign of life, which a running one does every "
                    "2 s. Check that `plaza2 sync` runs."
                )
            else:
                # What came while the writers were showing that they live is new too.
                watch.begin(first.rows)
                if found := watch.reached(view.rows):
                    return found
                cause = "The event has not come."
        if (left := deadline - time.monotonic()) <= 0:
            raise WaitTimeout(f"Waited {timeout:g} s. {cause}")
        time.sleep(min(POLL_SECONDS, left))


class _Signs:
    """Which writers have been seen to write. A sync that was killed a second ago leaves a database that looks
    current, and lacks whatever has outdated the event since. No two clocks are compared here.
    """

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._first: _View | None = None
        self._last: _View | None = None
        self._wrote_after: dict[str, float] = {}

    def note(self, view: _View) -> _View:
        """Returns the first view since which the same writers have kept the streams online."""
        if self._first is None or self._last is None or view.writers != self._last.writers:
            self._first, self._wrote_after = view, dict.fromkeys(view.signs, -math.inf)
        else:
            for stream, sign in view.signs.items():
                if sign and (before := self._last.signs[stream]) and sign != before:
                    self._wrote_after[stream] = self._last.taken
        self._last = view
        return self._first

    def silent(self) -> list[str]:
        limit = time.monotonic() - SIGN_SECONDS
        return [stream for stream, moment in self._wrote_after.items() if moment < limit]


def _read_by(deadline: float, database: Database, streams: list[str], max_age: float) -> _View:
    """Reads on a thread, since a frozen server or somebody's lock would hold us past any timeout."""
    answer: Future[_View] = Future()

    def read() -> None:
        try:
            answer.set_result(_read(database, streams, max_age))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=read, name="plaza2-wait", daemon=True).start()
    while not wait([answer], POLL_SECONDS).done:
        if time.monotonic() > deadline:
            raise StorageError(
                f"{database.name} does not answer. Check the server, and who locks its tables."
            )
    return answer.result()


def _read(database: Database, streams: list[str], max_age: float) -> _View:
    """Raises StorageError with the cause unless each stream's events are online and proven."""
    taken, events = time.monotonic(), []
    with reading(database) as backend:
        rows, present = stream_rows(backend), present_time(backend)
        for part in further_parts(streams, listed_engines(backend)):
            if part not in rows:
                raise StorageError(never_synced(part))
            if rows[part].retired_at is None and (cause := why_stale(backend, rows[part], present, max_age)):
                raise StorageError(cause)
        for stream in streams:
            if stream not in rows:
                raise StorageError(never_synced(stream))
            tables = backend.own_tables.load_tables(backend.connection, stream)
            state = next((table for table in tables if table.source.lower() == EVENTS), None)
            lag = (present - state.complete_to).total_seconds() if state and state.complete_to else None
            cause = why_stale(backend, rows[stream], present, max_age)
            if (cause := cause or why_table_stale(stream, EVENTS, lag, max_age)) or state is None:
                raise StorageError(cause)
            events.append(list(read_rows(backend, state)))
            if missing := [
                key for row in events[-1][:1] for key in NEEDS.fields[EVENTS].split() if key not in row
            ]:
                raise SchemeMismatch(
                    f"{stream} lacks what plaza2 needs for this: its table {EVENTS} has no field "
                    f"{', '.join(missing)}. Leave the stream out; `plaza2 doctor` compares the schemes."
                )
        writers = {stream: backend.own_tables.writer_number(rows[stream].writer) for stream in streams}
    return _View(taken, events, writers, {stream: rows[stream].alive_at for stream in streams})
