import json
import os
import signal
import subprocess

import pytest

from tests.mirror import (
    POS,
    TRADE,
    assert_mirrored,
    column,
    command,
    environment,
    eventually,
    plaza2,
    plaza2_in_process,
    started,
)
from tests.platforms import posix_only, posix_signals


def test_until_online_exits_0_with_everything_committed(lib, market, db_url):
    streams = "--stream", TRADE, "--stream", POS
    done = plaza2(
        "sync", "--lib", lib, "--connect", market.url, "--db", db_url, *streams, "--until-online", "--json"
    )
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["online"] is True
    assert [item["stream"] for item in result["streams"] if item["rows"]] == [TRADE, POS]
    assert assert_mirrored(db_url, market, TRADE, "orders_log", "user_deal")
    assert assert_mirrored(db_url, market, POS, "position")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@posix_signals
def test_a_signal_closes_cleanly(lib, market, tmp_path, number):
    db_url, log = f"sqlite:///{tmp_path}/x.db", tmp_path / "log"
    market.set_rate(500)
    with started(
        log, "sync", "--lib", lib, "--connect", market.url, "--db", db_url, "--stream", "trade"
    ) as process:
        eventually(lambda: column(db_url, "SELECT phase FROM plaza2_streams") == ["online"])
        process.send_signal(number)
        assert process.wait(20) == 0
    assert "Traceback" not in log.read_text()
    assert column(db_url, "SELECT phase FROM plaza2_streams") == ["stopped"]
    last = column(db_url, "SELECT revision FROM plaza2_tables WHERE name = 'trade_orders_log'")
    assert column(db_url, "SELECT max(replrev) FROM trade_orders_log") == last


def test_the_timeout_names_a_dead_router_and_no_secret(lib, sim, tmp_path):
    sim.router_down()
    arguments = "--lib", lib, "--connect", sim.url + ";local_pass=hunter2", "--log-level", "debug"
    done = plaza2(
        "sync", *arguments, "--stream", "pos", "--timeout", 0.5, cwd=tmp_path, env={"PLAZA2_KEY": "k3y"}
    )
    assert done.returncode == 1
    assert f"No router answers at 127.0.0.1:{sim.port}" in done.stderr.splitlines()[-1]
    assert not any(word in done.stderr for word in ("hunter2", "k3y", "Traceback"))


def test_a_missing_database_fails_at_once_without_its_password(sim, postgres):
    url = f"postgresql://postgres:hunter2@127.0.0.1:{postgres.port}/absent"
    done = plaza2("sync", "--lib", "sim", "--connect", sim.url, "--db", url, "--stream", "pos")
    assert done.returncode == 1
    assert 'database "absent" does not exist' in done.stderr
    assert "hunter2" not in done.stderr


def test_the_simulator_is_never_chosen_silently(tmp_path):
    done = plaza2_in_process("sync", "--stream", "pos", "--lib", tmp_path, cwd=tmp_path)
    assert done.returncode == 1
    assert f"Looked for: {tmp_path}" in done.stderr
    assert "--lib sim" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "at least one stream"),
        (["--stream", "trad"], "FORTS_TRADE_REPL"),
        (["--stream", "pos", "--db", "x"], "URL must look like"),
        (["--stream", "pos", "--connect", "nonsense"], "looks like p2tcp://"),
        (["--stream", "pos", "--db-schema", "x"], "SQLite has no schemas"),
        (["--stream", "pos", "--archive", "position"], "Did you mean pos_position?"),
        (["--stream", "pos", "--archive", "xyz"], "as in pos_TABLE"),
    ],
)
def test_bad_input_exits_2_with_its_cause(tmp_path, arguments, cause):
    done = plaza2_in_process("sync", "--lib", "sim", *arguments, cwd=tmp_path)
    assert done.returncode == 2
    assert cause in done.stderr


@posix_only("a pseudo-terminal")
def test_a_terminal_shows_progress(market, tmp_path):
    screen, terminal = os.openpty()
    arguments = command(
        "sync", "--lib", "sim", "--connect", market.url, "--stream", "trade", "--until-online"
    )
    env = environment(TERM="xterm")
    subprocess.run(arguments, stderr=terminal, cwd=tmp_path, env=env, check=True, timeout=60)
    shown = b""
    os.set_blocking(screen, False)
    with pytest.raises(BlockingIOError):  # noqa: PT012
        while True:
            shown += os.read(screen, 65536)
    os.close(screen)
    os.close(terminal)
    assert b" rows" in shown


def test_today_warns_of_nothing_when_the_day_began_with_the_log(run, exchange, tmp_path):
    done = run(f"sync --stream trade:user_deal --until-online --today --db sqlite:///{tmp_path}/x.db")
    assert (done.exit_code, "is online" in done.stderr, "WARNING" in done.stderr) == (0, True, False)


def test_today_skips_yesterday_on_a_first_load_and_after_a_restart(run, exchange, db_url):
    exchange.start_day()
    start = exchange.rows(POS, "info")[0]["trades_rev"]
    for flags in ("--today", ""):
        assert run(f"sync --stream trade --stream deals --until-online {flags} --db {db_url}").exit_code == 0
        for table, source in (
            ("trade_user_deal", (TRADE, "user_deal")),
            ("deals_deal", ("FORTS_DEALS_REPL", "deal")),
        ):
            today = [row["replrev"] for row in exchange.rows(*source) if row["replrev"] > start]
            assert column(db_url, f"SELECT replrev FROM {table} ORDER BY 1") == today
        exchange.step(60)
    assert today
    assert column(db_url, "SELECT count(*) FROM plaza2_notices") == [0]
