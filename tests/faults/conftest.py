import itertools
from contextlib import ExitStack

import pytest

from tests.mirror import started


@pytest.fixture
def launch(relay_path, tmp_path):
    """Starts `plaza2 sync` as a process on the C library. Its `output()` is what it has printed so far."""
    numbers = itertools.count()
    with ExitStack() as processes:

        def launch(sim, db_url, *streams, more=()):
            log = tmp_path / f"sync{next(numbers)}.log"
            arguments = ["sync", "--lib", relay_path, "--db", db_url, *more]
            arguments += [f"--connect={url}" for url in sim.urls] + [f"--stream={name}" for name in streams]
            process = processes.enter_context(started(log, *arguments))
            process.output = log.read_text
            return process

        yield launch
        for log in sorted(tmp_path.glob("sync*.log")):
            print(log.name, log.read_text(), sep="\n")
