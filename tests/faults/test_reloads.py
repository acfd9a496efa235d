"""Reloads, new lives and changes of the selection."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from plaza2 import Sync
from plaza2.cgate import events
from plaza2.replication.rules import Replicator
from tests.faults.parts import deals, stored_deals
from tests.mirror import (
    PATIENCE,
    POS,
    TRADE,
    assert_mirrored,
    column,
    eventually,
    gateway,
    query,
    sync_once,
    syncing,
)


def positions(count, xpos):
    return [("position", {"replid": number + 1, "xpos": xpos}) for number in range(count)]


def test_a_table_left_out_is_not_skipped_when_it_is_chosen_again(relay, sim, db_url):
    for number, chosen in enumerate(["trade:heartbeat", "trade", "trade:heartbeat", "trade:user_deal"]):
        sim.commit(TRADE, [*deals(number), ("heartbeat", {})])
        sync_once(relay, sim, db_url, chosen)
    assert stored_deals(db_url) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("stream", "kept", "left_out"), [(TRADE, "heartbeat", "user_deal"), (POS, "position", "position_sa")]
)
def test_a_table_left_out_is_not_stale_after_a_new_life(relay, sim, db_url, stream, kept, left_out):
    sim.commit(stream, [(kept, {}), *[(left_out, {})] * 3])
    sync_once(relay, sim, db_url, stream)
    sim.new_life(stream)
    sync_once(relay, sim, db_url, f"{stream}:{kept}")
    assert_mirrored(db_url, sim, stream, kept, left_out)
    sim.commit(stream, [(left_out, {"replid": number}) for number in range(10, 15)])
    sync_once(relay, sim, db_url, stream)
    assert_mirrored(db_url, sim, stream, kept, left_out)


@pytest.mark.parametrize("new_life", [False, True])
def test_readers_see_the_old_positions_until_the_new_ones_are_whole(
    relay, sim, db_url, monkeypatch, new_life
):
    """The reload is held before its end, and cut there, by keeping ONLINE from the rules."""
    state = "SELECT count(*) AS n, min(xpos) AS low, max(xpos) AS high FROM pos_position"
    old, new = [{"n": 500, "low": 1, "high": 1}], [{"n": 400, "low": 2, "high": 2}]
    handle, held_back = Replicator.handle, []

    def without_online(rules, event):
        (held_back.append if isinstance(event, events.Online) else lambda _: handle(rules, event))(event)

    sim.commit(POS, positions(500, 1))
    with syncing(relay, sim, db_url, "pos") as sync, monkeypatch.context() as patch:
        patch.setattr(Replicator, "handle", without_online)
        sim.router_down()
        if new_life:
            sim.new_life(POS)
        else:
            sim.commit(POS, [("position", {"replid": number, "replact": 1}) for number in range(401, 501)])
        sim.commit(POS, positions(400, 2))
        sim.router_up()
        for reloads in (1, 2):
            eventually(lambda n=reloads: len(held_back) >= n and sync.progress[0].rows >= 500 + 400 * n)
            assert query(db_url, state) == old
            if reloads == 2:
                patch.undo()
            sim.drop_link()

        def is_new():
            if (seen := query(db_url, state)) not in (old, new):
                pytest.fail(f"a reader saw {seen}")
            return seen == new

        eventually(is_new)
    assert column(db_url, "SELECT lifenum FROM plaza2_streams") == [sim.life_number(POS)]


def test_a_new_life_that_comes_with_the_opening_does_not_wait_out_its_deadline(
    relay, sim, db_url, monkeypatch
):
    monkeypatch.setattr("plaza2.replication.follower.OPEN_SECONDS", 3600)
    first_life = sim.life_number(POS)
    sim.silence(POS, later_opens=True)

    def answer_between_two_polls():
        if sim.opens(POS) and sim.life_number(POS) == first_life:
            sim.unsilence(POS)
            sim.new_life(POS, online_again=False)
        if len(sim.opens(POS)) > 1:
            sync.stop()

    sync = Sync("pos", db_url, gateway(relay, sim))
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(sync.run, on_poll=answer_between_two_polls)
        try:
            running.result(PATIENCE)
        finally:
            sync.stop()
    assert len(sim.opens(POS)) == 2
