"""The record, in plaza2_meta, of the sessions that were exported."""

import json
from dataclasses import asdict, dataclass

from plaza2.backoffice.session_records import read_records
from plaza2.storage.backend import Backend

_PREFIX = "exported:"


@dataclass(frozen=True, slots=True)
class ExportRecord:
    """The `folder` in which a session's files last changed, and when, as ISO text in UTC."""

    folder: str
    exported_at: str


def exported_sessions(backend: Backend) -> dict[int, ExportRecord]:
    """An export by a role that may only read leaves no record."""
    return read_records(backend, _PREFIX, ExportRecord)


def record_exported(backend: Backend, sess_id: int, record: ExportRecord) -> None:
    value = json.dumps(asdict(record))
    new = backend.insert(backend.own_tables.meta).values(name=f"{_PREFIX}{sess_id}", value=value)
    backend.connection.execute(new.on_conflict_do_update(index_elements=["name"], set_={"value": value}))
