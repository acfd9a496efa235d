"""Handing a mirror its changes directly, for tests that need them in an exact order and batch."""

from contextlib import contextmanager

import numpy as np
import pytest

from plaza2.replication.changes import Rows, Started, WentOnline
from plaza2.replication.stream import Stream
from plaza2.scheme.model import Scheme, lay_out
from plaza2.scheme.records import pack
from plaza2.storage.database import Database
from plaza2.storage.mirror.loader import Loader
from plaza2.storage.mirror.stream import Mirror, MirrorOptions
from tests.mirror import SERVICE, TRADE

ONLINE = WentOnline()


class Feed:
    def __init__(self, backend, mirror, scheme):
        self.backend, self.mirror, self.scheme = backend, mirror, scheme

    def started(self, life=1, resume=True):
        held = self.mirror.checkpoint()
        known = [name for name, last in held.revisions.items() if last and resume and held.life == life]
        return Started(self.scheme, life, frozenset(known))

    def row(self, revision, key=None, **values):
        """A row of the first table. Its replID is its revision, unless `key` is given."""
        data = pack(self.scheme.messages[0], {"replid": key or revision, "replrev": revision, **values})
        return Rows(self.scheme, bytes(data), np.zeros(1, np.uint16), {}, [1])

    def send(self, *changes):
        self.mirror.apply(changes)


@contextmanager
def feeding(db_url, tables, stream=TRADE, archive=None, schema=None):
    """One run of a sync. `tables` gives each table's own fields and their types."""
    scheme = Scheme("S", tuple(lay_out(name, [*SERVICE, *fields.items()]) for name, fields in tables.items()))
    backend = Database(db_url, schema).connect()
    try:
        mirror = Mirror(backend, Stream(stream), MirrorOptions("test", archive or {}))
        while not mirror.claim():
            pass
        yield Feed(backend, mirror, scheme)
    finally:
        backend.close()


@contextmanager
def loading(*, fast):
    """Without `fast`, every table takes the general path, as one with an unusual column does."""
    with pytest.MonkeyPatch.context() as patch:
        if not fast:
            patch.setattr(Loader, "_goes_as_it_is", lambda *_: False)
        yield
