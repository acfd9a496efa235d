"""What one stream was seen to do, as counts. No value of a row is kept but its numbers and times."""

import struct
import time
from collections import Counter, deque
from dataclasses import dataclass, field
from datetime import datetime

from plaza2.cgate import events
from plaza2.replication.changes import Row, time_in
from plaza2.replication.clock import ClockOffset
from plaza2.replication.rules import Replicator
from plaza2.replication.stream import Checkpoint
from plaza2.scheme import catalogue
from plaza2.scheme.enums import Status
from plaza2.scheme.facts import EVENTS, HEARTBEAT
from plaza2.scheme.model import MessageLayout, Scheme
from plaza2.scheme.types import Kind
from plaza2.scheme.values import EXCHANGE_ZONE

# Of each table's rows, the first so many are looked into, and after them one in so many.
FIRST_ROWS, ONE_IN = 200, 100
KEPT_REVISIONS = 20_000
KEPT_DELAYS = 10_000
# The market is open at these hours on every day of the week, and closed at those.
DAY_HOURS, NIGHT_HOURS = range(10, 19), range(1, 6)
_SERVICE = struct.Struct("<qqq").unpack_from


@dataclass
class TableSightings:
    """One table in the present life. `last_two` are the replID and revision of its newest rows."""

    rows: int = 0
    revision: int = 0
    last_two: deque[tuple[int, int]] = field(default_factory=lambda: deque(maxlen=2))
    revisions: set[int] = field(default_factory=set)
    after_move: bool = False


class Sightings:
    """What was seen of the stream `name`. `counts` has how often each named thing happened."""

    def __init__(self, name: str) -> None:
        self.name, self.is_log = name, catalogue.stream_facts(name).log
        self.counts: Counter[str] = Counter()
        self.scheme: Scheme | None = None
        self.life = 0
        self.tables: dict[str, TableSightings] = {}
        self.clock = ClockOffset()
        # Our time less that of live rows, in seconds, and the most rows that came in one second.
        self.delays: deque[float] = deque(maxlen=KEPT_DELAYS)
        self.busiest_second = 0
        # How far `moment` was from `moment_ns`, in quarters of an hour.
        self.zone_shifts: Counter[int] = Counter()
        # Numbers that must rise with their times, by table. They are of the last opening.
        self.numbered: dict[str, set[tuple[datetime, int]]] = {}
        self.sessions_in_margins: set[int] = set()
        self.anchor_life: int | None = None
        self.online_seconds = self.longest_by_day = self.longest_at_night = 0.0
        self._second = (0, 0)
        self._ticked_at: float | None = None
        self._beat_at = 0.0
        self._began = time.monotonic()
        self.watched_seconds = 0.0
        self.online = False
        # The pauses from one live heartbeat to the next, added up, and their number.
        self.beat_seconds, self.beat_pauses = 0.0, 0
        self._has_beaten = False

    def rules(self, _stream: object, held: Checkpoint, claimed: bool) -> Replicator:
        return _Spy(self, held, claimed)

    def tick(self, online: bool) -> None:
        """Called at each poll. A silence counts only while the stream is online."""
        now = time.monotonic()
        self.counts["interruptions"] += self.online and not online
        self.online, self.watched_seconds = online, now - self._began
        if not online or self._ticked_at is None:
            self._beat_at, self._has_beaten = now, False
        else:
            self.online_seconds += now - self._ticked_at
            silence = now - self._beat_at
            if (hour := self._hour()) in NIGHT_HOURS:
                self.longest_at_night = max(self.longest_at_night, silence)
            elif hour in DAY_HOURS:
                self.longest_by_day = max(self.longest_by_day, silence)
            else:
                self._beat_at, self._has_beaten = now, False
        self._ticked_at = now if online else None

    def forget(self, table: str | None = None) -> None:
        """The revisions of this table, or of all, start again."""
        self.tables = {name: seen for name, seen in self.tables.items() if table not in (None, name)}

    def row(self, table: MessageLayout, data: bytes, nulls: bytes, *, live: bool) -> None:
        name, counts = table.name.lower(), self.counts
        seen = self.tables.get(name) or self.tables.setdefault(name, TableSightings())
        key, revision, deleted = _SERVICE(data)
        counts["live rows" if live else "snapshot rows"] += 1
        if not live and seen.revision:
            counts["snapshot steps"] += 1
            counts["snapshot steps back"] += revision < seen.revision
        if not deleted and revision > (seen.last_two[-1][1] if seen.last_two else 0):
            seen.last_two.append((key, revision))
        seen.rows, seen.revision = seen.rows + 1, revision
        if self.is_log and name != EVENTS and len(seen.revisions) < KEPT_REVISIONS:
            seen.revisions.add(revision)
        if nulls:
            counts["rows with nulls"] += 1
            counts["odd nulls"] += len(nulls) != len(table.fields) or any(nulls[:3])
        if live:
            second, count = self._second
            self._second = (now := int(time.monotonic())), count + 1 if now == second else 1
            self.busiest_second = max(self.busiest_second, self._second[1])
        if deleted:
            counts["deleted rows"] += 1
            counts["deleted rows with values"] += any(data[24:])
        else:
            self._look_into(name, seen, Row(table, data, nulls), live=live)

    def _look_into(self, name: str, seen: TableSightings, row: Row, *, live: bool) -> None:
        if name == HEARTBEAT and live and (moment := time_in(row, "server_time")):
            self.clock.hear(moment)
            now, hour = time.monotonic(), self._hour()
            self.counts["heartbeats at night"] += hour in NIGHT_HOURS
            if self._has_beaten and hour in DAY_HOURS:
                self.beat_seconds += now - self._beat_at
                self.beat_pauses += 1
            self._beat_at, self._has_beaten = now, True
        elif name in (EVENTS, "session"):
            number, moment = (
                row.get("event_id" if name == EVENTS else "sess_id"),
                time_in(row, "server_time" if name == EVENTS else "begin"),
            )
            if number and moment and len(numbered := self.numbered.setdefault(name, set())) < KEPT_REVISIONS:
                numbered.add((moment, number))
        elif name.endswith("_vm") and not live and row.get("sess_id"):
            self.sessions_in_margins.add(row["sess_id"])
        elif name == "info" and row.get("trades_rev"):
            self.anchor_life = row.get("trades_lifenum")
        elif name.endswith("orders_log") and "private_action" in row:
            self._count_move(seen, row)
        if seen.rows <= FIRST_ROWS or not seen.rows % ONE_IN:
            self._sample(row, live=live and name != HEARTBEAT)

    def _count_move(self, seen: TableSightings, row: Row) -> None:
        moved = bool((row.get("xstatus") or 0) & Status.MOVE_OPERATION) and row["private_action"] in (0, 1)
        if moved and row["private_action"] == 1 and seen.rows > 1:
            self.counts["moves"] += 1
            self.counts["moves apart"] += not seen.after_move
        seen.after_move = moved

    def _sample(self, row: Row, *, live: bool) -> None:
        for item in row._message.fields:
            if item.type.kind is Kind.TEXT and item.type.size > 1:
                self.counts["texts"] += 1
                self.counts["littered texts"] += any(row._data[item.offset : item.end].partition(b"\0")[2])
        if (moment := time_in(row, "moment")) is not None:
            if live and self.is_log:
                self.delays.append(time.time() - moment.timestamp())
            if nanoseconds := row.get("moment_ns"):
                self.zone_shifts[round((moment.timestamp() - nanoseconds / 1e9) / 900)] += 1

    def _hour(self) -> int:
        """By the exchange's clock, as far as that is known."""
        return datetime.fromtimestamp(time.time() - (self.clock.seconds or 0), EXCHANGE_ZONE).hour


class _Spy(Replicator):
    """The rules of one opening, which also show each event to the sightings."""

    def __init__(self, seen: Sightings, held: Checkpoint, claimed: bool) -> None:
        super().__init__(held, claimed=claimed)
        self._seen, self._in_transaction = seen, False
        self.on_row, self.on_batch = self.row, None

    def row(self, index: int, data: bytes, nulls: bytes = b"") -> None:
        if self.scheme is not None:
            self._seen.counts["rows outside transactions"] += not self._in_transaction
            self._seen.row(self.scheme.messages[index], bytes(data), nulls, live=self.online)
        super().row(index, data, nulls)

    def handle(self, event: events.Event) -> None:
        seen, counts = self._seen, self._seen.counts
        match event:
            case events.Begin() | events.Commit() | events.Rollback():
                self._in_transaction = isinstance(event, events.Begin)
                counts[f"{type(event).__name__.lower()}s"] += 1
            case events.Open():
                seen.scheme, seen.sessions_in_margins = event.scheme, set()
                for each in seen.tables.values():
                    each.revision = 0
            case events.Online():
                counts["ONLINE"] += 1
                counts["odd ONLINE"] += self.online or self._in_transaction
            case events.LifeNum():
                counts["LIFENUM"] += 1
                counts["LIFENUM after OPEN"] += self.scheme is not None
                told = self.claimed or self.scheme is not None
                counts["odd LIFENUM"] += bool(event.flags) or (told and event.number == self.life)
                seen.life, seen.numbered = event.number, {}
                seen.forget()
            case events.ClearDeleted() if self.scheme is not None and event.index < len(self.scheme.messages):
                counts["CLEARDELETED"] += 1
                counts["CLEARDELETED in transactions"] += self._in_transaction
                counts["CLEARDELETED with flags"] += bool(event.flags)
                name = self.scheme.messages[event.index].name.lower()
                if (
                    (table := seen.tables.get(name))
                    and table.last_two
                    and table.last_two[0][1] < event.revision
                ):
                    seen.forget(name)
        super().handle(event)
