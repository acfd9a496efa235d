"""What a stream's rows have shown of its revisions, days and sessions. It is committed with them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from plaza2.replication.changes import Row, TableRows, time_in
from plaza2.scheme.catalogue import table_facts
from plaza2.scheme.facts import HEARTBEAT

# Once a life has shown this many days or sessions, none of an earlier life's can follow.
DAYS_WATCHED = 4

# A calendar day of the exchange as ISO text, and a sess_id. A row may lack either.
Day = tuple[str | None, int | None]


@dataclass
class Stop:
    """Where the reading of a life ended. Times are ISO text."""

    complete_to: str | None
    last_moment: str | None
    last_sess_id: int | None
    # Whether the next life had cleared rows of its own by the time that we came.
    next_was_cleared: bool = False


@dataclass
class Continuity:
    # The exchange's times of the first and the last row, and the sessions of those days if they are known.
    first_moment: str | None = None
    first_sess_id: int | None = None
    last_moment: str | None = None
    last_sess_id: int | None = None
    # The last row's time when every table was whole. A snapshot takes one table ahead of the others.
    whole_moment: str | None = None
    # What `proven_revision` was then.
    whole_revision: int | None = None
    heartbeat_revision: int = 0
    highest_revision: int = 0
    # The first and the last revision of each table.
    ends: dict[str, list[int]] = field(default_factory=dict)
    # The tables were seen to count revisions each on its own, so that one proves nothing about another.
    separate_revisions: bool = False
    # The server had cleared rows already when the stream was first loaded.
    joined_late: bool = False
    # An earlier life that ended while we were away, until it is judged whether rows were missed.
    unseen_end: Stop | None = None
    # For each archive, the archive_id after which an earlier life's rows may still be replaced.
    replaceable_after: dict[str, int] = field(default_factory=dict)
    # The days that this life has shown, and how many of them have been applied to the archives.
    days: list[Day] = field(default_factory=list)
    days_applied: int = 0
    # For each table that began again with no new life, the archive_id after which its old rows are in doubt.
    emptied_after: dict[str, int] = field(default_factory=dict)
    # The revision and the time with which each table that is sent from its start began, until it is judged.
    first_rows: dict[str, tuple[int, str]] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str | None) -> "Continuity":
        found = cls(**json.loads(text or "{}"))
        found.days = [(day, session) for day, session in found.days]
        if isinstance(end := vars(found)["unseen_end"], dict):
            found.unseen_end = Stop(**end)
        return found

    def __str__(self) -> str:
        return json.dumps(self, default=vars, separators=(",", ":"))

    @property
    def proven_revision(self) -> int | None:
        """Of a log that is online: every row of every table up to this revision has come."""
        return self.highest_revision if self.heartbeat_revision and not self.separate_revisions else None

    def restart_revisions(self) -> None:
        self.heartbeat_revision = self.highest_revision = 0
        self.ends.clear()

    def follow(self, parts: Sequence[TableRows], *, is_log: bool, online: bool) -> None:
        parts = [part for part in parts if not table_facts(part.table.name).outside_log]
        if is_log and parts:
            self._follow_revisions(parts, online)
        for part in parts:
            if part.table.name.lower() == HEARTBEAT:
                self.heartbeat_revision = max(self.heartbeat_revision, int(part.column("replrev").max()))
            clock = table_facts(part.table.name).time_field
            if is_log:
                self._follow_time(part, clock)
            if self.replaceable_after:
                self.days += [day for day in _days(part, clock if is_log else "") if day not in self.days]

    def _follow_revisions(self, parts: Sequence[TableRows], online: bool) -> None:
        """One count never goes back while online, and never gives two tables the same revision."""
        highest = self.highest_revision
        for part in parts:
            name, revisions = part.table.name.lower(), part.column("replrev")
            low, high = int(revisions.min()), int(revisions.max())
            others = [number for other, pair in self.ends.items() if other != name for number in pair]
            if (online and low <= highest) or any(low <= n <= high and n in revisions for n in others):
                self.separate_revisions = True
            self.ends[name] = [self.ends.get(name, [low])[0], high]
            self.highest_revision = max(self.highest_revision, high)

    def _follow_time(self, part: TableRows, clock: str) -> None:
        """ISO times of one zone sort as text. A session is kept only while it is that day's."""
        for row in (part.row(0), part.row(len(part) - 1)):
            session = _session_of(row)
            if (moment := time_in(row, clock)) is None:
                if session is not None and self.last_moment is None:
                    self.first_sess_id, self.last_sess_id = self.first_sess_id or session, session
                continue
            text = moment.isoformat(timespec="milliseconds")
            if text < (first := self.first_moment or "~"):
                self.first_moment = text
                self.first_sess_id = self.first_sess_id if first[:10] == text[:10] else None
            if text > (last := self.last_moment or ""):
                self.last_moment = text
                self.last_sess_id = self.last_sess_id if last[:10] == text[:10] else None
            if session and text[:10] == str(self.first_moment)[:10]:
                self.first_sess_id = min(session, self.first_sess_id or session)
            if session and text[:10] == str(self.last_moment)[:10]:
                self.last_sess_id = max(session, self.last_sess_id or session)

    @property
    def has_moved_on(self) -> bool:
        return any(len({*values} - {None}) >= DAYS_WATCHED for values in zip(*self.days, strict=True))


def moment_of(text: str | None) -> datetime | None:
    return None if text is None else datetime.fromisoformat(text)


def _session_of(row: Row) -> int | None:
    return row["sess_id"] if "sess_id" in row and not row.deleted else None


def _days(part: TableRows, clock: str) -> list[Day]:
    """The distinct days and sessions of the rows."""
    fields = part.table.by_name
    # A time's first four bytes are its date.
    places = [
        fields[name].offset + byte for name in (clock, "sess_id") if name in fields for byte in range(4)
    ]
    live = np.flatnonzero(part.column("replact") == 0)
    if not places or not len(live):
        return []
    keys = np.ascontiguousarray(part.data[:, places][live]).view(f"<u{len(places)}")[:, 0]
    found = []
    for line in live[np.unique(keys, return_index=True)[1]].tolist():
        row = part.row(line)
        moment = time_in(row, clock)
        found.append((moment.date().isoformat() if moment else None, _session_of(row)))
    return [day for day in found if day != (None, None)]
