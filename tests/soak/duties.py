"""The four duties, and how a judge says that one was kept or broken."""

import time
from collections import Counter

RIGHT, HONEST, ALIVE, HARMLESS = DUTIES = ("right", "honest", "alive", "harmless")


class Breach(AssertionError):
    """A broken rule of a duty. Two breaches of one rule count as the same failure."""

    def __init__(self, duty, rule, detail):
        super().__init__(duty, rule, str(detail))
        self.duty, self.rule, self.detail = self.args

    def __str__(self):
        return f"Not {self.duty}: {self.rule}. {self.detail}"


class Verdicts:
    """Judges rules, and counts how often each was judged, so that one which never applies shows."""

    def __init__(self):
        self.counts = Counter()

    def require(self, duty, rule, holds, detail=""):
        """`detail` may be a function, which is called only at a breach."""
        self.counts[duty, rule] += 1
        if not holds:
            raise Breach(duty, rule, detail() if callable(detail) else detail)

    def within(self, seconds, rule, condition, detail=""):
        """The duty to be alive: `condition()` becomes true in so many real seconds."""
        deadline, pause = time.monotonic() + seconds, 0.001
        while not (holds := condition()) and time.monotonic() < deadline:
            time.sleep(pause)
            pause = min(pause * 1.5, 0.05)
        self.require(ALIVE, rule, holds, detail)
