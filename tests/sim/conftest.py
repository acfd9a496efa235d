import pytest

from plaza2.sim import Simulator
from tests.sim.client import Client, Poster

SERVICE = [("replID", "i8"), ("replRev", "i8"), ("replAct", "i8")]


@pytest.fixture
def sim():
    """An empty exchange with a small stream S of tables a and b."""
    with Simulator(market=False) as simulator:
        fields = [*SERVICE, ("n", "i4"), ("price", "d16.5"), ("moment", "t")]
        simulator.set_scheme("S", {"a": fields, "b": fields})
        yield simulator


@pytest.fixture(scope="module")
def _running():
    with Simulator() as simulator:
        yield simulator


@pytest.fixture
def exchange(_running):
    """A still market with empty books and logs. One process serves a module, as starting it is slow."""
    _running.set_flood_limit(3000)
    _running.cancel_on_disconnect(None)
    _running.spoil_commands([])
    _running.clean_up()
    return _running


@pytest.fixture
def send(exchange, connect):
    return Poster(connect(exchange.port), settings=";timeout=50")


@pytest.fixture
def connect():
    clients = []

    def connect(port, kind="p2tcp"):
        clients.append(Client(port, kind))
        return clients[-1]

    yield connect
    for client in clients:
        client.close()


@pytest.fixture
def client(sim, connect):
    return connect(sim.port)
