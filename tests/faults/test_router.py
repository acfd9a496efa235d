"""The router, its uplink and the exchange's streams fail."""

import logging

import pytest

from plaza2 import Gateway, InputError, Plaza2Error, Sync
from plaza2.cgate import Library, abi
from plaza2.sim import Simulator
from plaza2.sim.library.stand_in import StandIn
from tests.faults.parts import await_equal, await_online, await_output, deals, stored_deals
from tests.mirror import RETRY_DELAY, TRADE, column, eventually, gateway, query, sync_once, syncing


def test_the_router_may_be_down_at_the_start_die_later_and_lose_its_uplink(launch, market, db_url):
    market.router_down()
    market.step(50)
    process = launch(market, db_url, "trade", "pos")
    await_output(process, "No router answers")
    market.router_up()
    await_equal(db_url, market)
    for fault, mend in ((market.router_down, market.router_up), (market.uplink_down, market.uplink_up)):
        held = stored_deals(db_url)
        fault()
        market.step(50)
        eventually(lambda: column(db_url, "SELECT phase FROM plaza2_streams") == ["stopped"] * 2)
        assert stored_deals(db_url) == held
        assert column(db_url, "SELECT replid FROM pos_position")
        mend()
        await_equal(db_url, market)
    assert "no link to the exchange" in process.output()
    assert stored_deals(db_url, "trade_user_deal_archive") == []


def test_the_reserve_router_takes_over_and_hands_back(launch, pg_url):
    with Simulator(routers=2) as market:
        launch(market, pg_url, "trade", "pos")
        await_online(pg_url, 2)
        for dying in (0, 1):
            market.router_down(dying)
            market.step(50)
            await_equal(pg_url, market)
            market.router_up(dying)


def test_a_slip_in_the_reserves_string_is_refused_while_the_first_router_works(sim, tmp_path):
    routers = Gateway(sim.library, [sim.url, sim.url.replace("p2tcp", "p2tpc")])
    with pytest.raises(InputError, match="p2tpc"):
        Sync("trade", f"sqlite:///{tmp_path}/x.db", routers).run(until_online=True, timeout=20)


def test_an_uplink_that_is_down_at_the_start_is_reported_once(sim, tmp_path, caplog):
    sim.uplink_down()
    sync = Sync("trade", f"sqlite:///{tmp_path}/x.db", Gateway(sim.library, sim.url, retry_delay=0.005))
    with pytest.raises(Plaza2Error, match="no link to the exchange"):
        sync.run(timeout=1.5)
    warnings = [record.message for record in caplog.records if record.levelno == logging.WARNING]
    assert sum("no link to the exchange" in text for text in warnings) == 1


def test_a_wrong_key_stops_the_sync_and_names_the_remedy(sim, tmp_path):
    class WrongKey(StandIn):
        def cg_conn_open(self, *_):
            return abi.Result.UNSUPPORTED

    library = Library(calls=WrongKey(), source="simulator")
    with pytest.raises(Plaza2Error, match="Set PLAZA2_KEY"):
        Sync("trade", f"sqlite:///{tmp_path}/x.db", gateway(library, sim)).run(timeout=20)


def test_a_stored_life_number_above_the_servers_is_given_up_at_the_third_attempt(relay, sim, db_url):
    sim.commit(TRADE, deals(1, 2))
    sync_once(relay, sim, db_url, "trade")
    sim.new_life(TRADE, number=7)
    sim.commit(TRADE, deals(3))
    sync_once(relay, sim, db_url, "trade")
    assert ["lifenum" in text for text in sim.opens(TRADE)[1:]] == [True, True, False]
    assert column(db_url, "SELECT lifenum FROM plaza2_streams") == [7]
    assert stored_deals(db_url) == [3]
    assert stored_deals(db_url, "trade_user_deal_archive") == [1, 2]


@pytest.mark.parametrize("refusals", [3, 4])
def test_a_refused_stream_erases_nothing_and_resumes(relay, sim, tmp_path, refusals):
    db_url = f"sqlite:///{tmp_path}/x.db"
    sim.commit(TRADE, deals(1, 2))
    with syncing(relay, sim, db_url, "trade"):
        sim.refuse(TRADE)
        sim.fail_listeners(TRADE)
        sim.commit(TRADE, deals(3))
        eventually(lambda: len(sim.opens(TRADE)) > refusals)
        assert stored_deals(db_url) == [1, 2]
        sim.refuse(TRADE, False)
        eventually(lambda: stored_deals(db_url) == [1, 2, 3])
    assert sim.opens(TRADE)[-1].endswith("rev.user_deal=2")
    assert query(db_url, "SELECT * FROM trade_user_deal_archive") == []


def test_routers_that_stay_down_are_each_reported_once(relay, tmp_path, caplog):
    with Simulator(market=False, routers=2) as sim:
        sim.router_down(0)
        sim.router_down(1)
        routers = Gateway(relay, sim.urls, retry_delay=RETRY_DELAY)
        with pytest.raises(Plaza2Error, match="No router answers"):
            Sync("trade", f"sqlite:///{tmp_path}/x.db", routers).run(timeout=1)
    assert sum(record.levelno == logging.WARNING for record in caplog.records) == 2
