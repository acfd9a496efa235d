"""A folder that is laid out by date: whose it is, where each file goes, and how a run's files get there.

What a day holds is known from its files alone, so a day may be deleted or moved away at will.
"""

import json
import re
import shutil
from collections.abc import Sequence
from datetime import date
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from plaza2 import formats
from plaza2.errors import InputError
from plaza2.feeds.export.folder import DATED_LABEL
from plaza2.output.files import put_in_place, replacing

FORMAT = formats.FEED_EXPORT_BY_DATE
PARTITION = "date"
_MARK = b"plaza2.feed_export_by_date"
_PART = re.compile(r"part-([0-9]{4,})\.parquet")


class Change(NamedTuple):
    """What a run does to one table's files of one day.

    The `drafts` join the files of a table's day, or with `replaces` take their place.
    """

    table: str
    day: date
    drafts: Sequence[Path]
    replaces: bool = False


class DatedFolder:
    """An export's folder that is laid out by date.

    Hold the folder's lock while using it. `messages` is the highest `message_number` given out so far.
    """

    def __init__(self, path: Path, protocol: str) -> None:
        self.path, self._protocol = path, protocol
        self._label = path / DATED_LABEL
        self._drafts = self._label.with_name("drafts")
        self._plan = self._label.with_name("plan.json")
        self._numbers = count()
        self.messages = self._read_label()

    def prepare(self) -> None:
        """Finishes the work of a run that was killed while it renamed its files."""
        self._follow_plan()
        self.tidy()
        self._drafts.mkdir(parents=True, exist_ok=True)

    def tidy(self) -> None:
        if not self._plan.exists():
            shutil.rmtree(self._drafts, ignore_errors=True)

    def draft(self) -> Path:
        """Its ending keeps it out of any `*.parquet`."""
        return self._drafts / f"{next(self._numbers)}.tmp"

    def mark(self, table: str, day: date) -> dict[bytes, bytes]:
        return {_MARK: f"{FORMAT} {table} {day}".encode()}

    def files(self, table: str, day: date) -> list[Path]:
        found = sorted(self._home(table, day).glob("*.parquet"))
        for path in found:
            metadata = _schema(path).metadata or {}
            if not _PART.fullmatch(path.name) or metadata.get(_MARK) != self.mark(table, day)[_MARK]:
                raise InputError(
                    f"{path} was not put there by a feed export, and readers would count its rows with the "
                    "day's. Move it out of the folder."
                )
        return found

    def tables(self, day: date) -> set[str]:
        return {home.parent.name for home in self.path.glob(f"*/{PARTITION}={day}")}

    def latest_schema(self, table: str) -> Any:
        """That of the table's last file, or None if it has none."""
        for home in sorted((self.path / table).glob(f"{PARTITION}=*"), reverse=True):
            if found := sorted(home.glob("part-*.parquet")):
                return _schema(found[-1])
        return None

    def commit(self, changes: Sequence[Change], messages: int) -> None:
        """Once the plan is on the disk, this run or the next carries out all of it."""
        steps, ready = [], {}
        for table, day, drafts, replaces in changes:
            old = self.files(table, day)
            last = 0 if replaces else max((int(path.stem.removeprefix("part-")) for path in old), default=0)
            for number, draft in enumerate(drafts, last + 1):
                target = self._home(table, day) / f"part-{number:04}.parquet"
                # Old rows go before their new copies come, so no reader ever finds a row twice.
                obsolete = [path.name for path in old if path != target] if replaces and number == 1 else []
                ready[draft] = draft.with_suffix(".ready")
                steps.append([ready[draft].name, target.relative_to(self.path).as_posix(), obsolete])
        if not steps:
            return
        put_in_place(ready, root=self.path)
        self._write(self._label, {"format": FORMAT, "protocol": self._protocol, "messages": messages})
        self._write(self._plan, steps)
        self._follow_plan()

    def _home(self, table: str, day: date) -> Path:
        return self.path / table / f"{PARTITION}={day}"

    def _write(self, target: Path, content: object) -> None:
        with replacing(target, self.draft(), root=self.path) as draft:
            draft.write_text(json.dumps(content) + "\n", "utf-8")

    def _follow_plan(self) -> None:
        try:
            steps = [(self._drafts / a, self.path / b, c) for a, b, c in json.loads(self._plan.read_bytes())]
        except FileNotFoundError:
            return
        except (ValueError, TypeError):
            raise InputError(
                f"{self._plan} is damaged. Delete it, and repeat the export that was interrupted."
            ) from None
        for draft, target, obsolete in steps:
            if draft.exists():
                put_in_place({draft: target}, obsolete=map(target.with_name, obsolete), root=self.path)
        self._plan.unlink()

    def _read_label(self) -> int:
        try:
            label = json.loads(self._label.read_bytes())
            if (version := label["format"]) == FORMAT:
                protocol, messages = label["protocol"], int(label["messages"])
        except FileNotFoundError:
            self._require_no_files()
            return 0
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self._label} is damaged. Restore it from a backup of the export.") from None
        if version != FORMAT:
            raise InputError(
                f"The export {self.path} has format {version}, and this plaza2 knows format {FORMAT}. "
                "Upgrade plaza2."
            )
        if protocol != self._protocol:
            raise InputError(
                f"{self.path} holds {protocol}, and {self._protocol} would be mixed into its tables. "
                "Name another folder."
            )
        return messages

    def _require_no_files(self) -> None:
        if any(self.path.glob("*.parquet")):
            raise InputError(
                f"{self.path} has Parquet files that are not laid out by date. Name another folder."
            )
        if any(self.path.glob("*/*=*/*.parquet")):
            raise InputError(
                f"{self.path} has Parquet files but no {DATED_LABEL.as_posix()}, so they may be of another "
                "export. Put that file back, or name another folder."
            )


def _schema(path: Path) -> Any:
    try:
        return pq.read_schema(path)
    except (OSError, pa.ArrowException) as error:
        raise InputError(
            f"{path} cannot be read ({error}). Restore it, or delete it and export that day again."
        ) from None
