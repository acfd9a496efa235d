"""Telling whether a pooler, such as PgBouncer, lends our session to others between transactions."""

import selectors
from collections.abc import Callable
from contextlib import closing
from typing import Any

import psycopg

from plaza2.storage.errors import WriteRefused

# A second client that is served by nobody for this long shows that our idle session is kept for us.
FULL_POOL_SECONDS = 0.5
ROUNDS = 4

Connection = psycopg.Connection[Any]


def require_own_session(connection: Connection, connect: Callable[[], Connection]) -> None:
    """Raise WriteRefused if the session is shared. It changes nothing in the session, and needs autocommit.

    An idle pool hands the same session to one client again and again, so a second client asks as well.
    """
    ours = {_server_process(connection)}
    # A pooler makes up the process number that it gives at login.
    if ours == {connection.info.backend_pid}:
        return
    theirs: set[int] = set()
    with closing(connect()) as other:
        for _ in range(ROUNDS):
            ours.add(_server_process(connection))
            served = _server_process_if_free(other, lambda: ours.add(_server_process(connection)))
            ours.add(_server_process(connection))
            if served is None:
                break
            theirs.add(served)
    if len(ours) > 1 or len(theirs) > 1 or ours & theirs:
        raise WriteRefused(
            "The database is behind a pooler in transaction or statement mode, where plaza2's locks and "
            "settings would pass to other clients. Set pool_mode = session for this database or user in "
            "PgBouncer, or connect to PostgreSQL directly."
        )


def _server_process(connection: Connection) -> int:
    return int(connection.execute("SELECT pg_backend_pid()", prepare=False).fetchall()[0][0])


def _server_process_if_free(connection: Connection, round_trip: Callable[[], None]) -> int | None:
    """None if the pool has no session to spare. The connection is then of no further use."""
    link, process = connection.pgconn, None
    link.send_query(b"SELECT pg_backend_pid()")
    with selectors.DefaultSelector() as selector:
        selector.register(link.socket, selectors.EVENT_READ)
        while True:
            while link.is_busy():
                if not selector.select(FULL_POOL_SECONDS):
                    # The pooler may only have been slow. Once it has answered a later question, it was not.
                    round_trip()
                    if not selector.select(0):
                        return None
                link.consume_input()
            if (result := link.get_result()) is None:
                return process
            if result.ntuples:
                process = int(result.get_value(0, 0) or 0)
