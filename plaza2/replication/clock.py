"""How far our clock is from the exchange's, as heartbeats show it."""

import time
from collections import deque
from datetime import datetime

# Certification allows this many seconds.
ALLOWED_OFFSET = 1.0
WINDOW_SECONDS = 120.0


class ClockOffset:
    """Our time less the exchange's. Delay only adds to it, so the least of the recent readings counts."""

    def __init__(self) -> None:
        # When each was taken, and its value. Both rise, since a later and lower one replaces those above it.
        self._readings: deque[tuple[float, float]] = deque()
        # Any thread may read it. None until a heartbeat has come.
        self.seconds: float | None = None

    def hear(self, server_time: datetime) -> None:
        """A live heartbeat has just come."""
        now, reading, readings = time.monotonic(), time.time() - server_time.timestamp(), self._readings
        while readings and readings[-1][1] >= reading:
            readings.pop()
        readings.append((now, reading))
        while readings[0][0] < now - WINDOW_SECONDS:
            readings.popleft()
        self.seconds = round(readings[0][1], 3)
