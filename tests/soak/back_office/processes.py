"""The processes under test: the syncs, and the clerk who runs commands. Both live by the soak's clock."""

import gc
import importlib
import logging
import multiprocessing
import os
import pkgutil
import signal
import sys
import threading
import time
from collections import Counter
from typing import NamedTuple

import sqlalchemy as sa

import plaza2
from plaza2 import Gateway, Plaza2Error, Sync
from plaza2.storage.writing.inspector import Inspector
from tests.platforms import WINDOWS
from tests.soak.back_office.judge import MAX_AGE, PATIENCE

# The soak's CGate fails a silent listener within a second, not 30, so the sync's waits are cut in proportion.
PING_SECONDS = 3.0
_SHORTER = {
    "replication.proof.PING_SECONDS": PING_SECONDS,
    "replication.proof.COMMIT_SECONDS": 1.0,
    "replication.proof.FIRST_SILENCE_SECONDS": 1.0,
    "replication.proof.PULSE_SECONDS": 0.2,
    "storage.writing.writer_thread.RENEWAL_SECONDS": 0.4,
    "storage.writing.writer_thread.LONGEST_STANDBY_SECONDS": 0.4,
    "storage.writing.survey.SURVEY_SECONDS": 0.5,
    "storage.mirror.tally.SHORTEST_PAUSE_SECONDS": 1.0,
    "storage.postgres.watchdog.STUCK_SECONDS": 3.0,
}
_SHORT_LEASE = {"storage.writing.stream_writer.LEASE_SECONDS": 1.5}
# The exit code of a sync that has named its cause.
EXPLAINED = 3

# The clock reaches only loaded modules. A fork of a process that has them starts in milliseconds.
_MODULES = [
    found.name
    for part in ("storage", "backoffice", "output", "cli")
    for found in pkgutil.walk_packages([f"{plaza2.__path__[0]}/{part}"], f"plaza2.{part}.")
]
_processes = multiprocessing.get_context("spawn" if WINDOWS else "forkserver")
_processes.set_forkserver_preload(
    [__name__, "tests.soak.back_office.clerk", "sqlalchemy.dialects.postgresql.psycopg", *_MODULES]
)


def _adopt(clock):
    for name in _MODULES:
        importlib.import_module(name)
    clock.install()


class Settings(NamedTuple):
    streams: tuple
    relay: str
    urls: list
    db_url: str
    retry_delay: float
    # On a busy machine, a short lease may by itself bring a takeover.
    short_lease: bool = True


class _Gauges:
    """What a sync's process tells of itself."""

    def __init__(self):
        self.polled_at, self.longest_pause = _processes.RawValue("d"), _processes.RawValue("d")
        self.problems, self.statements = _processes.RawValue("q", -1), _processes.RawValue("q")
        self.is_weighing, self.memory = _processes.RawValue("b"), _processes.RawValue("q")
        self.objects, self.commits = _processes.RawValue("q"), _processes.RawValue("q")
        self.inspection = _processes.Lock()

    def between_inspections(self, visit):
        """An inspection comes by the clock, so it is left out while the soak counts a day's statements."""

        def guarded(*arguments):
            if self.inspection.acquire(block=False):
                try:
                    visit(*arguments)
                finally:
                    self.inspection.release()

        return guarded

    def note_poll(self, sync):
        now = time.monotonic()
        self.longest_pause.value = max(self.longest_pause.value, now - (self.polled_at.value or now))
        self.polled_at.value = now
        if self.is_weighing.value:
            gc.collect()
            kinds = Counter(map(type, gc.get_objects()))
            self.objects.value = sum(
                n for kind, n in kinds.items() if str(kind.__module__).startswith("plaza2.")
            )
            self.memory.value, self.is_weighing.value = sys.getallocatedblocks(), False
        if self.problems.value < 0:
            self.problems.value = sum(bool(one.problem) and not one.standby for one in sync.progress)

    def count_statements(self, connection, _):
        def count(sql):
            self.statements.value += 1
            self.commits.value += sql == "COMMIT"

        if hasattr(connection, "set_trace_callback"):
            connection.set_trace_callback(count)


def _end_with_the_soak():
    multiprocessing.parent_process().join()
    os._exit(1)


def _run_sync(settings, log, clock, gauges):
    _adopt(clock)
    threading.Thread(target=_end_with_the_soak, daemon=True).start()
    for name, seconds in (_SHORTER | (_SHORT_LEASE if settings.short_lease else {})).items():
        path, _, constant = name.rpartition(".")
        module = importlib.import_module(f"plaza2.{path}")
        assert getattr(module, constant) > seconds, name
        setattr(module, constant, seconds)
    logging.basicConfig(filename=log, level=logging.INFO, format="%(levelname)s %(asctime)s %(message)s")
    # A full disk takes the log too.
    logging.raiseExceptions = False
    sa.event.listen(sa.Pool, "connect", gauges.count_statements)
    if not settings.short_lease:
        Inspector._visit = gauges.between_inspections(Inspector._visit)
    gateway = Gateway(settings.relay, settings.urls, retry_delay=settings.retry_delay)
    try:
        sync = Sync(settings.streams, settings.db_url, gateway, max_age=MAX_AGE)
        signal.signal(signal.SIGTERM, lambda *_: sync.stop())
        sync.run(on_poll=lambda: gauges.note_poll(sync))
    except Plaza2Error as error:
        logging.error("Ended: %s", error)
        raise SystemExit(EXPLAINED) from None


class SyncProcess:
    def __init__(self, settings, log, clock):
        self._arguments, self._log = (settings, log, clock), log
        log.touch()
        self.start()

    def start(self):
        self.gauges = _Gauges()
        self._process = _processes.Process(
            target=_run_sync, args=(*self._arguments, self.gauges), daemon=True
        )
        self._process.start()
        self.pid = self._process.pid

    @property
    def exit_code(self):
        return self._process.exitcode

    def has_polled(self):
        """Or has ended before it could."""
        return bool(self.gauges.polled_at.value) or self.exit_code is not None

    def await_first_load(self, verdicts):
        """It makes every table, which on a busy machine takes longer than any recovery."""

        def is_over():
            online = {line.split()[-3] for line in self.said() if line.endswith(" is online")}
            return len(online) >= len(self._arguments[0].streams) or self.exit_code is not None

        verdicts.within(10 * PATIENCE, "a new sync comes online", is_over, self.last_words)

    def signal(self, number):
        if self.exit_code is None:
            os.kill(self.pid, number)

    def kill(self):
        self._process.kill()
        self._process.join()

    def said(self):
        return self._log.read_text("utf-8", "replace").splitlines()

    def last_words(self):
        return f"{self._log.name}, exit code {self.exit_code}: {' | '.join(self.said()[-4:])}"

    def has_no_problem(self):
        """As of the poll after the last call."""
        found, self.gauges.problems.value = self.gauges.problems.value, -1
        return found == 0

    def weigh(self):
        """How many blocks of memory Python's live objects take, and how many objects are plaza2's own."""
        self.gauges.is_weighing.value, deadline = True, time.monotonic() + PATIENCE
        while self.gauges.is_weighing.value:
            assert time.monotonic() < deadline, self.last_words()
            time.sleep(0.01)
        return self.gauges.memory.value, self.gauges.objects.value


def _serve(pipe, clock):
    _adopt(clock)
    while True:
        function, arguments = pipe.recv()
        pipe.send(function(*arguments))


class ClerkProcess:
    def __init__(self, clock):
        self._pipe, other_end = _processes.Pipe()
        self._process = _processes.Process(target=_serve, args=(other_end, clock), daemon=True)
        self._process.start()
        other_end.close()

    def call(self, function, *arguments):
        self._pipe.send((function, arguments))
        assert self._pipe.poll(10 * PATIENCE), f"{function.__name__} has not ended"
        return self._pipe.recv()

    def close(self):
        self._process.kill()
        self._process.join()
        self._pipe.close()
