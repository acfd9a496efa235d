import threading
from types import SimpleNamespace

import numpy as np
import pytest

from plaza2.replication.changes import Rows
from plaza2.replication.stream import Checkpoint
from plaza2.storage.writing import change_queue
from plaza2.storage.writing.change_queue import LINGER_SECONDS, ChangeQueue, HoldUp


@pytest.fixture
def commit(monkeypatch):
    """Queues parts, and commits once in so many seconds. Returns the parts taken, and the next delay."""
    clock = SimpleNamespace(now=100.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(change_queue, "time", clock)
    queue, held = ChangeQueue("S", threading.Condition(), HoldUp()), Checkpoint(1, {})
    queue.committed(held)
    queue.checkpoint()

    def commit(parts, size, seconds):
        for _ in range(parts):
            assert queue.accept([Rows(None, bytes(size), np.zeros(0), {}, ())])
        taken = queue.take()
        clock.now += seconds
        queue.committed(held)
        queue.accept([Rows(None, b"", np.zeros(0), {}, ())])
        return sum(bool(rows.data) for rows in taken), queue.delay()

    return commit


def test_commits_grow_only_while_the_database_is_quick(commit):
    steps = [(20, 0.05), (0, 2.0), (10, 2.0)]
    assert [commit(parts, 1 << 20, seconds)[0] for parts, seconds in steps] == [4, 12, 4]


def test_only_a_flood_makes_the_next_commit_wait(commit):
    assert commit(1, 10_000, 0.004)[1] == 0
    assert commit(1, 10_000, 0.02)[1] == 0
    assert commit(1, 50_000, 0.004)[1] == 0
    assert commit(1, 50_000, 0.004)[1] == pytest.approx(LINGER_SECONDS)
