"""Keeping one stream open, and its changes flowing to a destination."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Protocol

from plaza2 import native
from plaza2.backoff import Backoff
from plaza2.cgate import CGateError, Connection, Listener, State, Url
from plaza2.cgate.collector import Collector
from plaza2.errors import Plaza2Error
from plaza2.replication.changes import Change, Interrupted, Started, WentOnline
from plaza2.replication.proof import Prover, Renewal
from plaza2.replication.rules import Replicator
from plaza2.replication.stream import Checkpoint, Stream
from plaza2.scheme import catalogue

log = logging.getLogger("plaza2.replication")

OPEN_SECONDS = 30
# How long after a new life a second ONLINE is waited for, in retry delays. Reopening brings one for sure.
ONLINE_PATIENCE = 3
# Failures in a row after which the stored life number is suspected of being above the server's.
FAILURES_BEFORE_PROBE = 2
MAX_TRANSACTION_BYTES = 1 << 30


# Makes the rules of one opening, from what is held and whether the server is told so.
MakeRules = Callable[[Stream, Checkpoint, bool], Replicator]


def plain_rules(_stream: Stream, held: Checkpoint, claimed: bool) -> Replicator:
    return Replicator(held, claimed=claimed)


def listen(connection: Connection, url: Url, rules: Replicator) -> Listener:
    """A listener that feeds the rules, by the quickest way that there is."""
    if rules.on_batch is None or (core := native.core()) is None:
        return Listener(connection, url, rules.handle, on_row=rules.on_row)
    return Collector(connection, url, rules.handle, on_row=rules.on_row, on_batch=rules.on_batch, core=core)


class Destination(Protocol):
    def checkpoint(self) -> Checkpoint | None:
        """Where to open the stream. None while the destination cannot take it."""

    def accept(self, changes: Sequence[Change]) -> bool:
        """Take the changes, if any. False closes the stream until `checkpoint` answers again."""


@dataclass
class _Opening:
    listener: Listener
    rules: Replicator
    held: Checkpoint
    deadline: float | None
    # The checkpoint was kept back to learn the server's life number.
    probe: bool
    prover: Prover
    delivered: bool = False
    progressed: bool = False
    # On the monotonic clock: the two ends of the snapshot, and the last time that anything came.
    started_at: float = 0.0
    online_at: float = 0.0
    heard_at: float = field(default_factory=time.monotonic)
    open_bytes: int = 0


class Follower:
    """A session's member that always reopens from the destination's checkpoint.

    With `max_age` it also delivers `Proven` changes, and reopens a quiet stream often enough to keep it
    proven within that many seconds. Such a reopening brings a `Started` with no `Interrupted` before it.
    While the stream is refused, `fallback`, the same stream with other tables, is tried in turn.
    """

    def __init__(
        self,
        stream: Stream,
        destination: Destination,
        retry_delay: float,
        rules: MakeRules = plain_rules,
        max_age: float | None = None,
        fallback: Stream | None = None,
    ) -> None:
        self._renewal = None if max_age is None else Renewal(stream.name, max_age)
        self._renewing = False
        self._asked = stream if max_age is None else stream.with_heartbeat()
        self._fallback = fallback or stream
        self._make_rules = rules
        self.stream = stream
        self.problem: str | None = None
        self._destination = destination
        self._retry_delay = retry_delay
        self._backoff = Backoff(retry_delay)
        self._opening: _Opening | None = None
        self._failures = 0
        self._life_confirmed = False
        self._needs_everything = False

    def advance(self, connection: Connection | None) -> None:
        if self._opening is not None:
            self._watch(self._opening)
        elif connection is not None and not self._backoff.remaining:
            self._open(connection)

    def drop(self) -> None:
        self._close(None)

    def _open(self, connection: Connection) -> None:
        if (stored := self._destination.checkpoint()) is None:
            return
        wanted = {name: last for name, last in stored.revisions.items() if last and self._asked.wants(name)}
        held = Checkpoint(stored.life, wanted)
        resumable = not (held.life is None or self._needs_everything)
        resumable &= not catalogue.reloads_from_zero(self.stream.name)
        probe = resumable and self._failures >= FAILURES_BEFORE_PROBE
        settings: dict[str, object] = {"mode": "snapshot+online"}
        if claimed := resumable and not probe:
            settings["lifenum"] = held.life
            settings.update((f"rev.{name}", last) for name, last in wanted.items())
        rules = self._make_rules(self.stream, held, claimed)
        try:
            listener = listen(connection, self._asked.url, rules)
            prover = Prover(self.stream.name, datetime.now(UTC))
            self._opening = _Opening(listener, rules, held, time.monotonic() + OPEN_SECONDS, probe, prover)
            listener.open(settings)
        except CGateError as error:
            self._fail(f"{self.stream.name} did not open: {error}.")

    def _watch(self, opening: _Opening) -> None:
        name, rules = self.stream.name, opening.rules
        if self._probe_was_needless(opening):
            # The life number was not the trouble. If resuming fails again, the stream is reloaded.
            self._close(None)
            self._life_confirmed, self._failures = True, FAILURES_BEFORE_PROBE - 1
        elif not self._deliver(opening):
            self._close(None)
        elif rules.needs_everything:
            log.info("%s must be loaded again from its start", name)
            self._close(None)
            self._backoff.failed()
        elif opening.listener.state in (State.CLOSED, State.ERROR):
            self._fail(
                f"{name} was closed by the server." if opening.progressed else self._refusal("was refused")
            )
        elif rules.open_bytes > MAX_TRANSACTION_BYTES:
            raise Plaza2Error(
                f"A transaction of {name} is over the limit of {MAX_TRANSACTION_BYTES >> 20} MiB"
            )
        elif rules.scheme is not None and not rules.reborn:
            opening.deadline = None
            if self._renewal is not None:
                self._watch_silence(opening, self._renewal)
        elif rules.reborn:
            # The new life may have come with OPEN, while the opening's own deadline still stands.
            patience = time.monotonic() + ONLINE_PATIENCE * self._retry_delay
            opening.deadline = min(opening.deadline or patience, patience)
            if time.monotonic() > opening.deadline:
                self._close(None)
        elif opening.deadline is not None and time.monotonic() > opening.deadline:
            self._fail(self._refusal(f"did not open in {OPEN_SECONDS} s"))

    def _watch_silence(self, opening: _Opening, renewal: Renewal) -> None:
        """A listener whose link is gone may stay ACTIVE, so only what it delivers counts."""
        if opening.open_bytes != (open_bytes := opening.rules.open_bytes):
            opening.open_bytes, opening.heard_at = open_bytes, time.monotonic()
        if not opening.prover.online:
            if time.monotonic() - opening.heard_at > OPEN_SECONDS:
                self._fail(f"{self.stream.name} sent nothing for {OPEN_SECONDS} s, before it was online.")
        elif renewal.is_due(opening.prover, opening.started_at, opening.online_at, opening.heard_at):
            log.debug("Opening %s again, to prove that it is complete", self.stream.name)
            self._renewing = True
            self._end_opening()

    def _probe_was_needless(self, opening: _Opening) -> bool:
        rules = opening.rules
        unchanged = rules.scheme is not None and rules.life == opening.held.life
        return opening.probe and unchanged and not opening.delivered and not self._life_confirmed

    def _refusal(self, what: str) -> str:
        tables = " and that it has the chosen tables" if self.stream.tables else ""
        near = catalogue.nearest_stream(self.stream.name)
        hint = f" Did you mean {near}?" if near not in (None, self.stream.name) else ""
        return (
            f"{self.stream.name} {what}. The router is up, so check the stream's name, that this login may "
            f"receive it{tables}; CGate's own log has the reason.{hint}"
        )

    def _deliver(self, opening: _Opening) -> bool:
        if isinstance(opening.listener, Collector):
            opening.listener.flush()
        changes = opening.rules.take()
        if changes:
            if not opening.progressed and (opening.delivered or len(changes) > 1):
                opening.progressed = True
                self.problem, self._failures = None, 0
                self._life_confirmed = False
                self._backoff.succeeded()
            # Within one life, the old checkpoint stands until the reload is whole, and must not be used.
            if opening.rules.online or opening.rules.life != opening.held.life:
                self._needs_everything = False
            opening.delivered, opening.heard_at = True, time.monotonic()
            if any(isinstance(change, Started) for change in changes):
                opening.started_at = opening.heard_at
            if any(isinstance(change, WentOnline) for change in changes):
                opening.online_at = opening.heard_at
            if self._renewal is not None:
                return self._destination.accept(opening.prover.with_proof(changes))
        return self._destination.accept(changes)

    def _fail(self, problem: str) -> None:
        opening = self._opening
        self._close(problem)
        if opening is not None and opening.probe and not opening.progressed:
            self._life_confirmed, self._failures = False, FAILURES_BEFORE_PROBE - 1
            self._try_other_tables()
        elif opening is None or not opening.progressed:
            self._failures += 1
            if opening is not None and opening.held.life is None:
                self._try_other_tables()
        log.log(logging.DEBUG if problem == self.problem else logging.WARNING, "%s Trying again.", problem)
        self.problem = problem
        self._backoff.failed()

    def _try_other_tables(self) -> None:
        """A server refuses an opening that names a table it lacks."""
        self._asked, self._fallback = self._fallback, self._asked

    def _close(self, problem: str | None) -> None:
        if self._opening is not None or self._renewing:
            self._renewing = False
            self._end_opening()
            self._destination.accept([Interrupted(problem)])

    def _end_opening(self) -> None:
        opening, self._opening = self._opening, None
        if opening is None:
            return
        opening.listener.destroy()
        if not self._probe_was_needless(opening):
            self._deliver(opening)
        self._needs_everything |= opening.rules.needs_everything
