"""What a run changes in one day of a folder that is laid out by date.

A run that has every message of the day takes the day's place, so the day is as if it had been exported once.
Any other run only adds the rows that the day lacks.
"""

from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from plaza2.errors import InputError
from plaza2.feeds.export.dated_folder import Change, DatedFolder
from plaza2.feeds.export.stored_rows import (
    Chosen,
    Mask,
    RowGroup,
    ValueRange,
    days_of,
    groups_of,
    lacking,
    packet_column,
)
from plaza2.feeds.export.writers import open_writer

TRADES, INSTRUMENTS, GAPS, LEVELS = "trades", "instruments", "gaps", "levels"
DERIVED = frozenset((TRADES, INSTRUMENTS, GAPS, LEVELS))
NUMBER = "message_number"
# These depend on which feed's copy was taken, by which machine, and on what else the capture had.
_OF_THE_CAPTURE = ("stream", "channel", "capture_time", "capture_time_ns", NUMBER)
_NEVER = np.iinfo(np.int64).max
# Where a capture is cut, its channels end at slightly different sending times.
_SEAM_NS = 10**9


class DayMerger:
    """The merger of a run's rows into one day of a folder.

    `drafts` are the run's files by table, and `sent` names each table's column of sending times.

    `changes` sets `added` and `known`, which count the run's rows that the day lacked and had.
    """

    def __init__(
        self, folder: DatedFolder, day: date, drafts: Mapping[str, Sequence[Path]], sent: Mapping[str, str]
    ) -> None:
        self.day, self.added, self.known = day, 0, 0
        self._folder, self._drafts, self._sent = folder, drafts, sent
        self._old = {name: folder.files(name, day) for name in folder.tables(day) | drafts.keys()}

    def changes(self) -> list[Change]:
        try:
            return self._changes()
        except pa.ArrowInvalid as error:
            raise InputError(
                f"The files of {self.day} in {self._folder.path} cannot be compared with the new rows "
                f"({error}). Restore them, or move them away and export all of that day again."
            ) from None

    def _changes(self) -> list[Change]:
        new = {name: self._lacking(name) for name in self._drafts.keys() - {INSTRUMENTS, LEVELS}}
        replaced = self._replaced(new)
        if LEVELS in self._drafts:
            new[LEVELS] = self._lacking_levels(None if LEVELS in replaced else new)
        changes = []
        for name, chosen in sorted(new.items()):
            self.added += chosen.rows
            self.known += chosen.total - chosen.rows
            if name in replaced or not self._old[name] or 0 < chosen.rows == chosen.total:
                changes.append(Change(name, self.day, self._drafts[name], replaces=name in replaced))
            elif chosen.rows:
                changes.append(Change(name, self.day, [chosen.write(self._folder.draft())]))
        if INSTRUMENTS in self._drafts:
            changes += self._instruments(renumbered=bool(replaced))
        return changes

    def _lacking(self, name: str) -> Chosen:
        drafts, old = self._drafts[name], self._old[name]
        if name == TRADES:
            # Which of a trade's reports came first depends on the capture.
            column, key = "trade_id", ["instrument", "trade_id"]
        else:
            column, schema = self._sent[name], pq.read_schema(drafts[0])
            shared = set(schema.names).intersection(*map(_columns, old))
            shared -= {packet_column(schema, own) for own in _OF_THE_CAPTURE}
            key = [field for field in schema.names if field in shared]
        others = groups_of(old, column)
        return Chosen(groups_of(drafts, column), lambda group: lacking(group, others, key, column))

    def _replaced(self, new: Mapping[str, Chosen]) -> set[str]:
        """The tables whose files give way to the run's. None do if the run would only repeat them."""
        # Trades follow from the messages, and more messages may show that one was voided.
        for name in self._old.keys() - DERIVED:
            if _rows(self._old[name]) != (new[name].total - new[name].rows if name in new else 0):
                return set()
        names = {name for name in self._drafts if name != INSTRUMENTS}
        columns = {name: _columns(self._drafts[name][0]) for name in names}
        if any(_columns(path) - columns[name] for name in names for path in self._old[name]):
            return set()
        # With filters, having all the messages does not prove that the run saw as much of the day.
        seen = self._span({name: self._drafts[name] for name in names})
        for name in names & {GAPS, LEVELS}:
            had = self._span({name: self._old[name]})
            if had and not (seen and seen.first <= had.first and had.last <= seen.last):
                names.remove(name)
        if LEVELS in names and not self._knows_books_as_early():
            names.remove(LEVELS)
        differs = any(chosen.rows for chosen in new.values()) or any(
            _rows(self._old[name]) != _rows(self._drafts[name])
            or any(_columns(path) != columns[name] for path in self._old[name])
            for name in names
        )
        return names if differs else set()

    def _span(self, files: Mapping[str, Sequence[Path]]) -> ValueRange | None:
        spans = [
            g.span for name, paths in files.items() for g in groups_of(paths, self._sent[name]) if g.span
        ]
        return ValueRange(min(s.first for s in spans), max(s.last for s in spans)) if spans else None

    def _knows_books_as_early(self) -> bool:
        """A run that began the day before had whole books at midnight, and one that begins later has not."""
        time = self._sent[LEVELS]
        ours = _Books(self._drafts[LEVELS], time).whole_from
        return all(
            ours.get(instrument, _NEVER) <= since
            for instrument, since in _Books(self._old[LEVELS], time).whole_from.items()
        )

    def _lacking_levels(self, messages: Mapping[str, Chosen] | None) -> Chosen:
        """Levels depend on all that came before, so they are compared by the time that they cover.

        Where the run's new `messages` fall into that time, the files and the run each know something that
        the other does not.
        """
        time = self._sent[LEVELS]
        files = [_Books([path], time) for path in self._old[LEVELS]]
        contested = set[_Books]()
        for name, chosen in messages.items() if messages and files else ():
            for table in chosen.tables([self._sent[name]]) if name not in DERIVED else ():
                times = table.column(0).drop_null().to_numpy()
                contested.update(books for books in files if books.were_whole_at_any(times))

        def choose(group: RowGroup) -> Mask:
            lacks = np.ones(group.rows, bool)
            table = group.read([time, "instrument", "stale"])
            for books in files:
                covered = books.covers(table)
                lacks &= ~covered
                if books in contested and (covered & ~np.asarray(table["stale"])).any():
                    raise InputError(
                        f"{self._folder.path} has levels for this time of {self.day}, made from other "
                        "messages than these, and neither has them all. Export all of that day's captures in "
                        "one run, or leave out --levels. Nothing was added."
                    )
            return lacks

        return Chosen(groups_of(self._drafts[LEVELS], time), choose)

    def _instruments(self, *, renumbered: bool) -> list[Change]:
        """The last definition up to the day's end stands. If there is none, the first after it does."""
        old, drafts = self._old[INSTRUMENTS], self._drafts[INSTRUMENTS]
        before, ours = _rows(old), _rows(drafts)
        # Of two that were sent at once, the later in this list wins.
        paths = [*old, *drafts] if renumbered else [*drafts, *old]
        both = pa.concat_tables(map(_read, paths), promote_options="default")
        sent = both[self._sent[INSTRUMENTS]].fill_null(0).to_numpy()
        is_later = days_of(both[self._sent[INSTRUMENTS]]) > (self.day - date(1970, 1, 1)).days
        best_last = np.lexsort((np.where(is_later, -sent, sent), ~is_later))
        _, from_end = np.unique(both["instrument"].to_numpy()[best_last][::-1], return_index=True)
        rows = best_last[len(both) - 1 - from_end]
        taken = int((rows >= before if renumbered else rows < ours).sum())
        self.added += len(rows) - before
        self.known += ours - (len(rows) - before)
        if old and not taken:
            return []
        with open_writer(draft := self._folder.draft(), both.schema) as writer:
            writer.write_table(both.take(rows))
        return [Change(INSTRUMENTS, self.day, [draft], replaces=True)]


class _Books:
    """What some files of levels cover.

    It says since when they have each instrument's book, and since when whole. `until` is their end.
    """

    def __init__(self, paths: Sequence[Path], time: str) -> None:
        self.known_from: dict[int, int] = {}
        self.whole_from: dict[int, int] = {}
        self.until, self._time = 0, time
        for group in groups_of(paths, time):
            table = group.read([time, "instrument", "stale"])
            table = table.set_column(0, time, table[time].fill_null(0))
            self.until = max(self.until, pc.max(table[time]).as_py())
            for row in table.group_by(["instrument", "stale"]).aggregate([(time, "min")]).to_pylist():
                for since in [self.known_from] if row["stale"] else [self.known_from, self.whole_from]:
                    since[row["instrument"]] = min(since.get(row["instrument"], _NEVER), row[f"{time}_min"])

    def were_whole_at_any(self, times: NDArray[np.int64]) -> bool:
        first = min(self.whole_from.values(), default=self.until)
        return bool(((first + _SEAM_NS < times) & (times < self.until - _SEAM_NS)).any())

    def covers(self, table: Any) -> Mask:
        """For which rows the files have a book that is as good."""
        instruments = table["instrument"].combine_chunks().dictionary_encode(null_encoding="encode")
        known, whole = (
            np.array([since.get(key, _NEVER) for key in instruments.dictionary.to_pylist()], np.int64)
            for since in (self.known_from, self.whole_from)
        )
        places, times = instruments.indices.to_numpy(), table[self._time].fill_null(0).to_numpy()
        first = np.where(np.asarray(table["stale"]), known[places], whole[places])
        covered: Mask = (first <= times) & (times <= self.until)
        return covered


def _rows(paths: Sequence[Path]) -> int:
    return sum(pq.read_metadata(path).num_rows for path in paths)


def _columns(path: Path) -> set[str]:
    return set(pq.read_schema(path).names)


def _read(path: Path) -> Any:
    """`read_table` may add the date of the file's folder as a column."""
    with pq.ParquetFile(path) as file:
        return file.read()
