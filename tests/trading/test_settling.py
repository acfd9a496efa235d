import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
import pytest

from plaza2 import ExpectedOrder, Move, Session, Side, Trader, WaitTimeout, check_order, unsettled
from plaza2.replication.changes import Rows, Started, WentOnline
from plaza2.scheme import catalogue
from plaza2.scheme.model import Scheme
from plaza2.scheme.records import pack
from plaza2.sim import Simulator
from plaza2.trading.settling import LogCoverage
from tests.mirror import TRADE, eventually, gateway

WHERE = {"isin_id": 4242, "client": "A01"}
BID = {**WHERE, "side": Side.BUY, "qty": 2, "price": Decimal(99000)}


class Scene:
    """A trader with a short reply timeout and a journal."""

    def __init__(self, sim, session, trader, journal):
        self.sim, self.session, self.trader, self.journal = sim, session, trader, journal

    def doubt(self, fate, **terms):
        self.sim.spoil_commands([fate])
        return self.trader.add_order(**BID | terms, ext_id=77).exception()

    def check(self, ext_id=77, **options):
        return check_order(
            self.session, ext_id, **{"linger": 0, "timeout": 20, "journal": self.journal} | options
        )

    def unproven(self, reason):
        def missing():
            with pytest.raises(WaitTimeout) as caught:
                self.check(timeout=0.7)
            return reason in str(caught.value)

        eventually(missing)
        assert len(unsettled(self.journal)) == 1


@pytest.fixture
def scene(tmp_path):
    with (
        Simulator(engines=2) as sim,
        Session(gateway(sim.library, sim)) as session,
        Trader(session, reply_timeout=1, journal=tmp_path / "j") as trader,
    ):
        sim.set_heartbeats(0.1)
        yield Scene(sim, session, trader, tmp_path / "j")


def test_a_late_order_is_found_although_the_exchanges_clock_is_past_the_timeout(scene):
    scene.sim.heartbeat(datetime.now(UTC) + timedelta(hours=1))
    scene.sim.spoil_commands(["delay:1.5"])
    with Trader(scene.session, journal=scene.journal) as hasty:
        hasty.add_order(**BID, ext_id=77)
        hasty.close(0)
    assert [order.state for order in scene.check()] == ["active"]
    assert unsettled(scene.journal) == []


def test_a_number_that_a_reset_exchange_gives_anew_does_not_hide_the_order(scene):
    with (
        Simulator(engines=2) as before,
        Session(gateway(before.library, before)) as session,
        Trader(session, journal=scene.journal) as trader,
    ):
        number = trader.add_order(**BID, ext_id=5).result().order_id
    scene.doubt("error_after")
    assert [order.order_id for order in scene.check()] == [number]


def test_only_a_heartbeat_past_the_reply_timeout_proves_absence(scene):
    scene.sim.set_heartbeats(None)
    scene.doubt("lose_request")
    scene.unproven("needs a heartbeat")
    scene.sim.heartbeat()
    assert scene.check() == []
    assert unsettled(scene.journal) == []


def test_a_heartbeat_from_a_clock_that_is_ahead_does_not_vouch_for_a_silent_log():
    coverage, now = LogCoverage(), datetime.now(UTC)
    scheme = Scheme("S", (catalogue.stream_scheme(TRADE).by_name["heartbeat"],))
    beat = pack(scheme.messages[0], {"server_time": (now + timedelta(hours=1)).replace(microsecond=0)})
    for change in (Started(scheme, 1, frozenset()), Rows(scheme, beat, np.zeros(1, np.uint16), {}, [1])):
        coverage.hear(change)
    coverage.hear(WentOnline())
    posted_at = datetime.now(UTC)
    time.sleep(0.02)
    assert "silent" in coverage.clock.missing(posted_at, 0.01)


@pytest.mark.parametrize("loss", [Simulator.clean_up, lambda sim: sim.new_life(TRADE)])
def test_a_log_that_has_lost_the_time_of_the_post_proves_nothing(scene, loss):
    scene.doubt("error_after", price=103000)
    loss(scene.sim)
    scene.unproven("reach back")


def test_a_clean_up_before_the_post_does_not_hinder_the_proof(scene):
    scene.sim.clean_up()
    scene.doubt("error_before")
    assert scene.check() == []


def test_an_order_is_found_in_the_snapshot_when_the_log_is_empty(scene):
    scene.doubt("error_after")
    scene.sim.publish_snapshots()
    scene.sim.clear_deleted(TRADE, "orders_log", 1 << 40)
    assert [(order.qty, order.state) for order in scene.check()] == [(2, "active")]


def test_an_order_is_found_on_its_own_engine_whatever_was_named(scene):
    scene.doubt("error_after", isin_id=4250, price=70)
    assert [order.isin_id for order in scene.check(journal=None)] == [4250]
    assert [order.isin_id for order in scene.check(stream="trade_match1")] == [4250]


def test_an_order_on_other_terms_or_from_before_the_post_is_not_ours(scene):
    scene.trader.add_order(**BID, ext_id=77).result()
    time.sleep(0.7)
    doubt = scene.doubt("error_before")
    with Trader(scene.session) as other:
        for terms in ({"client": "A02"}, {"qty": 1}, {"price": 99010}, {"isin_id": 4243}):
            other.add_order(**BID | terms, ext_id=77).result()
    assert scene.check(journal=None, doubt=doubt) == []
    for client, count in (("A02", 1), ("PZ01A02", 1), ("XX99A02", 0)):
        assert len(scene.check(ExpectedOrder(77, doubt.posted_at, 1, client=client), journal=None)) == count


def test_an_order_that_the_journal_knows_is_not_taken_for_its_twin(scene):
    scene.trader.add_order(**BID, ext_id=77).result()
    scene.doubt("error_before")
    assert scene.check() == []


def test_an_order_is_found_when_our_clock_is_ahead_of_the_exchanges():
    with (
        Simulator(start=datetime(2026, 3, 2, 12)) as sim,
        Session(gateway(sim.library, sim)) as session,
        Trader(session) as trader,
    ):
        sim.set_heartbeats(0.1)
        sim.spoil_commands(["error_after"])
        doubt = trader.add_order(**BID).exception()
        assert len(check_order(session, doubt.ext_id, doubt=doubt, timeout=20)) == 1


def test_a_moved_order_is_found_by_its_first_ext_id(scene):
    scene.doubt("error_after")
    [first] = scene.check(journal=None)
    moved = scene.trader.move_order(first.order_id, **WHERE, price=99010).result()
    assert [(order.order_id, order.price) for order in scene.check()] == [(moved.order_id1, 99010)]


def test_a_paired_move_is_settled_when_both_its_orders_are(scene):
    first, second = (scene.trader.add_order(**BID).result().order_id for _ in range(2))
    scene.sim.spoil_commands(["error_after"])
    scene.trader.move_order(
        first, **WHERE, price=99010, ext_id=1, second=Move(second, 99020, ext_id=2)
    ).exception()
    assert scene.check(2)
    assert len(unsettled(scene.journal)) == 1
    assert scene.check(1)
    assert unsettled(scene.journal) == []


def test_a_journal_of_a_release_is_settled_and_stays_readable_by_it(scene, each_release):
    scene.sim.spoil_commands(["error_after"])
    add = "order add --isin-id 4242 --client A01 --side buy --qty 2 --price 99000 --ext-id 77 --yes --lib sim"
    assert (
        each_release.plaza2(*add.split(), "--connect", scene.sim.url, "--journal", scene.journal).returncode
        == 4
    )
    assert scene.check()
    scene.doubt("error_before")
    assert each_release.plaza2("journal", "--json", "--journal", scene.journal).stdout.count('"id"') == 1


def test_a_log_that_falls_silent_is_opened_again_and_shows_the_order(scene, monkeypatch):
    monkeypatch.setattr("plaza2.trading.order_search._MAX_AGE_SECONDS", 1.0)
    scene.sim.set_heartbeats(None)
    with ThreadPoolExecutor(1) as pool:
        checking = pool.submit(scene.check, stream="trade")
        eventually(lambda: scene.sim.listeners(TRADE))
        scene.sim.silence(TRADE)
        order_id = scene.trader.add_order(**BID, ext_id=77).result().order_id
        assert [order.order_id for order in checking.result()] == [order_id]


def test_an_order_that_ended_with_its_session_is_found_expired(scene):
    scene.doubt("error_after")
    for _ in range(2):
        scene.sim.clearing()
        assert [order.state for order in scene.check(journal=None)] == ["expired"]
