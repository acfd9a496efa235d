"""Running the command as users do, and reading its databases with the drivers alone."""

import logging
import os
import sqlite3
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, closing, contextmanager
from datetime import datetime
from decimal import Decimal

import psycopg
from click.testing import CliRunner

from plaza2 import Gateway, Sync
from plaza2.cli.main import main
from plaza2.scheme import catalogue

TRADE, POS = "FORTS_TRADE_REPL", "FORTS_POS_REPL"
SERVICE = [("replID", "i8"), ("replRev", "i8"), ("replAct", "i8")]
RETRY_DELAY = 0.05
PATIENCE = 40


def environment(**more):
    clean = {name: value for name, value in os.environ.items() if not name.startswith("PLAZA2_")}
    clean["PLAZA2_LONGEST_DELAY"] = os.environ.get("PLAZA2_LONGEST_DELAY", "")
    clean["PLAZA2_NATIVE"] = os.environ.get("PLAZA2_NATIVE", "1")
    return {**clean, "PLAZA2_RETRY_DELAY": str(RETRY_DELAY), "PYTHONUTF8": "1", **more}


def command(*arguments):
    return [sys.executable, "-m", "plaza2", *map(str, arguments)]


def plaza2(*arguments, env=None, **options):
    """Run the command to its end."""
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    return subprocess.run(
        command(*arguments),
        capture_output=True,
        encoding="utf-8",
        env=environment(**env or {}),
        timeout=90,
        **options,
    )


def plaza2_in_process(*arguments, env=None, cwd=None, input=None):
    """Like `plaza2`, without the cost of a process, and by default in an empty folder. Main thread only."""
    arguments = list(map(str, arguments))
    variables = dict.fromkeys(os.environ) | environment(**env or {})
    logger = logging.getLogger("plaza2")
    handlers, propagate, level = logger.handlers, logger.propagate, logger.level
    try:
        with tempfile.TemporaryDirectory() as empty, chdir(cwd or empty):
            result = CliRunner().invoke(
                main, arguments, input=input, env=variables, catch_exceptions=False, prog_name="plaza2"
            )
    finally:
        logger.handlers, logger.propagate = handlers, propagate
        logger.setLevel(level)
    return subprocess.CompletedProcess(arguments, result.exit_code, result.stdout, result.stderr)


@contextmanager
def started(log, *arguments, env=None):
    """The command as a process, with its output appended to the file `log`."""
    with open(log, "a") as out:
        process = subprocess.Popen(
            command(*arguments),
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=out,
            env=environment(**env or {}),
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def layout(stream, spectra):
    """A version's scheme as `Simulator.set_scheme` takes it."""
    scheme = catalogue.stream_scheme(stream, spectra)
    return {table.name: [(field.name, field.type.name) for field in table.fields] for table in scheme}


def gateway(library, sim):
    return Gateway(library, sim.url, retry_delay=RETRY_DELAY)


def sync_once(library, sim, db_url, *streams, **options):
    assert Sync(streams, db_url, gateway(library, sim), **options).run(until_online=True, timeout=PATIENCE)


@contextmanager
def syncing(library, sim, db_url, *streams, phase="online", **options):
    """A sync on a thread, whose streams are in that phase by the time the block begins."""
    sync = Sync(streams, db_url, gateway(library, sim), **options)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(sync.run)
        try:
            eventually(
                lambda: (
                    running.done()
                    or ({p.phase for p in sync.progress} == {phase} and len(sync.progress) >= len(streams))
                )
            )
            yield sync
        finally:
            sync.stop()
            running.result()


def eventually(condition, seconds=PATIENCE):
    """Wait until `condition` neither returns a false value nor fails, and give its last failure if not."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            result = condition()
            assert result, "the awaited condition never came"
            return result
        except (AssertionError, psycopg.Error, sqlite3.Error):
            if time.monotonic() > deadline:
                raise
        time.sleep(0.03)


def connect(db_url):
    if db_url.startswith("sqlite"):
        return sqlite3.connect(db_url.removeprefix("sqlite:///"), isolation_level=None, timeout=10)
    return psycopg.connect(db_url, autocommit=True)


def query(db_url, sql):
    """The rows as dictionaries."""
    with closing(connect(db_url)) as connection:
        cursor = connection.execute(sql)
        names = [column[0] for column in cursor.description or ()]
        return [dict(zip(names, row, strict=True)) for row in cursor.fetchall()] if names else []


def column(db_url, sql):
    return [next(iter(row.values())) for row in query(db_url, sql)]


def sql_name(stream, table):
    return f"{stream.lower().removeprefix('forts_').replace('_repl', '')}_{table.lower()}"


def as_stored(db_url, value):
    """What the database contract makes of a Python value."""
    sqlite = db_url.startswith("sqlite")
    if isinstance(value, datetime):
        value = value.replace(tzinfo=None)
        return value.isoformat(" ", "milliseconds") if sqlite else value
    return f"{value:f}" if sqlite and isinstance(value, Decimal) else value


def assert_mirrored(db_url, sim, stream, *tables):
    for table in tables:
        expected = [{k: as_stored(db_url, v) for k, v in row.items()} for row in sim.rows(stream, table)]
        found = query(db_url, f'SELECT * FROM "{sql_name(stream, table)}" ORDER BY replid')
        assert found == expected, f"{stream}.{table} differs: {len(found)} rows against {len(expected)}"
    return True
