"""The export's folder: whose it is, who may write in it, and where each file goes.

A session of a table is one file, put in place by one rename. So there is no list of files to fall out of
step, and whenever the work is killed, a reader finds the old file or the new one.
"""

import json
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from datetime import datetime
from itertools import chain, count
from pathlib import Path
from urllib.parse import unquote

import filelock

from plaza2 import formats
from plaza2.backoffice.write_access import write_access
from plaza2.errors import InputError, Plaza2Error
from plaza2.output.files import put_in_place, replacing
from plaza2.storage.backend import Backend
from plaza2.storage.database import Database
from plaza2.storage.reader import reading

FORMAT_VERSION = formats.EXPORT
# Spark and Trino pass over names that begin with an underscore.
_OWN = "_plaza2"
_DATA = "data.parquet"
_IDENTITY = "identity"


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._label = path / _OWN / "export.json"
        self._clearings = path / _OWN / "clearings.json"

    def file(self, name: str, sess_id: int | None) -> Path:
        """None stands for the whole of a table or view that has no sessions."""
        return self._home(name) / ("" if sess_id is None else f"sess_id={sess_id}") / _DATA

    def files(self, name: str) -> dict[int | None, Path]:
        """Those that a table or view has now, by session."""
        parts: list[int | None] = [None, *sorted(self.sessions(name))]
        return {part: path for part in parts if (path := self.file(name, part)).exists()}

    def names(self) -> set[str]:
        """The tables and views that have files."""
        return {name for home in self.path.iterdir() if self.files(name := unquote(home.name))}

    def spare_file(self, purpose: str, name: str, sess_id: int | None) -> Path:
        """A name that no file has. Its ending keeps it out of any `*.parquet`, since it repeats rows."""
        home = self.path / _OWN / purpose / self._home(name).name
        stem = "data" if sess_id is None else sess_id
        names = chain([f"{stem}.pq"], (f"{stem}-{number}.pq" for number in count(2)))
        return next(home / free for free in names if not (home / free).exists())

    def clearings(self) -> dict[int, datetime]:
        """When the exported clearing of each session had been filed. Older folders do not say."""
        try:
            noted = json.loads(self._clearings.read_bytes())
            return {int(sess_id): datetime.fromisoformat(moment) for sess_id, moment in noted.items()}
        except (FileNotFoundError, ValueError, TypeError, AttributeError):
            return {}

    def note_clearings(self, filed: Mapping[int, datetime]) -> None:
        before = self.clearings()
        latest = before | {n: max(moment, before.get(n, moment)) for n, moment in filed.items()}
        if latest != before:
            with self.replacing(self._clearings) as draft:
                draft.write_text(json.dumps({n: at.isoformat() for n, at in latest.items()}) + "\n", "utf-8")

    def _home(self, name: str) -> Path:
        """A table's name comes from the server, and must not lead out of the folder."""
        return self.path / re.sub(r"\W", lambda found: f"%{ord(found[0]):02X}", name)

    def sessions(self, name: str) -> set[int]:
        files = self._home(name).glob(f"sess_id=*/{_DATA}")
        return {
            int(found[1]) for file in files if (found := re.fullmatch(r"sess_id=(-?\d+)", file.parent.name))
        }

    def replacing(self, target: Path) -> AbstractContextManager[Path]:
        """Gives a path to write, which becomes `target`, durably, if the block ends well."""
        return replacing(target, self.path / _OWN / "draft.tmp", root=self.path)

    def move(self, path: Path, target: Path) -> None:
        put_in_place({path: target}, root=self.path)

    def remove(self, target: Path) -> None:
        target.unlink(missing_ok=True)
        with suppress(OSError):
            target.parent.rmdir()

    def owner(self) -> str | None:
        """The identity of the database whose export this is, if it is one."""
        try:
            label = json.loads(self._label.read_bytes())
            version, owner = label["format"], str(label["database"])
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self._label} is damaged. Restore it from a backup of the export.") from None
        if version != FORMAT_VERSION:
            raise InputError(
                f"The export {self.path} has format {version}, and this plaza2 knows format "
                f"{FORMAT_VERSION}. Upgrade plaza2."
            )
        return owner

    def claim(self, identity: str) -> None:
        if any(self.path.glob("*/sess_id=*")) or any(self.path.glob(f"*/{_DATA}")):
            raise InputError(
                f"{self.path} has Parquet files but no {_OWN}/{self._label.name}, so they may be of another "
                "database. Put that file back, or choose an empty folder."
            )
        with self.replacing(self._label) as draft:
            draft.write_text(json.dumps({"format": FORMAT_VERSION, "database": identity}) + "\n", "utf-8")


@contextmanager
def locked_folder(path: str | os.PathLike[str], database: Database, *, create: bool) -> Iterator[Folder]:
    """The export of `database`, which no other export or trim can use until the block ends."""
    if not os.fspath(path):
        raise InputError("The folder's name is empty. Name a folder for the export.")
    folder = Folder(Path(path).absolute())
    with reading(database) as backend:
        identity = _identity(backend)
    if folder.path.exists() and not folder.path.is_dir():
        raise InputError(f"{folder.path} is a file. Name a folder for the export.")
    try:
        if folder.owner() is None and not create:
            raise InputError(f"{folder.path} is not an export. Check the path, or run `plaza2 export` first.")
        (folder.path / _OWN).mkdir(parents=True, exist_ok=True)
        with ExitStack() as held:
            held.enter_context(filelock.FileLock(folder.path / _OWN / "lock", timeout=0))
            if (owner := folder.owner()) is None:
                folder.claim(identity or _give_identity(database))
            elif owner != identity:
                raise InputError(
                    f"{folder.path} is the export of another database than {database.name}. "
                    "Check --db, or choose another folder."
                )
            yield folder
    except filelock.Timeout:
        raise Plaza2Error(
            f"Another export or trim is working in {folder.path}. Run this again when it has ended."
        ) from None
    except OSError as error:
        raise Plaza2Error(
            f"Cannot work in {folder.path}: {error}. Mend that and run this again; nothing is lost."
        ) from None


def _identity(backend: Backend) -> str | None:
    meta = backend.own_tables.meta
    row = backend.connection.execute(meta.select().where(meta.c.name == _IDENTITY)).first()
    return None if row is None else str(row.value)


def _give_identity(database: Database) -> str:
    """A URL would not do: a database may move, and a new one may take an old one's place."""
    with write_access(database) as backend:
        new = backend.insert(backend.own_tables.meta).values(name=_IDENTITY, value=secrets.token_hex(16))
        backend.connection.execute(new.on_conflict_do_nothing())
        return str(_identity(backend))
