"""A mirror is called complete only as far as the exchange has shown it to be."""

import signal
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from plaza2 import InputError, Sync
from plaza2.backoffice.status import read_status
from plaza2.replication import follower, proof
from plaza2.replication.stream import Stream
from plaza2.scheme import catalogue
from plaza2.sim import Simulator
from plaza2.storage.database import Database
from plaza2.storage.mirror.stream import Mirror, MirrorOptions
from plaza2.storage.postgres import watchdog
from tests.faults.parts import await_online, await_output, deals, stored_deals
from tests.mirror import (
    POS,
    TRADE,
    assert_mirrored,
    column,
    eventually,
    gateway,
    plaza2_in_process,
    query,
    sync_once,
    syncing,
)


def complete_to(db_url):
    [stored] = column(db_url, "SELECT complete_to FROM plaza2_streams")
    return datetime.fromisoformat(stored).replace(tzinfo=UTC) if isinstance(stored, str) else stored


def whole_milliseconds():
    moment = datetime.now(UTC)
    return moment.replace(microsecond=moment.microsecond // 1000 * 1000)


@pytest.mark.parametrize("chosen", ["trade", "trade:user_deal"])
def test_online_proves_the_opening_and_only_a_live_heartbeat_proves_more(relay, sim, db_url, chosen):
    sim.heartbeat(datetime.now(UTC) + timedelta(days=1))
    before = datetime.now(UTC)
    with syncing(relay, sim, db_url, chosen, max_age=600):
        opened = complete_to(db_url)
        assert before < opened < datetime.now(UTC)
        sim.commit(TRADE, deals(1))
        eventually(lambda: stored_deals(db_url))
        assert complete_to(db_url) == opened or len(sim.opens(TRADE)) > 1
        sim.heartbeat(moment := whole_milliseconds())
        eventually(lambda: complete_to(db_url) == moment)
        sim.heartbeat(moment + timedelta(days=1))
        eventually(lambda: moment < complete_to(db_url) < datetime.now(UTC))
        assert column(db_url, "SELECT lag_seconds FROM plaza2_streams")[0] >= 0


def test_a_heartbeat_in_a_transaction_that_was_cut_proves_nothing(relay, sim, db_url):
    with syncing(relay, sim, db_url, "trade", max_age=600):
        sim.refuse(TRADE)
        sim.fail_listeners(TRADE, mid_transaction=True)
        sim.commit(TRADE, [("heartbeat", {"server_time": (moment := whole_milliseconds())}), *deals(1, 2)])
        eventually(lambda: column(db_url, "SELECT phase FROM plaza2_streams") == ["stopped"])
        assert complete_to(db_url) < moment


@pytest.mark.parametrize(("stream", "table"), [(TRADE, "user_deal"), (POS, "position")])
def test_an_age_that_is_too_short_for_pings_opens_a_silent_listener_again(relay, sim, db_url, stream, table):
    with syncing(relay, sim, db_url, stream, max_age=1):
        sim.silence(stream, fail_after=None)
        sim.commit(stream, [(table, {})])
        eventually(lambda: column(db_url, f"SELECT 1 FROM {'trade' if stream == TRADE else 'pos'}_{table}"))


def test_pings_keep_a_quiet_stream_proven_and_never_vouch_for_a_lost_row(relay, sim, db_url, monkeypatch):
    monkeypatch.setattr(proof, "PING_SECONDS", 3)
    with syncing(relay, sim, db_url, "pos"):
        opened, [committed] = complete_to(db_url), column(db_url, "SELECT last_commit FROM plaza2_streams")
        eventually(lambda: complete_to(db_url) > opened + timedelta(seconds=1))
        assert column(db_url, "SELECT last_commit FROM plaza2_streams") == [committed]
        assert len(sim.opens(POS)) == 1
        sim.refuse(POS)
        sim.silence(POS, fail_after=1)
        lost_at = datetime.now(UTC)
        sim.commit(POS, [("position", {})])
        eventually(lambda: column(db_url, "SELECT phase FROM plaza2_streams") == ["stopped"])
        assert complete_to(db_url) < lost_at
        sim.refuse(POS, False)
        eventually(lambda: column(db_url, "SELECT 1 FROM pos_position"))


@pytest.mark.parametrize(("stream", "table"), [(TRADE, "user_deal"), (POS, "position")])
def test_a_working_listener_is_kept_while_new_openings_are_refused(relay, sim, db_url, stream, table):
    with syncing(relay, sim, db_url, stream, max_age=1) as sync:
        sim.refuse(stream)
        eventually(lambda: "was refused" in str(column(db_url, "SELECT problem FROM plaza2_streams")))
        for number in range(1, 21):
            sim.commit(stream, [(table, {"replid": number})])
        eventually(lambda: assert_mirrored(db_url, sim, stream, table))
        assert sync.progress[0].phase == "online"
        sim.refuse(stream, False)
        eventually(lambda: column(db_url, "SELECT problem FROM plaza2_streams") == [None])


def test_no_row_is_lost_or_counted_twice_between_a_listener_and_its_successor(relay, sim, db_url):
    sim.quirks(resend_last=False)
    with syncing(relay, sim, db_url, "trade", max_age=0.1) as sync:
        count = 0
        while len(sim.opens(TRADE)) < 12:
            sim.commit(TRADE, deals(count := count + 1))
            time.sleep(0.02)
        eventually(lambda: stored_deals(db_url) == list(range(1, count + 1)))
    assert sync.progress[0].rows == count


def test_heartbeats_that_are_ten_minutes_old_fail_the_check(relay, sim, db_url):
    with syncing(relay, sim, db_url, "trade"):
        sim.heartbeat(late := whole_milliseconds() - timedelta(minutes=10))
        eventually(lambda: complete_to(db_url) == late)
        done = plaza2_in_process("status", "--check", "--db", db_url)
        assert (done.returncode, "the data come late" in done.stderr) == (1, True)


def test_a_proof_that_a_fast_clock_dated_is_mended_when_the_clock_is(relay, sim, db_url, monkeypatch):
    fast = SimpleNamespace(now=lambda zone: datetime.now(zone) + timedelta(hours=1))
    monkeypatch.setattr(proof, "datetime", fast)
    with syncing(relay, sim, db_url, "pos"):
        assert complete_to(db_url) > datetime.now(UTC)
        monkeypatch.undo()
        eventually(lambda: plaza2_in_process("status", "--check", "--db", db_url).returncode == 0)
    assert len(sim.opens(POS)) == 1


def test_a_table_that_is_left_out_keeps_the_proof_that_it_had(relay, sim, db_url):
    def proofs():
        [stream] = read_status(Database(db_url), 60, count_rows=False)
        return {table.source: table.complete_to for table in stream.tables}, stream.complete_to

    sync_once(relay, sim, db_url, "trade")
    assert set(column(db_url, "SELECT complete_to FROM plaza2_tables")) == {None}
    _, first = proofs()
    sync_once(relay, sim, db_url, "trade:user_deal")
    tables, second = proofs()
    assert (tables.pop("user_deal"), set(tables.values())) == (second, {first})
    assert first < second


def test_reopens_of_a_quiet_log_slow_down_and_raise_no_alarm(relay, sim, db_url, monkeypatch, caplog):
    monkeypatch.setattr(proof, "FIRST_SILENCE_SECONDS", 0.2)
    moments = []
    with syncing(relay, sim, db_url, "trade") as sync:
        while len(moments) < 5:
            [progress] = sync.progress
            assert (progress.phase, progress.problem) == ("online", None)
            moments += [progress.complete_to] * (progress.complete_to not in moments)
            time.sleep(0.01)
    assert moments[-1] - moments[-2] >= 1.6
    assert not [record for record in caplog.records if record.levelname in ("WARNING", "ERROR")]
    assert query(db_url, "SELECT * FROM plaza2_notices") == []


def test_a_log_with_heartbeats_is_left_open(relay, sim, tmp_path, monkeypatch):
    monkeypatch.setattr(proof, "FIRST_SILENCE_SECONDS", 3)
    sim.set_heartbeats(0.1)
    with syncing(relay, sim, f"sqlite:///{tmp_path}/x.db", "trade") as sync:
        first = sync.progress[0].complete_to
        eventually(lambda: sync.progress[0].complete_to > first + 4)
    assert len(sim.opens(TRADE)) == 1


def test_a_reopening_that_gets_no_answer_proves_nothing_and_says_so(relay, sim, db_url, monkeypatch):
    monkeypatch.setattr(follower, "OPEN_SECONDS", 2)
    with syncing(relay, sim, db_url, "trade", max_age=1):
        sim.silence(TRADE, later_opens=True)
        silent_from = datetime.now(UTC)
        eventually(lambda: "did not open" in str(column(db_url, "SELECT problem FROM plaza2_streams")))
        assert complete_to(db_url) < silent_from


def test_every_stream_together_takes_three_connections(relay, sim, pg_url):
    with syncing(relay, sim, pg_url, *catalogue.STREAMS):
        ours = "application_name = 'plaza2' AND datname = current_database()"
        eventually(lambda: column(pg_url, f"SELECT count(*) FROM pg_stat_activity WHERE {ours}") == [3])


def test_a_sync_with_no_router_is_seen_in_the_database_and_keeps_nobody_out(launch, relay, sim, pg_url):
    with Simulator(market=False) as lost:
        lost.router_down()
        launch(lost, pg_url, "trade")
        eventually(lambda: "No router" in str(column(pg_url, "SELECT problem FROM plaza2_streams")))
        assert column(pg_url, "SELECT complete_to FROM plaza2_streams") == [None]
        sim.commit(TRADE, deals(1))
        sync_once(relay, sim, pg_url, "trade")
    assert stored_deals(pg_url) == [1]


@pytest.mark.parametrize("fault", ["router", "frozen"])
def test_a_standby_takes_over_from_a_writer_that_cannot_read(launch, relay_path, pg_url, fault):
    with Simulator(market=False, routers=2) as sim:
        urls, processes = sim.urls, []
        for sim.urls in ([urls[0]], [urls[1]]):
            processes.append(launch(sim, pg_url, "trade"))
            await_online(pg_url)
        await_output(processes[1], "Standing by")
        sim.router_down(0) if fault == "router" else processes[0].send_signal(signal.SIGSTOP)
        sim.commit(TRADE, deals(1))
        eventually(lambda: stored_deals(pg_url) == [1], 20 if fault == "router" else 60)


@pytest.mark.parametrize("works", [False, True])
def test_a_transaction_is_ended_only_if_the_server_waits_for_its_writer(pg_url, monkeypatch, works):
    monkeypatch.setattr(watchdog, "STUCK_SECONDS", 0.3)
    with closing(Database(pg_url).connect()) as one, closing(Database(pg_url).connect()) as other:
        old, new = (
            Mirror(backend, Stream(TRADE), MirrorOptions("exchange"), 0.1) for backend in (one, other)
        )
        assert old.claim()
        driver = one.connection.connection.driver_connection.pgconn
        driver.exec_(b"BEGIN; UPDATE plaza2_streams SET phase = phase")
        driver.send_query(b"SELECT pg_sleep(3)" if works else b"COPY plaza2_notices FROM STDIN")
        if works:
            for _ in range(10):
                assert not new.claim()
                time.sleep(0.1)
        else:
            eventually(new.claim, 10)


def test_a_misspelt_archive_is_refused_with_the_right_name(sim, tmp_path):
    with pytest.raises(InputError, match=r"Did you mean trade_user_deal\?"):
        Sync(
            "trade",
            f"sqlite:///{tmp_path}/x.db",
            gateway(sim.library, sim),
            archive={"trade_user_deals": True},
        )
