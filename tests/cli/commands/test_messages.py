import json

import pytest

from tests.mirror import eventually, layout, started, sync_once, syncing
from tests.sim.test_end_day import end_day
from tests.storage.history.test_messages import CHOSEN, REFDATA, clean_up, kept, say


def texts(result):
    assert result.exit_code == 0, result.stderr
    return [message["text"] for message in json.loads(result.stdout)]


def test_the_full_text_is_shown_and_cannot_steer_the_terminal_or_forge_a_message(run, exchange):
    assert run("messages").stdout == "There are no messages.\n"
    say(exchange, 2, "Same", message_body="Same")
    say(exchange, 1, "Стоп\x1b[2J", type_id=5, message_body="One\x07\r\n2026-09-21 12:00:00  Two")
    assert run("messages").stdout.splitlines() == [
        r"2026-09-21 12:01:00  URGENT  Стоп\x1b[2J",
        r"    One\x07",
        "    2026-09-21 12:00:00  Two",
        "2026-09-21 12:02:00  Same",
    ]
    assert texts(run("messages --json --urgent")) == ["Стоп\x1b[2J"]
    assert texts(run("messages --json --since", "2026-09-21 12:02")) == ["Same"]
    assert run("messages --since 22.09.2026").stdout == "No message matches.\n"
    assert run("messages --since yesterday").exit_code == 2


def test_a_database_has_what_the_exchange_cleared_and_only_a_flag_chooses_it(run, exchange, db_url):
    say(exchange, 1, "a")
    with syncing(exchange.library, exchange, db_url, CHOSEN):
        assert run("messages --json --db", db_url).stdout == run("messages --json").stdout
        clean_up(exchange)
        say(exchange, 2, "b")
        eventually(lambda: len(kept(db_url)) == 2)
        assert texts(run("messages --json --db", db_url)) == ["a", "b"]
        assert texts(run("messages --json --mirror", env={"PLAZA2_DB": db_url})) == ["a", "b"]
        assert texts(run("messages --json", env={"PLAZA2_DB": db_url})) == ["b"]
    stopped = run("messages --db", db_url)
    assert (stopped.exit_code, len(stopped.stdout.splitlines())) == (1, 2)
    assert f"later messages. {REFDATA} is stopped" in stopped.stderr


def test_not_known_is_never_an_empty_list(run, exchange, db_url):
    def fails(cause, *more):
        result = run("messages --json", *more)
        assert (result.exit_code, result.stdout, cause in result.stderr) == (1, "", True), result.stderr

    fails("no mirror yet", "--db", db_url)
    sync_once(exchange.library, exchange, db_url, "pos")
    fails("never been synced", "--db", db_url)
    with syncing(exchange.library, exchange, db_url, "refdata:session"):
        fails("without its table sys_messages", "--db", db_url)
    sync_once(exchange.library, exchange, db_url, CHOSEN)
    fails("is stopped", "--db", db_url)
    with syncing(exchange.library, exchange, db_url, "refdata:session"):
        fails("--max-age", "--db", db_url, "--max-age", 1e-6)
    exchange.set_scheme(REFDATA, {"session": layout(REFDATA, "9.0")["session"]})
    fails("no table sys_messages")
    exchange.refuse(REFDATA)
    fails("was refused", "--timeout", 1)


@pytest.mark.parametrize("from_database", [False, True])
def test_follow_prints_each_once_and_says_while_it_cannot_know(sim, tmp_path, from_database):
    log, db_url = tmp_path / "log", f"sqlite:///{tmp_path / 'a.db'}"
    source = ["--db", db_url] if from_database else ["--lib", "sim", "--connect", sim.url]

    def printed():
        return [json.loads(line)["text"] for line in log.read_text().splitlines() if line.endswith("}")]

    say(sim, 1, "a")
    with syncing(sim.library, sim, db_url, CHOSEN), started(log, "messages", "--follow", "--json", *source):
        eventually(printed)
        sim.router_down()
        eventually(lambda: "New messages may be missing" in log.read_text())
        sim.new_life(REFDATA, keep_rows=True)
        say(sim, 2, "b")
        sim.router_up()
        eventually(lambda: "current again" in log.read_text())
        assert printed() == ["a", "b"]


def test_the_simulator_sends_an_urgent_message_and_a_plain_one_at_the_end_of_a_day(run, exchange):
    assert end_day(exchange).returncode == 0
    assert [message["urgent"] for message in json.loads(run("messages --json").stdout)] == [True, False]
