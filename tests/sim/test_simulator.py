import re
import signal
import subprocess
import sys

import pytest

from plaza2.errors import InputError, Plaza2Error
from plaza2.sim import Simulator
from tests.sim.client import TRADE


def python(code, *arguments):
    return subprocess.Popen([sys.executable, "-c", code, *arguments], stdout=subprocess.PIPE, text=True)


def test_the_simulator_dies_with_its_parent_even_while_busy(connect):
    code = "from plaza2.sim import Simulator; s = Simulator(); print(s.port, flush=True); s.step(10**9)"
    with python(code) as parent:
        try:
            client = connect(int(parent.stdout.readline()))
        finally:
            parent.kill()
    assert client.read().kind == "EOF"


def test_a_busy_port_is_named(sim):
    with pytest.raises(Plaza2Error, match=f"Port {sim.port} .* in use"):
        Simulator(port=sim.port, market=False)


def test_a_bad_order_is_refused_and_a_stopped_simulator_says_so(sim):
    for order in (lambda: sim.step(1), lambda: sim.set_rate(float("nan")), lambda: sim.router_down(1)):
        with pytest.raises(InputError):
            order()
    sim.stop()
    with pytest.raises(Plaza2Error, match="has ended"):
        sim.life_number(TRADE)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send these signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_command_serves_a_lively_market_until_a_signal(connect, number):
    with python("from plaza2.cli.commands.sim import sim; sim()", "--port", "0") as process:
        try:
            client = connect(int(re.search(r"127\.0\.0\.1:(\d+)$", process.stdout.readline())[1]))
            client.listen("FORTS_ORDLOG_REPL")
            assert client.until("COMMIT")[1].kind == "ROW"
        finally:
            process.send_signal(number)
        assert process.wait(30) == 0
