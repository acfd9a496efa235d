"""The exchange's flood control for one class of commands."""

import math
from collections import deque

from plaza2.errors import InputError


class FloodControl:
    def __init__(self, limit: int) -> None:
        if not isinstance(limit, int) or limit < 1:
            raise InputError(f"A flood limit is a whole number of commands a second, 1 or more, not {limit}")
        self._limit = limit
        self._times: deque[float] = deque()

    @property
    def count(self) -> int:
        """The messages of the second that ended with the latest."""
        return len(self._times)

    def penalty(self, now: float) -> int:
        """Count a message, even one that is refused. 0 admits it; else the ms until one would be admitted."""
        self._times.append(now)
        while self._times[0] <= now - 1:
            self._times.popleft()
        if self.count <= self._limit:
            return 0
        return max(1, math.ceil((self._times[-self._limit] + 1 - now) * 1000))
