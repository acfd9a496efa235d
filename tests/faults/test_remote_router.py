"""A router on another machine, one that loses a single link, and what a refusal tells the operator."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from plaza2 import Gateway, InputError, LiveTables, Plaza2Error, Session, Side, Sync, Trader, WaitTimeout
from plaza2.cgate import Library, Result
from plaza2.operations import examine
from plaza2.sim import Simulator
from plaza2.sim.library.stand_in import StandIn
from plaza2.trading.router import router_login
from tests.mirror import POS, TRADE

NAMES = {"one": "pw", "two": "pw"}
ORDER = {"isin_id": 4242, "client": "A01", "side": Side.BUY, "qty": 1, "price": "95000"}


@pytest.fixture
def exchange():
    with Simulator(routers=2) as sim:
        yield sim


def remote(sim, library=None, **more):
    settings = {"app_names": list(NAMES), "router_password": "pw", "retry_delay": 0.05} | more
    return Gateway(library or sim.library, f"p2tcp://127.0.0.1:{sim.port}", **settings)


def both(sim):
    return replace(sim.gateway, retry_delay=0.05)


def findings(gateway, tmp_path, *streams):
    return {item.check: item for item in examine(gateway, streams, f"sqlite:///{tmp_path}/x.db", 5)}


def test_each_connection_takes_a_registered_name_that_is_free(exchange, tmp_path, caplog):
    exchange.register_names(NAMES)
    with Session(remote(exchange)) as first:
        LiveTables(first, "pos").wait_valid(10)
        assert findings(remote(exchange), tmp_path)["router"].status == "ok"
        assert router_login(remote(exchange), "a", "demo")
        with Session(remote(exchange)) as second:
            LiveTables(second, "pos").wait_valid(10)
            assert "WARNING" not in caplog.text
            with (
                Session(remote(exchange)) as third,
                pytest.raises(WaitTimeout, match="all the names are in use"),
            ):
                LiveTables(third, "pos").wait_valid(1)
        assert first.connected


def test_a_name_that_the_library_itself_reports_as_refused_is_passed_over(exchange, tmp_path):
    calls = StandIn()
    opening = calls.cg_conn_open

    def taken(conn):
        return any(b"app_name=one" in c.url and c.pointer == conn for c in calls._connections.values())

    calls.cg_conn_open = lambda conn, text: Result.INVALIDARGUMENT if taken(conn) else opening(conn, text)
    gateway = remote(exchange, Library(calls))
    assert findings(gateway, tmp_path)["router"].status == "ok"
    with Session(gateway) as session:
        assert LiveTables(session, "pos").wait_valid(10).valid


def test_a_command_runs_beside_the_sync(exchange, tmp_path):
    exchange.register_names(NAMES)
    lines = 'lib = "sim"', f'connect = "p2tcp://127.0.0.1:{exchange.port}"', 'app_name = ["one", "two"]'
    (tmp_path / "plaza2.toml").write_text("\n".join([*lines, 'stream = "pos"']))
    plaza2, where = (
        [sys.executable, "-m", "plaza2"],
        {"cwd": tmp_path, "env": os.environ | {"PLAZA2_ROUTER_PASSWORD": "pw"}},
    )
    with subprocess.Popen([*plaza2, "sync"], stderr=subprocess.PIPE, text=True, **where) as sync:
        try:
            assert any("is online" in line for line in sync.stderr)
            assert subprocess.run([*plaza2, "verify"], **where).returncode == 0
        finally:
            sync.kill()


@pytest.mark.parametrize("wrong", [{"router_password": "other"}, {"app_names": ()}, "down"])
def test_a_router_that_does_not_answer_gets_all_three_causes_named(wrong, exchange, tmp_path):
    exchange.register_names(NAMES)
    if wrong == "down":
        exchange.router_down()
    gateway = remote(exchange, **({} if wrong == "down" else wrong))
    with Session(gateway) as session, pytest.raises(WaitTimeout) as waited:
        LiveTables(session, "pos").wait_valid(0.7)
    with pytest.raises(Plaza2Error) as refused:
        router_login(gateway, "a", "demo")
    for text in (str(waited.value), str(refused.value), findings(gateway, tmp_path)["router"].remedy):
        assert all(cause in text for cause in ("is down", "refuses the name or the password", "in use"))
        assert "p2lrpcq" not in text


def test_shared_memory_that_does_not_answer_may_need_the_router_restarted(exchange, tmp_path):
    exchange.router_down()
    gateway = Gateway(exchange.library, f"p2lrpcq://127.0.0.1:{exchange.port}")
    assert "may have to be restarted" in findings(gateway, tmp_path)["router"].remedy


def test_a_password_with_a_semicolon_is_refused_and_not_shown(exchange, tmp_path):
    gateway = remote(exchange, router_password="head;tail")
    with Session(gateway) as session, pytest.raises(InputError, match="semicolon") as refused:
        session.poll()
    found = findings(gateway, tmp_path)["router"]
    assert (found.status, "semicolon" in found.detail) == ("failed", True)
    assert "tail" not in str(refused.value) + found.detail + found.remedy


def test_a_wrong_key_is_not_taken_for_a_dead_router_at_a_login(exchange):
    calls = StandIn()
    calls.cg_conn_open = lambda *_: Result.UNSUPPORTED
    with pytest.raises(Plaza2Error, match="program key"):
        router_login(Gateway(Library(calls), exchange.url), "a", "demo")


def test_a_session_goes_to_the_reserve_when_one_link_of_its_router_is_lost(exchange, caplog):
    with Session(both(exchange)) as session, Trader(session, max_wait=20) as trader:
        positions = LiveTables(session, "pos").wait_valid(10)
        exchange.lose_link("commands")
        session.wait(lambda: not trader.ready, 10)
        assert trader.add_order(**ORDER).result()["order_id"]
        exchange.lose_link("commands", lost=False)
        positions.wait_valid(10)
        exchange.lose_link("streams", 1)
        session.wait(lambda: not positions.valid, 10)
        positions.wait_valid(20)
    assert caplog.text.count("has lost one of its links") == 2
    assert "may send them" not in caplog.text


def test_a_stream_that_the_login_lacks_or_has_lost_does_not_make_routers_take_turns(exchange, caplog):
    exchange.refuse(TRADE)
    with Session(both(exchange)) as session:
        LiveTables(session, "trade")
        LiveTables(session, "pos").wait_valid(10)
        for leaves in (0, 1):
            until = time.monotonic() + 2.5
            session.wait(lambda until=until: time.monotonic() > until)
            assert caplog.text.count("has lost one of its links") == leaves
            exchange.refuse(POS), exchange.fail_listeners(POS)


def test_a_stream_that_the_exchange_closes_at_the_change_of_day_is_no_lost_link(exchange, caplog):
    with Session(both(exchange)) as session:
        LiveTables(session, "vm").wait_valid(10)
        LiveTables(session, "pos").wait_valid(10)
        exchange.refuse("FORTS_VM_REPL"), exchange.fail_listeners("FORTS_VM_REPL")
        until = time.monotonic() + 2.5
        session.wait(lambda: time.monotonic() > until)
    assert (len(exchange.opens(POS)), "has lost one of its links" in caplog.text) == (1, False)


def test_a_name_in_the_connection_string_is_tried_before_the_registered_ones(exchange):
    def names(**more):
        [named] = Gateway(exchange.library, "p2tcp://127.0.0.1:1;app_name=x", **more).named_routers()
        return [url.settings["app_name"] for url in named]

    assert (names(), names(app_names=["a", "x"])) == (["x"], ["x", "a"])


def test_a_connection_that_gives_only_errors_is_replaced(exchange):
    calls = StandIn()
    with Session(Gateway(Library(calls), exchange.url, retry_delay=0.05)) as session:
        positions = LiveTables(session, "pos").wait_valid(10)
        [first] = calls._connections.values()
        first.process = lambda timeout: Result.INTERNAL
        session.wait(lambda: first not in calls._connections.values() and positions.valid, 10)


def test_a_cancel_that_meets_the_loss_of_the_link_waits_for_it(exchange):
    calls = StandIn()
    with Session(Gateway(Library(calls), exchange.url)) as session, Trader(session) as trader:
        number, post, codes = (
            trader.add_order(**ORDER).result()["order_id"],
            calls.cg_pub_post,
            [Result.INCORRECTSTATE],
        )
        calls.cg_pub_post = lambda *given: codes.pop() if codes else post(*given)
        assert (
            trader.send("DelOrder", order_id=number, isin_id=4242, client_code="A01").result()["amount"] == 1
        )


@pytest.mark.parametrize(
    ("kind", "start", "more", "printed"),
    [
        ("p2lrpcq", ".start()", "", "True closed 0"),
        ("p2lrpcq", "", "", "True closed 0"),
        ("p2tcp", ".start()", "", "True"),
        ("p2lrpcq", ".start()", "hold()", "True"),
        ("p2lrpcq", "", "hold()", "True"),
    ],
)
def test_shared_memory_is_closed_at_exit_after_the_programs_hooks_and_never_holds_it_up(
    kind, start, more, printed, exchange
):
    script = f"""if True:
        import atexit, threading
        import plaza2
        atexit.register(lambda: print(session.connected))
        from plaza2.cgate import Library
        from plaza2.sim.library.stand_in import StandIn
        calls = StandIn()
        calls.cg_env_close = lambda: print("closed", len(calls._connections)) or 0
        session = plaza2.Session(plaza2.Gateway(Library(calls), "{kind}://127.0.0.1:{exchange.port}")){start}
        session.wait(lambda: session.connected)
        def hold():
            held, never = threading.Event(), threading.Event()
            work = lambda: [session.lock.acquire(), held.set(), never.wait()]
            threading.Thread(target=work, daemon=True).start()
            held.wait()
        {more}
    """
    assert (
        subprocess.check_output([sys.executable, "-c", script], text=True, timeout=60).split()
        == printed.split()
    )


def test_a_one_time_password_is_named_and_can_be_changed(exchange, tmp_path):
    exchange.issue_one_time_password()
    assert "one-time password" in findings(exchange.gateway, tmp_path, "pos")[POS].remedy
    with Session(both(exchange)) as session, pytest.raises(WaitTimeout, match="one-time password"):
        Trader(session, connect_timeout=1)
    secrets = {"PLAZA2_OLD_PASSWORD": "demo", "PLAZA2_NEW_PASSWORD": "Better-123"}
    command = [sys.executable, "-m", "plaza2", "password", "--lib", "sim", "--connect", exchange.url]
    assert subprocess.run(command, cwd=tmp_path, env=os.environ | secrets).returncode == 0
    assert findings(exchange.gateway, tmp_path, "pos")[POS].status == "ok"


def test_the_21st_subscription_is_refused_with_that_cause(exchange):
    with Session(both(exchange)) as session, ExitStack() as stack:
        for each in [stack.enter_context(LiveTables(session, "pos")) for _ in range(20)]:
            each.wait_valid(10)
        with pytest.raises(WaitTimeout, match="the 21st is refused"):
            LiveTables(session, "pos").wait_valid(1)


def test_a_new_life_of_a_log_is_warned_of_in_memory_too(exchange, caplog):
    with Session(both(exchange)) as session:
        tables = [LiveTables(session, name).wait_valid(10) for name in ("pos", "trade")]
        exchange.new_life(POS), exchange.new_life(TRADE)
        session.wait(
            lambda: "may have been withdrawn" in caplog.text and all(each.valid for each in tables), 10
        )
    assert [message.split()[0] for message in caplog.messages if "new life" in message] == [TRADE]


@pytest.mark.parametrize(("ahead", "status"), [(0, "ok"), (4, "warning"), (-4, "warning")])
def test_doctor_and_the_sync_report_our_clocks_offset(ahead, status, tmp_path):
    with Simulator(start=datetime.now(UTC) - timedelta(seconds=ahead)) as sim:
        true = (datetime.now(UTC) - sim.now()).total_seconds()
        sim.set_heartbeats(0.1)
        assert findings(sim.gateway, tmp_path, "trade")["clock"].status == (
            status if ahead or true < 1 else "warning"
        )
        sync, began = Sync(["trade", "pos"], f"sqlite:///{tmp_path}/x.db", sim.gateway), time.monotonic()
        sync.run(
            on_poll=lambda: (
                sync.progress[0].clock_offset is not None and time.monotonic() > began + 2 and sync.stop()
            )
        )
    assert [item.clock_offset for item in sync.progress] == [pytest.approx(true, abs=0.5), None]
