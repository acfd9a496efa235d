"""The exchange's clock. It runs at the speed of the real one, and can be put forward."""

import time
from datetime import datetime, timedelta

from plaza2.errors import InputError
from plaza2.scheme.values import EXCHANGE_ZONE


def exchange_time(moment: datetime) -> datetime:
    """In Moscow time, which a moment with no zone is taken to be in."""
    if not isinstance(moment, datetime) or not 2000 <= moment.year < 2035:
        raise InputError(f"The simulator's clock takes a datetime in the years 2000 to 2034, not {moment!r}")
    return moment.astimezone(EXCHANGE_ZONE) if moment.tzinfo else moment.replace(tzinfo=EXCHANGE_ZONE)


class Clock:
    def __init__(self, start: datetime | None = None) -> None:
        self._ahead_ns = 0 if start is None else _nanoseconds(exchange_time(start)) - time.time_ns()
        # Whether it has left the real clock, to follow the schedule.
        self.is_set = start is not None

    def read(self) -> tuple[datetime, int]:
        """The moment to the millisecond, and in nanoseconds of Unix time."""
        now_ns = time.time_ns() + self._ahead_ns
        seconds, milliseconds = divmod(now_ns // 1_000_000, 1000)
        return datetime.fromtimestamp(seconds, EXCHANGE_ZONE) + timedelta(milliseconds=milliseconds), now_ns

    def now(self) -> datetime:
        return self.read()[0]

    def advance_to(self, moment: datetime) -> None:
        """As `skip_to`, and from now on it follows the schedule."""
        self.skip_to(moment)
        self.is_set = True

    def skip_to(self, moment: datetime) -> None:
        """It never goes back."""
        self._ahead_ns = max(self._ahead_ns, _nanoseconds(moment) - time.time_ns())


def _nanoseconds(moment: datetime) -> int:
    return round(moment.timestamp() * 1_000_000) * 1000
