"""The exchange's limit on commands in any one second."""

from collections import deque

WINDOW_SECONDS = 1.0
# How late a command that gets no reply is supposed to have arrived, at the latest.
SLOWEST_ARRIVAL_SECONDS = 1.0


class Slot:
    """One command's place in the window."""

    __slots__ = ("free_at", "posted_at")

    def __init__(self, now: float) -> None:
        self.posted_at = now
        self.free_at = now + SLOWEST_ARRIVAL_SECONDS + WINDOW_SECONDS

    def answered(self, now: float) -> None:
        self.free_at = min(self.free_at, now + WINDOW_SECONDS)


class Limiter:
    """The keeper of the limit on commands in any one second.

    The exchange counts arrivals, which the network may bunch together. A command has surely arrived once it
    is answered, so its slot is free a second after the reply, and no delay can cause a reply 99.
    """

    def __init__(self, rate: int) -> None:
        self._slots: deque[Slot] = deque(maxlen=rate)

    def ready_at(self, now: float) -> float:
        """Not later than `now` if a command may go; otherwise when to ask again."""
        if len(self._slots) != self._slots.maxlen:
            return now
        oldest = self._slots[0]
        earliest = oldest.posted_at + WINDOW_SECONDS
        return earliest if now < earliest else oldest.free_at

    def take(self, now: float) -> Slot:
        self._slots.append(slot := Slot(now))
        return slot
