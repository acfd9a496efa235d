import logging
import os
import re
import subprocess
import sys
from dataclasses import replace

import pytest

from plaza2 import LiveTables, Session, Side, Trader
from plaza2.cgate import traffic
from plaza2.operations import log_file, log_to_file
from plaza2.sim import Simulator
from plaza2.trading.router import router_login, router_logout
from tests.mirror import POS
from tests.platforms import posix_only

ORDER = {"isin_id": 4242, "client": "A01", "side": Side.BUY, "qty": 3, "price": "95000"}
LINE = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{3}\+03:00 \[\d+\] ")


@pytest.fixture
def exchange():
    with Simulator() as sim:
        yield sim


def in_order(text, *words):
    return bool(re.search(".*".join(map(re.escape, words)), text, re.DOTALL))


def test_every_command_reply_opening_closing_and_state_is_written_with_its_time(exchange, tmp_path):
    exchange.spoil_commands(["flood", "ok", "lose_reply"])
    with log_to_file(tmp_path / "log"), Session(replace(exchange.gateway, retry_delay=0.05)) as session:
        positions = LiveTables(session, "pos").wait_valid(30)
        with Trader(session, reply_timeout=0.3) as trader:
            number = trader.add_order(**ORDER, comment="a\\b").result()["order_id"]
            assert trader.add_order(**ORDER).exception() is not None
        exchange.fail_listeners(POS)
        session.wait(lambda: len(exchange.opens(POS)) > 1 and positions.valid, 30)
    text = (tmp_path / "log").read_text("utf-8")
    assert all(map(LINE.match, text.splitlines()))
    assert in_order(text, "opens p2tcp://", "is ACTIVE", f"opens p2repl://{POS}", "gets OPEN", "gets ONLINE")
    assert in_order(text, "AddOrder as request 1", "(99) for request 1", "request 2", f"order_id={number}")
    assert in_order(text, "AddOrder as request 3", "TIMEOUT for request 3", f"{POS} is ERROR", "gets ONLINE")
    assert re.search(r"conn#\d+ \S+ is closed\n$", text)


def test_no_key_or_password_is_written(exchange, tmp_path):
    gateway = replace(exchange.gateway, key="KEY123", router_password="LOCAL123", subsystems=("mq", "mqpwd"))
    with log_to_file(tmp_path / "log"):
        with Session(gateway) as session, Trader(session) as trader:
            trader.send("ChangePassword", old_pwd="demo", new_pwd="NEW123abc").result()
        router_logout(gateway)
        router_login(gateway, "LOGIN123", "demo")
    text = (tmp_path / "log").read_text("utf-8")
    assert in_order(text, "local_pass=***", "old_pwd=*** new_pwd=***", "loginstr=***")
    assert not re.search("KEY123|LOCAL123|NEW123|demo", text)


@posix_only("fork and file modes")
def test_a_forked_child_writes_too_and_strangers_cannot_read_the_file(tmp_path):
    script = """if True:
        import multiprocessing
        from plaza2.cgate import traffic
        from plaza2.operations import log_to_file
        with log_to_file("log"):
            fork = multiprocessing.get_context("fork")
            child = fork.Process(target=traffic.note, args=(str, "from the child"))
            child.start(), child.join()
    """
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert "from the child" in (tmp_path / "log").read_text("utf-8")
    assert not (tmp_path / "log").stat().st_mode & 0o007


def test_processes_that_share_the_file_rotate_it_and_lose_no_line(tmp_path):
    script = """if True:
        import sys, time
        from plaza2.cgate import traffic
        from plaza2.operations import log_file
        log_file.MAX_BYTES, log_file.WRITE_SECONDS = 20_000, 0.002
        with log_file.log_to_file("log"):
            for n in range(2000):
                traffic.note("line {} {}".format, sys.argv[1], n)
                time.sleep(0.002 * (n % 20 == 0))
    """
    for child in [subprocess.Popen([sys.executable, "-c", script, name], cwd=tmp_path) for name in "ab"]:
        assert child.wait() == 0
    files = [path for path in tmp_path.iterdir() if path.suffix != ".lock"]
    lines = [line.split("] ")[1] for path in files for line in path.read_text().splitlines()]
    assert len(files) > 3
    assert sorted(lines) == sorted(f"line {name} {n}" for name in "ab" for n in range(2000))


def test_only_so_many_files_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(log_file, "MAX_BYTES", 1)
    monkeypatch.setattr(log_file, "KEPT_FILES", 2)
    for number in range(12):
        with log_to_file(tmp_path / "log"):
            traffic.note(str, number)
    kept = [path.read_text().split()[-1] for path in (tmp_path / "log.1", tmp_path / "log.2")]
    assert (kept[0], int(kept[1]) < 11, (tmp_path / "log.3").exists()) == ("11", True, False)


def test_a_log_that_cannot_be_written_stops_no_order_and_owns_up_later(exchange, tmp_path, caplog):
    with (
        log_to_file(tmp_path / "absent" / "log"),
        Session(exchange.gateway) as session,
        Trader(session) as trader,
    ):
        assert trader.add_order(**ORDER).result()["order_id"]
        session.wait(lambda: "Cannot write the log" in caplog.text, 10)
        (tmp_path / "absent").mkdir()
    assert caplog.text.count("Cannot write the log") == 1
    assert "lines of this log were lost" in (tmp_path / "absent" / "log").read_text()


def test_text_from_the_exchange_cannot_forge_a_line(tmp_path):
    with log_to_file(tmp_path / "log"):
        logging.getLogger("plaza2.trading").warning("one\ntwo\x1b[2J")
    assert (tmp_path / "log").read_text().endswith("WARNING one\\ntwo\\x1b[2J\n")


def test_init_turns_the_log_on_and_a_quiet_terminal_does_not_thin_it(exchange, tmp_path):
    def run(line):
        settings = {"PLAZA2_LIB": "sim", "PLAZA2_CONNECT": exchange.url, "PLAZA2_LOG_LEVEL": "error"}
        command = [sys.executable, "-m", "plaza2", *line.split()]
        return subprocess.run(
            command, cwd=tmp_path, env=os.environ | settings, capture_output=True, text=True
        )

    run("init"), run("scheme list")
    assert not (tmp_path / "plaza2.log").exists()
    assert run("order add --isin-id 4242 --client A01 --side buy --qty 1 --price 95000 --yes").stderr == ""
    assert run("book --symbol NOPE --once").returncode == 2
    assert in_order(
        (tmp_path / "plaza2.log").read_text(), "INFO Connected", "posts AddOrder", "ERROR ", "NOPE"
    )
