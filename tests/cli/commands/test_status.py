"""`status --check` passes only what is proven; `notices` and `retire` are how a person answers it."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from plaza2.storage.own_tables import now
from tests.cli.staging import add_notice, change, prove, set_stream
from tests.mirror import POS, TRADE, column, eventually, query, started, sync_once, syncing


@pytest.fixture
def proven(relay, sim, db_url, monkeypatch):
    """A database whose two streams pass the check, and which commands use by default."""
    sim.commit(TRADE, [("user_deal", {"id_deal": 1})])
    sync_once(relay, sim, db_url, "trade:user_deal", "pos:position")
    for stream in (TRADE, POS):
        prove(db_url, stream)
    monkeypatch.setenv("PLAZA2_DB", db_url)
    return db_url


def failures(run, flags="", **options):
    result = run(f"status --check --json {flags}", **options)
    found = json.loads(result.stdout)["failures"]
    assert result.exit_code == bool(found)
    assert all(cause in result.stderr for cause in found)
    return " ".join(found)


def test_the_check_names_the_stream_and_the_cause(run, proven):
    assert failures(run) == ""
    for state, cause in [
        ({"complete_to": now() - timedelta(seconds=61)}, "was last proven complete"),
        ({"complete_to": None}, "has not been proven"),
        ({"complete_to": now() + timedelta(hours=1)}, "in the future"),
        ({"phase": "snapshot"}, "is not online"),
        ({"phase": "stopped", "problem": "The disk is full"}, "is stopped. The disk is full."),
        ({"phase": "stopped", "lifenum": None, "complete_to": None}, "never started"),
    ]:
        prove(proven, POS)
        set_stream(proven, POS, **state)
        found = failures(run)
        assert (cause in found, POS in found, TRADE in found) == (True, True, False), found
        assert run("status").exit_code == 0
    prove(proven, POS, age=100)
    assert failures(run, "--max-age 200") == ""
    pos, _ = json.loads(run("status --json").stdout)["streams"]
    assert pos["stale"]
    assert 100 <= pos["lag"] <= (now() - datetime.fromisoformat(pos["complete_to"])).total_seconds() + 0.1
    assert pos["complete_to"] in run("status").stdout
    query(proven, "DELETE FROM plaza2_streams")
    assert "No stream is mirrored" in failures(run)


@pytest.mark.parametrize("db_url", ["postgresql"], indirect=True)
def test_a_readers_slow_clock_does_not_make_an_old_proof_new(run, proven, monkeypatch):
    prove(proven, POS, age=600)
    monkeypatch.setattr("plaza2.backoffice.status.now", lambda: now() - timedelta(seconds=590))
    assert failures(run).startswith(f"{POS} was last proven")


def test_a_stream_or_table_that_is_asked_for_must_be_synced(run, proven, tmp_path):
    assert failures(run, "--stream trade:user_deal") == ""
    assert "without its table orders_log" in failures(run, "--stream trade:orders_log")
    change(
        proven,
        lambda ours: ours.tables.update().values(
            complete_to=now() - timedelta(hours=1), follows_stream=False
        ),
    )
    assert "without its table user_deal" in failures(run, "--stream trade:user_deal")
    assert "FORTS_VM_REPL has never" in failures(run, "--stream vm")
    assert "FORTS_VM_REPL has never" in failures(run, env={"PLAZA2_STREAM": "vm"})
    (tmp_path / "plaza2.toml").write_text('stream = ["trade", "vm"]')
    prove(proven, POS, age=100)
    assert all(name in failures(run) for name in ("FORTS_VM_REPL", POS))


def test_a_grave_notice_fails_the_check_until_it_is_acknowledged(run, proven):
    def listed(flags=""):
        return [notice["id"] for notice in json.loads(run(f"notices --json {flags}").stdout)["notices"]]

    harmless = add_notice(proven, TRADE, "reloaded", detail="\x1b[2J")
    assert failures(run) == ""
    span = {"span_from": datetime(2026, 3, 2, tzinfo=UTC), "span_to": datetime(2026, 3, 4, tzinfo=UTC)}
    grave = [add_notice(proven, TRADE, kind, **span) for kind in ("gap", "taken_back", "unreadable")]
    shown = run("notices").stdout
    assert "2026-03-02T00:00:00.000+00:00 to 2026-03-04" in shown
    assert "\x1b" not in shown
    for wrong in ("99", "9" * 25, "-1", "one", "all"):
        assert run(f"notices --ack {grave[0]} --ack={wrong}").exit_code == 2
    assert listed() == [harmless, *grave]
    for left, number in zip((3, 2, 1), grave, strict=True):
        assert f"{TRADE} has {left} unacknowledged" in failures(run)
        assert run(f"notices --ack {number}").exit_code == 0
    assert (failures(run), listed()) == ("", [harmless])
    when = f"SELECT acknowledged_at FROM plaza2_notices WHERE id = {grave[0]}"
    first = column(proven, when)
    assert json.loads(run(f"notices --json --ack {grave[0]}").stdout)["acknowledged"] == []
    assert (listed("--ack all"), listed("--all"), column(proven, when)) == ([], [harmless, *grave], first)


def test_a_retired_stream_keeps_its_rows_and_its_notices_and_can_come_back(run, proven, relay, sim):
    prove(proven, TRADE, age=100)
    notice = add_notice(proven, TRADE, "gap")
    assert [run(f"retire {name}").exit_code for name in ("vm", "trade:user_deal", "trade")] == [2, 2, 0]
    assert failures(run).startswith(f"{TRADE} has 1 unacknowledged")
    run(f"notices --ack {notice}")
    assert failures(run) == failures(run, env={"PLAZA2_STREAM": "trade"}) == ""
    assert "is retired" in failures(run, "--stream trade")
    assert column(proven, "SELECT id_deal FROM trade_user_deal") == [1]
    assert run("retire pos").exit_code == 0
    assert "Every stream is retired" in failures(run)
    with syncing(relay, sim, proven, "trade"):
        refused = run("retire trade")
        assert (refused.exit_code, "A sync is writing" in refused.stderr) == (1, True)
        eventually(lambda: failures(run) == "")
    assert f"{TRADE} is stopped" in failures(run)


def test_no_command_makes_a_database_where_there_is_none(run, tmp_path):
    for line in ("status --check", "notices", "notices --ack all", "retire pos", "history hide --deal 1"):
        result = run(line)
        assert (result.exit_code, "no mirror yet" in result.stderr) == (1, True)
    assert not list(tmp_path.iterdir())


def test_a_format_1_database_is_read_as_it_is_and_proves_nothing(run, released, sim, db_url, monkeypatch):
    line = f"sync --stream trade --until-online --lib sim --connect {sim.url} --db {db_url}"
    assert released.plaza2(*line.split()).returncode == 0
    query(db_url, "UPDATE plaza2_streams SET phase = 'online'")
    query(db_url, f"INSERT INTO plaza2_notices VALUES (1, '2026-01-05 10:00:00', '{TRADE}', 't', 'gap', '')")
    old = json.loads(released.plaza2("status", "--json", "--db", db_url).stdout)["streams"][0]
    monkeypatch.setenv("PLAZA2_DB", db_url)
    new = json.loads(run("status --json").stdout)["streams"][0]
    assert (set(old) <= set(new), set(old["tables"][0]) <= set(new["tables"][0])) == (True, True)
    assert (new["notices"], new["unacknowledged_notices"], new["complete_to"]) == (1, 0, None)
    assert "Start `plaza2 sync` of this version" in failures(run)
    assert json.loads(run("notices --json").stdout)["notices"] == []
    assert json.loads(run("notices --all --json").stdout)["notices"][0]["acknowledged"]
    assert run("notices --ack 2").exit_code == 2
    version = "SELECT value FROM plaza2_meta WHERE name = 'format'"
    assert column(db_url, version) == ["1"]
    assert run("retire trade").exit_code == 0
    assert column(db_url, version) == ["4"]


def test_a_sync_with_no_router_fails_the_check_for_what_it_was_asked(run, sim, db_url, tmp_path):
    sim.router_down()
    check = f"status --check --db {db_url}"
    with started(tmp_path / "log", *f"sync --stream vm --lib sim --connect {sim.url} --db {db_url}".split()):
        eventually(lambda: "FORTS_VM_REPL was asked for and never started" in run(check).stderr)
        assert run(check).exit_code == 1
