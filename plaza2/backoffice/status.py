"""How each stream of a database stands, and why it may not be relied on."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from plaza2.backoffice.notices import count_notices
from plaza2.replication.proof import COMMIT_SECONDS, PING_SECONDS
from plaza2.replication.stream import Stream
from plaza2.scheme import catalogue
from plaza2.storage.backend import Backend
from plaza2.storage.database import Database
from plaza2.storage.engines import MAP, further_parts, listed_engines
from plaza2.storage.own_tables import now
from plaza2.storage.reader import reading
from plaza2.storage.views.renewal import why_not_in_view

# A proof further in the future than this was dated by a wrong clock, so its age is not known.
CLOCK_TOLERANCE_SECONDS = 5.0


@dataclass(frozen=True, slots=True)
class TableStatus:
    """How one mirrored table stands.

    `complete_to` falls behind the stream's while the table is not among the chosen ones.
    """

    name: str
    revision: int
    rows: int | None
    source: str
    complete_to: datetime | None
    lag: float | None


@dataclass(frozen=True, slots=True)
class StreamStatus:
    """How one stream of a database stands. Ages are in seconds, and `lag` is the age of `complete_to`.

    `stale` means not online, or not proven recently enough, and `cause` says which. `notices` counts all of
    the stream's notices, and `unacknowledged_notices` those that fail the check.
    """

    stream: str
    phase: str
    lifenum: int | None
    last_commit_age: float | None
    stale: bool
    problem: str | None
    notices: int
    tables: list[TableStatus]
    complete_to: datetime | None
    lag: float | None
    cause: str | None
    retired: bool
    unacknowledged_notices: int


def read_status(database: Database, max_age: float, *, count_rows: bool) -> list[StreamStatus]:
    with reading(database) as backend:
        rows, present, notices = stream_rows(backend), present_time(backend), count_notices(backend)
        found, engines = [], listed_engines(backend) if backend.readable([MAP]) else None
        for name, row in sorted(rows.items()):
            cause = why_stale(backend, row, present, max_age) or why_not_in_view(backend, name)
            if lacking := [part for part in further_parts([name], engines) if part not in rows]:
                cause = cause or (
                    f"{name} lacks a matching engine that the reference data list: {lacking[0]} has never "
                    "been synced. A running `plaza2 sync` adds it by itself, so see its log."
                )
            total, unacknowledged = notices.get(name, (0, 0))
            found.append(
                StreamStatus(
                    stream=name,
                    phase=row.phase,
                    lifenum=row.lifenum,
                    last_commit_age=_age(row.last_commit, present),
                    stale=cause is not None,
                    problem=row.problem,
                    notices=total,
                    tables=_tables(backend, name, present, count_rows),
                    complete_to=row.complete_to,
                    lag=_age(row.complete_to, present),
                    cause=cause,
                    retired=row.retired_at is not None,
                    unacknowledged_notices=unacknowledged,
                )
            )
    return found


def check(streams: list[StreamStatus], wanted: Iterable[Stream], max_age: float) -> list[str]:
    """Each reason not to rely on the database, as sentences. The `wanted` streams must be among its own."""
    failures = []
    for item in streams:
        if item.cause and not item.retired:
            failures.append(item.cause)
        if count := item.unacknowledged_notices:
            failures.append(
                f"{item.stream} has {count} unacknowledged notice{'s' * (count > 1)}. "
                "Read `plaza2 notices`, then acknowledge with --ack."
            )
    by_name = {item.stream: item for item in streams}
    for stream in wanted:
        if (known := by_name.get(stream.name)) is None:
            failures.append(never_synced(stream.name))
        elif known.retired:
            failures.append(f"{stream.name} is retired. Sync it again, or leave it out of --stream.")
        elif not known.stale:
            lags = {table.source.lower(): table.lag for table in known.tables}
            causes = (
                why_table_stale(stream.name, name, lags.get(name.lower()), max_age) for name in stream.tables
            )
            failures += filter(None, causes)
    if all(item.retired for item in streams):
        failures.append(
            f"{'Every stream is retired' if streams else 'No stream is mirrored'}. Run `plaza2 sync`."
        )
    return failures


def stream_rows(backend: Backend) -> dict[str, sa.Row[Any]]:
    """The rows of plaza2_streams, by stream."""
    streams = backend.own_tables.readable(backend.own_tables.streams)
    return {row.stream: row for row in backend.connection.execute(sa.select(streams))}


def present_time(backend: Backend) -> datetime:
    """The later of our clock and the server's, so that one slow clock cannot make an old proof look new."""
    return max(now(), backend.server_time())


def never_synced(stream: str) -> str:
    return f"{stream} has never been synced into this database. Give it to `plaza2 sync`, or check --db."


def why_stale(backend: Backend, row: sa.Row[Any], present: datetime, max_age: float) -> str | None:
    """None if the stream of this row is online and was proven complete in the last `max_age` seconds."""
    name, lag = row.stream, _age(row.complete_to, present, digits=6)
    if backend.own_tables.format == 1:
        return (
            f"{name} is not proven: the database has format 1, which holds no proof. "
            "Start `plaza2 sync` of this version, which upgrades it."
        )
    problem = row.problem and f"{row.problem.rstrip('.')}."
    if row.phase == "snapshot":
        return f"{name} is not online: its snapshot is not whole yet. " + (
            problem or "If that lasts, check that `plaza2 sync` runs."
        )
    if row.phase != "online":
        state = "was asked for and never started" if row.lifenum is None else "is stopped"
        return f"{name} {state}. " + (
            problem or "Check that `plaza2 sync` runs and reaches its router, or `plaza2 retire` the stream."
        )
    if lag is None:
        return f"{name} has not been proven complete. {problem or 'See the log of `plaza2 sync`.'}"
    if lag < -CLOCK_TOLERANCE_SECONDS:
        return f"{name} has a proof dated {-lag:.0f} s in the future. Set the clock of the sync's machine."
    if lag > max_age:
        if (row.lag_seconds or 0) > max_age:
            late = "Its sync was running then, so the data come late, or the clock of its machine is fast."
            if (row.lag_seconds or 0) < PING_SECONDS + COMMIT_SECONDS and not catalogue.stream_facts(
                name
            ).log:
                late = "Pings prove no more. Give `plaza2 sync` the same --max-age, or allow 40 s here."
            problem = problem or late
        return f"{name} was last proven complete {lag:.1f} s ago, and --max-age is {max_age:g} s. " + (
            problem or "Check that `plaza2 sync` runs, and see its log."
        )
    return None


def why_table_stale(stream: str, table: str, lag: float | None, max_age: float) -> str | None:
    """The same for one table of a stream that is not stale itself."""
    if lag is not None and lag <= max_age:
        return None
    return f"{stream} is synced without its table {table}. Add that to the tables of `plaza2 sync --stream`."


def _tables(backend: Backend, stream: str, present: datetime, count_rows: bool) -> list[TableStatus]:
    tables = []
    for state in backend.own_tables.load_tables(backend.connection, stream):
        rows = None
        if count_rows and backend.column_names(state.name):
            rows = backend.run(f"SELECT count(*) FROM {backend.sql_name(state.name)}").scalar()
        lag = _age(state.complete_to, present)
        tables.append(TableStatus(state.name, state.revision, rows, state.source, state.complete_to, lag))
    return sorted(tables, key=lambda table: table.name)


def _age(moment: datetime | None, present: datetime, digits: int = 1) -> float | None:
    return None if moment is None else round((present - moment).total_seconds(), digits)
