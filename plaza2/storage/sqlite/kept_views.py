"""Keeping users' views at work while the tables under them gain columns.

SQLite reads a view's text anew at each use. So a new column breaks `CREATE VIEW v (a, b) AS SELECT * ...`,
a UNION of `SELECT *`, and a join in which a name becomes ambiguous. PostgreSQL has no such trouble.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import sqlalchemy as sa

from plaza2.storage.backend import Backend
from plaza2.storage.columns import quote
from plaza2.storage.errors import StorageError

_TOKEN = re.compile(r"""--[^\n]*|/\*.*?\*/|"[^"]*"|'[^']*'|`[^`]*`|\[[^]]*]|[\w$]+""", re.DOTALL)


@contextmanager
def views_kept(backend: Backend) -> Iterator[None]:
    """A view that the block breaks is given the columns that it saw before. No other view is touched."""
    before = _readable(backend)
    yield
    pinned = set()
    while broken := [name for name in before if _columns(backend, name) is None]:
        grown = {
            name: before[name] for name, has in _readable(backend).items() if before.get(name, has) != has
        }
        for view in broken:
            if view not in pinned and _pin(backend, view, grown):
                pinned.add(view)
                break
        else:
            raise StorageError(
                f"The view {broken[0]} would stop working, since our tables gain columns. Nothing was "
                "changed. Make it name its columns in full, in place of *, and start again."
            )


def _readable(backend: Backend) -> dict[str, list[str]]:
    names = backend.run("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')").scalars().all()
    return {name: columns for name in names if (columns := _columns(backend, name)) is not None}


def _columns(backend: Backend, name: str) -> list[str] | None:
    try:
        with backend.run(f"SELECT * FROM {quote(name)} LIMIT 0") as result:
            return list(result.keys())
    except sa.exc.OperationalError:
        return None


def _pin(backend: Backend, view: str, grown: dict[str, list[str]]) -> bool:
    """Hide each grown table that the view reads behind a common table expression of the same name."""
    query = "SELECT sql FROM sqlite_master WHERE tbl_name = ? COLLATE NOCASE ORDER BY type != 'view'"
    create, *triggers = backend.connection.exec_driver_sql(query, (view,)).scalars()
    split = next(token.end() for token in _TOKEN.finditer(create) if token[0].lower() == "as")
    head, select = create[:split], create[split:]
    words = {token[0].strip("\"'`[]").lower() for token in _TOKEN.finditer(select)}
    if not (read := [name for name in grown if name.lower() in words]):
        return False
    narrow = ", ".join(
        f"plaza2_before_{number} AS (SELECT {', '.join(map(quote, grown[name]))} FROM {quote(name)})"
        for number, name in enumerate(read)
    )
    hiding = ", ".join(f"{quote(name)} AS (SELECT * FROM plaza2_before_{n})" for n, name in enumerate(read))
    backend.run(f"DROP VIEW {quote(view)}")
    backend.run(f"{head} WITH {narrow} SELECT * FROM (WITH {hiding} SELECT * FROM (\n{select}\n))")
    for statement in triggers:
        backend.run(statement)
    return True
