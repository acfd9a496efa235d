"""A thread that looks for other people's changes, on a connection that only reads."""

import logging
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from plaza2.storage.backend import Backend
from plaza2.storage.database import Database
from plaza2.storage.errors import SchemeConflict, StorageError
from plaza2.storage.failures import Cause, classify
from plaza2.storage.mirror import inspection, tally
from plaza2.storage.mirror.stream import Mirror
from plaza2.storage.views.columns import VIEW_COLUMNS
from plaza2.storage.writing.stream_writer import StreamWriter
from plaza2.storage.writing.writer_thread import WriterThread

log = logging.getLogger("plaza2.storage")

# By a table's name, who fills it.
Owners = dict[str, tuple[StreamWriter, Mirror]]


class Inspector:
    """The thread that looks for other people's changes to the mirror.

    What it finds becomes a stream's `suspicion`. What it cannot read now, it leaves for next time.
    """

    def __init__(self, database: Database, source: str, threads: Sequence[WriterThread]) -> None:
        self._database = database
        self._source = source
        self._threads = threads
        self._counted_at: dict[str, float] = {}
        self._has_warned = False
        self._stopping = threading.Event()
        self._backend: Backend | None = None
        self._thread = threading.Thread(target=self._run, name="plaza2-inspector", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if (backend := self._backend) is not None:
            with suppress(Exception):
                backend.interrupt()
        self._thread.join(1)

    def _run(self) -> None:
        while not self._stopping.wait(tally.SHORTEST_PAUSE_SECONDS):
            # A connection is held only for a moment, since a writer or its watchdog may need the last place.
            if all(thread.is_connected for thread in self._threads) and (owners := self._owners()):
                self._visit(owners)

    def _owners(self) -> Owners:
        return {
            name: (writer, mirror)
            for thread in self._threads
            for writer in thread.writers
            if (mirror := writer.mirror) is not None and writer.phase == "online"
            for name in mirror.tables
        }

    def _visit(self, owners: Owners) -> None:
        try:
            self._backend = self._database.connect(writing=False)
            with self._backend.transaction():
                self._inspect(self._backend, owners)
        except Exception as error:
            failure = classify(error)
            is_lasting = failure is not None and (failure.cause is Cause.REFUSED or self._backend is None)
            level = logging.WARNING if is_lasting and not self._has_warned else logging.DEBUG
            log.log(level, "The tables are not checked for others' changes now: %s", failure or error)
            self._has_warned |= is_lasting
        backend, self._backend = self._backend, None
        if backend is not None:
            backend.close()

    def _inspect(self, backend: Backend, owners: Owners) -> None:
        """The tables and what we stored about them are read in one snapshot, so a commit cannot part them."""
        own_tables, started = backend.own_tables, time.monotonic()
        backend.impatient()
        own = [table.name for table in own_tables.metadata.tables.values()]
        found = dict.fromkeys(owners, "One of plaza2's own tables")
        layouts = backend.layouts([*own, *VIEW_COLUMNS])
        if not layouts.keys() >= VIEW_COLUMNS.keys():
            for _, mirror in list(owners.values())[:1]:
                mirror.views.ask_soon()
        if layouts.keys() >= set(own):
            with suppress(StorageError):
                own_tables.check(backend.connection, self._source)
                found = self._changed(backend, list(owners), started)
        for name, what in found.items():
            writer, mirror = owners[name]
            if writer.mirror is mirror and not self._stopping.is_set():
                writer.suspicion = what

    def _changed(self, backend: Backend, names: list[str], started: float) -> dict[str, str]:
        stored = {table.name: table for table in backend.own_tables.load_tables(backend.connection, None)}
        found = {name: "plaza2_tables" for name in names if name not in stored}
        tables = [stored[name] for name in names if name in stored]
        layouts = backend.layouts([name for table in tables for name in inspection.relations(table)])
        for table in tables:
            try:
                inspection.require_types(backend, table, layouts)
                if not inspection.is_intact(table, layouts):
                    found[table.name] = table.name
            except SchemeConflict:
                found[table.name] = table.name
        due = [t.name for t in tables if started - self._counted_at.get(t.name, -1e9) >= tally.pause_for(t)]
        for name, counted in tally.measure_all(backend, due).items():
            self._counted_at[name] = started
            if not counted.agrees_with(stored[name]):
                found[name] = name
        return found
