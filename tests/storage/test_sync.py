import pytest

from plaza2 import InputError, StorageError, Sync, WaitTimeout
from plaza2.cgate.abi import MAX_REVISION
from tests.mirror import POS, TRADE, assert_mirrored, column, eventually, gateway, query, sync_once, syncing


def deals(*numbers):
    return [("user_deal", {"id_deal": number}) for number in numbers]


def stored_deals(db_url):
    return column(db_url, "SELECT id_deal FROM trade_user_deal ORDER BY id_deal")


def test_a_restart_resumes_from_the_stored_life_and_revisions(library, sim, db_url):
    sim.commit(TRADE, deals(1, 2))
    sync_once(library, sim, db_url, "trade")
    sim.commit(TRADE, deals(3))
    sync_once(library, sim, db_url, "trade")
    life = sim.life_number(TRADE)
    assert sim.opens(TRADE)[-1] == f"p2repl://{TRADE}|mode=snapshot+online;lifenum={life};rev.user_deal=2"
    assert stored_deals(db_url) == [1, 2, 3]
    [row] = query(db_url, "SELECT * FROM plaza2_streams")
    assert (row["stream"], row["lifenum"], row["phase"]) == (TRADE, life, "stopped")
    assert row["last_commit"] is not None


def test_positions_reload_from_zero_and_lose_the_rows_that_went(library, sim, db_url):
    sim.commit(POS, [("position", {"replid": 1, "xpos": 5}), ("position", {"replid": 2, "xpos": 6})])
    sync_once(library, sim, db_url, "pos")
    sim.commit(POS, [("position", {"replid": 1, "replact": 1}), ("position", {"replid": 2, "xpos": 7})])
    sync_once(library, sim, db_url, "pos")
    assert sim.opens(POS)[-1].endswith("|mode=snapshot+online")
    assert column(db_url, "SELECT xpos FROM pos_position") == [7]


@pytest.mark.parametrize("in_transaction", [False, True])
def test_cleardeleted_keeps_the_row_at_its_revision_and_other_tables(library, sim, db_url, in_transaction):
    sim.commit(TRADE, [*deals(1, 2, 3), ("orders_log", {})])
    with syncing(library, sim, db_url, "trade"):
        sim.clear_deleted(TRADE, "user_deal", 2, in_transaction)
        eventually(lambda: stored_deals(db_url) == [2, 3])
    assert column(db_url, "SELECT replrev FROM trade_orders_log") == [1]


def test_the_maximal_revision_empties_the_table_and_is_never_stored(library, sim, db_url):
    sim.commit(TRADE, deals(1, 2, 3))
    with syncing(library, sim, db_url, "trade"):
        sim.clear_deleted(TRADE, "user_deal", MAX_REVISION)
        sim.commit(TRADE, deals(4))
        eventually(lambda: stored_deals(db_url) == [4])
    sync_once(library, sim, db_url, "trade")
    assert sim.opens(TRADE)[-1].endswith(";rev.user_deal=1")


@pytest.mark.parametrize("stream", [TRADE, POS])
@pytest.mark.parametrize("how", [{}, {"online_again": False}, {"flags": 1, "keep_rows": True}])
def test_a_new_life_ends_online_and_equal(relay, market, db_url, stream, how):
    table = "user_deal" if stream == TRADE else "position"
    with syncing(relay, market, db_url, stream):
        market.new_life(stream, **how)
        market.step(30)
        state = [{"lifenum": market.life_number(stream), "phase": "online"}]
        eventually(lambda: query(db_url, "SELECT lifenum, phase FROM plaza2_streams") == state)
        eventually(lambda: assert_mirrored(db_url, market, stream, table))


@pytest.mark.parametrize("other_reading", [False, True])
def test_the_mirror_survives_cuts_under_either_reading_of_the_manuals(library, market, db_url, other_reading):
    market.quirks(*[other_reading] * 4)
    with syncing(library, market, db_url, "trade", "aggr5"):
        for fault in (market.drop_link, lambda: market.fail_listeners(TRADE, True), market.clean_up):
            fault()
            market.step(40)
            eventually(lambda: assert_mirrored(db_url, market, TRADE, "orders_log", "user_deal"))
            eventually(lambda: assert_mirrored(db_url, market, "FORTS_AGGR5_REPL", "orders_aggr"))


def test_readers_never_see_half_a_transaction(relay, sim, db_url):
    sim.commit(TRADE, deals(0))
    with syncing(relay, sim, db_url, "trade"):
        sim.refuse(TRADE)
        sim.fail_listeners(TRADE, mid_transaction=True)
        sim.commit(TRADE, deals(1, 2, 3, 4))
        eventually(lambda: column(db_url, "SELECT phase FROM plaza2_streams") == ["stopped"])
        assert stored_deals(db_url) == [0]
        sim.refuse(TRADE, False)
        eventually(lambda: stored_deals(db_url) == [0, 1, 2, 3, 4])


def test_only_the_chosen_tables_are_asked_for_and_made(relay, sim, tmp_path):
    db_url = f"sqlite:///{tmp_path}/x.db"
    sync_once(relay, sim, db_url, "trade_match1:heartbeat")
    assert sim.opens("FORTS_TRADE_REPL_MATCH1")[0].startswith(
        "p2repl://FORTS_TRADE_REPL_MATCH1;tables=heartbeat|"
    )
    made = column(db_url, "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'plaza2_%'")
    assert made == ["trade_match1_heartbeat"]


def test_a_refused_stream_does_not_stop_the_others_and_the_timeout_names_it(library, sim, db_url):
    sim.refuse(POS)
    sim.commit(TRADE, deals(1))
    sync = Sync(["pos", "trade"], db_url, gateway(library, sim))
    with pytest.raises(WaitTimeout, match=r"Not online after 4 s: FORTS_POS_REPL\. .*may receive it"):
        sync.run(until_online=True, timeout=4)
    assert stored_deals(db_url) == [1]


def test_a_database_takes_one_kind_of_source(relay, sim, db_url):
    sync_once(sim.library, sim, db_url, "pos")
    with pytest.raises(StorageError, match="filled from the simulator"):
        sync_once(relay, sim, db_url, "trade")
    assert column(db_url, "SELECT stream FROM plaza2_streams") == [POS]


def test_a_source_that_brought_nothing_does_not_claim_the_database(relay, sim, db_url):
    sim.refuse(POS)
    with pytest.raises(WaitTimeout):
        Sync("pos", db_url, gateway(sim.library, sim)).run(timeout=1)
    sync_once(relay, sim, db_url, "trade")
    assert column(db_url, "SELECT value FROM plaza2_meta WHERE name = 'source'") == ["exchange"]


def test_a_later_format_is_refused(relay, sim, db_url):
    sync_once(relay, sim, db_url, "pos")
    query(db_url, "UPDATE plaza2_meta SET value = '99' WHERE name = 'format'")
    with pytest.raises(StorageError, match=r"format 99.*Upgrade plaza2"):
        sync_once(relay, sim, db_url, "pos")


def test_a_strangers_table_of_the_same_name_is_left_alone(relay, sim, db_url):
    query(db_url, "CREATE TABLE pos_position (mine INTEGER)")
    with pytest.raises(StorageError, match="pos_position exists, and plaza2 did not make it"):
        sync_once(relay, sim, db_url, "pos")


def test_a_dropped_table_is_loaded_again(relay, sim, db_url):
    sim.commit(TRADE, [("heartbeat", {})])
    sync_once(relay, sim, db_url, "trade")
    query(db_url, "DROP TABLE trade_heartbeat")
    sync_once(relay, sim, db_url, "trade")
    assert column(db_url, "SELECT replid FROM trade_heartbeat") == [1]


@pytest.mark.parametrize(
    "url", ["plaza2.db", "mysql://u:hunter2@h/d", "sqlite://", "postgresql://u:a@hunter2@h/d"]
)
def test_a_bad_url_is_refused_without_its_password(sim, url):
    with pytest.raises(InputError) as caught:
        Sync("pos", url, gateway(sim.library, sim))
    assert "hunter2" not in str(caught.value)
