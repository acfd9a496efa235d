import pytest

from plaza2.sim import Simulator


@pytest.fixture
def exchange():
    with Simulator() as sim:
        yield sim
