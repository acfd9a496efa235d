import json
import os
import shlex
import signal
import subprocess

import pytest

from tests.mirror import column, command, environment, eventually, started
from tests.platforms import posix_only, posix_signals

ADD = "order add --isin-id 4242 --client A01 --side sell --qty 3"


def accepted(result):
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_an_order_is_added_moved_checked_and_cancelled(run, exchange, lib):
    more = "--yes", "--json", "--lib", lib
    added = accepted(run(f"{ADD} --price 105000 --ext-id 77 --comment ТЕКСТ", *more))
    sent = exchange.commands()[0]["fields"]
    assert (sent["ext_id"], sent["comment"], sent["compliance_id"], sent["dir"]) == (77, "ТЕКСТ", "M", 2)
    where = "--isin-id 4242 --client A01"
    moved = accepted(run(f"order move --order-id {added['order_id']} {where} --price 105010 --qty 5", *more))
    [found] = accepted(run(f"order check --ext-id {moved['ext_id']} --json"))["orders"]
    assert (found["order_id"], found["qty"], found["state"]) == (moved["order_id"], 5, "active")
    assert accepted(run(f"order cancel --order-id {moved['order_id']} {where}", *more))["amount"] == 5
    assert exchange.opens("FORTS_REFDATA_REPL") == []


def test_an_iceberg_with_an_expiry_date_is_placed_and_mass_cancelled(run, exchange):
    assert accepted(run(f"{ADD} --price 105000 --iceberg 1 --expires 01.02.2035 --type boc --yes --json"))[
        "order_id"
    ]
    sent = exchange.commands()[0]
    assert (sent["name"], sent["fields"]["date_exp"], sent["fields"]["type"]) == (
        "IcebergAddOrder",
        "20350201",
        4,
    )
    assert accepted(run("order cancel-all --client A01 --yes --json"))["num_orders"] == 1


def test_a_rejection_exits_3(run, exchange):
    result = run(f"{ADD} --price 105001 --yes --json")
    assert (result.exit_code, json.loads(result.stdout)["code"]) == (3, 39)
    assert "price step" in result.stderr


@pytest.mark.parametrize("fate", ["cut_after", "error_after", "lose_reply"])
def test_an_unknown_outcome_exits_4_is_sent_once_and_is_settled_by_the_printed_line(run, exchange, fate):
    exchange.spoil_commands([fate])
    result = run(f"{ADD} --price 105000 --yes --timeout 1 --journal j")
    assert (result.exit_code, len(exchange.commands())) == (4, 1)
    assert len(accepted(run("journal --journal j --json"))) == 1
    assert accepted(
        run("", *shlex.split(result.stderr.split("Run: plaza2 ")[1], posix=os.name == "posix"), "--json")
    )["found"]
    assert accepted(run("journal --journal j --json")) == []


@posix_signals
def test_a_signal_after_the_post_is_an_unknown_outcome(exchange, tmp_path):
    exchange.spoil_commands(["lose_reply"])
    arguments = f"{ADD} --price 105000 --yes --lib sim --connect {exchange.url}".split()
    with started(tmp_path / "log", *arguments) as process:
        eventually(exchange.commands)
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 4


def test_a_dead_router_exits_1(run, exchange):
    exchange.router_down()
    result = run(f"{ADD} --price 1 --yes --timeout 0.2")
    assert result.exit_code == 1
    assert "No router answers" in result.stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{ADD} --price 105000", "no terminal"),
        (f"{ADD} --price 1,250 --yes", "ambiguous"),
        (f"{ADD} --price 1 --yes --max-qty 2", "cap of 2"),
        (f"{ADD} --price 1 --yes --allowed-client A02", "allowed clients"),
        (f"{ADD} --price 1 --yes --comment {'x' * 21}", "the most is 20"),
        (
            "order add --symbol vgh5 --client A01 --side buy --qty 1 --price 99001 --yes",
            "price step of VOLGA-3.35, 10",
        ),
        ("order add --symbol VOLGA-3.35 --client A01 --side buy --qty 1 --price 10 --yes", "94250 to 108250"),
        ("order add --symbol VOLGA-3.53 --client A01 --side buy --qty 1 --price 10 --yes", "Did you mean"),
        ("order cancel-all --ext-id 1 --isin-id 4242 --yes", "ignores the instrument"),
        ("send AddOrdr --yes", "Did you mean AddOrder"),
        ("send ChangeClientMoney mode=12 --yes", "needs code"),
        ("send ChangePassword old_pwd=a new_pwd=b --yes", "plaza2 password"),
    ],
)
def test_bad_input_exits_2_and_sends_nothing(run, exchange, line, cause):
    result = run(line)
    assert (result.exit_code, exchange.commands()) == (2, [])
    assert cause in result.stderr


def test_a_symbol_finds_its_instrument_and_a_price_may_be_negative(run, exchange):
    accepted(run("order add --symbol VGH5VGM5 --client A01 --side buy --qty 1 --price -500 --yes --json"))
    assert [exchange.commands()[0]["fields"][name] for name in ("isin_id", "price")] == [4300, "-500"]


def test_a_dry_run_needs_no_library(run):
    assert accepted(run(f"{ADD} --price 12,50 --dry-run --json"))["fields"]["price"] == "12.5"


@pytest.mark.parametrize(("answer", "code", "count"), [(b"y\n", 0, 1), (b"\n", 1, 0)])
@posix_only("a pseudo-terminal")
def test_a_terminal_is_asked_and_the_order_reaches_a_sync_elsewhere(exchange, tmp_path, answer, code, count):
    db_url, where = f"sqlite:///{tmp_path}/x.db", ["--lib", "sim", "--connect", exchange.url]
    keyboard, terminal = os.openpty()
    os.write(keyboard, answer)
    with started(tmp_path / "log", "sync", "--stream", "trade", "--db", db_url, *where):
        arguments = command(*f"{ADD} --price 105000 --ext-id 77".split(), *where)
        done = subprocess.run(arguments, stdin=terminal, capture_output=True, text=True, env=environment())
        assert (done.returncode, len(exchange.commands())) == (code, count)
        assert "SELL 3 of instrument 4242 at 105000" in done.stderr
        eventually(
            lambda: column(db_url, "SELECT count(*) FROM trade_orders_log WHERE ext_id = 77") == [count]
        )
    os.close(keyboard)
    os.close(terminal)
