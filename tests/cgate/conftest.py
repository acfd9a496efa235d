import pytest

from plaza2.cgate import Connection, Environment, State
from tests.cgate.parts import Sender, Stream
from tests.scripted import ScriptedServer, process_until


@pytest.fixture
def server():
    with ScriptedServer() as server:
        yield server


@pytest.fixture
def environment(library):
    with Environment(library) as environment:
        yield environment


@pytest.fixture
def connection(server, environment):
    """Closed until the test asks for `peer`."""
    return Connection(environment, server.url)


@pytest.fixture
def peer(server, connection):
    connection.open()
    peer = server.accept()
    process_until(connection, lambda: connection.state is State.ACTIVE)
    return peer


@pytest.fixture
def stream(connection, peer):
    """An ACTIVE listener, with its Open event already taken."""
    return Stream(connection, peer).opened()


@pytest.fixture
def sender(connection, peer):
    return Sender(connection, peer)
