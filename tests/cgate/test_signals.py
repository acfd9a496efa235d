"""A signal must not fail the connection, and must still be acted on."""

import signal
import threading
import time
from contextlib import contextmanager

import pytest

from plaza2 import Session
from plaza2.cgate import Connection, Environment, State
from tests.mirror import PATIENCE, gateway
from tests.scripted import process_until

pytestmark = pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")


@contextmanager
def showered(thread):
    """SIGUSR1 is sent to the thread every millisecond. Gives the list of those that were handled."""
    handled, done = [], threading.Event()
    before = signal.signal(signal.SIGUSR1, lambda *_: handled.append(1))

    def shower():
        while not done.wait(0.001):
            signal.pthread_kill(thread.ident, signal.SIGUSR1)

    sender = threading.Thread(target=shower)
    sender.start()
    try:
        yield handled
    finally:
        done.set()
        sender.join()
        time.sleep(0.2)
        signal.signal(signal.SIGUSR1, before)


@pytest.mark.parametrize("own_thread", [False, True])
def test_handled_signals_cause_no_reconnection(relay, sim, own_thread, caplog):
    with Session(gateway(relay, sim)) as session:
        session.wait(lambda: session.connected, PATIENCE)
        with showered(
            session.start().members.thread if own_thread else threading.current_thread()
        ) as handled:
            session.wait(lambda: len(handled) > 5, PATIENCE)
        assert session.connected
    assert [record for record in caplog.records if record.levelname == "WARNING"] == []


def test_ctrl_c_ends_a_long_wait_and_leaves_the_connection_and_the_mask_as_they_were(relay, sim):
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [])
    with Environment(relay) as environment, Connection(environment, sim.url) as connection:
        connection.open()
        process_until(connection, lambda: connection.state is State.ACTIVE)
        # A test run that was started in the background ignores SIGINT.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.5, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()
        try:
            with pytest.raises(KeyboardInterrupt):
                connection.process(3600)
        finally:
            signal.signal(signal.SIGINT, before)
        assert connection.state is State.ACTIVE
    assert signal.pthread_sigmask(signal.SIG_BLOCK, []) == mask
