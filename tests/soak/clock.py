"""A wall clock that runs at the real pace and can jump, shared by the exchange and those who take part."""

import multiprocessing
import sys
import time
from datetime import datetime, timedelta, timezone

MOSCOW = timezone(timedelta(hours=3))
_real_time = time.time


class Clock:
    def __init__(self, start):
        self._ahead, self._error = multiprocessing.RawValue("d"), multiprocessing.RawValue("d")
        self.jump_to(start)

    def jump_to(self, moment):
        self._ahead.value = moment.timestamp() - _real_time()

    def now(self):
        """The true time."""
        return datetime.fromtimestamp(_real_time() + self._ahead.value, MOSCOW)

    def set_error(self, seconds):
        """How far ahead of the truth the users' machine is."""
        self._error.value = seconds

    def install(self):
        """Make it the wall clock of this process. Import all of plaza2 that will be used first."""

        def machine_time():
            return _real_time() + self._ahead.value + self._error.value

        class LikeDatetime(type):
            def __instancecheck__(cls, value):
                return isinstance(value, datetime)

            def __call__(cls, *arguments, **named):
                return datetime(*arguments, **named)

        def now(tz=None):
            return datetime.fromtimestamp(machine_time(), tz)

        shifted = LikeDatetime("datetime", (datetime,), {"now": staticmethod(now)})
        time.time, time.time_ns = machine_time, lambda: int(machine_time() * 1e9)
        for name, module in list(sys.modules.items()):
            ours = name.startswith("plaza2.") and not name.startswith(("plaza2.scheme", "plaza2.sim"))
            if ours and vars(module).get("datetime") is datetime:
                module.datetime = shifted
