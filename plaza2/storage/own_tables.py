"""Our own tables, which say what the mirror holds."""

import hashlib
import json
from copy import copy
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

import sqlalchemy as sa

from plaza2 import formats
from plaza2.cgate.abi import MAX_REVISION
from plaza2.scheme.types import FieldType, parse_type
from plaza2.storage.errors import StorageError

FORMAT_VERSION = formats.DATABASE
# The low bits of a writer's token count its commits, and the others are its number.
COUNT_BITS = 32
# PostgreSQL keeps a longer text apart from its row, and an update of the row then does not copy it.
_KEPT_APART = 2100

# The kinds of notice. The grave ones fail `status --check` until a person acknowledges them.
GAP, TAKEN_BACK, UNREADABLE = "gap", "taken_back", "unreadable"
RELOADED, SENT_AGAIN = "reloaded", "sent_again"
GRAVE_NOTICES = (GAP, TAKEN_BACK, UNREADABLE)

_DEFINITION = ("name", "source", "columns", "archived")

BIG_INTEGER = sa.BigInteger().with_variant(sa.INTEGER(), "sqlite")


class Moment(sa.TypeDecorator[datetime]):
    """The column type of a moment in time.

    SQLite keeps no zone, so every moment of ours is stored in UTC, and is read back with that zone.
    """

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and value.replace(tzinfo=value.tzinfo or UTC).astimezone(UTC)


MOMENT = Moment()


def now() -> datetime:
    return datetime.now(UTC)


def lock_key(schema: str | None, name: str) -> int:
    """A key for an advisory lock. Earlier formats take the same ones."""
    return int.from_bytes(
        hashlib.sha256(f"plaza2\0{schema}\0{name}".encode()).digest()[:8], "big", signed=True
    )


def added_in(version: int, name: str, kind: Any) -> sa.Column[Any]:
    """A column that earlier formats lack. It may be NULL, so adding it rewrites no row."""
    return sa.Column(name, kind, info={"since": version})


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
    # The revision of the whole log up to which this table, however sparse, is known to have every row.
    proven_revision: int | None = None
    # The stream's `complete_to` as it stood when this table was last among the chosen ones.
    complete_to: datetime | None = None
    # What we left in the table, to notice when somebody else has changed it. None if it is not known.
    row_count: int | None = 0
    row_checksum: int | None = 0
    # From the request of a reload until its commit.
    reload_pending: bool | None = False

    def forget_revisions(self) -> None:
        """The table is empty, and nothing is known of the server's."""
        self.revision, self.oldest, self.cleared_below = 0, MAX_REVISION, None
        self.proven_revision, self.complete_to = None, None
        self.row_count = self.row_checksum = 0

    def ask_for_reload(self) -> None:
        """What has been read already is no gap, wherever the server's log begins now."""
        self.cleared_below = max(self.cleared_below or 0, self.revision + 1)
        self.revision, self.reload_pending = 0, True

    def progress(self, of_stream: tuple[datetime | None, int | None] | None = None) -> dict[str, Any]:
        """All but its definition, for its row. A proof that is the stream's is stored with the stream."""
        values = {name: value for name, value in vars(self).items() if name not in _DEFINITION}
        if follows := (self.complete_to, self.proven_revision) == of_stream:
            values["complete_to"] = values["proven_revision"] = None
        return values | {"follows_stream": follows}


def _columns_text(state: TableState) -> str:
    return json.dumps({name: kind.name for name, kind in state.columns.items()}).ljust(_KEPT_APART)


class OwnTables:
    """The definitions of our own tables in one schema, and the reading and saving of what they say."""

    def __init__(self, schema: str | None) -> None:
        # The format of the database, once `check` has read it.
        self.format = FORMAT_VERSION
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
            # A writer renews this while it has the stream open, also when the stream is quiet.
            sa.Column("alive_at", MOMENT),
            sa.Column("problem", sa.Text),
            # The token of the stream's writer. Every commit checks and changes it.
            sa.Column("writer", BIG_INTEGER, nullable=False),
            added_in(2, "complete_to", MOMENT),
            # How far `complete_to` was behind at `alive_at`.
            added_in(2, "lag_seconds", sa.Double),
            added_in(2, "retired_at", MOMENT),
            # JSON: what is needed to tell whether anything was lost across a new life.
            added_in(2, "continuity", sa.Text),
            # JSON: what is needed to tell when a clearing is whole.
            added_in(2, "clearing", sa.Text),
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
            added_in(2, "proven_revision", BIG_INTEGER),
            added_in(2, "complete_to", MOMENT),
            added_in(2, "row_count", BIG_INTEGER),
            added_in(2, "row_checksum", BIG_INTEGER),
            added_in(2, "reload_pending", sa.Boolean),
            # Its `complete_to` and `proven_revision` are NULL, and the stream's hold for it.
            added_in(3, "follows_stream", sa.Boolean),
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
            added_in(2, "acknowledged_at", MOMENT),
            added_in(2, "lifenum", BIG_INTEGER),
            added_in(2, "span_from", MOMENT),
            added_in(2, "span_to", MOMENT),
        )
        # Since format 2. It has a row only for a clearing that has arrived whole.
        self.clearings = sa.Table(
            "plaza2_clearings",
            metadata,
            sa.Column("sess_id", BIG_INTEGER, primary_key=True, autoincrement=False),
            # When it was last filed, and how many times it has changed since it first was.
            sa.Column("filed_at", MOMENT, nullable=False),
            sa.Column("changes", sa.Integer, nullable=False),
        )

    def exists(self, connection: sa.Connection) -> bool:
        return sa.inspect(connection).has_table(self.meta.name, self.meta.schema)

    def create(self, connection: sa.Connection) -> None:
        self.metadata.create_all(connection)
        connection.execute(self.meta.insert().values(name="format", value=str(FORMAT_VERSION)))

    def check(self, connection: sa.Connection, source: str | None) -> str | None:
        """Refuse a later format or another source of data. Returns the source that filled the database."""
        meta: dict[str, str] = {row.name: row.value for row in connection.execute(self.meta.select())}
        if "format" not in meta:
            raise StorageError(
                "plaza2_meta has lost its rows. Restore them from a backup, or if this version wrote the "
                f"database, run INSERT INTO plaza2_meta (name, value) VALUES ('format', '{FORMAT_VERSION}')."
            )
        if meta["format"] not in [str(known) for known in range(1, FORMAT_VERSION + 1)]:
            raise StorageError(
                f"The database has format {meta.get('format')}, and this plaza2 knows format "
                f"{FORMAT_VERSION}. Upgrade plaza2."
            )
        self.format = int(meta["format"])
        if source is not None and meta.get("source", source) != source:
            raise StorageError(
                f"This database was filled from the {meta['source']}, so it takes no data from the "
                f"{source}: real and simulator rows must not mix. Choose another database with --db."
            )
        return meta.get("source")

    @property
    def is_outdated(self) -> bool:
        return self.format < FORMAT_VERSION

    def readable(self, table: sa.Table) -> sa.Subquery:
        """One of our tables as a reader selects from it: what an earlier format lacks is NULL."""
        columns = (
            sa.cast(sa.null(), column.type).label(column.name)
            if column.info.get("since", 1) > self.format
            else column
            for column in table.columns
        )
        return sa.select(*columns).subquery()

    def writer_number(self, token: int) -> int:
        """Each new writer of a stream takes a higher one."""
        return token >> COUNT_BITS if self.format >= 3 else token

    def load_tables(self, connection: sa.Connection, stream: str | None) -> list[TableState]:
        """The tables of one stream, or with None of all."""
        states, tables, streams = [], self.readable(self.tables), self.readable(self.streams)
        query = sa.select(tables, streams.c.complete_to.label("proven"), streams.c.continuity).outerjoin(
            streams, streams.c.stream == tables.c.stream
        )
        for row in connection.execute(query.where(tables.c.stream == stream) if stream else query).mappings():
            values = {name: row[name] for name in TableState.__annotations__}
            values["columns"] = {name: parse_type(kind) for name, kind in json.loads(row["columns"]).items()}
            if row["follows_stream"]:
                revision = json.loads(row["continuity"] or "{}").get("whole_revision")
                values["complete_to"], values["proven_revision"] = row["proven"], revision
            states.append(TableState(**values))
        return states

    def save_definition(self, connection: sa.Connection, stream: str, state: TableState) -> None:
        values = {**vars(state), **state.progress(), "columns": _columns_text(state), "stream": stream}
        if not connection.execute(
            self.tables.update().where(self.tables.c.name == state.name), values
        ).rowcount:
            connection.execute(self.tables.insert(), values)

    def save_columns(self, connection: sa.Connection, state: TableState) -> None:
        values = {"columns": _columns_text(state)}
        connection.execute(self.tables.update().where(self.tables.c.name == state.name), values)

    def owner(self, connection: sa.Connection, name: str) -> str | None:
        """The stream that the table `name` mirrors."""
        return connection.scalar(sa.select(self.tables.c.stream).where(self.tables.c.name == name))


def own_tables_of(schema: str | None) -> OwnTables:
    """One connection's, on tables that all share.

    SQLAlchemy keeps each compiled statement with its tables, so new ones for each connection would pile up.
    """
    return copy(_shared_tables(schema))


_shared_tables = lru_cache(OwnTables)
