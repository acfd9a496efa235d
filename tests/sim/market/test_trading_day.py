import itertools
from collections import Counter, defaultdict

import pytest

from plaza2.scheme.enums import PublicAction, Side, Status
from plaza2.sim import Simulator
from plaza2.sim.market import market
from plaza2.sim.streams.streams import Streams
from tests.sim.client import TRADE, Client

SERVICE = ("replid", "replrev")


@pytest.fixture(scope="module", params=["first day", "after a night"])
def tables(request):
    """Rows by `STREAM.table`, as a listener that was there from the start has them."""
    names = ("TRADE", "ORDLOG", "DEALS", "AGGR5", "AGGR20", "AGGR50", "COMMON", "POS", "PART", "REFDATA")
    with Simulator(seed=3) as sim:
        if request.param == "after a night":
            sim.clean_up()
        client = Client(sim.port)
        streams = {client.open(f"p2repl://FORTS_{name}_REPL"): name for name in names}
        events = [event for _ in names for event in client.until("ONLINE")]
        sim.step(1200)
        # A last row in each stream shows when all before it has come.
        for name in names:
            sim.commit(f"FORTS_{name}_REPL", [("sys_events", {"event_id": -1})])
        mirror, ended = defaultdict(dict), 0
        for event in itertools.chain(events, iter(client.read, None)):
            assert event.kind not in ("ERROR", "EOF")
            if event.kind == "ROW":
                row = event.row
                mirror[f"{streams[event.handle]}.{event.message.name}"][row["replid"]] = row
                ended += row.get("event_id") == -1
                if ended == len(names):
                    break
        client.close()
    return defaultdict(list, {name: list(rows.values()) for name, rows in mirror.items()})


def orders_log(tables, stream):
    spreads = [row | {"price": row["swap_price"]} for row in tables[f"{stream}.multileg_orders_log"]]
    return tables[f"{stream}.orders_log"] + spreads


def replay(tables):
    """The resting orders by instrument, checking each trade's priority on the way."""
    books = defaultdict(dict)
    for row in orders_log(tables, "ORDLOG"):
        book, order_id = books[row["isin_id"]], row["public_order_id"]
        if row["xstatus"] & Status.PASSIVE_SIDE:
            sign = -1 if row["dir"] == Side.BUY else 1
            rivals = [(sign * other["price"], id) for id, other in book.items() if other["dir"] == row["dir"]]
            assert min(rivals)[1] == order_id
        if row["public_action"] != PublicAction.ADD:
            assert book[order_id]["public_amount_rest"] - row["public_amount"] == row["public_amount_rest"]
        book[order_id] = row
        if not row["public_amount_rest"]:
            del book[order_id]
    return books


def ladder(book, side):
    volumes = Counter()
    for order in book.values():
        if order["dir"] == side:
            volumes[order["price"]] += order["public_amount_rest"]
    return sorted(volumes.items(), reverse=side == Side.BUY)


def test_aggregated_books_and_best_prices_follow_from_the_order_log(tables):
    books = replay(tables)
    assert len(ladder(books[4242], Side.BUY)) > 5
    assert len(tables["COMMON.common"]) == len(books) == 7
    for common in tables["COMMON.common"]:
        isin_id = common["isin_id"]
        assert common["best_buy"] < common["best_sell"]
        for side in Side:
            levels, name = ladder(books[isin_id], side), side.name.lower()
            assert (common[f"best_{name}"], common[f"xamount_{name}"]) == levels[0]
            for depth in (5, 20, 50):
                rows = [row for row in tables[f"AGGR{depth}.orders_aggr"] if row["isin_id"] == isin_id]
                shown = [
                    (row["price"], row["volume"]) for row in rows if row["volume"] and row["dir"] == side
                ]
                assert sorted(shown) == sorted(levels[:depth])


def test_each_deal_is_a_buy_and_a_sell_of_the_order_log(tables):
    quoted = [deal for deal in tables["DEALS.deal"] if not deal["xstatus_buy"] & Status.NON_QUOTE]
    from_deals = [
        (deal["id_deal"], side, deal[f"public_order_id_{side.name.lower()}"], deal["xamount"], deal["price"])
        for deal in quoted + tables["DEALS.multileg_deal"]
        for side in Side
    ]
    from_orders = [
        (row["id_deal"], row["dir"], row["public_order_id"], row["public_amount"], row["deal_price"])
        for row in orders_log(tables, "ORDLOG")
        if row["public_action"] == PublicAction.TRADE
    ]
    assert len(quoted) > 100
    assert sorted(from_deals) == sorted(from_orders)
    for common in tables["COMMON.common"]:
        deals = tables["DEALS.deal"] + tables["DEALS.multileg_deal"]
        amounts = [deal["xamount"] for deal in deals if deal["isin_id"] == common["isin_id"]]
        assert (common["deal_count"], common["xcontr_count"]) == (len(amounts), sum(amounts))


@pytest.mark.parametrize(
    ("own", "public"), [("orders_log", "ORDLOG.orders_log"), ("user_deal", "DEALS.deal")]
)
def test_own_rows_are_a_part_of_the_anonymous_ones(tables, own, public):
    fields = [name for name in tables[public][0] if name not in SERVICE]

    def anonymous(row):
        return tuple(row[name] & ~int(Status.ICEBERG) if "xstatus" in name else row[name] for name in fields)

    mine, everyone = ({anonymous(row) for row in tables[t]} for t in (f"TRADE.{own}", public))
    assert set() < mine < everyone


def test_a_spread_deal_sells_the_near_leg_and_buys_the_far_one(tables):
    deals = {deal["id_deal"]: deal for deal in tables["TRADE.user_deal"]}
    assert tables["TRADE.user_multileg_deal"]
    for spread in tables["TRADE.user_multileg_deal"]:
        near, far = deals[spread["id_deal_rd"]], deals[spread["id_deal_rb"]]
        assert far["price"] - near["price"] == spread["swap_price"]
        assert spread["code_buy"] == near["code_sell"] == far["code_buy"]
        assert near["id_deal_multileg"] == spread["id_deal"]


def test_positions_and_fees_follow_from_own_deals(tables):
    traded, fees = Counter(), Counter()
    for deal in tables["TRADE.user_deal"]:
        for side, sign in (("buy", 1), ("sell", -1)):
            if code := deal[f"code_{side}"]:
                for account in (code, code[:4] + "000"):
                    traded[account, deal["isin_id"]] += sign * deal["xamount"]
                    fees[account] += deal[f"fee_{side}"]
    moved = {
        (row["client_code"], row["isin_id"]): row["xpos"] - row["xopen_qty"] for row in tables["POS.position"]
    }
    assert any(moved.values())
    assert Counter(moved) == traded
    assert {row["client_code"]: row["fee"] for row in tables["PART.part"]} == fees
    for row in tables["PART.part"]:
        assert row["money_free"] == row["money_amount"] - row["money_blocked"] - row["fee"] > 0


def test_orders_keep_to_the_reference_data(tables):
    futures = {row["isin_id"]: row for row in tables["REFDATA.fut_sess_contents"]}
    options = {row["isin_id"] for row in tables["REFDATA.opt_sess_contents"]}
    assert (futures[4242]["settlement_price"], futures[4242]["min_step"]) == (101250, 10)
    for row in orders_log(tables, "ORDLOG"):
        assert row["sess_id"] == tables["REFDATA.session"][0]["sess_id"]
        if row["isin_id"] not in options:
            terms = futures[row["isin_id"]]
            assert row["price"] % terms["min_step"] == 0
            assert abs(row["price"] - terms["settlement_price"]) <= terms["limit_up"]
    clients = {row["client_code"] for row in tables["REFDATA.investor"]}
    assert {row["client_code"] for row in orders_log(tables, "TRADE")} == clients


def test_the_seed_decides_the_history():
    def history(seed):
        with Simulator(seed=seed) as sim:
            return [(row["price"], row["public_amount"]) for row in sim.rows(TRADE, "orders_log")]

    assert history(5) == history(5) != history(6)


def test_a_rate_moves_the_market_and_a_changed_scheme_does_not_stop_it(connect):
    with Simulator(rate=200) as sim:
        fields = [("replID", "i8"), ("replRev", "i8"), ("replAct", "i8"), ("isin_id", "i4"), ("price", "c3")]
        sim.set_scheme(TRADE, {"orders_log": fields})
        client = connect(sim.port)
        client.listen(TRADE, "mode=online")
        assert client.until("ROW")[-1].row["isin_id"] >= 4242
        sim.set_rate(0)


def test_the_market_clears_its_own_logs(monkeypatch):
    monkeypatch.setattr(market, "STEPS_A_DAY", 150)
    streams = Streams()
    running = market.Market(streams, 1)
    for _ in range(900):
        running.step()
    log = streams["FORTS_ORDLOG_REPL"].table("orders_log")
    assert 0 < len(log.rows) < log.revision / 4
