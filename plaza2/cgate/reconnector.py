"""Keeping a connection to one of the routers."""

import logging
import time
from collections import deque
from collections.abc import Callable

from plaza2.backoff import Backoff
from plaza2.cgate.abi import State
from plaza2.cgate.connection import Connection
from plaza2.cgate.connection_string import check_connection
from plaza2.cgate.environment import Environment
from plaza2.cgate.errors import CGateError, UnsupportedError
from plaza2.cgate.first_contact import WRONG_KEY, no_answer
from plaza2.cgate.settings import Url
from plaza2.errors import InputError, Plaza2Error
from plaza2.problems import Problem, ProblemKind

log = logging.getLogger("plaza2.connection")

# How long a router may stay without its uplink, in retry delays, before it is left.
PATIENCE_WITH_RESERVE = 3
PATIENCE_ALONE = 30
# How long a stream or the channel for commands may fail to reopen, in retry delays, if there is a reserve.
PATIENCE_WITH_ONE_LINK = 10
# A router that has kept a connection so long has not refused it.
_REFUSAL_SECONDS = 0.5


class Reconnector:
    """The keeper of a session's connection. `on_loss` runs before a lost one is touched.

    `routers` has each router under each of its names. The name that worked last is tried first.
    """

    def __init__(
        self,
        environment: Environment,
        routers: list[list[Url]],
        retry_delay: float,
        on_loss: Callable[[], None],
    ) -> None:
        self.connection: Connection | None = None
        self.active = False
        self.problem: Problem | None = Problem(ProblemKind.LINK, "The router has not answered yet.")
        self._environment = environment
        self._routers = [deque(named) for named in routers]
        self._refused_names = 0
        self._was_active = False
        self._on_loss = on_loss
        self._backoff = Backoff(retry_delay)
        self._patience = retry_delay * (PATIENCE_WITH_RESERVE if len(routers) > 1 else PATIENCE_ALONE)
        self._link_patience = retry_delay * PATIENCE_WITH_ONE_LINK
        self._router_index = 0
        self._deadline = 0.0
        self._key_accepted = False
        self._routers_checked = False
        # What has been said since the link last worked, so that a long outage does not flood the log.
        self._reported: set[str] = set()

    def advance(self) -> None:
        if self.connection is None and not self._backoff.remaining:
            self._open()
        if self.connection is None:
            return
        state = self.connection.state
        if state is State.ACTIVE:
            if not self.active:
                log.info("Connected to %s", self._router.target)
                self.active, self._was_active, self.problem = True, True, None
                self._reported.clear()
                self._backoff.succeeded()
            elif self._has_lost_a_link(self.connection):
                self.leave("has lost one of its links")
        elif state is not State.OPENING and not self._was_active:
            self._refused("it closed the connection")
        elif state is not State.OPENING:
            self._give_up(f"The connection to the router at {self._router.target} was lost.")
        elif self.active:
            self._lose()
            self._deadline = time.monotonic() + self._patience
            self._report(self._no_uplink)
        elif time.monotonic() > self._deadline:
            self._give_up(self._no_uplink)
        elif time.monotonic() > self._deadline - self._patience + _REFUSAL_SECONDS:
            self.problem = Problem(ProblemKind.LINK, self._no_uplink)

    def leave(self, because: str) -> None:
        self._give_up(f"The router at {self._router.target} {because}.")

    def _has_lost_a_link(self, connection: Connection) -> bool:
        if len(self._routers) == 1 or not connection.cut_off:
            return False
        return time.monotonic() - min(connection.cut_off.values()) > self._link_patience

    def close(self) -> None:
        try:
            self._lose()
        finally:
            connection, self.connection = self.connection, None
            if connection is not None:
                connection.destroy()

    @property
    def _router(self) -> Url:
        return self._routers[self._router_index][0]

    @property
    def _no_uplink(self) -> str:
        return (
            f"The router at {self._router.target} has no link to the exchange. Check its login and network."
        )

    def _create(self, router: Url) -> Connection:
        try:
            return Connection(self._environment, router)
        except CGateError as error:
            raise InputError(f"CGate does not accept the connection string {router}: {error}") from error

    def _open(self) -> None:
        if not self._routers_checked:
            # A slip in a reserve's string must show now, and not on the day when the first router fails.
            for number, named in enumerate(self._routers, 1):
                which = f" number {number}" if len(self._routers) > 1 else ""
                for router in named:
                    check_connection(router, f"the connection string{which}")
            for reserve in self._routers[1:]:
                self._create(reserve[0]).destroy()
            self._routers_checked = True
        self.connection, self._was_active = self._create(self._router), False
        try:
            self.connection.open()
        except CGateError as error:
            if not isinstance(error, UnsupportedError):
                # A router that is down gives INVALIDARGUMENT, so no other code is taken as final.
                self._refused(error)
            elif self._key_accepted:
                self._give_up(WRONG_KEY)
            else:
                raise Plaza2Error(WRONG_KEY) from error
        else:
            self._key_accepted = True
            self._deadline = time.monotonic() + self._patience
            # While the router may yet close it, what was found the last time stands.
            if not self._reported:
                self.problem = Problem(ProblemKind.LINK, self._no_uplink)

    def _refused(self, cause: object) -> None:
        """Another client may have the name, so nothing is said until each has been tried."""
        named = self._routers[self._router_index]
        named.rotate(-1)
        self._refused_names += 1
        if self._refused_names < len(named):
            self.close()
        else:
            self._give_up(no_answer(named, cause))

    def _give_up(self, problem: str) -> None:
        self._refused_names = 0
        self._report(problem)
        self.close()
        self._router_index = (self._router_index + 1) % len(self._routers)
        if self._router_index == 0:
            self._backoff.failed()

    def _lose(self) -> None:
        if self.active:
            self.active = False
            self._on_loss()

    def _report(self, problem: str) -> None:
        log.log(logging.DEBUG if problem in self._reported else logging.WARNING, "%s Trying again.", problem)
        self._reported.add(problem)
        self.problem = Problem(ProblemKind.LINK, problem)
