"""Which matching engines a database must have, by the reference data that it mirrors.

A stream's plain name stands for all its parts. It is itself the first engine's, and the others have numbers.
"""

from collections.abc import Iterable

from plaza2.replication.stream import is_plain, partitioned
from plaza2.scheme.facts import ENGINE_MAP
from plaza2.storage.backend import Backend
from plaza2.storage.columns import table_name

MAP = table_name(*ENGINE_MAP)


def listed_engines(backend: Backend) -> set[int] | None:
    """The engines after the first. None if the database does not have the exchange's list."""
    if "matching_id" not in backend.column_names(MAP):
        return None
    query = f"SELECT DISTINCT matching_id FROM {backend.sql_name(MAP)} WHERE matching_id > 1"
    return set(map(int, backend.run(query).scalars()))


def further_parts(streams: Iterable[str], engines: Iterable[int] | None) -> list[str]:
    """The streams of these engines that the plain names among `streams` stand for."""
    return [
        partitioned(name, engine) for name in streams if is_plain(name) for engine in sorted(engines or ())
    ]
