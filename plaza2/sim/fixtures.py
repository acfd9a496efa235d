"""Fixtures that pytest offers to any project in which plaza2 is installed."""

from collections.abc import Iterator

import pytest

from plaza2.sim import Simulator


@pytest.fixture
def plaza2_sim() -> Iterator[Simulator]:
    """A simulated exchange whose market moves only on `step`. Reach it with `plaza2_sim.gateway`."""
    with Simulator() as simulator:
        yield simulator
