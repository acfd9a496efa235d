"""What a database's error means. Only its code tells, since a server may speak any language."""

import re
import sqlite3
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import sqlalchemy as sa


class Cause(Enum):
    # The connection is gone or cannot be made: connect again.
    CONNECTION = auto()
    # The connection is good, and waiting may mend it.
    BUSY = auto()
    # The database is not as we left it: read it again.
    CHANGED = auto()
    # Only a person can mend it.
    REFUSED = auto()


@dataclass(frozen=True)
class Failure:
    """What a database's error means. `text` has no full stop, and `remedy` is a sentence or empty.

    `hopeless_at_start` marks what is a mistake in the settings, unless those settings have already worked.
    """

    text: str
    cause: Cause
    remedy: str = ""
    hopeless_at_start: bool = False

    def __str__(self) -> str:
        return f"{self.text}. {self.remedy}".rstrip()


def _meaning(cause: Cause, remedy: str = "", *, hopeless: bool = False) -> Failure:
    return Failure("", cause, remedy, hopeless)


_LOST = _meaning(Cause.CONNECTION)
_BUSY = _meaning(Cause.BUSY)
_LOCKED = _meaning(Cause.BUSY, "Another session holds a lock. End its transaction.")
_FULL = _meaning(Cause.BUSY, "Free some space on the database's disk.")
_CHANGED = _meaning(Cause.CHANGED, "If this lasts, undo what was changed in plaza2's tables.")
_CONSTRAINT = _meaning(
    Cause.REFUSED, "The mirror must take every row of the exchange. Drop that constraint or unique index."
)
_TRIGGER = _meaning(Cause.REFUSED, "A trigger on the table failed. Mend it or drop it.")
_DAMAGED = _meaning(
    Cause.REFUSED, "Check that --db names the right database, or restore it from a backup.", hopeless=True
)
_UNKNOWN = _meaning(
    Cause.REFUSED, "Look for a trigger, rule, index or column that was added to plaza2's tables or changed."
)
_BAD_URL = _meaning(Cause.CONNECTION, "Check the database's URL.", hopeless=True)
_NO_PARTITION = _meaning(Cause.REFUSED, "Add a partition for the row, or a DEFAULT partition.")
_LOGIN = _meaning(
    Cause.CONNECTION, "Check the user and the password, and the server's pg_hba.conf.", hopeless=True
)

# By SQLSTATE, or by its first two characters, which are its class.
_POSTGRES = {
    "08": _LOST,
    "09": _TRIGGER,
    # A prepared statement met a table that was made again with other columns.
    "0A000": _CHANGED,
    "22P05": _meaning(Cause.REFUSED, "Use a database that was created with ENCODING 'UTF8'."),
    "23": _CONSTRAINT,
    "25": _LOST,
    # After a failover the old primary is read-only, and the next connection may reach the new one.
    "25006": _meaning(
        Cause.CONNECTION,
        "Name the primary server in the URL, and turn default_transaction_read_only off for the role.",
        hopeless=True,
    ),
    "26": _LOST,
    "27": _TRIGGER,
    "28": _LOGIN,
    "2F": _TRIGGER,
    "38": _TRIGGER,
    "39": _TRIGGER,
    "3D": _meaning(Cause.CONNECTION, "Create the database, or check its name in the URL.", hopeless=True),
    "3F": _CHANGED,
    "40": _BUSY,
    "42501": _meaning(
        Cause.REFUSED,
        "Grant the right to plaza2's role. If the table has row security, give the role BYPASSRLS, or let "
        "it own the table and run ALTER TABLE ... NO FORCE ROW LEVEL SECURITY.",
        hopeless=True,
    ),
    **dict.fromkeys(("42P01", "42703", "42704", "42701", "42710", "42P06", "42P07"), _CHANGED),
    # ON CONFLICT found no key. A restore adds keys last, and a table partitioned by another column has none.
    "42P10": _meaning(
        Cause.CHANGED,
        "The table must keep the primary key that plaza2 gave it. Partition it only by that key's columns.",
    ),
    "53": _BUSY,
    "53100": _FULL,
    "53300": _meaning(Cause.CONNECTION, "Raise the server's or the role's limit of connections."),
    "55006": _LOCKED,
    "55P03": _LOCKED,
    "57": _LOST,
    "57014": _BUSY,
    "58": _BUSY,
    "P0": _TRIGGER,
    # A table dropped in the middle of a statement shows as an internal error.
    "XX000": _CHANGED,
    "XX": _DAMAGED,
}

# By extended result code, or by its low byte, which is the primary code.
_SQLITE = {
    # SQLite has no finer code for a missing table or column.
    sqlite3.SQLITE_ERROR: _CHANGED,
    sqlite3.SQLITE_SCHEMA: _CHANGED,
    sqlite3.SQLITE_CONSTRAINT_PRIMARYKEY: _CHANGED,
    sqlite3.SQLITE_CONSTRAINT_ROWID: _CHANGED,
    sqlite3.SQLITE_CONSTRAINT_TRIGGER: _TRIGGER,
    sqlite3.SQLITE_CONSTRAINT: _CONSTRAINT,
    sqlite3.SQLITE_BUSY: _LOCKED,
    sqlite3.SQLITE_LOCKED: _LOCKED,
    sqlite3.SQLITE_PROTOCOL: _BUSY,
    sqlite3.SQLITE_INTERRUPT: _BUSY,
    sqlite3.SQLITE_NOMEM: _BUSY,
    sqlite3.SQLITE_IOERR: _meaning(Cause.BUSY, "Check the database's disk."),
    sqlite3.SQLITE_FULL: _FULL,
    sqlite3.SQLITE_CANTOPEN: _meaning(
        Cause.CONNECTION, "Check the file's path, and the rights to it and to its folder.", hopeless=True
    ),
    sqlite3.SQLITE_READONLY_DBMOVED: _LOST,
    **dict.fromkeys(
        (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM),
        _meaning(Cause.REFUSED, "Let this user write to the file and to its folder.", hopeless=True),
    ),
    sqlite3.SQLITE_CORRUPT: _DAMAGED,
    sqlite3.SQLITE_NOTADB: _DAMAGED,
}


def classify(error: BaseException) -> Failure | None:
    """A database's error without its statement or rows, and what it means. None for any other error."""
    # SQLAlchemy's own complaint about a connection that has just been lost.
    if isinstance(error, sa.exc.PendingRollbackError):
        return replace(_LOST, text="the connection was lost")
    original = error.orig if isinstance(error, sa.exc.DBAPIError) else error
    if isinstance(original, sqlite3.Error):
        code = getattr(original, "sqlite_errorcode", None)
        meaning = _LOST if code is None else _SQLITE.get(code) or _SQLITE.get(code & 0xFF, _UNKNOWN)
        return replace(meaning, text=_first_line(original))
    if type(original).__module__.startswith("psycopg"):
        return replace(_postgres_meaning(original), text=_postgres_text(original))
    return None


def _postgres_meaning(error: Any) -> Failure:
    import psycopg

    state, details = error.sqlstate, error.diag
    if state is None:
        if isinstance(error, psycopg.OperationalError | psycopg.InterfaceError | psycopg.InternalError):
            return _LOST
        return _BAD_URL if isinstance(error, psycopg.ProgrammingError) else _UNKNOWN
    if details.severity_nonlocalized in ("FATAL", "PANIC"):
        return _LOST
    # Somebody else wrote these rows, or made the same table at the same moment.
    if state == "23505" and (
        re.search(r"_pkey\d*$", details.constraint_name or "") or details.schema_name == "pg_catalog"
    ):
        return _CHANGED
    if state == "23514" and not details.constraint_name:
        return _NO_PARTITION
    return _POSTGRES.get(state) or _POSTGRES.get(state[:2], _UNKNOWN)


def _postgres_text(error: Any) -> str:
    state, table = error.sqlstate or "", error.diag.table_name
    # The message of a data exception quotes the value.
    quotes_data = state.startswith("22") and state != "22P05"
    text = f"a value was refused ({type(error).__name__})" if quotes_data else _first_line(error)
    return f"{text}, in table {table}" if table and f'"{table}"' not in text else text


def _first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")
