"""The process is killed, stopped, or left idle."""

import os
import random
import time
from contextlib import closing
from pathlib import Path

import pytest

from plaza2.scheme import catalogue
from tests.faults.parts import Proxy, await_equal, await_online, await_output, deals, stored_deals
from tests.mirror import TRADE, column, connect, eventually, sync_once


def test_kill_9_at_random_moments_loses_and_doubles_nothing(launch, market, db_url):
    chance, every_deal = random.Random(3), set()
    market.step(300)
    market.set_rate(150)
    for _ in range(4):
        opens = len(market.opens(TRADE))
        process = launch(market, db_url, "trade", "pos")
        eventually(lambda opens=opens: len(market.opens(TRADE)) > opens)
        time.sleep(chance.uniform(0, 0.4))
        if every_deal:
            # The exchange clears only what has been read, so that the history can be whole.
            read = eventually(lambda: column(db_url, "SELECT max(replrev) FROM trade_user_deal")[0])
            every_deal |= {row["id_deal"] for row in market.rows(TRADE, "user_deal")}
            market.clear_deleted(TRADE, "user_deal", read)
            time.sleep(chance.uniform(0, 0.03))
        every_deal |= {row["id_deal"] for row in market.rows(TRADE, "user_deal")}
        process.kill()
        process.wait()
    market.set_rate(0)
    every_deal |= {row["id_deal"] for row in market.rows(TRADE, "user_deal")}
    launch(market, db_url, "trade", "pos")
    await_equal(db_url, market)
    archived = stored_deals(db_url, "trade_user_deal_archive")
    assert archived
    assert sorted(archived + stored_deals(db_url)) == sorted(every_deal)
    assert stored_deals(db_url, "trade_user_deal_history") == sorted(every_deal)
    assert column(db_url, "SELECT detail FROM plaza2_notices") == []


def test_sigterm_ends_a_sync_whose_streams_are_all_blocked(launch, relay, sim, pg_url):
    streams = ["trade", *(f"trade_match{number}:heartbeat" for number in range(2, 16))]
    process = launch(sim, pg_url, *streams)
    await_online(pg_url, len(streams))
    with closing(connect(pg_url)) as blocker:
        blocker.execute("BEGIN; LOCK plaza2_streams")
        sim.commit(TRADE, deals(1))
        eventually(lambda: column(pg_url, "SELECT 1 FROM pg_locks WHERE NOT granted"))
        process.terminate()
        assert process.wait(15) == 0
    assert "goes on from its checkpoint next time" in process.output()
    sync_once(relay, sim, pg_url, "trade")
    assert stored_deals(pg_url) == [1]


def test_sigterm_ends_a_sync_whose_database_is_away(launch, sim, pg_url):
    with Proxy(pg_url) as proxy:
        process = launch(sim, proxy.url, "trade")
        await_online(pg_url)
    sim.commit(TRADE, deals(1))
    await_output(process, "Cannot write")
    process.terminate()
    assert process.wait(15) == 0


@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="reads the CPU time from /proc")
def test_an_idle_sync_uses_next_to_no_cpu(launch, sim, db_url):
    streams = list(catalogue.STREAMS)[:4]
    process = launch(sim, db_url, *streams)
    await_online(db_url, len(streams))

    def cpu_seconds():
        fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    before = cpu_seconds()
    time.sleep(2.5)
    assert cpu_seconds() - before < 0.05 * 2.5
