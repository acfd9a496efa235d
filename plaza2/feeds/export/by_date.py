"""The export by date. Rows are first written as drafts, which are then set against the days that exist."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from plaza2.errors import InputError
from plaza2.feeds.export.dated_folder import PARTITION, DatedFolder
from plaza2.feeds.export.day_merging import DERIVED, GAPS, INSTRUMENTS, LEVELS, NUMBER, DayMerger
from plaza2.feeds.export.folder import locked, writing
from plaza2.feeds.export.stored_rows import days_of, packet_column
from plaza2.feeds.export.writers import Writers
from plaza2.output.portable import Portable

log = logging.getLogger("plaza2.feeds")

MAX_OPEN_FILES = 100
# As `sess_id=0` in the back office's export. Readers disagree about a partition that is null.
NO_DATE = date(1970, 1, 1)
_SENT = ("packet_SendingTime", "packet_system_time", "SendingTime", "system_time", "sending_time", "time")
_LEVELS_OPTIONS = b"plaza2.levels"


def add_by_date(
    path: Path,
    batches: Iterable[tuple[str, Any]],
    *,
    protocol: str,
    levels: int | None = None,
    every: float | None = None,
) -> dict[str, int]:
    """Adds the rows that the folder lacks. Gives the rows of each table, whether it lacked them or not."""
    with locked(path):
        with writing(path):
            folder = DatedFolder(path, protocol)
            folder.prepare()
        drafts = _Drafts(folder, f"--levels {levels}" + (f" --every {float(every)}" if every else ""))
        try:
            if levels:
                with writing(path):
                    drafts.require_same_levels()
            for name, batch in batches:
                with writing(path):
                    drafts.add(name, batch)
            with writing(path):
                drafts.finish()
                days = [DayMerger(folder, day, its, drafts.sent) for day, its in sorted(drafts.files.items())]
                folder.commit([change for day in days for change in day.changes()], drafts.last_number)
        finally:
            drafts.writers.abandon()
            folder.tidy()
    for day in days:
        log.info("%s: %d rows were added, and %d were already there.", day.day, day.added, day.known)
    if NO_DATE in drafts.files:
        log.warning("Some rows have no time. They are under %s=%s.", PARTITION, NO_DATE)
    return dict(sorted(drafts.rows.items()))


class _Drafts:
    """A run's rows, in `files` by day and table. `sent` names each table's stored column of sending times."""

    def __init__(self, folder: DatedFolder, levels_options: str) -> None:
        self.rows = Counter[str]()
        self.files: dict[date, dict[str, list[Path]]] = {}
        self.sent: dict[str, str] = {}
        self.last_number = folder.messages
        self.writers = Writers(self._begin, MAX_OPEN_FILES)
        self._folder, self._levels_options = folder, levels_options
        self._forms: dict[str, Portable] = {}
        self._tables: defaultdict[date, set[str]] = defaultdict(set)
        self._instruments: list[Any] = []
        self._current_day = NO_DATE

    def require_same_levels(self) -> None:
        if (schema := self._folder.latest_schema(LEVELS)) is None:
            return
        if (options := (schema.metadata or {}).get(_LEVELS_OPTIONS, b"").decode()) != self._levels_options:
            raise InputError(
                f"The levels in {self._folder.path} were written with `{options}`, and all their days must "
                "be alike. Give the same, leave out --levels, or name another folder."
            )

    def add(self, name: str, batch: Any) -> None:
        sent = next(column for column in _SENT if column in batch.schema.names)
        if name not in self._forms:
            self._forms[name] = form = Portable(batch.schema, reserved=[PARTITION])
            self.sent[name] = form.exact[sent]
            self._check_columns(name, form.schema)
        self.rows[name] += len(batch)
        if not len(batch):
            return
        stored = self._forms[name].convert(self._numbered_on(batch))
        if name == INSTRUMENTS:
            self._instruments.append(stored)
            return
        for day, rows in self._by_day(name, batch, sent):
            self._put(name, day, stored if rows is None else stored.filter(rows))

    def finish(self) -> None:
        """Each day gets the tables that always exist. Instruments come once, and each day needs them."""
        for day, tables in list(self._tables.items()):
            for batch in self._instruments:
                self._put(INSTRUMENTS, day, batch)
            for name in self._forms.keys() & DERIVED - tables:
                self._put(name, day, pa.RecordBatch.from_pylist([], self._forms[name].schema))
        self.writers.finish()

    def _put(self, name: str, day: date, batch: Any) -> None:
        self._tables[day].add(name)
        self.writers.add((name, day), batch)

    def _begin(self, key: tuple[str, date]) -> tuple[Path, dict[bytes, bytes]]:
        name, day = key
        self.files.setdefault(day, {}).setdefault(name, []).append(draft := self._folder.draft())
        options = {_LEVELS_OPTIONS: self._levels_options.encode()} if name == LEVELS else {}
        return draft, self._folder.mark(name, day) | options

    def _numbered_on(self, batch: Any) -> Any:
        """Every run counts its messages from 1, and a number must lead to one message of the folder."""
        if NUMBER not in batch.schema.names:
            return batch
        numbers = pc.add(batch[NUMBER], self._folder.messages)
        self.last_number = max(self.last_number, pc.max(numbers).as_py() or 0)
        return batch.set_column(batch.schema.get_field_index(NUMBER), NUMBER, numbers)

    def _by_day(self, name: str, batch: Any, sent: str) -> Iterator[tuple[date, Any]]:
        """Each day with its rows, or with None for all."""
        times = batch[sent]
        if times.null_count and (captured := packet_column(batch.schema, "capture_time")):
            times = times.fill_null(batch[captured])
        # A gap has no time if nothing came after it. Whoever asks whether its day is whole must find it.
        timeless = self._current_day if name == GAPS else NO_DATE
        days = np.where(np.asarray(times.is_null()), (timeless - NO_DATE).days, days_of(times))
        if name not in DERIVED and days[-1]:
            self._current_day = NO_DATE + timedelta(int(days[-1]))
        distinct = days[:1] if days.min() == days.max() else np.unique(days)
        for day in distinct:
            yield NO_DATE + timedelta(int(day)), None if len(distinct) == 1 else pa.array(days == day)

    def _check_columns(self, name: str, schema: Any) -> None:
        if (earlier := self._folder.latest_schema(name)) is None:
            return
        for field in schema:
            if field.name in earlier.names and (kind := earlier.field(field.name).type) != field.type:
                raise InputError(
                    f"{field.name} of {name} is {kind} in {self._folder.path} and {field.type} here, so the "
                    "days could not be read as one table. Check --templates or --schema, or begin another "
                    "folder."
                )
        if differing := set(schema.names) ^ set(earlier.names):
            log.warning(
                "Only some files of %s will have %s. Read it with `union_by_name` in DuckDB and "
                "`mergeSchema` in Spark, and a day at a time in pandas.",
                name,
                ", ".join(sorted(differing)),
            )
