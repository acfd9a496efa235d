"""Asking the exchange for lost packets."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future

from plaza2.feeds.configuration import ReplayService
from plaza2.feeds.protocols.messages import Packet
from plaza2.feeds.protocols.protocol import Protocol

_DAY_SECONDS = 86_400


class Replayer:
    """A replay service, within the exchange's limits. `start` runs one request at a time elsewhere."""

    def __init__(
        self,
        protocol: Protocol,
        service: ReplayService,
        start: Callable[[Callable[[], list[Packet]]], Future[list[Packet]]],
    ) -> None:
        self._protocol, self._service, self._start = protocol, service, start
        self._asked: deque[float] = deque(maxlen=protocol.replays_a_day)

    def ask(self, first: int, last: int) -> Future[list[Packet]] | None:
        now = time.monotonic()
        if len(self._asked) == self._asked.maxlen and now - self._asked[0] < _DAY_SECONDS:
            return None
        self._asked.append(now)
        return self._start(lambda: self._protocol.replay(self._service, first, last))
