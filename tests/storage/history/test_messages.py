"""The history has each of the exchange's messages once, and so has the sync's log."""

import logging
from datetime import datetime, timedelta

import pytest

from plaza2.cgate.abi import MAX_REVISION
from plaza2.replication.changes import Interrupted
from tests.mirror import column, eventually, plaza2_in_process, query, sync_once, syncing
from tests.storage.feed import ONLINE, feeding

REFDATA, TABLE = "FORTS_REFDATA_REPL", "refdata_sys_messages"
CHOSEN = "refdata:sys_messages"
NOON = datetime(2026, 9, 21, 12)


def say(sim, number, text, **more):
    row = {"msg_id": number, "lang_code": "en", "moment": NOON + timedelta(minutes=number), "text": text}
    sim.commit(REFDATA, [("sys_messages", row | more)])


def clean_up(sim):
    sim.clear_deleted(REFDATA, "sys_messages", MAX_REVISION)


def kept(db_url):
    return sorted(column(db_url, f"SELECT text FROM {TABLE}_history"))


@pytest.fixture
def logged(caplog):
    caplog.set_level(logging.INFO, "plaza2")
    return lambda: [
        (record.levelname, record.getMessage().partition("Moscow time: ")[2])
        for record in caplog.records
        if "from the exchange" in record.getMessage()
    ]


def test_a_message_is_kept_and_logged_once_through_restarts_reloads_and_lives(relay, sim, db_url, logged):
    say(sim, 1, "a", urgency=1)
    with syncing(relay, sim, db_url, CHOSEN):
        say(sim, 1, "б", urgency=1, lang_code="ru")
        eventually(lambda: len(kept(db_url)) == 2)
        sim.new_life(REFDATA, keep_rows=True)
        say(sim, 2, "c", replid=9)
        say(sim, 2, "c", replid=9, status=1)
        eventually(lambda: len(kept(db_url)) == 3)
    say(sim, 3, "while down", urgency=1)
    query(db_url, "UPDATE plaza2_tables SET revision = 0")
    for _ in range(2):
        sync_once(relay, sim, db_url, CHOSEN)
    clean_up(sim)
    sync_once(relay, sim, db_url, CHOSEN)
    sim.new_life(REFDATA)
    say(sim, 1, "a", urgency=1, moment=NOON + timedelta(days=1))
    sync_once(relay, sim, db_url, CHOSEN)
    assert kept(db_url) == ["a", "a", "c", "while down", "б"]
    assert [text for _, text in logged()] == ["a", "б", "c", "while down", "a"]
    assert query(db_url, "SELECT * FROM plaza2_notices") == []


def test_no_value_of_urgency_hides_a_message_and_a_halt_is_urgent_with_none(relay, sim, db_url, logged):
    cases = [{"urgency": 1}, {"urgency": 2}, {"urgency": -1}, *({"type_id": n} for n in (4, 5, 6, 8, 9)), {}]
    for number, more in enumerate(cases):
        say(sim, number, "x\x1b[2J\r\ny", **more)
    sync_once(relay, sim, db_url, CHOSEN)
    assert logged() == [("WARNING", r"x\x1b[2J y")] * 8 + [("INFO", r"x\x1b[2J y")]


def test_a_message_is_logged_when_it_is_stored_and_again_only_if_it_turns_urgent(db_url, logged):
    tables = {"sys_messages": {"msg_id": "i4", "moment": "t", "text": "c255", "urgency": "i1"}}
    with feeding(db_url, tables, REFDATA) as feed:
        first, second = (feed.row(n, msg_id=n, moment=NOON, text=f"m{n}") for n in (1, 2))
        feed.send(feed.started(), first, ONLINE)
        feed.send(feed.started(resume=False), first, second, Interrupted())
        assert logged() == [("INFO", "m1")]
        feed.send(feed.started(resume=False), first, second, ONLINE)
        feed.send(feed.row(3, 2, msg_id=2, moment=NOON, text="m2", urgency=1))
    assert (logged()[1:], kept(db_url)) == ([("INFO", "m2"), ("WARNING", "m2")], ["m1", "m2"])


def test_the_history_can_be_turned_off_and_messages_are_still_logged_once(relay, sim, db_url, logged):
    say(sim, 1, "a", urgency=1)
    sync_once(relay, sim, db_url, CHOSEN, archive={TABLE: False})
    sync_once(relay, sim, db_url, CHOSEN)
    assert (logged(), any(column(db_url, "SELECT archived FROM plaza2_tables"))) == (
        [("WARNING", "a")],
        False,
    )


@pytest.mark.parametrize("archived", [False, True])
@pytest.mark.parametrize("release", ["released", "second_release", "third_release"])
def test_an_earlier_database_gets_the_history_before_a_clean_up_can_take_its_messages(
    request, release, archived, relay_path, relay, sim, db_url, logged
):
    def old_sync():
        options = ["--lib", relay_path, "--connect", sim.url, "--db", db_url, "--stream", CHOSEN]
        more = ["--archive", TABLE] if archived else []
        return request.getfixturevalue(release).plaza2("sync", "--until-online", *options, *more)

    say(sim, 1, "earlier life")
    assert old_sync().returncode == 0
    sim.new_life(REFDATA)
    say(sim, 2, "old")
    assert old_sync().returncode == 0
    assert "old" in plaza2_in_process("messages", "--db", db_url).stdout
    clean_up(sim)
    say(sim, 3, "new")
    sync_once(relay, sim, db_url, CHOSEN)
    assert kept(db_url) == ["earlier life"] * archived + ["new", "old"]
    assert logged() == [("INFO", "new")]
    assert "has format 4" in old_sync().stderr


def test_an_old_sync_that_still_runs_is_fenced_off(third_release, relay_path, relay, sim, pg_url, tmp_path):
    say(sim, 1, "a")
    options = ["--lib", relay_path, "--connect", sim.url, "--db", pg_url, "--stream", CHOSEN]
    with third_release.started(tmp_path / "log", "sync", *options) as old:
        eventually(lambda: query(pg_url, f"SELECT * FROM {TABLE}"))
        sync_once(relay, sim, pg_url, "pos")
        clean_up(sim)
        assert old.wait(40) == 1
    assert kept(pg_url) == ["a"]


def test_the_messages_are_exported(relay, sim, db_url, tmp_path):
    for text in ("a", "b"):
        clean_up(sim)
        say(sim, 1, text)
        sync_once(relay, sim, db_url, CHOSEN)
        done = plaza2_in_process("export", tmp_path / "out", "--db", db_url)
        assert done.returncode == 0, done.stderr
    [file] = (tmp_path / "out").rglob(f"{TABLE}/**/*.parquet")
    assert pytest.importorskip("pyarrow.parquet").read_table(file)["text"].to_pylist() == ["a", "b"]
