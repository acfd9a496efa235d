"""Our own tables, which say what the mirror holds."""

import json
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from plaza2.cgate.abi import MAX_REVISION
from plaza2.scheme.types import FieldType, parse_type
from plaza2.storage.errors import StorageError

FORMAT_VERSION = 1

BIG_INTEGER = sa.BigInteger().with_variant(sa.INTEGER(), "sqlite")
# SQLite keeps no zone, so every moment of ours is in UTC.
MOMENT = sa.DateTime(timezone=True)


def now() -> datetime:
    return datetime.now(UTC)


@dataclass
class TableState:
    """One mirrored table. `source` is its name as the server spells it."""

    name: str
    source: str
    columns: dict[str, FieldType] = field(default_factory=dict)
    archived: bool = False
    revision: int = 0
    # No row has a lower revision, so a clean-up up to here needs no scan.
    oldest: int = MAX_REVISION
    # Revisions below this are known to be gone from the server. None until the table has been followed.
    cleared_below: int | None = None

    def forget_revisions(self) -> None:
        self.revision, self.oldest, self.cleared_below = 0, MAX_REVISION, None


def _columns_text(state: TableState) -> str:
    return json.dumps({name: kind.name for name, kind in state.columns.items()})


class Ledger:
    def __init__(self, schema: str | None) -> None:
        self.metadata = metadata = sa.MetaData(schema=schema)
        self.meta = sa.Table(
            "plaza2_meta",
            metadata,
            sa.Column("name", sa.Text, primary_key=True),
            sa.Column("value", sa.Text, nullable=False),
        )
        self.streams = sa.Table(
            "plaza2_streams",
            metadata,
            sa.Column("stream", sa.Text, primary_key=True),
            sa.Column("lifenum", BIG_INTEGER),
            sa.Column("phase", sa.Text, nullable=False),
            sa.Column("last_commit", MOMENT),
            # A writer renews this while it lives, also when the stream is quiet.
            sa.Column("alive_at", MOMENT),
            sa.Column("problem", sa.Text),
            # Each new writer takes the next number, and only the latest one's commits are accepted.
            sa.Column("writer", BIG_INTEGER, nullable=False),
        )
        self.tables = sa.Table(
            "plaza2_tables",
            metadata,
            sa.Column("name", sa.Text, primary_key=True),
            sa.Column("stream", sa.Text, nullable=False),
            sa.Column("source", sa.Text, nullable=False),
            sa.Column("columns", sa.Text, nullable=False),
            sa.Column("archived", sa.Boolean, nullable=False),
            sa.Column("revision", BIG_INTEGER, nullable=False),
            sa.Column("oldest", BIG_INTEGER, nullable=False),
            sa.Column("cleared_below", BIG_INTEGER),
        )
        self.notices = sa.Table(
            "plaza2_notices",
            metadata,
            sa.Column("id", BIG_INTEGER, primary_key=True),
            sa.Column("noticed_at", MOMENT, nullable=False),
            sa.Column("stream", sa.Text, nullable=False),
            sa.Column("table_name", sa.Text, nullable=False),
            sa.Column("kind", sa.Text, nullable=False),
            sa.Column("detail", sa.Text, nullable=False),
        )

    def exists(self, connection: sa.Connection) -> bool:
        return sa.inspect(connection).has_table(self.meta.name, self.meta.schema)

    def create(self, connection: sa.Connection) -> None:
        self.metadata.create_all(connection)
        connection.execute(self.meta.insert().values(name="format", value=str(FORMAT_VERSION)))

    def check(self, connection: sa.Connection, source: str | None) -> str | None:
        """Refuse a later format or another source of data. Returns the source that filled the database."""
        meta: dict[str, str] = {row.name: row.value for row in connection.execute(self.meta.select())}
        if meta.get("format") != str(FORMAT_VERSION):
            raise StorageError(
                f"The database has format {meta.get('format')}, and this plaza2 knows format "
                f"{FORMAT_VERSION}. Upgrade plaza2."
            )
        if source is not None and meta.get("source", source) != source:
            raise StorageError(
                f"This database was filled from the {meta['source']}, so it takes no data from the "
                f"{source}: real and simulator rows must not mix. Choose another database with --db."
            )
        return meta.get("source")

    def load_tables(self, connection: sa.Connection, stream: str) -> list[TableState]:
        states = []
        for row in connection.execute(self.tables.select().where(self.tables.c.stream == stream)).mappings():
            values = {name: value for name, value in row.items() if name != "stream"}
            values["columns"] = {name: parse_type(kind) for name, kind in json.loads(row["columns"]).items()}
            states.append(TableState(**values))
        return states

    def save_definition(self, connection: sa.Connection, stream: str, state: TableState) -> None:
        values: dict[str, Any] = {**vars(state), "columns": _columns_text(state), "stream": stream}
        if not connection.execute(
            self.tables.update().where(self.tables.c.name == state.name), values
        ).rowcount:
            connection.execute(self.tables.insert(), values)

    def save_columns(self, connection: sa.Connection, state: TableState) -> None:
        values = {"columns": _columns_text(state)}
        connection.execute(self.tables.update().where(self.tables.c.name == state.name), values)

    def save_revisions(self, connection: sa.Connection, state: TableState) -> None:
        values = {"revision": state.revision, "oldest": state.oldest, "cleared_below": state.cleared_below}
        connection.execute(self.tables.update().where(self.tables.c.name == state.name), values)

    def owner(self, connection: sa.Connection, name: str) -> str | None:
        """The stream that the table `name` mirrors."""
        return connection.scalar(sa.select(self.tables.c.stream).where(self.tables.c.name == name))
