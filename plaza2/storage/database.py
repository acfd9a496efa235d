"""From a URL to connections, and what their errors mean."""

import re
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

import filelock
import sqlalchemy as sa

from plaza2.errors import InputError
from plaza2.storage.backend import Backend
from plaza2.storage.errors import StorageError

DEFAULT_URL = "sqlite:///plaza2.db"
MAX_NAME_BYTES = 63

_EXAMPLES = "sqlite:///plaza2.db or postgresql://USER@HOST/DATABASE"
# Waiting mends none of these, so at the start they are reported at once.
_HOPELESS = re.compile(
    r"authentication failed|no password supplied|(database|role) \".*\" does not exist|no pg_hba.conf entry"
    r"|permission denied|invalid connection option|not a database|unable to open database|readonly database"
)


class Database:
    def __init__(self, url: str = DEFAULT_URL, schema: str | None = None) -> None:
        try:
            parsed = sa.make_url(url)
        except (sa.exc.ArgumentError, ValueError):
            raise InputError(f"The database's URL must look like {_EXAMPLES}") from None
        if "@" in (parsed.host or ""):
            raise InputError("In the database's URL, write an @ in the password as %40")
        if schema is not None and not (schema.isprintable() and 0 < len(schema.encode()) <= MAX_NAME_BYTES):
            raise InputError(f"A schema's name must be 1 to {MAX_NAME_BYTES} bytes of printable text")
        if schema is not None and schema.startswith("pg_"):
            raise InputError("PostgreSQL keeps names that begin with pg_ to itself. Choose another schema.")
        self.path: Path | None = None
        # Alembic would split a plain name at its dots.
        self._schema = None if schema is None else sa.quoted_name(schema, quote=None)
        self._turn = threading.Lock()
        # The query may hold a password too.
        self.name = parsed.set(query={}).render_as_string(hide_password=True)
        # What a report for others leaves out, and what it says instead.
        self.private_words = {self.name: f"the {parsed.get_backend_name()} database"}
        self.private_words |= {
            f'"{word}"': '"..."' for word in (parsed.host, parsed.username, parsed.database) if word
        }
        if parsed.drivername in ("postgresql", "postgres", "postgresql+psycopg"):
            from plaza2.storage.postgres.backend import CONNECTION_DEFAULTS

            query = {**CONNECTION_DEFAULTS, **parsed.query, "client_encoding": "utf8"}
            parsed = parsed.set(drivername="postgresql+psycopg", query=query)
            self._engine = sa.create_engine(parsed, poolclass=sa.NullPool)
        elif parsed.drivername in ("sqlite", "sqlite+pysqlite"):
            from plaza2.storage.sqlite.backend import BUSY_SECONDS

            if parsed.database in (None, "", ":memory:") or parsed.host:
                raise InputError("An SQLite URL needs a file: sqlite:///NAME.db, or sqlite:////FULL/PATH.db")
            if schema is not None:
                raise InputError("SQLite has no schemas: leave out --db-schema, or use PostgreSQL")
            self.path = Path(str(parsed.database)).expanduser().resolve()
            parsed = parsed.set(database=str(self.path))
            self._engine = sa.create_engine(
                parsed, poolclass=sa.NullPool, connect_args={"timeout": BUSY_SECONDS}
            )
        else:
            raise InputError(f"{parsed.drivername} is not supported. Use {_EXAMPLES}")

    def connect(self, *, writing: bool = True) -> Backend:
        with ExitStack() as on_failure:
            connection = on_failure.enter_context(self._engine.connect())
            backend: Backend
            if self.path is None:
                from plaza2.storage.postgres.backend import PostgresBackend

                connection.execution_options(
                    isolation_level="READ COMMITTED" if writing else "REPEATABLE READ"
                )
                backend = PostgresBackend(connection, self._schema)
            else:
                from plaza2.storage.sqlite.backend import SqliteBackend

                backend = SqliteBackend(connection, self._turn, writing=writing)
            on_failure.pop_all()
        return backend

    @contextmanager
    def explaining(self, verb: str) -> Iterator[None]:
        """For one-off work, which is not tried again: a database's error becomes a StorageError."""
        try:
            yield
        except Exception as error:
            if (failure := describe_failure(error)) is None:
                raise
            raise StorageError(f"Cannot {verb} {self.name}: {failure}.") from None

    def reserve(self, stream: str) -> AbstractContextManager[object]:
        """On SQLite, refuse a second writer of the stream. On PostgreSQL it stands by."""
        held = ExitStack()
        if self.path is None:
            return held
        folder = self.path.with_name(self.path.name + "-locks")
        try:
            folder.mkdir(exist_ok=True)
            held.enter_context(filelock.FileLock(folder / stream, timeout=0, thread_local=False))
        except filelock.Timeout:
            raise StorageError(
                f"Another plaza2 is already writing {stream} to {self.path}. SQLite takes one writer of a "
                "stream: stop that one, or use PostgreSQL, where a second one stands by."
            ) from None
        except OSError as error:
            raise StorageError(f"Cannot write in {self.path.parent}: {error.strerror}.") from None
        return held


def describe_failure(error: BaseException) -> str | None:
    """The first line of a database's error, without its statement or rows. None for any other error."""
    # SQLAlchemy's own complaint about a connection that has just been lost.
    if isinstance(error, sa.exc.PendingRollbackError):
        return "the connection was lost"
    cause = error.orig if isinstance(error, sa.exc.DBAPIError) else error
    if not (isinstance(cause, sqlite3.Error) or type(cause).__module__.startswith("psycopg")):
        return None
    return (str(cause).strip().splitlines() or [type(cause).__name__])[0].rstrip(".")


def is_hopeless(failure: str) -> bool:
    return bool(_HOPELESS.search(failure))
