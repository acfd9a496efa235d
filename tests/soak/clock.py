"""A wall clock that runs at the real pace and can jump ahead, shared by the exchange and the sync."""

import multiprocessing
import sys
import time
from datetime import datetime, timedelta, timezone

MOSCOW = timezone(timedelta(hours=3))


class Clock:
    def __init__(self, start):
        self._ahead = multiprocessing.RawValue("d")
        self.jump_to(start)

    def jump_to(self, moment):
        self._ahead.value = moment.timestamp() - time.time()

    def now(self, zone=MOSCOW):
        return datetime.fromtimestamp(time.time() + self._ahead.value, zone)

    def install(self):
        """Make this process's sync read it. A sync trusts no heartbeat from its own future."""

        class LikeDatetime(type):
            def __instancecheck__(cls, value):
                return isinstance(value, datetime)

        shifted = LikeDatetime("datetime", (datetime,), {"now": self.now})
        for name, module in sys.modules.items():
            ours = name.startswith(("plaza2.replication", "plaza2.storage", "plaza2.backoffice"))
            if ours and getattr(module, "datetime", None) is datetime:
                module.datetime = shifted
