"""States, result codes and the order of closing."""

import pickle
import socket

import pytest

from plaza2.cgate import (
    CGateError,
    CloseReason,
    Connection,
    Environment,
    IncorrectStateError,
    InternalError,
    InvalidArgumentError,
    Library,
    Listener,
    Publisher,
    Result,
    State,
    UnsupportedError,
    events,
)
from plaza2.cgate.errors import check
from plaza2.errors import InputError, Plaza2Error
from plaza2.sim.library.stand_in import StandIn
from tests.cgate.parts import Recorder
from tests.scripted import process_until


def test_the_environment_reports_the_librarys_version(environment):
    assert environment.version() == (6, 93, 1)


def test_environments_with_the_same_settings_share_one_until_the_last_closes(library, server):
    with Environment(library) as first:
        with Environment(library) as second, pytest.raises(Plaza2Error, match="other settings"):
            Environment(library, log="null")
        assert first.version() == (6, 93, 1)
        with pytest.raises(Plaza2Error, match="after it was closed"):
            Connection(second, server.url)
    assert library.calls.cg_env_close() == Result.INCORRECTSTATE


@pytest.mark.parametrize(
    "settings",
    [
        {"ini": "missing.ini"},
        {"log": "file"},
        {"log_level": "loud"},
        {"subsystems": ("mq", "x")},
        {"subsystems": ()},
    ],
    ids=str,
)
def test_nonsense_that_the_library_would_accept_is_refused(library, settings):
    with pytest.raises(InputError, match="CGate's"):
        Environment(library, **settings)


@pytest.mark.parametrize(
    ("url", "kind", "code"),
    [
        ("p2tcp://127.0.0.1:{port}", InvalidArgumentError, 0x20001),
        ("p2tcp://127.0.0.1;app_name=a", InvalidArgumentError, 0x20001),
        ("p2new://127.0.0.1:{port};app_name=a", UnsupportedError, 0x20002),
        ("p2tcp://router.invalid:{port};app_name=a", UnsupportedError, 0x20002),
    ],
)
def test_a_bad_connection_string_raises_with_cgates_code(environment, server, url, kind, code):
    with pytest.raises(kind, match="cg_conn_new") as caught:
        Connection(environment, url.format(port=server.port))
    assert caught.value.code == code


def test_an_error_keeps_any_code_and_crosses_processes():
    with pytest.raises(CGateError, match=r"an unlisted code \(0x8008\)") as caught:
        check("cg_lsn_open", 0x8008)
    assert pickle.loads(pickle.dumps(caught.value)).code == 0x8008


def test_a_refused_connection_stays_closed_and_may_be_tried_again(environment):
    with socket.socket() as router:
        router.bind(("127.0.0.1", 0))
        connection = Connection(environment, f"p2tcp://127.0.0.1:{router.getsockname()[1]};app_name=a")
        with pytest.raises(InvalidArgumentError, match="cg_conn_open"):
            connection.open()
        assert connection.state is State.CLOSED
        router.listen()
        connection.open()
        assert connection.state is State.OPENING


def test_nothing_but_closing_works_on_a_closed_connection(connection):
    listener = Listener(connection, "p2repl://FORTS_POS_REPL", print)
    publisher = Publisher(connection, "p2mq://FORTS_SRV;name=a")
    for call in (connection.process, listener.open, publisher.open, publisher.read_scheme):
        with pytest.raises(IncorrectStateError):
            call()
    with pytest.raises(UnsupportedError, match="cg_pub_msgnew"):
        publisher.post("DelOrder", b"")
    for handle in (listener, publisher, connection):
        handle.close()
        assert handle.state is State.CLOSED


def test_settings_that_exclude_each_other_are_invalid(connection, peer):
    with pytest.raises(InvalidArgumentError, match="cg_lsn_new"):
        Listener(connection, "p2repl://FORTS_POS_REPL;tables=a;scheme=|FILE|a.ini|a", print)
    listener = Listener(connection, "p2repl://FORTS_POS_REPL", print)
    for settings in ({"rev.position": 5}, {"lifenum": 1, "replstate": "YQ"}):
        with pytest.raises(InvalidArgumentError, match="cg_lsn_open"):
            listener.open(settings)


def test_the_stand_in_refuses_repeated_names_and_listeners_with_no_stream(server):
    with Environment(Library(StandIn(), "simulator")) as environment:
        connection = Connection(environment, f"{server.url};name=one")
        with pytest.raises(CGateError, match="DUPLICATEID"):
            Connection(environment, f"{server.url};name=one")
        for url in ("p2repl://", "p2ordbook://FORTS_ORDLOG_REPL"):
            with pytest.raises(InvalidArgumentError):
                Listener(connection, url, print)


def test_an_idle_connection_is_no_error(connection, peer, server):
    assert connection.process(0.001) is False
    assert peer.hello == server.url


@pytest.mark.parametrize("timeout", [-1, float("nan"), float("inf")])
def test_a_timeout_that_c_cannot_hold_is_refused(connection, timeout):
    with pytest.raises(InputError, match="timeout"):
        connection.process(timeout)


def test_a_dead_router_is_an_error_that_needs_a_close(stream, connection, server):
    stream.peer.close()
    with pytest.raises(InternalError, match="cg_conn_process"):
        connection.process(10)
    assert (connection.state, stream.listener.state) == (State.ERROR, State.ERROR)
    assert stream.events[-1] == events.Close(CloseReason.ERROR)
    with pytest.raises(IncorrectStateError):
        connection.open()
    connection.close()
    connection.open()
    stream.peer = server.accept()
    process_until(connection, lambda: connection.state is State.ACTIVE)
    stream.open()
    assert stream.opened().listener.state is State.ACTIVE


def test_a_lost_uplink_fails_listeners_and_publishers(stream, sender, connection, peer):
    peer.state(State.OPENING)
    process_until(connection, lambda: connection.state is State.OPENING)
    assert (stream.listener.state, sender.publisher.state) == (State.ERROR, State.ERROR)


def test_leaving_the_environment_destroys_everything_newest_first(library, server):
    calls = Recorder(library.calls)
    with Environment(Library(calls)) as environment:
        connection = Connection(environment, server.url)
        Publisher(connection, "p2mq://FORTS_SRV;name=a")
        Listener(connection, "p2mqreply://;ref=a", print)
        calls.names.clear()
    assert [name.removeprefix("cg_") for name in calls.names] == [
        *("conn_close", "lsn_close", "lsn_destroy", "pub_close", "pub_destroy", "conn_destroy", "env_close")
    ]


def test_use_after_destroy_is_an_error_and_destroying_again_is_not(stream, sender, connection):
    connection.destroy()
    calls = [connection.process, sender.publisher.read_scheme, lambda: sender.publisher.post("DelOrder", b"")]
    calls += [lambda: Listener(connection, "p2repl://A", print), lambda: Publisher(connection, "p2mq://A")]
    for handle in (stream.listener, sender.publisher, connection):
        handle.destroy()
        calls += [handle.open, handle.close, lambda handle=handle: handle.state]
    for call in calls:
        with pytest.raises(Plaza2Error, match="after it was destroyed"):
            call()
