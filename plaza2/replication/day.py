"""Starting a log at the beginning of the calendar day."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from plaza2.cgate.session import Session
from plaza2.replication.changes import Change, Row, Started
from plaza2.replication.follower import Destination
from plaza2.replication.needs import Needs
from plaza2.replication.stream import Checkpoint, Stream
from plaza2.replication.tables import LiveTables
from plaza2.scheme import catalogue
from plaza2.scheme.facts import DAY_START

log = logging.getLogger("plaza2.replication")

NEEDS = Needs({DAY_START[1]: "trades_lifenum trades_rev"})


class Anchor(NamedTuple):
    """The place in a log that a snapshot stands for. One revision serves all of the log's tables."""

    life: int | None
    revision: int


def day_start(info: Mapping[int, Row]) -> Anchor:
    """Where the day begins by the `info` table of FORTS_POS_REPL; if that is empty, where the log does."""
    row = max(info.values(), key=lambda row: row["replrev"], default=None)
    return Anchor(None, 0) if row is None else Anchor(row["trades_lifenum"], row["trades_rev"])


class FromDayStart:
    """A destination that has its first load of a log begin with today."""

    def __init__(self, session: Session, stream: Stream, destination: Destination) -> None:
        self._session = session
        self._stream = stream
        self._destination = destination
        self._positions: LiveTables | None = None
        self._skipped = 0
        self._life: int | None = None

    def checkpoint(self) -> Checkpoint | None:
        stored, self._skipped = self._destination.checkpoint(), 0
        if stored is None or stored.life is not None:
            return stored
        name, (positions, info) = self._stream.name, DAY_START
        if self._positions is None:
            partition = name.removeprefix(catalogue.base_name(name))
            self._positions = LiveTables(self._session, f"{positions}{partition}:{info}", needs=NEEDS)
        if self._positions.failure is not None:
            raise self._positions.failure
        if not self._positions.valid:
            return None
        self._life, self._skipped = day_start(self._positions[info])
        # Sync events are few, and are still wanted for the session that began yesterday.
        tables = (
            table
            for table in catalogue.table_names(name).values()
            if not catalogue.table_facts(table).outside_log
        )
        return Checkpoint(self._life, dict.fromkeys(tables, self._skipped))

    def accept(self, changes: Sequence[Change]) -> bool:
        if self._positions is not None and changes and isinstance(first := changes[0], Started):
            # A day that began with the log itself has nothing to skip.
            if not first.resumed and (self._skipped or first.life != self._life):
                log.warning("The day's start is not known for %s, so all of it is loaded", self._stream.name)
            changes = [replace(first, skipped=self._skipped), *changes[1:]]
            self._positions.close()
            self._positions = None
        return self._destination.accept(changes)
