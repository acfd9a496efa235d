"""Proving that a mirror agrees with the exchange: equal rows at equal revisions.

The exchange's rows go to a spill, which keeps every later version too. Once the database has come as far
as the spill was, one consistent read of it is compared with the spill as of the database's own checkpoint.
"""

import math
import time
from contextlib import closing, suppress
from dataclasses import dataclass, field

from plaza2.backoffice.progress import StoredStream, load_stream, read_stream
from plaza2.backoffice.verification.comparison import Mismatch, TableComparison
from plaza2.backoffice.verification.exchange_copy import Place, Sighting, Spill, SpilledTable
from plaza2.cgate.session import Session
from plaza2.errors import WaitTimeout
from plaza2.replication.stream import Stream
from plaza2.storage.backend import Backend
from plaza2.storage.columns import stored_fields, table_name
from plaza2.storage.database import Database
from plaza2.storage.own_tables import TableState, now
from plaza2.storage.reader import reading

EQUAL, DIFFERENT, NOT_KNOWN = "equal", "different", "not known"

# For each stream. The rest are only counted.
MAX_DIFFERENCES = 10_000

# These times only end a wait. None of them can make the answer "equal".
LOOK_SECONDS = 0.1
# For a change that one of the two listeners has seen to reach the other.
SETTLING_SECONDS = 1.0
# For a sign of life from a writer that has not been at work since we began, and from one that has.
STOPPED_SECONDS = 5.0
SILENT_SECONDS = 20.0
# For a living sync to move a table that is behind. It reopens a silent stream sooner than this.
STUCK_SECONDS = 75.0


@dataclass
class Verification:
    """What was found in one stream. `unknown` says, a sentence each, what could not be proven."""

    stream: str
    # How many of the exchange's rows each table was compared with.
    compared: dict[str, int] = field(default_factory=dict)
    differences: list[Mismatch] = field(default_factory=list)
    difference_count: int = 0
    # Rows that differ although both sides had come to their revisions.
    damaged: set[tuple[str, int]] = field(default_factory=set)
    unknown: list[str] = field(default_factory=list)
    timed_out: bool = False

    @property
    def verdict(self) -> str:
        if self.damaged:
            return DIFFERENT
        return EQUAL if self.compared and not (self.difference_count or self.unknown) else NOT_KNOWN


def verify(session: Session, database: Database, stream: Stream, timeout: float | None) -> Verification:
    """Compare one stream, changing nothing. The session is started if it was not.

    `timeout` is for the snapshot, and then once more for the database to catch up with it.
    """
    before = read_stream(database, stream.name)
    if not before.tables:
        return Verification(
            stream.name, unknown=[f"No sync has loaded {stream.name} yet. Run `plaza2 sync`."]
        )
    with closing(Spill(session.start(), stream)) as spill:
        try:
            spill.sight(timeout)
            return _Verifier(session, database, stream, spill, before, timeout).run()
        except WaitTimeout as error:
            return Verification(stream.name, unknown=[str(error)], timed_out=True)


class _Verifier:
    def __init__(
        self,
        session: Session,
        database: Database,
        stream: Stream,
        spill: Spill,
        before: StoredStream,
        timeout: float | None,
    ) -> None:
        self._session = session
        self._database = database
        self._stream = stream
        self._spill = spill
        self._before = before
        self._timeout = timeout
        self._deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        self._sign_of_life = before.alive_at, before.last_commit
        self._heard_at = time.monotonic()
        # The writer's clock may be another machine's, so it only shortens the wait.
        age = math.inf if before.alive_at is None else (now() - before.alive_at).total_seconds()
        self._has_writer = before.phase != "stopped" and age < STUCK_SECONDS

    def run(self) -> Verification:
        earlier: Verification | None = None
        while True:
            sighting = self._spill.sight(self._timeout)
            caught_up = self._await_database(sighting, again=earlier is not None)
            if (found := self._compare(sighting)) is None:
                if time.monotonic() > self._deadline:
                    raise WaitTimeout(f"{self._stream.name} was cut each time it was compared. Try again.")
                # What cut our listener has probably cut the sync's too.
                self._heard_at = time.monotonic()
                continue
            if found.verdict == EQUAL or not caught_up or time.monotonic() > self._deadline:
                return found
            # Revisions do not show a deletion or a restart that is on its way, so a fault must be seen twice.
            if earlier is None:
                self._deadline = min(self._deadline, time.monotonic() + STUCK_SECONDS)
            elif found.damaged & earlier.damaged or (not found.difference_count and found == earlier):
                return found
            earlier = found
            time.sleep(SETTLING_SECONDS)

    def _await_database(self, sighting: Sighting, *, again: bool) -> bool:
        """Wait for the checkpoint to reach `sighting`. False if nothing is bringing it there."""
        lagging, moved_at = None, time.monotonic()
        while self._spill.places_since(sighting) is not None:
            stored = read_stream(self._database, self._stream.name)
            behind = {
                name: state.revision
                for name, state in stored.tables.items()
                if name in sighting.places and state.revision < sighting.places[name].written
            }
            if stored.lifenum == sighting.life and not behind and (stored.phase == "online" or not again):
                break
            # A reload moves no checkpoint until it is whole.
            if behind != lagging or stored.phase == "snapshot":
                lagging, moved_at = behind, time.monotonic()
            if self._is_abandoned(stored) or time.monotonic() > min(self._deadline, moved_at + STUCK_SECONDS):
                return False
            self._session.poll(0)
            time.sleep(LOOK_SECONDS)
        return True

    def _is_abandoned(self, stored: StoredStream) -> bool:
        if self._sign_of_life != (stored.alive_at, stored.last_commit):
            self._sign_of_life, self._heard_at = (stored.alive_at, stored.last_commit), time.monotonic()
            self._has_writer = True
        return time.monotonic() - self._heard_at > (SILENT_SECONDS if self._has_writer else STOPPED_SECONDS)

    def _compare(self, sighting: Sighting) -> Verification | None:
        """None if the stream was cut or began again since `sighting`."""
        name = self._stream.name
        found = Verification(name)
        with reading(self._database) as backend:
            stored = load_stream(backend, name)
            if (places := self._await_exchange(sighting, stored)) is None:
                return None
            if stored.lifenum != sighting.life:
                found.unknown.append(
                    f"The database holds life number {stored.lifenum} of {name}, and the exchange is in "
                    f"{sighting.life}, so their revisions cannot be compared. Check that `plaza2 sync` runs."
                )
            for source, table in sighting.tables.items():
                if not self._stream.wants(source):
                    continue
                if (state := stored.tables.get(source)) is None:
                    if self._stream.tables or places[source].written:
                        found.unknown.append(
                            f"The database does not mirror {table_name(name, source)}. "
                            "Run `plaza2 sync` with it."
                        )
                    continue
                span = _Span(
                    state=state,
                    first=sighting.places[source],
                    last=places[source],
                    same_life=stored.lifenum == sighting.life,
                    seen=not self._is_ahead(source, stored, places),
                )
                _compare_table(backend, table, span, found)
        absent = [table for table in self._stream.tables if table.lower() not in sighting.tables]
        if absent or not (found.compared or found.unknown):
            listed = ", ".join(absent) or "any table that the database mirrors"
            found.unknown.append(f"{name} no longer has {listed}. Choose tables with --stream {name}:TABLE.")
        if found.unknown and stored.problem:
            found.unknown.append(f"The sync last said: {stored.problem}")
        return found

    def _await_exchange(self, sighting: Sighting, stored: StoredStream) -> dict[str, Place] | None:
        """Give our listener time to see what the sync's has."""

        def level() -> bool:
            places = self._spill.places_since(sighting)
            return places is None or not any(self._is_ahead(name, stored, places) for name in places)

        if stored.lifenum == sighting.life:
            with suppress(WaitTimeout):
                self._session.wait(level, 2 * SETTLING_SECONDS)
        return self._spill.places_since(sighting)

    def _is_ahead(self, source: str, stored: StoredStream, places: dict[str, Place]) -> bool:
        if (state := stored.tables.get(source)) is None:
            return False
        # A snapshot shows no trace of a deleted row, but it covers all that was committed before it began.
        old = self._before.tables.get(source)
        if old is not None and (self._before.lifenum, old.revision) == (stored.lifenum, state.revision):
            return False
        return state.revision > max(places[source].revision, places[source].cleared_below - 1)


@dataclass(frozen=True, slots=True)
class _Span:
    """A table's checkpoint, and the places between which the spill knows each state of that table."""

    state: TableState
    first: Place
    last: Place
    same_life: bool
    # Our listener has come as far as the checkpoint.
    seen: bool

    @property
    def place(self) -> Place:
        """The nearest to the checkpoint. It is never before `first`, so an old state cannot pass."""
        if not self.same_life:
            return self.first
        return Place(
            min(max(self.state.revision, self.first.revision), self.last.revision),
            min(max(self.state.cleared_below or 0, self.first.cleared_below), self.last.cleared_below),
        )

    def is_damage(self, ours: int | None, theirs: int | None) -> bool:
        """Whether no change that one side has yet to see explains a row of these revisions."""
        if not self.same_life:
            return False
        if not self.seen:
            return ours == theirs
        if theirs is not None:
            return theirs <= self.state.revision
        expired = isinstance(ours, int) and (self.state.cleared_below or 0) <= ours < self.first.cleared_below
        return self.state.revision >= self.first.revision and not expired

    def explain(self) -> str:
        name, revision = self.state.name, self.state.revision
        if not self.seen:
            return (
                f"{name} is at revision {revision}, and the exchange has shown only {self.last.revision}. "
                "Verify again."
            )
        lag = (
            f"is at revision {revision}, and the exchange has reached {self.first.revision}"
            if revision < self.first.revision
            else "has not followed the exchange's clean-up"
        )
        return f"{name} {lag}. Check that `plaza2 sync` runs with this table."


def _compare_table(backend: Backend, table: SpilledTable, span: _Span, found: Verification) -> None:
    state, present = span.state, backend.column_names(span.state.name)
    fields = list(dict.fromkeys(["replid", "replrev", *stored_fields(table.message)]))
    lacking = [name for name in fields if name not in present or name not in state.columns]
    if lacking:
        what = f"has no column {', '.join(lacking)}" if present else "is not in the database"
        found.unknown.append(f"{state.name} {what}. `plaza2 resync {found.stream}` mends it.")
    if present and {"replid", "replrev"}.intersection(lacking):
        return
    names = [name for name in fields if name not in lacking] or fields[:2]
    comparison = TableComparison(backend, state.name, {name: state.columns[name] for name in names})
    stored = comparison.stored_rows() if present else iter(())
    excused = False
    for mismatch, ours, theirs in comparison.mismatches(stored, table.rows_at(span.place)):
        found.difference_count += 1
        if len(found.differences) < MAX_DIFFERENCES:
            found.differences.append(mismatch)
        if not span.is_damage(ours, theirs):
            excused = True
        elif len(found.damaged) < MAX_DIFFERENCES:
            found.damaged.add((mismatch.table, mismatch.replid))
    if excused and span.same_life:
        found.unknown.append(span.explain())
    found.compared[state.name] = comparison.rows
