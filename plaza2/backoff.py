"""When to try again, for loops that must not sleep."""

import time

from tenacity import RetryCallState, Retrying, wait_exponential, wait_random

LONGEST_FACTOR = 5


class Backoff:
    """Waits of `first` seconds that grow to five times that, with jitter so that clients spread out."""

    def __init__(self, first: float) -> None:
        growing = wait_exponential(multiplier=first, exp_base=1.5, max=first * LONGEST_FACTOR)
        self._policy = Retrying(wait=growing + wait_random(0, first / 10))
        self._state = RetryCallState(self._policy, None, (), {})
        self._due = 0.0

    @property
    def remaining(self) -> float:
        return max(0.0, self._due - time.monotonic())

    def failed(self) -> None:
        self._due = time.monotonic() + self._policy.wait(self._state)
        self._state.prepare_for_next_attempt()

    def succeeded(self) -> None:
        self._state.attempt_number = 1
