"""A sync follows every matching engine, under whichever names the exchange serves them."""

from contextlib import closing

import pytest

import plaza2
from plaza2.operations.doctor import examine
from plaza2.replication.forms import Forms
from plaza2.replication.stream import Stream
from plaza2.sim import Simulator
from tests.faults.parts import stored_deals
from tests.mirror import TRADE, column, connect, eventually, plaza2_in_process, query, sync_once, syncing

REFDATA, SECOND = "FORTS_REFDATA_REPL", f"{TRADE}_MATCH2"


def trade(sim, stream, number):
    sim.commit(stream, [("user_deal", {"id_deal": number, "sess_id": 1, "code_buy": "A001007"})])


def list_engines(sim, *engines):
    sim.commit(REFDATA, [("instr2matching_map", {"base_contract_id": n, "matching_id": n}) for n in engines])


def check(db_url):
    return plaza2_in_process("status", "--check", "--stream", "trade", "--db", db_url)


def trades(db_url):
    return stored_deals(db_url, "plaza2_trades")


def test_an_engine_that_appears_is_followed_and_the_check_fails_while_it_is_lacking(relay, sim, db_url):
    list_engines(sim, 1)
    trade(sim, TRADE, 1)
    with syncing(relay, sim, db_url, "trade", "refdata") as sync:
        assert check(db_url).returncode == 0
        sim.refuse(SECOND)
        trade(sim, SECOND, 2)
        list_engines(sim, 2)
        eventually(lambda: 2 in column(db_url, "SELECT matching_id FROM refdata_instr2matching_map"))
        assert (check(db_url).returncode, SECOND in check(db_url).stderr) == (1, True)
        sim.refuse(SECOND, False)
        eventually(lambda: trades(db_url) == [1, 2] and check(db_url).returncode == 0)
        assert [item.stream for item in sync.progress] == [TRADE, REFDATA, SECOND]
    assert sim.opens(f"{TRADE}_MATCH1") == []


@pytest.mark.parametrize("reference", ["refdata", "refdata:session"])
def test_until_online_waits_for_every_engine_with_the_same_choices(relay, db_url, reference):
    with Simulator(engines=2) as market:
        market.step(300)
        sync_once(relay, market, db_url, "trade", "pos", reference, archive={"trade_orders_log": False})
        assert market.rows(SECOND, "user_deal")
        assert trades(db_url) == sorted(side["id_deal"] for side in market.trades())
    assert column(db_url, "SELECT count(*) FROM pos_match2_position") > [0]
    assert not column(db_url, "SELECT archived FROM plaza2_tables WHERE name = 'trade_match2_orders_log'")[0]


def test_a_report_is_not_proven_without_an_engine_that_is_listed(relay, sim, db_url):
    trade(sim, TRADE, 1)
    sync_once(relay, sim, db_url, "trade")
    list_engines(sim, 1, 2)
    sync_once(relay, sim, db_url, "refdata")
    assert SECOND in plaza2_in_process("report", "trades", "--db", db_url).stderr


def test_an_engine_that_is_named_or_retired_is_left_as_the_user_chose(relay, sim, db_url):
    list_engines(sim, 1, 2)
    sync_once(relay, sim, db_url, f"{TRADE}_MATCH1", "refdata")
    assert sim.opens(SECOND) == []
    sync_once(relay, sim, db_url, "trade")
    assert plaza2_in_process("retire", SECOND, "--db", db_url).returncode == 0
    sync_once(relay, sim, db_url, "trade")
    assert len(sim.opens(SECOND)) == 1


def test_an_engine_that_another_sync_writes_holds_up_nothing(relay, sim, db_url):
    list_engines(sim, 1, 2)
    with syncing(relay, sim, db_url, SECOND):
        sync_once(relay, sim, db_url, "trade", "refdata")
    assert len(sim.opens(SECOND)) == 1


def test_a_lock_on_the_list_of_engines_stops_no_trade(relay, sim, pg_url):
    with syncing(relay, sim, pg_url, "trade", "refdata"), closing(connect(pg_url)) as other:
        other.execute("BEGIN; LOCK refdata_instr2matching_map")
        alive = query(pg_url, "SELECT alive_at FROM plaza2_streams")
        eventually(lambda: query(pg_url, "SELECT alive_at FROM plaza2_streams") != alive)
        trade(sim, TRADE, 1)
        eventually(lambda: stored_deals(pg_url) == [1])
    assert len(sim.opens(TRADE)) == 1


def test_the_same_tables_go_on_when_the_plain_names_are_removed(relay, sim, db_url):
    list_engines(sim, 1, 2)
    for number, stream in enumerate((TRADE, SECOND)):
        trade(sim, stream, number)
    with syncing(relay, sim, db_url, "trade:user_deal", "pos", "refdata"):
        sim.remove_plain_names()
        for number, stream in enumerate((TRADE, SECOND), 2):
            trade(sim, stream, number)
        eventually(lambda: trades(db_url) == [0, 1, 2, 3] and check(db_url).returncode == 0)
    trade(sim, TRADE, 4)
    sync_once(relay, sim, db_url, "trade:user_deal")
    assert stored_deals(db_url, "trade_user_deal_history") == [0, 2, 4]
    assert query(db_url, "SELECT * FROM plaza2_notices") == []
    with plaza2.Session(plaza2.Gateway(relay, sim.url, retry_delay=0.05)) as session:
        assert len(plaza2.LiveTables(session, "trade").wait_valid(30)["user_deal"]) == 3


def test_a_refusal_that_ends_leaves_the_stream_under_its_own_name_and_with_its_heartbeats(relay, sim):
    with plaza2.Session(plaza2.Gateway(relay, sim.url, retry_delay=0.3)) as session:
        sim.refuse(TRADE)
        tables = plaza2.LiveTables(session, "trade:user_deal")
        session.wait(lambda: tables.problem, 30)
        sim.refuse(TRADE, False)
        tables.wait_valid(30)
    assert len(sim.opens(f"{TRADE}_MATCH1")) == 2
    assert ["heartbeat" in text for text in sim.opens(TRADE)] == [True, False, True]


@pytest.mark.parametrize("refusals", range(1, 9))
def test_the_form_with_heartbeats_is_kept_whenever_the_refusals_end(refusals):
    chosen = Stream.parse("trade:user_deal")
    forms = Forms([chosen.with_table("heartbeat"), chosen])
    for tries in range(20):
        if tries < refusals or forms.current.name == TRADE:
            forms.refused()
        elif forms.may_be_luck:
            forms.doubt()
        else:
            forms.worked()
    assert forms.current == chosen.with_table("heartbeat").on_engine(1)


def test_a_start_after_the_plain_names_have_gone_is_no_failure(relay, sim, db_url, caplog):
    trade(sim, TRADE, 1)
    sync_once(relay, sim, db_url, "trade")
    sim.remove_plain_names()
    trade(sim, TRADE, 2)
    sync_once(relay, sim, db_url, "trade")
    assert trades(db_url) == [1, 2]
    assert [record.message for record in caplog.records if record.levelname != "INFO"] == []
    found = {item.check: item for item in examine(plaza2.Gateway(relay, sim.url), ["trade"], db_url, 30)}
    assert f"opens as {TRADE}_MATCH1" in found[TRADE].detail


def test_a_further_engine_takes_the_archives_that_the_database_remembers(relay, sim, db_url):
    sync_once(relay, sim, db_url, "deals", "refdata", archive={"deals_deal": True})
    list_engines(sim, 1, 2)
    sync_once(relay, sim, db_url, "deals", "refdata")
    assert column(db_url, "SELECT archived FROM plaza2_tables WHERE source = 'deal'") == [True, True]
