"""`plaza2 sync` on the exchange's real scheme files, across a night and a release."""

import re
from datetime import UTC, datetime, timedelta

import pytest

from plaza2.scheme.ini import read_schemes
from plaza2.scheme.values import EXCHANGE_ZONE
from tests.faults.parts import stored_deals
from tests.mirror import POS, TRADE, column, eventually, plaza2, query

HISTORY = "trade_user_deal_history"
SESSION = 7000


def real_layout(shared, path):
    (scheme,) = read_schemes(shared / "data/cgate/schemes" / path).values()
    return {table.name: [(field.name, field.type.name) for field in table.fields] for table in scheme}


@pytest.fixture
def schemes(shared):
    """The trade log as SPECTRA 6.2 had it, and as SPECTRA 7 has."""
    return [
        real_layout(shared, path) for path in ("2019-spectra6.2/fut_trades.ini", "2024-spectra7/trades.ini")
    ]


class Week:
    """The exchange in a week that is over. Day 0 is its Thursday, and day 4 the next Monday."""

    def __init__(self, sim, db_url):
        self._sim, self._db_url = sim, db_url
        today = datetime.now(EXCHANGE_ZONE).replace(hour=12, minute=0, second=0, microsecond=0)
        self._thursday = today - timedelta(days=today.weekday() + 11)
        sim.share_revisions()

    def trade(self, day, session, numbers, **more):
        """Each deal has its order, and other firms' revisions lie between them and after them."""
        for number in numbers:
            moment = self._thursday + timedelta(days=day, seconds=number)
            common = {"id_deal": number, "sess_id": SESSION + session, "isin_id": 4242, "moment": moment}
            common |= {"moment_ns": int(moment.timestamp()) * 10**9, "xamount": 1, "price": 101250}
            order = {**common, "id_ord": number}
            self._sim.commit(TRADE, [("orders_log", order), ("user_deal", common | more)])
            self._sim.skip_revisions(1000)
        self.heartbeat(self._thursday + timedelta(days=day, hours=11, minutes=55))

    def heartbeat(self, moment):
        self._sim.commit(TRADE, [("heartbeat", {"server_time": moment})])

    def await_sync(self):
        last = self._sim.rows(TRADE, "heartbeat")[-1]["replrev"]
        reached = (
            "SELECT 1 FROM plaza2_streams, trade_heartbeat "
            f"WHERE phase = 'online' AND lifenum = {self._sim.life_number(TRADE)} AND replrev = {last}"
        )
        eventually(lambda: column(self._db_url, reached))


def complete_to(db_url):
    (moment,) = column(db_url, "SELECT complete_to FROM plaza2_streams")
    return datetime.fromisoformat(moment).replace(tzinfo=UTC) if isinstance(moment, str) else moment


def notices(db_url):
    return query(db_url, "SELECT kind, table_name, detail FROM plaza2_notices ORDER BY table_name")


def check(db_url):
    return plaza2("status", "--check", "--db", db_url).returncode


def test_a_night_and_a_release_keep_every_deal_that_the_exchange_stands_by(launch, sim, db_url, schemes):
    week, (older, newer) = Week(sim, db_url), schemes
    sim.set_scheme(TRADE, older)
    process = launch(sim, db_url, "trade")
    week.trade(0, 0, range(1, 31))
    week.await_sync()

    sim.clean_up()
    sim.drop_link()
    week.trade(1, 1, range(31, 101))
    week.await_sync()
    assert stored_deals(db_url) == list(range(31, 101))

    sim.router_down()
    sim.new_life(TRADE)
    sim.set_scheme(TRADE, newer)
    week.trade(4, 2, range(101, 121), private_order_id_buy=77)
    sim.router_up()
    week.await_sync()
    assert stored_deals(db_url) == list(range(101, 121))
    assert (
        stored_deals(db_url, HISTORY) == stored_deals(db_url, "trade_orders_log_history") == [*range(1, 121)]
    )
    assert (
        column(db_url, f"SELECT private_order_id_buy FROM {HISTORY} ORDER BY id_deal")
        == [None] * 100 + [77] * 20
    )
    assert notices(db_url) == []

    now = datetime.now(EXCHANGE_ZONE).replace(microsecond=0)
    week.heartbeat(now)
    eventually(lambda: now <= complete_to(db_url) <= datetime.now(UTC))
    assert check(db_url) == 0

    sim.new_life(TRADE)
    week.trade(4, 2, range(101, 116), private_order_id_buy=77)
    week.await_sync()
    assert (
        stored_deals(db_url, HISTORY) == stored_deals(db_url, "trade_orders_log_history") == [*range(1, 116)]
    )
    (notice,) = notices(db_url)
    assert (notice["kind"], notice["table_name"]) == ("taken_back", "trade_user_deal")
    assert re.findall(r"\b1\d\d\b", notice["detail"]) == ["116", "117", "118", "119", "120"]
    assert check(db_url) == 1
    assert plaza2("notices", "--ack", "all", "--db", db_url).returncode == 0
    sim.set_heartbeats(0.5)
    eventually(lambda: check(db_url) == 0)

    process.terminate()
    assert process.wait(15) == 0
    assert check(db_url) == 1


def test_healthy_streams_stay_open_through_a_night_and_go_on_after_a_release_with_two_engines(
    launch, sim, db_url, schemes, shared
):
    """Positions have their real scheme too, and the release removes the plain names."""
    week, (older, newer) = Week(sim, db_url), schemes
    sim.set_scheme(TRADE, older)
    sim.set_scheme(POS, real_layout(shared, "2019-spectra6.2/pos.ini"))
    sim.commit(POS, [("position", {"replid": 1, "xpos": 30})])
    process = launch(sim, db_url, "trade", "pos", "refdata")
    week.trade(0, 0, range(1, 31), code_buy="A001007")
    week.await_sync()
    sim.clean_up()
    week.trade(1, 1, range(31, 41), code_buy="A001007")
    week.await_sync()
    eventually(lambda: column(db_url, "SELECT xpos FROM pos_position") == [30])
    assert [len(sim.opens(stream)) for stream in (POS, "FORTS_REFDATA_REPL")] == [1, 1]

    sim.router_down()
    sim.remove_plain_names()
    sim.new_life(TRADE)
    for stream in (TRADE, second := f"{TRADE}_MATCH2"):
        sim.set_scheme(stream, newer)
    sim.commit("FORTS_REFDATA_REPL", [("instr2matching_map", {"matching_id": n}) for n in (1, 2)])
    week.trade(4, 2, range(41, 51), code_buy="A001007")
    sim.commit(second, [("user_deal", {"id_deal": 51, "sess_id": SESSION + 2, "code_sell": "A001007"})])
    sim.commit(POS, [("position", {"replid": 1, "xpos": 50})])
    sim.router_up()
    eventually(lambda: stored_deals(db_url, "plaza2_trades") == list(range(1, 52)))
    eventually(lambda: column(db_url, "SELECT xpos FROM pos_position") == [50])
    sim.set_heartbeats(0.5)
    eventually(lambda: check(db_url) == 0)
    assert (notices(db_url), process.poll()) == ([], None)


def test_a_day_missed_before_a_release_is_reported(launch, sim, db_url, schemes):
    week, (older, newer) = Week(sim, db_url), schemes
    sim.set_scheme(TRADE, older)
    week.trade(0, 0, range(1, 11))
    process = launch(sim, db_url, "trade")
    week.await_sync()
    process.kill()
    process.wait()

    sim.clean_up()
    week.trade(1, 1, range(11, 21))
    sim.new_life(TRADE)
    sim.set_scheme(TRADE, newer)
    week.trade(4, 2, range(21, 31))
    launch(sim, db_url, "trade")
    week.await_sync()
    assert stored_deals(db_url, HISTORY) == [*range(1, 11), *range(21, 31)]
    found = [(notice["kind"], notice["table_name"]) for notice in notices(db_url)]
    assert ("gap", "trade_user_deal") in found
    assert {kind for kind, _ in found} == {"gap"}
    assert check(db_url) == 1
