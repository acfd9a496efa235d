"""What a handler may not do, and what becomes of its exceptions."""

import _thread
import signal
import struct

import pytest

from plaza2.cgate import CloseReason, Connection, Environment, Library, State, events
from plaza2.errors import Plaza2Error
from plaza2.sim.frames import Up
from plaza2.sim.library.objects import BY_USER, StandInHandle
from plaza2.sim.library.stand_in import StandIn
from tests.cgate.parts import Stream, deal
from tests.scripted import BEGIN, COMMIT, ERROR, LIFENUM, process_until


@pytest.fixture
def simulated(server):
    """A stream on a stand-in of its own, which the test may bend."""
    with Environment(Library(StandIn(), "simulator")) as environment:
        connection = Connection(environment, server.url)
        connection.open()
        peer = server.accept()
        process_until(connection, lambda: connection.state is State.ACTIVE)
        yield Stream(connection, peer).opened()


@pytest.mark.parametrize("kind", [ValueError, KeyboardInterrupt, SystemExit])
def test_an_exception_reaches_the_user_closes_the_listener_and_drops_the_token(stream, capfd, kind):
    error = kind("mine")
    stream.fail_on(events.Commit, error)
    stream.server.message(COMMIT)
    stream.server.message(BEGIN)
    with pytest.raises(kind) as caught:
        stream.take()
    assert caught.value is error
    assert caught.traceback[-1].name == "react"
    assert stream.events == [events.Commit(), events.Close(CloseReason.USER)]
    assert stream.listener.state is State.CLOSED
    assert stream.peer.expect(Up.CLOSE).handle == stream.server.handle
    assert capfd.readouterr().err == ""


def test_a_signal_in_a_handler_is_not_taken_for_success(stream):
    # As when another thread receives it, since this one holds its signals inside the library.
    stream.react = lambda event: event == events.Commit() and _thread.interrupt_main()
    stream.server.message(COMMIT)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            stream.take()
    finally:
        signal.signal(signal.SIGINT, previous)
    assert stream.events == [events.Commit(), events.Close(CloseReason.USER)]


def test_an_exception_in_the_short_cut_keeps_the_commit_away(connection, peer):
    stream = Stream(connection, peer, on_row=lambda index, data: [][index]).opened()
    stream.server.row(deal(1))
    stream.server.message(COMMIT)
    with pytest.raises(IndexError):
        stream.take()
    assert stream.events == [events.Close(CloseReason.USER)]


def test_a_failed_listener_opens_again_and_its_neighbour_never_notices(stream, connection, peer):
    neighbour = Stream(connection, peer).opened()
    stream.fail_on(events.Commit, ValueError())
    stream.server.message(COMMIT)
    neighbour.server.message(COMMIT)
    with pytest.raises(ValueError, match=r"^$"):
        stream.take()
    assert neighbour.take() == [events.Commit()]
    peer.expect(Up.CLOSE)
    stream.open()
    stream.opened().listener.close()
    assert [type(event) for event in stream.events] == [events.ReplState, events.Close]


def test_an_exception_before_open_stops_the_opening(connection, peer):
    stream = Stream(connection, peer)
    stream.fail_on(events.LifeNum, ValueError("early"))
    stream.server.message(LIFENUM, struct.pack("<II", 7, 0))
    with pytest.raises(ValueError, match="early"):
        stream.opened()
    assert (stream.events, stream.listener.state) == ([events.LifeNum(7)], State.CLOSED)


def test_a_library_that_ignores_the_callbacks_result_cannot_commit_past_a_failure(simulated, monkeypatch):
    close = StandInHandle.close
    monkeypatch.setattr(
        StandInHandle, "close", lambda self, reason: 0 if reason == BY_USER else close(self, reason)
    )
    simulated.fail_on(events.Begin, ValueError("mine"))
    simulated.server.message(BEGIN)
    simulated.server.row(deal(1))
    simulated.server.message(COMMIT)
    with pytest.raises(ValueError, match="mine"):
        simulated.take()
    assert simulated.events == [events.Begin(), events.Close(CloseReason.UNDEFINED)]
    assert simulated.listener.state is State.CLOSED


@pytest.mark.parametrize("kind", [events.ReplState, events.Close])
@pytest.mark.parametrize(
    "how", ["listener.close", "listener.destroy", "connection.close", "connection.destroy"]
)
def test_an_exception_during_close_reaches_the_one_who_closes(stream, how, kind):
    owner, verb = how.split(".")
    close = getattr(getattr(stream, owner), verb)
    stream.fail_on(kind, ValueError("late"))
    with pytest.raises(ValueError, match="late"):
        close()
    close()
    assert [type(event) for event in stream.events] == [events.ReplState, events.Close]
    stream.peer.expect(Up.CLOSE)


def test_an_exception_during_close_still_closes_the_environment(stream, environment, library):
    stream.fail_on(events.Close, ValueError("late"))
    with pytest.raises(ValueError, match="late"):
        environment.close()
    assert library.calls.cg_env_close() == 0x20005


def test_a_handlers_exception_is_not_hidden_by_the_loss_of_the_router(stream):
    stream.fail_on(events.Close, ValueError("mine"))
    stream.peer.close()
    with pytest.raises(ValueError, match="mine"):
        stream.connection.process(10)


@pytest.mark.parametrize(
    ("second", "winner"), [(KeyError, ValueError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_of_two_exceptions_an_interrupt_wins_or_else_the_first(stream, second, winner):
    def react(event):
        raise second() if isinstance(event, events.Close) else ValueError()

    stream.react = react
    stream.server.message(COMMIT)
    with pytest.raises(winner) as caught:
        stream.take()
    assert len(caught.value.__notes__) == 1
    stream.connection.process(0)


@pytest.mark.parametrize(
    "call",
    [
        lambda environment, stream, sender: stream.listener.destroy(),
        lambda environment, stream, sender: stream.connection.destroy(),
        lambda environment, stream, sender: stream.connection.process(0),
        lambda environment, stream, sender: sender.publisher.destroy(),
        lambda environment, stream, sender: sender.publisher.close(),
        lambda environment, stream, sender: environment.close(),
        lambda environment, stream, sender: Environment(environment.library),
    ],
    ids=["lsn_destroy", "conn_destroy", "conn_process", "pub_destroy", "pub_close", "env_close", "env_open"],
)
def test_a_call_that_cgate_forbids_in_a_handler_is_refused(environment, stream, sender, call):
    stream.react = lambda event: event == events.Commit() and call(environment, stream, sender)
    stream.server.message(COMMIT)
    with pytest.raises(Plaza2Error, match="inside a handler"):
        stream.take()
    assert (stream.connection.state, sender.publisher.state) == (State.ACTIVE, State.ACTIVE)


@pytest.mark.parametrize("owner", ["listener", "connection"])
def test_a_handler_may_close_once_open_has_arrived(stream, owner):
    stream.react = lambda event: isinstance(event, events.LifeNum) and getattr(stream, owner).close()
    stream.server.message(LIFENUM, bytes(8))
    stream.server.message(COMMIT)
    assert [type(event) for event in stream.take()] == [events.LifeNum, events.ReplState, events.Close]


@pytest.mark.parametrize("owner", ["listener", "connection"])
def test_a_handler_may_not_close_before_open(connection, peer, owner):
    stream = Stream(connection, peer)
    stream.react = lambda event: getattr(stream, owner).close()
    stream.server.message(LIFENUM, bytes(8))
    with pytest.raises(Plaza2Error, match="before the Open event"):
        stream.take()


def test_the_stand_in_raises_where_c_would_abort(simulated):
    simulated.react = lambda event: event == events.Commit() and simulated.connection.calls.cg_env_close()
    simulated.server.message(COMMIT)
    with pytest.raises(RuntimeError, match="cg_env_close is not allowed"):
        simulated.take()


def test_an_interrupt_inside_the_stand_in_fails_the_connection_and_skips_no_frame(simulated, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(StandInHandle, "_message", interrupt)
    simulated.server.row(deal(1))
    with pytest.raises(KeyboardInterrupt):
        simulated.take()
    assert simulated.connection.state == ERROR
    assert simulated.events[-1] == events.Close(CloseReason.ERROR)
