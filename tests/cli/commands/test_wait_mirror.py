"""`wait --mirror` believes only a mirror that is proven and still written, and outlasts its database."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import timedelta
from threading import Event

import pytest

from plaza2 import SysEvent, WaitTimeout, wait_in_mirror
from plaza2.backoffice import waiting
from plaza2.storage.own_tables import now
from tests.cli.staging import change, prove, set_stream
from tests.mirror import PATIENCE, POS, column, connect, eventually, started, sync_once, syncing

EVENTS = "pos:sys_events"
READY, CLEARING = SysEvent.SESSION_DATA_READY, SysEvent.CLEARING_STARTED


@pytest.fixture(autouse=True)
def readings(monkeypatch):
    """What each reading of the database gave: a view, or None for a refusal."""
    found, read = [], waiting._read

    def recorded(*arguments):
        view = None
        try:
            return (view := read(*arguments))
        finally:
            found.append(view)

    monkeypatch.setattr(waiting, "_read", recorded)
    monkeypatch.setattr(waiting, "POLL_SECONDS", 0.05)
    return found


def announce(sim, number, kind, sess_id=1):
    sim.commit(POS, [("sys_events", {"event_id": number, "event_type": int(kind), "sess_id": sess_id})])


@contextmanager
def waiter(db_url, event, **options):
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(wait_in_mirror, db_url, event, "pos", timeout=PATIENCE, **options)


@contextmanager
def giving_signs(db_url):
    """A writer that lives, and receives nothing."""
    done = Event()

    def sign():
        while not done.wait(0.02):
            set_stream(db_url, POS, alive_at=now())

    with ThreadPoolExecutor(1) as pool:
        signing = pool.submit(sign)
        try:
            yield
        finally:
            done.set()
            signing.result()


def test_the_event_of_a_sync_that_was_killed_a_moment_ago_does_not_count(run, sim, db_url, tmp_path):
    announce(sim, 1, READY)
    line = f"wait session_data_ready --mirror --stream pos --db {db_url}"
    with started(tmp_path / "log", *f"sync --stream pos --db {db_url} --lib sim --connect {sim.url}".split()):
        assert run(f"{line} --timeout {PATIENCE}").exit_code == 0
    announce(sim, 2, CLEARING)
    assert run(f"status --check --db {db_url}").exit_code == 0
    for flags in ("", "--sess-id 1"):
        result = run(f"{line} --timeout 0.4 {flags}")
        assert (result.exit_code, "no sign of life" in result.stderr) == (1, True)


def test_a_living_sync_without_a_proof_of_the_events_does_not_count(relay, sim, tmp_path):
    def refused(cause, stream="pos", event=READY):
        with pytest.raises(WaitTimeout, match=cause):
            wait_in_mirror(db_url, event, stream, timeout=0.2)

    db_url = f"sqlite:///{tmp_path}/x.db"
    refused("no mirror yet")
    announce(sim, 1, READY)
    sync_once(relay, sim, db_url, EVENTS)
    with giving_signs(db_url):
        refused("is stopped")
        refused("FORTS_TRADE_REPL has never been synced", "trade")
        prove(db_url, POS, age=100)
        refused("last proven complete")
        assert wait_in_mirror(db_url, READY, "pos", timeout=PATIENCE, max_age=200).event_id == 1
        prove(db_url, POS)
        change(
            db_url,
            lambda ours: ours.tables.update().values(
                complete_to=now() - timedelta(hours=1), follows_stream=False
            ),
        )
        refused("without its table sys_events")


def test_what_a_sync_loads_while_it_catches_up_is_not_new(relay, sim, tmp_path, readings):
    db_url = f"sqlite:///{tmp_path}/x.db"
    sync_once(relay, sim, db_url, EVENTS)
    prove(db_url, POS)
    announce(sim, 1, CLEARING)
    with waiter(db_url, CLEARING, only_new=True) as waited:
        eventually(lambda: any(readings))
        with syncing(relay, sim, db_url, EVENTS):
            eventually(lambda: waited.done() or len({v.signs[POS] for v in readings if v and v.rows[0]}) > 1)
            announce(sim, 2, CLEARING, sess_id=2)
            assert waited.result().event_id == 2


def test_an_event_that_comes_before_the_first_sign_of_life_is_new(relay, sim, tmp_path, readings):
    db_url = f"sqlite:///{tmp_path}/x.db"
    with syncing(relay, sim, db_url, EVENTS), waiter(db_url, CLEARING, only_new=True) as waited:
        eventually(lambda: any(readings))
        announce(sim, 1, CLEARING)
        assert waited.result().event_id == 1


def test_the_wait_outlasts_a_server_that_is_down_empty_and_restarted(relay, sim, own_postgres, readings):
    def refused_again():
        before = readings.count(None)
        eventually(lambda: readings.count(None) > before + 1)

    db_url = own_postgres.new_database()
    own_postgres.stop()
    with pytest.raises(WaitTimeout, match="Cannot read postgresql"):
        wait_in_mirror(db_url, READY, "pos", timeout=0.1)
    with waiter(db_url, READY) as waited:
        refused_again()
        own_postgres.start()
        refused_again()
        with syncing(relay, sim, db_url, EVENTS):
            eventually(lambda: any(readings))
            own_postgres.stop("immediate")
            refused_again()
            announce(sim, 1, READY)
            own_postgres.start()
            assert waited.result().event_id == 1
            assert column(db_url, "SELECT event_id FROM pos_sys_events") == [1]


def test_a_lock_does_not_hold_the_wait_past_its_timeout(relay, sim, pg_url, monkeypatch):
    monkeypatch.setattr(waiting, "LAST_READ_SECONDS", 0.1)
    sync_once(relay, sim, pg_url, EVENTS)
    with closing(connect(pg_url)) as other:
        other.execute("BEGIN; LOCK plaza2_streams")
        with pytest.raises(WaitTimeout, match="does not answer"):
            wait_in_mirror(pg_url, READY, "pos", timeout=0.2)
