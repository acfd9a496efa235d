import signal
import subprocess
import sys

from plaza2.cli.signals import on_stop_signal
from tests.mirror import environment
from tests.platforms import windows_only

PROGRAM = """
import logging
from plaza2.cli import logs, output
from plaza2.cli.main import main

main.commands = {}

@main.command(params=logs.log_options())
def show():
    word = "\\u0412\\u043e\\u043b\\u0433\\u0430"
    output.print_json(word)
    output.print_csv(["name"], [[word]])
    output.print_table(["name"], [[word]])
    logging.getLogger("plaza2").warning(word)

main(["show"])
"""


def test_redirected_output_is_utf8_whatever_the_code_page():
    env = environment(PYTHONUTF8="0", PYTHONIOENCODING="cp1252")
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=env, capture_output=True, input=b"")
    assert done.returncode == 0, done.stderr
    lines = done.stdout.decode().splitlines()
    assert lines[:3] == ['"Волга"', "name", "Волга"]
    assert lines[-1].strip() == "Волга"
    assert "WARNING Волга" in done.stderr.decode()


@windows_only
def test_ctrl_break_asks_for_a_clean_stop():
    stops = []
    with on_stop_signal(lambda: stops.append(True)):
        signal.raise_signal(signal.SIGBREAK)
    assert stops
