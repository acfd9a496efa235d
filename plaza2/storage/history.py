"""The archive of a table, and the view that joins it to the mirror."""

from collections.abc import Collection
from typing import Any

import sqlalchemy as sa

from plaza2.scheme import catalogue
from plaza2.storage.columns import quote
from plaza2.storage.ledger import BIG_INTEGER, MOMENT

EXPIRED = "expired"
RESET = "reset"

_BY_DEFAULT = ("orders_log", "multileg_orders_log", "user_deal", "user_multileg_deal")
_DEAL = ("id_deal", "sess_id", "isin_id")
_ORDER_EVENT = (
    *("public_order_id", "private_order_id", "sess_id", "isin_id", "public_action", "private_action"),
    *(
        "id_deal",
        "public_amount",
        "public_amount_rest",
        "private_amount_rest",
        "price",
        "moment",
        "moment_ns",
    ),
)


def archived_by_default(stream: str, table: str) -> bool:
    return catalogue.base_name(stream) == "FORTS_TRADE_REPL" and table.lower() in _BY_DEFAULT


def archive_columns() -> list[sa.Column[Any]]:
    return [
        sa.Column("archive_id", BIG_INTEGER, primary_key=True),
        sa.Column("archive_lifenum", BIG_INTEGER),
        sa.Column("archived_at", MOMENT, nullable=False),
        sa.Column("archive_reason", sa.Text, nullable=False),
    ]


def identity(table: str, columns: Collection[str]) -> list[str]:
    """The columns by which a row that was sent again is known, the most telling first.

    replID is no use for this: after a table or a life starts again, it may name another row.
    """
    for ending, key in (("deal", _DEAL), ("orders_log", _ORDER_EVENT)):
        if table.endswith(ending) and key[0] in columns:
            return [name for name in key if name in columns]
    return ["replid", *(name for name in columns if name not in ("replid", "replrev"))]


def history_query(mirror: str, archive: str, columns: list[str], key: list[str]) -> str:
    """The mirror, and each expired row that has no later copy. `mirror` and `archive` are SQL."""
    lead, *rest = map(quote, key)
    # Plain equality on the first column lets the database use an index or a hash.
    same = " AND ".join(
        [f"later.{lead} = old.{lead}"]
        + [f"(later.{name} = old.{name} OR later.{name} IS NULL OR old.{name} IS NULL)" for name in rest]
    )
    names = ", ".join(map(quote, columns))
    return (
        f"SELECT {names} FROM {mirror} UNION ALL SELECT {names} FROM {archive} old "
        f"WHERE archive_reason = '{EXPIRED}' AND NOT EXISTS (SELECT 1 FROM {mirror} later WHERE {same}) "
        f"AND NOT EXISTS (SELECT 1 FROM {archive} later WHERE {same} "
        f"AND later.archive_reason = '{EXPIRED}' AND later.archive_id > old.archive_id)"
    )
