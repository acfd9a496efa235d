"""Connecting, so that a refusal has its SQLSTATE like any other error."""

import ctypes
import re
import selectors
import sys
import time
from contextlib import suppress
from typing import Any

import psycopg
from psycopg import pq
from psycopg.conninfo import make_conninfo

PROBE_SECONDS = 5.0

_VERBOSE = 2
_STATE = re.compile(rb":  ([0-9][0-9A-Z]{4}): ")
# PgBouncer has one code for every refusal, and speaks only English.
_PGBOUNCER = {"authentication failed": "28P01", "no such user": "28000", "no such database": "3D000"}


def log_in(parameters: dict[str, Any]) -> psycopg.Connection[Any]:
    try:
        return psycopg.connect(**parameters)
    except psycopg.errors.ConnectionTimeout:
        raise
    except psycopg.OperationalError as error:
        state = "28P01" if error.pgconn and error.pgconn.needs_password else _ask_again(parameters)
        if state == "08P01":
            state = next((code for words, code in _PGBOUNCER.items() if words in str(error)), state)
        error.sqlstate = state
        raise


def _ask_again(parameters: dict[str, Any]) -> str | None:
    """libpq gives the code of a refused login only in a verbose message, which psycopg cannot ask for."""
    options = {name: value for name, value in parameters.items() if isinstance(value, str | int)}
    attempt = pq.PGconn.connect_start(make_conninfo(**options).encode())  # type: ignore[arg-type]
    try:
        with suppress(OSError, AttributeError, psycopg.Error):
            _libpq().PQsetErrorVerbosity(ctypes.c_void_p(attempt.pgconn_ptr), _VERBOSE)
            _finish(attempt)
        states = _STATE.findall(attempt.error_message)
        return states[-1].decode() if states else None
    finally:
        attempt.finish()


def _libpq() -> Any:
    """The very libpq that psycopg has loaded."""
    if pq.__impl__ == "python":
        return sys.modules["psycopg.pq._pq_ctypes"].pq
    module = str(sys.modules[pq.PGconn.__module__].__file__)
    if sys.platform == "win32":
        from pathlib import Path

        bundled = Path(module).parents[1].glob("psycopg_binary.libs/libpq*.dll")
        return ctypes.CDLL(str(next(bundled, "libpq.dll")))
    # Elsewhere a library's handle also finds the names of the libraries that it needs.
    return ctypes.CDLL(module)


def _finish(attempt: pq.abc.PGconn) -> None:
    deadline, step = time.monotonic() + PROBE_SECONDS, int(pq.PollingStatus.WRITING)
    events: dict[int, int] = {
        pq.PollingStatus.READING: selectors.EVENT_READ,
        pq.PollingStatus.WRITING: selectors.EVENT_WRITE,
    }
    while step in events:
        with selectors.DefaultSelector() as selector:
            selector.register(attempt.socket, events[step])
            if not selector.select(deadline - time.monotonic()):
                return
        step = attempt.connect_poll()
