"""How each stream of a database stands."""

from dataclasses import dataclass
from datetime import UTC, datetime

import sqlalchemy as sa

from plaza2.storage.database import Database
from plaza2.storage.ledger import now
from plaza2.storage.reader import reading


@dataclass(frozen=True, slots=True)
class TableStatus:
    name: str
    revision: int
    rows: int | None


@dataclass(frozen=True, slots=True)
class StreamStatus:
    """Ages are in seconds. `stale` means not online, or that its writer has been silent for too long."""

    stream: str
    phase: str
    lifenum: int | None
    last_commit_age: float | None
    stale: bool
    problem: str | None
    notices: int
    tables: list[TableStatus]


def read_status(database: Database, max_age: float, *, count_rows: bool) -> list[StreamStatus]:
    found = []
    with reading(database) as backend:
        execute, ledger = backend.connection.execute, backend.ledger
        for row in execute(ledger.streams.select().order_by(ledger.streams.c.stream)).all():
            tables = []
            for state in ledger.load_tables(backend.connection, row.stream):
                counted = count_rows and backend.column_names(state.name)
                rows = (
                    backend.run(f"SELECT count(*) FROM {backend.sql_name(state.name)}").scalar()
                    if counted
                    else None
                )
                tables.append(TableStatus(state.name, state.revision, rows))
            notices = execute(
                sa.select(sa.func.count()).where(ledger.notices.c.stream == row.stream)
            ).scalar_one()
            silence = _age(row.alive_at)
            stale = row.phase != "online" or silence is None or silence > max_age
            tables.sort(key=lambda table: table.name)
            found.append(
                StreamStatus(
                    row.stream,
                    row.phase,
                    row.lifenum,
                    _age(row.last_commit),
                    stale,
                    row.problem,
                    notices,
                    tables,
                )
            )
    return found


def _age(moment: datetime | None) -> float | None:
    return (
        None
        if moment is None
        else round((now() - moment.replace(tzinfo=moment.tzinfo or UTC)).total_seconds(), 1)
    )
