"""Long turns at the interpreter, for threads that would otherwise fight over it.

Every CGate callback, NumPy call and SQLite step lets go of the interpreter's lock. Two threads that both
do so a million times a second spend most of their time waking each other. Taking a turn for a few
milliseconds of such work makes them alternate instead.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

# A turn protects no data, so a thread that is stuck in one, on a slow disk say, is not waited for.
PATIENCE_SECONDS = 0.05

_lock = threading.Lock()


@contextmanager
def taking_the_interpreter() -> Iterator[None]:
    taken = _lock.acquire(timeout=PATIENCE_SECONDS)
    try:
        yield
    finally:
        if taken:
            _lock.release()
