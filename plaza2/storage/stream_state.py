"""What the database says of one stream. It is committed together with the rows."""

from collections.abc import Iterable
from dataclasses import replace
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
    """`tables` are all that were ever mirrored, chosen now or not, by the server's names in lower case."""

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
        self._saved: dict[str, TableState] = {}
        self._backend = backend

    def load(self) -> None:
        connection, ledger, name = self._backend.connection, self._backend.ledger, self.stream.name
        self.tables = {table.source.lower(): table for table in ledger.load_tables(connection, name)}
        self.mark_saved(self.tables)
        row = connection.execute(sa.select(ledger.streams).where(ledger.streams.c.stream == name)).one()
        self.life, self.complete_to, self.problem = row.lifenum, row.complete_to, row.problem
        self.seen = Continuity.parse(row.continuity)
        self.clearing = ClearingWatch.parse(row.clearing)

    def checkpoint(self) -> Checkpoint:
        revisions = {table.source: table.revision for table in self.tables.values()}
        if not self.stream.wants(HEARTBEAT):
            revisions[HEARTBEAT] = self.seen.heartbeat_revision
        return Checkpoint(self.life, revisions)

    def mark_saved(self, names: Iterable[str]) -> None:
        """The database has these tables' states as they are now."""
        self._saved.update((name, replace(self.tables[name])) for name in names)

    def save_tables(self) -> None:
        changed = {name: table for name, table in self.tables.items() if table != self._saved.get(name)}
        self._backend.ledger.save_progress(self._backend.connection, changed.values())
        self.mark_saved(changed)

    def put_back_tables(self) -> None:
        """Write again the rows of plaza2_tables that somebody has deleted. Only the stream's owner may."""
        connection, ledger, name = self._backend.connection, self._backend.ledger, self.stream.name
        present = set(
            connection.scalars(sa.select(ledger.tables.c.name).where(ledger.tables.c.stream == name))
        )
        for table in self.tables.values():
            if table.name not in present:
                ledger.save_definition(connection, name, table)

    def as_row(self) -> dict[str, object]:
        """The values for the stream's row in plaza2_streams, which only its owner may write."""
        proven = self.complete_to if self.phase != "stopped" else None
        return {
            "lifenum": self.life,
            "phase": self.phase,
            "problem": self.problem,
            "complete_to": self.complete_to,
            "lag_seconds": proven and round((now() - proven).total_seconds(), 3),
            "continuity": str(self.seen),
            "clearing": self.clearing.as_text(),
        }
