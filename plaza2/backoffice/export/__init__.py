"""The history as Parquet files, and trimming what they hold from the archives.

The modules that do the work import pyarrow, so they are loaded only once it is known to be there.
"""

import os

from plaza2.backoffice.export.folder import locked_folder
from plaza2.backoffice.export.results import ExportResult, OnProgress, TrimResult
from plaza2.errors import InputError
from plaza2.output.parquet import require_pyarrow
from plaza2.storage.database import DEFAULT_URL, Database


def export_history(
    folder: str | os.PathLike[str],
    db: str = DEFAULT_URL,
    *,
    db_schema: str | None = None,
    since: int | None = None,
    on_progress: OnProgress | None = None,
) -> ExportResult:
    """Make `folder` hold each finished session of every history and view as Parquet.

    Returns what was done. `db` is the database's URL, and `db_schema` its PostgreSQL schema. The rows of
    sessions before `since` are left as they are. `on_progress` takes what is being done, the steps done and
    the steps in all. An exported row that the database merely lacks stays, with a warning.

    Raises InputError if the folder is of another database, StorageError if the database cannot be read or is
    loading a snapshot, and Plaza2Error if pyarrow is missing or the folder is in use.
    """
    require_pyarrow()
    from plaza2.backoffice.export.exporting import export_into

    database = Database(db, db_schema)
    with locked_folder(folder, database, create=True) as held:
        return export_into(held, database, since, on_progress or _unwatched)


def trim_history(
    folder: str | os.PathLike[str],
    db: str = DEFAULT_URL,
    *,
    db_schema: str | None = None,
    before: int | None = None,
    keep: int | None = None,
    dry_run: bool = False,
    on_progress: OnProgress | None = None,
) -> TrimResult:
    """Delete from the archives the sessions `before` this one, or all but the last `keep` finished ones.

    A session goes, in one transaction, only if the export in `folder` holds it value by value. The first
    that does not is in the result's `refused`, with all later ones. `dry_run` compares and changes nothing.
    Raises what `export_history` does.

    `db`, `db_schema` and `on_progress` are as there. Returns what was trimmed and what was refused.
    """
    if (before is None) == (keep is None):
        raise InputError("Choose the sessions with either --before SESS_ID or --keep N")
    if keep is not None and keep < 1:
        raise InputError("--keep must be at least 1")
    require_pyarrow()
    from plaza2.backoffice.export.trimming import trim

    database = Database(db, db_schema)
    with locked_folder(folder, database, create=False) as held:
        return trim(held, database, before, keep, dry_run=dry_run, on_progress=on_progress or _unwatched)


def _unwatched(doing: str, done: int, total: int) -> None:
    pass
