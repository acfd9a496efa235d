"""The transaction in which a person's command changes a mirror's records."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from plaza2.storage.backend import Backend
from plaza2.storage.database import Database
from plaza2.storage.reader import reading
from plaza2.storage.upgrade import upgrade

# SQLite has one lock, and a busy sync leaves it free only now and then.
SQLITE_PATIENCE_SECONDS = 30


@contextmanager
def amending(database: Database) -> Iterator[Backend]:
    """An earlier format is upgraded first. After an exception nothing has changed, the format included."""
    # This refuses a database without a mirror, which a writing connection would create or alter.
    with reading(database):
        pass
    with database.explaining("change"), closing(database.connect()) as backend:
        if database.path is not None:
            driver = backend.connection.connection.cursor()
            driver.execute(f"PRAGMA busy_timeout = {SQLITE_PATIENCE_SECONDS * 1000}")
        with backend.transaction():
            backend.ledger.check(backend.connection, None)
            upgrade(backend)
            yield backend
