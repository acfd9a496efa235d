"""A publisher and its reply listener, kept open as a pair."""

import itertools
import logging
import time
from collections.abc import Mapping
from typing import Protocol

from plaza2.backoff import Backoff
from plaza2.cgate import CGateError, Connection, Listener, Publisher, State, Url, events, refusals
from plaza2.problems import Problem, ProblemKind
from plaza2.scheme.model import Scheme

log = logging.getLogger("plaza2.trading")

OPEN_SECONDS = 30

_numbers = itertools.count(1)


class Sender(Protocol):
    def opened(self, publisher: Publisher, scheme: Scheme) -> None:
        """Posting may begin."""

    def halt(self) -> None:
        """Posting must have ended when this returns."""

    def answered(self, answers: list[events.Data | events.Timeout]) -> None: ...

    def lost(self) -> None:
        """No more replies will come to what was posted."""


class PublisherPair:
    """A publisher and its reply listener, which a session keeps open as one member.

    `kind` is p2mq or p2mqpwd.
    """

    def __init__(self, kind: str, settings: Mapping[str, object], sender: Sender, retry_delay: float) -> None:
        self.problem: Problem | None = None
        self._kind = kind
        self._settings = settings
        self._sender = sender
        self._backoff = Backoff(retry_delay)
        self._publisher: Publisher | None = None
        self._listener: Listener | None = None
        self._link = refusals.LinkWatch()
        self._name = ""
        self._ready = False
        self._deadline = 0.0
        self._answers: list[events.Data | events.Timeout] = []

    def advance(self, connection: Connection | None) -> None:
        self._hand_on()
        if connection is None or self._backoff.remaining:
            return
        try:
            failure = self._open_next(connection)
        except CGateError as error:
            failure = f"failed ({error})"
        self._link.note(connection, works=self._ready and not failure, fails=bool(failure or self.problem))
        if failure:
            advice = "Check that this login may send them."
            if self._link.has_worked:
                advice = refusals.LOST_LINK
            elif self._kind == "p2mq":
                advice += f" {refusals.ONE_TIME_PASSWORD}"
            problem = f"The channel for commands {failure}. {advice}"
            log.log(logging.DEBUG if problem == self.problem else logging.WARNING, "%s", problem)
            self.problem = Problem(ProblemKind.REFUSED, problem)
            self._close()
            self._backoff.failed()

    def drop(self) -> None:
        self._link.forget()
        self._close()

    def _close(self) -> None:
        self._ready = False
        self._sender.halt()
        handles, self._listener, self._publisher = (self._listener, self._publisher), None, None
        try:
            for handle in filter(None, handles):
                handle.destroy()
        finally:
            self._hand_on()
            self._sender.lost()

    def _open_next(self, connection: Connection) -> str | None:
        if self._publisher is None:
            self._name = f"plaza2_{self._kind}_{next(_numbers)}"
            settings = {"category": "FORTS_MSG", "name": self._name, **self._settings}
            self._publisher = Publisher(connection, Url(self._kind, "FORTS_SRV", settings))
            self._deadline = time.monotonic() + OPEN_SECONDS
            self._publisher.open()
        state = self._publisher.state
        if state is State.ACTIVE:
            if self._listener is None:
                url = Url(f"{self._kind}reply", "", {"ref": self._name})
                self._listener = Listener(connection, url, self._hear)
                self._listener.open()
            state = self._listener.state
        if state is State.ACTIVE and not self._ready:
            self._ready, self.problem = True, None
            self._backoff.succeeded()
            self._sender.opened(self._publisher, self._publisher.read_scheme())
        if state is State.ACTIVE or (
            state is State.OPENING and not self._ready and time.monotonic() < self._deadline
        ):
            return None
        return "was closed" if self._ready else "did not open"

    def _hear(self, event: events.Event) -> None:
        # Users' callbacks must not run inside the library, so answers wait for `advance`.
        if isinstance(event, events.Data | events.Timeout):
            self._answers.append(event)

    def _hand_on(self) -> None:
        if self._answers:
            answers, self._answers = self._answers, []
            self._sender.answered(answers)
