import pytest

from plaza2.sim import Simulator
from tests.sim.client import Client

SERVICE = [("replID", "i8"), ("replRev", "i8"), ("replAct", "i8")]


@pytest.fixture
def sim():
    """An empty exchange with a small stream S of tables a and b."""
    with Simulator(market=False) as simulator:
        fields = [*SERVICE, ("n", "i4"), ("price", "d16.5"), ("moment", "t")]
        simulator.set_scheme("S", {"a": fields, "b": fields})
        yield simulator


@pytest.fixture
def connect():
    clients = []

    def connect(port):
        clients.append(Client(port))
        return clients[-1]

    yield connect
    for client in clients:
        client.close()


@pytest.fixture
def client(sim, connect):
    return connect(sim.port)
