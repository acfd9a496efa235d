"""The sync under test: its process, and its database as a driver alone reads it."""

import logging
import multiprocessing
import re
import signal
import sqlite3
from datetime import UTC, datetime

import psycopg
from tests.soak.model import Entry, Gap

from plaza2 import Gateway, Sync
from tests.mirror import POS, TRADE, connect, sql_name
from tests.platforms import WINDOWS
from tests.soak.clock import MOSCOW
from tests.soak.exchange import FIELDS

RETRY_DELAY = 0.002
MAX_AGE = 4.0

# A fork of a process that has the imports starts in milliseconds.
_processes = multiprocessing.get_context("spawn" if WINDOWS else "forkserver")
_processes.set_forkserver_preload(
    [
        __name__,
        "plaza2.storage.sync",
        "plaza2.storage.postgres.backend",
        "plaza2.storage.sqlite.backend",
        "sqlalchemy.dialects.postgresql",
        "sqlalchemy.dialects.sqlite",
    ]
)


def _run_sync(relay, urls, db_url, log, clock):
    clock.install()
    logging.basicConfig(filename=log, level=logging.INFO, format="%(asctime)s %(process)d %(message)s")
    sync = Sync([TRADE, POS], db_url, Gateway(relay, urls, retry_delay=RETRY_DELAY), max_age=MAX_AGE)
    signal.signal(signal.SIGTERM, lambda *_: sync.stop())
    sync.run()


class SyncProcess:
    def __init__(self, relay, urls, db_url, log, clock):
        self._arguments = (relay, urls, db_url, log, clock)
        self.start()

    def start(self):
        self._process = _processes.Process(target=_run_sync, args=self._arguments, daemon=True)
        self._process.start()

    def stop(self):
        self._process.terminate()
        self._process.join(30)
        assert self._process.exitcode == 0, f"after SIGTERM the exit code is {self._process.exitcode}"

    def kill(self):
        self._process.kill()
        self._process.join()

    def assert_alive(self):
        assert self._process.is_alive(), f"the sync has ended with code {self._process.exitcode}"


class Stored:
    def __init__(self, db_url):
        self.is_sqlite = db_url.startswith("sqlite")
        self.connection = connect(db_url)
        if not self.is_sqlite:
            # A prepared statement would not outlive a change of the scheme.
            self.connection.prepare_threshold = None
        self._gaps_seen = set()

    def _all(self, sql):
        return self.connection.execute(sql).fetchall()

    def has_reached(self, life, revision):
        """Whether the log is online with this heartbeat."""
        try:
            return self._all(
                f"SELECT 1 FROM plaza2_streams, trade_heartbeat WHERE stream = '{TRADE}' "
                f"AND phase = 'online' AND lifenum = {life} AND replrev = {revision}"
            )
        except (psycopg.errors.UndefinedTable, sqlite3.OperationalError):
            return False

    def complete_to(self):
        ((moment,),) = self._all(f"SELECT complete_to FROM plaza2_streams WHERE stream = '{TRADE}'")
        return _moment(moment, UTC)

    def mirror(self, stream, table, columns):
        try:
            return self._all(f"SELECT {', '.join(columns)} FROM {sql_name(stream, table)} ORDER BY replid")
        except (psycopg.errors.UndefinedTable, sqlite3.OperationalError):
            return None

    def history(self):
        return [
            Entry(table, number, sess_id, _moment(moment, MOSCOW), amount)
            for table, fields in FIELDS.items()
            for sess_id, moment, number, amount in self._all(
                f"SELECT sess_id, moment, {', '.join(fields)} FROM trade_{table}_history"
            )
        ]

    def notices(self):
        """The gaps that are new or changed since the last call, and all that is taken back."""
        gaps, taken_back = [], []
        for row in self._all(
            "SELECT id, kind, table_name, lifenum, span_from, span_to, detail FROM plaza2_notices "
            "WHERE kind <> 'sent_again'"
        ):
            _, kind, table, life, span_from, span_to, detail = row
            table = table.removeprefix("trade_")
            assert kind in ("gap", "taken_back"), f"an unexpected notice: {row}"
            if kind == "taken_back":
                taken_back.append((table, life, sorted(map(int, re.findall(r"\b\d{7}\b", detail)))))
            elif row not in self._gaps_seen:
                self._gaps_seen.add(row)
                gaps.append(Gap(table, _moment(span_from, UTC), _moment(span_to, UTC)))
        return gaps, taken_back

    def end_other_sessions(self):
        """Returns how many there were."""
        others = (
            "datname = current_database() AND pid <> pg_backend_pid() AND backend_type = 'client backend'"
        )
        return sum(
            ended
            for (ended,) in self._all(
                f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {others}"
            )
        )


def _moment(value, zone):
    value = datetime.fromisoformat(value) if isinstance(value, str) else value
    return value and value.replace(tzinfo=value.tzinfo or zone)
