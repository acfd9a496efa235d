"""The record, in plaza2_meta, of the sessions that were trimmed from the archives."""

import json
from dataclasses import asdict, dataclass

from plaza2.backoffice.session_records import read_records
from plaza2.storage.backend import Backend

_PREFIX = "trimmed:"


@dataclass(frozen=True, slots=True)
class TrimRecord:
    """The record of one trimmed session.

    `files` gives the rows that each table and view had in the export `folder`, and `emptied` names the tables
    that lost all of theirs. The days are those of the session's first and last `moment`, as ISO text.
    """

    folder: str
    trimmed_at: str
    files: dict[str, int]
    emptied: list[str]
    first_day: str | None
    last_day: str | None


def trimmed_sessions(backend: Backend) -> dict[int, TrimRecord]:
    return read_records(backend, _PREFIX, TrimRecord)


def record_trimmed(backend: Backend, sess_id: int, record: TrimRecord) -> None:
    values = {"name": f"{_PREFIX}{sess_id}", "value": json.dumps(asdict(record))}
    backend.connection.execute(backend.own_tables.meta.insert(), values)
