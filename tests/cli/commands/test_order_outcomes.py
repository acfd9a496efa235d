import json
import shlex
import signal
import subprocess
from types import SimpleNamespace

import pytest

from plaza2 import Session
from plaza2.cli.check_line import quoted
from plaza2.sim import Simulator
from tests.mirror import command, environment, eventually
from tests.platforms import posix_only, posix_signals

ADD = "order add --isin-id 4242 --client A01 --side sell --qty 3 --price 105000 --yes"


@posix_only("a shell's quoting")
def test_the_advice_runs_as_it_stands_names_the_engine_and_has_no_secret(run):
    with Simulator(engines=2) as sim:
        sim.spoil_commands(["cut_after"])
        add = "order add --isin-id 4250 --client A01 --side buy --qty 1 --price 70 --yes --lib sim"
        result = run(add, "--connect", f"{sim.url};local_pass=hush;timeout=900", "--journal", "my journal")
        assert (result.exit_code, "hush" in result.output, "--partition 2" in result.stderr) == (
            4,
            False,
            True,
        )
        assert json.loads(run("", *shlex.split(result.stderr.split("Run: plaza2 ")[1]), "--json").stdout)[
            "found"
        ]
        assert run("journal --json --journal", "my journal").stdout.strip() == "[]"


def test_a_word_is_quoted_for_windows_shells(monkeypatch):
    monkeypatch.setattr("plaza2.cli.check_line.sys", SimpleNamespace(platform="win32"))
    words = r"C:\a\j", "C:\\my files\\", "p2tcp://h:1;timeout=9"
    assert [quoted(word) for word in words] == [words[0], '"C:\\my files\\\\"', f'"{words[2]}"']


def test_what_is_not_proven_exits_4_and_goes_on_blocking_the_ext_id(run, exchange):
    exchange.spoil_commands(["error_before"])
    assert run(f"{ADD} --ext-id 77 --journal j").exit_code == 4
    result = run("order check --ext-id 77 --journal j --timeout 0.5 --json")
    answer = json.loads(result.stdout)
    assert (result.exit_code, "found" in answer, bool(answer["missing"])) == (4, False, True)
    assert (run(f"{ADD} --ext-id 77 --journal j").exit_code, len(exchange.commands())) == (2, 1)


@posix_only("/dev/full")
@pytest.mark.parametrize(("fate", "code"), [("ok", 0), ("error_after", 4)])
def test_output_that_cannot_be_written_does_not_change_the_exit_code(market, fate, code):
    market.spoil_commands([fate])
    with open("/dev/full", "wb") as full:
        arguments = command(*ADD.split(), "--json", "--lib", "sim", "--connect", market.url)
        assert subprocess.run(arguments, stdout=full, stderr=full, env=environment()).returncode == code


def test_an_error_while_closing_does_not_change_the_exit_code(run, exchange, monkeypatch):
    close = Session.close
    monkeypatch.setattr(Session, "close", lambda session: close(session) or 1 / 0)
    result = run(f"{ADD} --json")
    assert (result.exit_code, json.loads(result.stdout)["outcome"]) == (0, "accepted")


@posix_signals
def test_ctrl_c_in_a_file_collects_the_replies_and_reports_every_row(market, tmp_path):
    (tmp_path / "rows.csv").write_text("price,amount\n" + "99000,1\n" * 40, encoding="utf-8")
    market.spoil_commands(["delay:1.5"] * 40)
    line = "send AddOrder isin_id=4242 client_code=A01 dir=1 type=1 --csv rows.csv --yes --json --lib sim"
    arguments = command(*line.split(), "--connect", market.url)
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, cwd=tmp_path, env=environment()) as process:
        eventually(market.commands)
        process.send_signal(signal.SIGINT)
        outcomes = [row["outcome"] for row in json.loads(process.communicate(timeout=30)[0])]
    sent = len(market.commands())
    assert (process.returncode, outcomes) == (4, ["accepted"] * sent + ["not sent"] * (40 - sent))


def test_a_move_warns_of_regime_1_and_says_when_no_order_stands(run, exchange):
    def move(more):
        order_id = json.loads(run(f"{ADD} --json").stdout)["order_id"]
        return run(
            f"order move --order-id {order_id} --isin-id 4242 --client A01 --price 105010 --qty 5 {more}"
        )

    assert "can refill" in move("").stderr
    assert "can refill" not in move("--regime less-filled").stderr
    text = move("--regime if-equal --yes").stdout
    assert ("No new order stands" in text, "accepted" in text) == (True, False)
    assert json.loads(move("--regime 2 --yes --json").stdout)["placed"] is False


def test_a_mass_cancel_can_be_narrowed_to_one_kind(run):
    lines = (
        f"order cancel-all --dry-run --json {only}" for only in ("", "--only ordinary", "--only negotiated")
    )
    assert [json.loads(run(line).stdout)["fields"]["non_system"] for line in lines] == [2, 0, 1]


@posix_signals
def test_further_signals_abandon_the_replies_and_every_row_is_still_reported(market, tmp_path):
    (tmp_path / "rows.csv").write_text("price,amount\n" + "99000,1\n" * 20, encoding="utf-8")
    market.spoil_commands(["lose_reply"] * 20)
    line = "send AddOrder isin_id=4242 client_code=A01 dir=1 type=1 --csv rows.csv --yes --json --lib sim"
    arguments = command(*line.split(), "--connect", market.url)
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, cwd=tmp_path, env=environment()) as process:
        eventually(market.commands)
        eventually(lambda: process.send_signal(signal.SIGINT) or process.poll() is not None)
        outcomes = [row["outcome"] for row in json.load(process.stdout)]
    assert (process.returncode, len(outcomes), set(outcomes)) == (4, 20, {"unknown", "not sent"})
