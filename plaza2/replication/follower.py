"""Keeping one stream open, and its changes flowing to a destination."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from plaza2 import native
from plaza2.backoff import Backoff
from plaza2.cgate import CGateError, Connection, Listener, State, Url, refusals
from plaza2.cgate.collector import Collector
from plaza2.errors import Plaza2Error
from plaza2.problems import Problem, ProblemKind
from plaza2.replication.changes import Change, Interrupted, Proven
from plaza2.replication.forms import Forms
from plaza2.replication.proof import Prover, proof_at
from plaza2.replication.rules import Replicator
from plaza2.replication.stream import Checkpoint, Stream
from plaza2.scheme import catalogue
from plaza2.scheme.facts import HEARTBEAT

log = logging.getLogger("plaza2.replication")

OPEN_SECONDS = 30
# How long after a new life a second ONLINE is waited for, in retry delays. Reopening brings one for sure.
ONLINE_PATIENCE = 3
# Failures in a row after which the stored life number is suspected of being above the server's.
FAILURES_BEFORE_PROBE = 2
MAX_TRANSACTION_BYTES = 1 << 30
# How long the rows of a working listener may wait for the one that is to replace it.
HANDOVER_SECONDS = 3.0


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
    # The checkpoint was kept back to learn the server's life number.
    probe: bool
    began: Proven
    deadline: float | None
    delivered: bool = False
    progressed: bool = False
    # The last time that anything came, on the monotonic clock.
    heard_at: float = field(default_factory=time.monotonic)
    open_bytes: int = 0
    undelivered: list[Change] = field(default_factory=list)

    def collect(self) -> None:
        if isinstance(self.listener, Collector):
            self.listener.flush()
        self.undelivered += self.rules.take()


class Follower:
    """A session's member that always reopens from the destination's checkpoint.

    With `max_age` it also delivers `Proven` changes, and opens the stream again when the `Prover` asks. The
    old listener is closed only once the new one is open, so a `Started` then comes with no `Interrupted`.

    A refused stream is asked for in its other `Forms` at once. `fallback` is one with other tables. The
    failures of a stream that `is_optional` are told only to its destination.
    """

    def __init__(
        self,
        stream: Stream,
        destination: Destination,
        retry_delay: float,
        rules: MakeRules = plain_rules,
        max_age: float | None = None,
        fallback: Stream | None = None,
        is_optional: bool = False,
    ) -> None:
        self.stream = stream
        self._is_optional = is_optional
        self.problem: Problem | None = None
        self._prover = None if max_age is None else Prover(stream.name, max_age)
        beats = max_age is not None and catalogue.has_heartbeat(stream.name)
        self._forms = Forms([stream.with_table(HEARTBEAT) if beats else stream, fallback or stream])
        self._make_rules = rules
        self._destination = destination
        self._retry_delay = retry_delay
        self._backoff = Backoff(retry_delay)
        self._opening: _Opening | None = None
        self._successor: _Opening | None = None
        self._link = refusals.LinkWatch()
        self._failures = 0
        self._life_confirmed = False
        self._needs_everything = False

    @property
    def clock_offset(self) -> float | None:
        return None if self._prover is None else self._prover.clock_offset.seconds

    def advance(self, connection: Connection | None) -> None:
        if self._opening is not None and self._successor is not None:
            self._hand_over(self._opening, self._successor)
        # A successor is opened ahead of this poll's rows, while the destination's checkpoint is the latest.
        if connection is not None and self._successor is None and not self._backoff.remaining:
            if self._opening is None:
                self._adopt(self._open(connection))
            elif self._prover is not None and self._prover.needs_opening():
                self._successor = self._open(connection)
        if self._opening is not None and self._successor is None:
            self._watch(self._opening, connection)
        works = self._opening is not None and self._opening.progressed
        if not catalogue.stream_facts(self.stream.name).closes_daily:
            self._link.note(connection, works=works, fails=self.problem is not None)

    def drop(self) -> None:
        self._link.forget()
        self._close(None)

    def _open(self, connection: Connection) -> _Opening | None:
        if (stored := self._destination.checkpoint()) is None:
            return None
        asked = self._forms.current
        wanted = {name: last for name, last in stored.revisions.items() if last and asked.wants(name)}
        held = Checkpoint(stored.life, wanted)
        resumable = not (held.life is None or self._needs_everything)
        resumable &= not catalogue.reloads_from_zero(self.stream.name)
        probe = resumable and self._failures >= FAILURES_BEFORE_PROBE
        settings: dict[str, object] = {"mode": "snapshot+online"}
        if claimed := resumable and not probe:
            settings["lifenum"] = held.life
            settings.update((f"rev.{name}", last) for name, last in wanted.items())
        rules, began, listener = self._make_rules(self.stream, held, claimed), time.monotonic(), None
        try:
            listener = listen(connection, asked.url, rules)
            listener.open(settings)
        except CGateError as error:
            if listener is not None:
                listener.destroy()
            self._report(Problem(ProblemKind.LINK, f"{self.stream.name} did not open: {error}."))
            return None
        return _Opening(listener, rules, held, probe, proof_at(began), began + OPEN_SECONDS)

    def _adopt(self, opening: _Opening | None) -> None:
        self._opening = opening
        if opening is not None and self._prover is not None:
            self._prover.begin(opening.began)

    def _hand_over(self, old: _Opening, new: _Opening) -> None:
        """What the old listener brings meanwhile is kept back, since the new one would bring it again."""
        old.collect()
        waited = time.monotonic() - new.began.clock
        if new.rules.scheme is not None:
            old.listener.destroy()
            self._adopt(new)
        elif (failure := self._failure_of(new)) is not None:
            new.listener.destroy()
            if not self._has_other_form(failure):
                self._report(failure)
        elif old.listener.state is not State.ACTIVE or (old.undelivered and waited > HANDOVER_SECONDS):
            new.listener.destroy()
            self._backoff.failed()
        else:
            return
        self._successor = None

    def _watch(self, opening: _Opening, connection: Connection | None) -> None:
        name, rules = self.stream.name, opening.rules
        is_active = opening.listener.state is State.ACTIVE
        if self._probe_was_needless(opening):
            # The life number was not the trouble. If resuming fails again, the stream is reloaded.
            self._close(None)
            self._life_confirmed, self._failures = True, FAILURES_BEFORE_PROBE - 1
        elif self._may_be_luck(opening):
            self._close(None)
            self._forms.doubt()
        elif not self._deliver(opening, connection.drained_at if connection and is_active else None):
            self._close(None)
        elif rules.needs_everything:
            log.info("%s must be loaded again from its start", name)
            self._close(None)
            self._backoff.failed()
        elif rules.open_bytes > MAX_TRANSACTION_BYTES:
            raise Plaza2Error(
                f"A transaction of {name} is over the limit of {MAX_TRANSACTION_BYTES >> 20} MiB"
            )
        elif not is_active and (failure := self._failure_of(opening)) is not None:
            self._fail(opening, failure)
        elif rules.reborn:
            # The new life may have come with OPEN, while the opening's own deadline still stands.
            patience = time.monotonic() + ONLINE_PATIENCE * self._retry_delay
            opening.deadline = min(opening.deadline or patience, patience)
            if time.monotonic() > opening.deadline:
                self._close(None)
        elif rules.scheme is not None:
            opening.deadline = None
            if opening.open_bytes != (open_bytes := rules.open_bytes):
                opening.open_bytes, opening.heard_at = open_bytes, time.monotonic()
            if not rules.online and time.monotonic() - opening.heard_at > OPEN_SECONDS:
                text = f"{name} sent nothing for {OPEN_SECONDS} s, before it was online."
                self._fail(opening, Problem(ProblemKind.SILENT, text))

    def _failure_of(self, opening: _Opening) -> Problem | None:
        if opening.listener.state in (State.CLOSED, State.ERROR):
            if opening.progressed:
                return Problem(ProblemKind.CLOSED, f"{self.stream.name} was closed by the server.")
            return Problem(ProblemKind.REFUSED, self._refusal("was refused"))
        if opening.rules.scheme is None and time.monotonic() > opening.began.clock + OPEN_SECONDS:
            return Problem(ProblemKind.SILENT, self._refusal(f"did not open in {OPEN_SECONDS} s"))
        return None

    def _probe_was_needless(self, opening: _Opening) -> bool:
        rules = opening.rules
        unchanged = rules.scheme is not None and rules.life == opening.held.life
        return opening.probe and unchanged and not opening.delivered and not self._life_confirmed

    def _may_be_luck(self, opening: _Opening) -> bool:
        return opening.rules.scheme is not None and self._forms.may_be_luck

    def _refusal(self, what: str) -> str:
        if self._link.has_worked:
            return f"{self.stream.name} {what}. {refusals.LOST_LINK} {refusals.SUBSCRIPTIONS}"
        tables = " and that it has the chosen tables" if self.stream.tables else ""
        near = catalogue.nearest_stream(self.stream.name)
        hint = f" Did you mean {near}?" if near not in (None, self.stream.name) else ""
        return (
            f"{self.stream.name} {what}. The router is up, so check the stream's name, that this login may "
            f"receive it{tables}; CGate's own log has the reason.{hint} {refusals.OF_A_STREAM}"
        )

    def _deliver(self, opening: _Opening, drained_at: float | None) -> bool:
        opening.collect()
        changes, opening.undelivered = opening.undelivered, []
        if changes:
            if not opening.progressed and (opening.delivered or len(changes) > 1):
                opening.progressed = True
                self.problem, self._failures, self._life_confirmed = None, 0, False
                self._forms.worked()
                self._backoff.succeeded()
            # Within one life, the old checkpoint stands until the reload is whole, and must not be used.
            if opening.rules.online or opening.rules.life != opening.held.life:
                self._needs_everything = False
            opening.delivered, opening.heard_at = True, time.monotonic()
        if self._prover is None:
            return self._destination.accept(changes)
        proven = self._prover.with_proof(changes, drained_at)
        if self.problem and opening.progressed and not self._prover.needs_opening():
            self.problem = None
        return self._destination.accept(proven)

    def _fail(self, opening: _Opening, problem: Problem) -> None:
        if not (opening.progressed or opening.delivered) and self._has_other_form(problem):
            self._opening = None
            opening.listener.destroy()
            return
        self._close(problem)
        if opening.probe and not opening.progressed:
            self._life_confirmed, self._failures = False, FAILURES_BEFORE_PROBE - 1
        elif not opening.progressed:
            self._failures += 1
        self._report(problem)

    def _has_other_form(self, problem: Problem) -> bool:
        """Whether the next form is to be tried at once, with nothing reported."""
        return self._forms.refused() and problem.kind is ProblemKind.REFUSED

    def _report(self, problem: Problem) -> None:
        is_news = problem != self.problem and not self._is_optional
        log.log(logging.WARNING if is_news else logging.DEBUG, "%s Trying again.", problem)
        self.problem = None if self._is_optional else problem
        self._backoff.failed()

    def _close(self, problem: Problem | None) -> None:
        opening, successor, self._opening, self._successor = self._opening, self._successor, None, None
        if successor is not None:
            successor.listener.destroy()
        if opening is not None:
            opening.listener.destroy()
            if not (self._probe_was_needless(opening) or self._may_be_luck(opening)):
                self._deliver(opening, None)
            self._needs_everything |= opening.rules.needs_everything
            self._destination.accept([Interrupted(problem)])
