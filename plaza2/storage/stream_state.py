"""What the database says of one stream. It is committed together with the rows."""

from collections.abc import Mapping
from datetime import datetime

import sqlalchemy as sa

from plaza2.replication.stream import Checkpoint, Stream
from plaza2.scheme import catalogue
from plaza2.scheme.facts import HEARTBEAT
from plaza2.storage.backend import Backend
from plaza2.storage.history.clearing_watch import ClearingWatch
from plaza2.storage.history.continuity import Continuity
from plaza2.storage.own_tables import TableState, now


class StreamState:
    """What the database says of one stream.

    `tables` are all that were ever mirrored, chosen now or not, by the server's names in lower case.
    """

    def __init__(self, backend: Backend, stream: Stream) -> None:
        self.stream = stream
        self.facts = catalogue.stream_facts(stream.name)
        self.phase = "stopped"
        self.problem: str | None = None
        self.life: int | None = None
        self.complete_to: datetime | None = None
        self.seen = Continuity()
        self.clearing = ClearingWatch()
        self.tables: dict[str, TableState] = {}
        # What the database has, so that a commit writes only what has changed.
        self._saved_row: Mapping[str, object] = {}
        self._saved_tables: dict[str, Mapping[str, object]] = {}
        self._backend = backend

    def load(self) -> None:
        connection, own_tables, name = self._backend.connection, self._backend.own_tables, self.stream.name
        self.tables = {table.source.lower(): table for table in own_tables.load_tables(connection, name)}
        row = connection.execute(
            sa.select(own_tables.streams).where(own_tables.streams.c.stream == name)
        ).one()
        self.life, self.complete_to, self.problem = row.lifenum, row.complete_to, row.problem
        self.seen = Continuity.parse(row.continuity)
        self.clearing = ClearingWatch.parse(row.clearing)
        stored = connection.execute(
            own_tables.tables.select().where(own_tables.tables.c.stream == name)
        ).mappings()
        names = TableState("", "").progress()
        self._saved_tables = {row["name"]: {key: row[key] for key in names} for row in stored}

    def checkpoint(self) -> Checkpoint:
        revisions = {table.source: table.revision for table in self.tables.values()}
        if not self.stream.wants(HEARTBEAT):
            revisions[HEARTBEAT] = self.seen.heartbeat_revision
        return Checkpoint(self.life, revisions)

    def forget_saved(self, table: str) -> None:
        self._saved_tables.pop(table, None)

    def put_back_tables(self) -> None:
        """Write again the rows of plaza2_tables that somebody has deleted. Only the stream's owner may."""
        connection, own_tables, name = self._backend.connection, self._backend.own_tables, self.stream.name
        present = set(
            connection.scalars(sa.select(own_tables.tables.c.name).where(own_tables.tables.c.stream == name))
        )
        for table in self.tables.values():
            if table.name not in present:
                own_tables.save_definition(connection, name, table)
                self.forget_saved(table.name)

    def unsaved(self) -> tuple[dict[str, object], dict[str, Mapping[str, object]]]:
        """What has changed in the stream's row, and the rows of the tables that have changed."""
        row = {name: value for name, value in self._row().items() if value != self._saved_row.get(name, ...)}
        proven = self.complete_to if self.phase != "stopped" else None
        row["lag_seconds"] = proven and round((now() - proven).total_seconds(), 3)
        return row, {
            name: new for name, new in self._progress().items() if new != self._saved_tables.get(name)
        }

    def mark_saved(self, row: Mapping[str, object], tables: Mapping[str, Mapping[str, object]]) -> None:
        self._saved_row = {**self._saved_row, **row}
        self._saved_tables |= tables

    def _row(self) -> dict[str, object]:
        return {
            "lifenum": self.life,
            "phase": self.phase,
            "problem": self.problem,
            "complete_to": self.complete_to,
            "continuity": str(self.seen),
            "clearing": self.clearing.as_text(),
        }

    def _progress(self) -> dict[str, Mapping[str, object]]:
        proof = self.complete_to, self.seen.whole_revision
        return {table.name: table.progress(proof) for table in self.tables.values()}
