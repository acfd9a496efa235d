"""Listing and acknowledging what a person must know."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from datetime import datetime

import sqlalchemy as sa

from plaza2.backoffice.write_access import write_access
from plaza2.errors import InputError
from plaza2.storage.backend import Backend
from plaza2.storage.database import Database
from plaza2.storage.own_tables import GRAVE_NOTICES, now
from plaza2.storage.reader import reading


@dataclass(frozen=True, slots=True)
class Notice:
    """A row of plaza2_notices. One of a format 1 database counts as acknowledged, at no known time."""

    id: int
    noticed_at: datetime
    stream: str
    table_name: str
    kind: str
    detail: str
    lifenum: int | None
    span_from: datetime | None
    span_to: datetime | None
    acknowledged_at: datetime | None
    acknowledged: bool


def list_notices(database: Database, *, acknowledged_too: bool) -> list[Notice]:
    """Oldest first."""
    with reading(database) as backend:
        notices = _notices(backend)
        return _select(backend, notices, sa.true() if acknowledged_too else ~notices.c.acknowledged)


def acknowledge(database: Database, ids: Collection[int] | None) -> list[Notice]:
    """Acknowledge these notices, or with None all, and return those that were not acknowledged before.

    Raises InputError, and acknowledges none, if one of them does not exist.
    """
    with write_access(database) as backend:
        table, notices, moment = backend.own_tables.notices, _notices(backend), now()
        if ids is None:
            chosen = _select(backend, notices, ~notices.c.acknowledged)
        else:
            chosen = [find_notice(backend, number) for number in sorted(set(ids))]
        # By id, so that a notice which arrives meanwhile is not acknowledged unseen.
        fresh = [notice for notice in chosen if not notice.acknowledged]
        if fresh:
            update = table.update().where(table.c.id == sa.bindparam("key")).values(acknowledged_at=moment)
            backend.connection.execute(update, [{"key": notice.id} for notice in fresh])
    return [replace(notice, acknowledged=True, acknowledged_at=moment) for notice in fresh]


def find_notice(backend: Backend, number: int) -> Notice:
    notices = _notices(backend)
    if not (0 <= number < 2**63 and (found := _select(backend, notices, notices.c.id == number))):
        raise InputError(f"There is no notice {number}. `plaza2 notices --all` lists them.")
    return found[0]


def count_notices(backend: Backend) -> dict[str, tuple[int, int]]:
    """For each stream that has any: all its notices, and the grave ones that are not acknowledged."""
    notices = _notices(backend)
    waiting = sa.case((notices.c.kind.in_(GRAVE_NOTICES) & ~notices.c.acknowledged, 1))
    query = sa.select(notices.c.stream, sa.func.count(), sa.func.count(waiting)).group_by(notices.c.stream)
    return {stream: (total, grave) for stream, total, grave in backend.connection.execute(query)}


def _notices(backend: Backend) -> sa.Subquery:
    stored = backend.own_tables.readable(backend.own_tables.notices)
    acknowledged = sa.true() if backend.own_tables.format == 1 else stored.c.acknowledged_at.is_not(None)
    return sa.select(stored, acknowledged.label("acknowledged")).subquery()


def _select(backend: Backend, notices: sa.Subquery, condition: sa.ColumnElement[bool]) -> list[Notice]:
    query = sa.select(*(notices.c[field.name] for field in fields(Notice))).where(condition)
    return [Notice(*row) for row in backend.connection.execute(query.order_by(notices.c.id))]
