"""The rows of plaza2_meta that say something of one session, as JSON under `<prefix><sess_id>`."""

import json
from collections.abc import Callable
from typing import TypeVar

from plaza2.storage.backend import Backend

T = TypeVar("T")


def read_records(backend: Backend, prefix: str, kind: Callable[..., T]) -> dict[int, T]:
    """In order of session."""
    meta = backend.own_tables.meta
    rows = backend.connection.execute(meta.select().where(meta.c.name.startswith(prefix)))
    found = {int(row.name.removeprefix(prefix)): kind(**json.loads(row.value)) for row in rows}
    return dict(sorted(found.items()))
