"""The differences that people have accepted. The first acceptance makes their table."""

from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal
from functools import cache

import sqlalchemy as sa

from plaza2.backoffice.reconciliation.result import Discrepancy
from plaza2.backoffice.write_access import create_if_missing
from plaza2.storage.backend import Backend
from plaza2.storage.own_tables import BIG_INTEGER, MOMENT, now


@cache
def _table(schema: str | None) -> sa.Table:
    return sa.Table(
        "plaza2_accepted_differences",
        sa.MetaData(schema=schema),
        sa.Column("sess_id", BIG_INTEGER, primary_key=True, autoincrement=False),
        sa.Column("difference", sa.Text, primary_key=True),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("accepted_at", MOMENT, nullable=False),
    )


def _name(one: Discrepancy) -> str:
    """It has the figures, so a difference that changes is a new one."""
    ours, theirs = ("none" if n is None else f"{Decimal(n).normalize():f}" for n in (one.ours, one.clearing))
    deal = "" if one.id_deal is None else f" {one.id_deal}"
    return f"{one.what}{deal} of {one.client_code} in {one.isin_id}: {ours} against {theirs}"


def with_reasons(backend: Backend, sess_id: int, differences: list[Discrepancy]) -> list[Discrepancy]:
    table = _table(backend.schema)
    if not (differences and backend.column_names(table.name)):
        return differences
    rows = backend.connection.execute(table.select().where(table.c.sess_id == sess_id))
    reasons = {row.difference: row.reason for row in rows}
    return [replace(one, reason=reasons.get(_name(one))) for one in differences]


def record(backend: Backend, sess_id: int, differences: Iterable[Discrepancy], reason: str) -> None:
    table = _table(backend.schema)
    create_if_missing(backend, table)
    values = {"sess_id": sess_id, "reason": reason, "accepted_at": now()}
    rows = [values | {"difference": name} for name in set(map(_name, differences))]
    backend.connection.execute(backend.insert(table).on_conflict_do_nothing(), rows)
