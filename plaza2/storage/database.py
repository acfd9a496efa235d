"""From a URL to connections."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import sqlalchemy as sa

from plaza2.errors import InputError
from plaza2.storage.backend import Backend
from plaza2.storage.errors import StorageError
from plaza2.storage.failures import classify
from plaza2.storage.postgres import address
from plaza2.storage.sqlite import file

if TYPE_CHECKING:
    from plaza2.storage.postgres.server import PostgresServer

DEFAULT_URL = "sqlite:///plaza2.db"
MAX_NAME_BYTES = 63

_EXAMPLES = "sqlite:///plaza2.db or postgresql://USER@HOST/DATABASE"


class Database:
    def __init__(self, url: str = DEFAULT_URL, schema: str | None = None) -> None:
        if schema is not None and not (schema.isprintable() and 0 < len(schema.encode()) <= MAX_NAME_BYTES):
            raise InputError(f"A schema's name must be 1 to {MAX_NAME_BYTES} bytes of printable text")
        if schema is not None and schema.startswith("pg_"):
            raise InputError("PostgreSQL keeps names that begin with pg_ to itself. Choose another schema.")
        self.path: Path | None = None
        self._place: PostgresServer | file.File
        driver, separator, _ = url.partition("://")
        if not (separator and re.fullmatch(r"[\w+]+", driver)):
            raise InputError(f"The database's URL must look like {_EXAMPLES}")
        if driver in address.DRIVERS:
            from plaza2.storage.postgres import server

            parsed = address.parse_address(url)
            try:
                self._place = server.PostgresServer(parsed.url, schema)
            except sa.exc.ArgumentError:
                raise InputError("The database's URL must give one port, a number, for each host") from None
            self.name, kind, words = parsed.name, "postgresql", parsed.words
        elif driver in file.DRIVERS:
            if schema is not None:
                raise InputError("SQLite has no schemas: leave out --db-schema, or use PostgreSQL")
            self._place = found = file.File(url)
            self.path = found.path
            self.name, kind, words = found.name, "sqlite", [found.name.partition(":///")[2]]
        else:
            raise InputError(f"{driver} is not supported. Use {_EXAMPLES}")
        # What a report for others leaves out, and what it says instead.
        self.private_words = {self.name: f"the {kind} database"}
        for word in words:
            self.private_words |= {f'"{word}"': '"..."', f"«{word}»": "«...»"}

    def connect(self, *, writing: bool = True, patient: bool = False) -> Backend:
        """A writer soon gives up waiting for a lock, unless it is `patient`, as one-off work should be.

        Raises WriteRefused if the database is of a kind that no writer can use.
        """
        return self._place.connect(writing=writing, patient=patient)

    @contextmanager
    def explaining(self, verb: str) -> Iterator[None]:
        """For one-off work, which is not tried again: a database's error becomes a StorageError."""
        try:
            yield
        except Exception as error:
            if (failure := classify(error)) is None:
                raise
            raise StorageError(f"Cannot {verb} {self.name}: {failure}") from None

    def reserve(self, stream: str) -> AbstractContextManager[object]:
        """On SQLite, refuse a second writer of the stream. On PostgreSQL it stands by."""
        return self._place.reserve(stream)

    def is_missing(self) -> bool:
        """Whether a connection would create the database."""
        return self._place.is_missing()

    @property
    def writers(self) -> int:
        """How many connections a sync may write through."""
        return self._place.writers
