"""The archive of a table, and the view that joins it to the mirror.

The view shows the latest copy of a row that was sent more than once. Two deals are the same if they have the
same id_deal, session and instrument, and two order events if all their fields are equal. Any other two rows
must have the same replid as well.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import sqlalchemy as sa

from plaza2.scheme import catalogue
from plaza2.scheme.facts import RowKey
from plaza2.storage.columns import quote
from plaza2.storage.own_tables import BIG_INTEGER, MOMENT, added_in

# Why a row left the mirror: a clean-up; a new life, or a reload that no longer had it.
EXPIRED, RESET = "expired", "reset"
# A row that was copied while in the mirror; a hidden copy of one, kept while its correction is in doubt.
FILED, SET_ASIDE = "filed", "set_aside"
# A balance that a settlement session published. It is not the clearing's, so the history leaves it out.
SETTLEMENT = "settlement"
# What a person has ruled about an archived row. It overrides `archive_replaced_by`.
HIDDEN, RESTORED = "hidden", "restored"


class Identity(NamedTuple):
    """The columns by which a row that was sent again is known.

    `indexed` must be equal, which lets the database use an index or a hash. In `others` a NULL matches
    anything, since a field may have come or gone between the two copies.
    """

    indexed: list[str]
    others: list[str]

    @property
    def is_log(self) -> bool:
        return self.indexed != ["replid"]

    def match(self, one: str, other: str) -> str:
        """SQL for two rows being the same, given the aliases of their tables."""
        equal = [f"{one}.{name} = {other}.{name}" for name in map(quote, self.indexed)]
        alike = [f"({one}.{name} = {other}.{name}) IS NOT FALSE" for name in map(quote, self.others)]
        return " AND ".join(equal + alike)


def archive_columns() -> list[sa.Column[Any]]:
    return [
        sa.Column("archive_id", BIG_INTEGER, primary_key=True),
        sa.Column("archive_lifenum", BIG_INTEGER),
        sa.Column("archived_at", MOMENT, nullable=False),
        sa.Column("archive_reason", sa.Text, nullable=False),
        # The life number under which the exchange replaced the row, or took it back.
        added_in(2, "archive_replaced_by", BIG_INTEGER),
        added_in(2, "archive_ruling", sa.Text),
    ]


def identity(table: str, columns: Collection[str]) -> Identity:
    """A log's replID is no use here: after a table or a life starts again, it may name another row."""
    key = catalogue.table_facts(table).key
    if key is None or key.fields[0] not in columns:
        key = RowKey(("replid",))
    indexed = [name for name in key.fields if name in columns or name == "replid"]
    if key.confirmed_by is not None:
        return Identity(indexed, [name for name in key.confirmed_by if name in columns])
    return Identity(indexed, [name for name in columns if name not in (*indexed, "replid", "replrev")])


def stands(alias: str) -> str:
    """SQL for an archived row belonging in the history."""
    return (
        f"({alias}.archive_ruling = '{RESTORED}' "
        f"OR {alias}.archive_ruling IS NULL AND {alias}.archive_replaced_by IS NULL)"
    )


def history_query(mirror: str, archive: str, columns: list[str], key: Identity) -> str:
    """The mirror, and each standing row of the archive with no later copy. `mirror` and `archive` are SQL."""
    # OFFSET makes PostgreSQL look each row up in the archive's index, where it might hash the whole archive.
    same = key.match("later", "old")
    names = ", ".join(map(quote, columns))
    return (
        f"SELECT {names} FROM {mirror} UNION ALL SELECT {names} FROM {archive} old "
        f"WHERE {stands('old')} AND NOT EXISTS (SELECT 1 FROM {mirror} later WHERE {same}) "
        f"AND NOT EXISTS (SELECT 1 FROM {archive} later WHERE later.archive_id > old.archive_id "
        f"AND {stands('later')} AND {same} LIMIT 1 OFFSET 0)"
    )


def session_indexes(columns: Collection[str]) -> list[list[str]]:
    """The indexes of an archive that find a session's rows, and a client's among them."""
    if "sess_id" not in columns:
        return []
    clients = [name for name in ("client_code", "code_buy", "code_sell") if name in columns]
    return [["sess_id", name] for name in clients] or [["sess_id"]]
