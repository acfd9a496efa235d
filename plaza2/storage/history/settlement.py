"""Telling a settlement session's balances from a clearing's. Both come in money_clearing, with no mark."""

from collections.abc import Iterable
from datetime import datetime, time, timedelta

from plaza2.storage.backend import Backend
from plaza2.storage.own_tables import TableState

# A settlement is at 20:00, and a clearing runs from 23:50 into the night.
_HOURS = range(12, 23)
_APART = timedelta(hours=2)


def settled_in(backend: Backend, tables: Iterable[TableState], session: int) -> int | None:
    """The session during whose settlement the mirror's balances were formed. None if a clearing formed them.

    The other `tables` hold the clearing of `session`.
    """
    states = list(tables)
    formed, cleared = (_latest(backend, states, column) for column in ("date_money_clearing", "date_clr"))
    if formed is None or cleared is None or formed.hour not in _HOURS or abs(formed - cleared) < _APART:
        return None
    # The clearing's date may come with no time of day.
    if cleared == datetime.combine(formed, time()):
        return None
    return session + (formed > cleared)


def _latest(backend: Backend, tables: list[TableState], column: str) -> datetime | None:
    for table in tables:
        if column in table.columns and (
            stored := backend.run(f"SELECT max({column}) FROM {backend.sql_name(table.name)}").scalar()
        ):
            return datetime.fromisoformat(str(stored))
    return None
