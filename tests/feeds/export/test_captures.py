import json
import re
import subprocess
import sys
from collections import defaultdict
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from plaza2.feeds import Fast, Feed, Simba, Spb, export_parquet, record_batches
from plaza2.feeds.export import batches
from plaza2.feeds.protocols.spb.codec import encode
from plaza2.sim.feeds import fast, simba, spb
from plaza2.sim.feeds.broadcast import START_NS, Datagram, write_capture
from tests.feeds.recording import true_books

ROOT = Path(__file__).parents[3]


def tables(paths, protocol, **options):
    found = defaultdict(list)
    for name, batch in record_batches(paths, protocol, **options):
        batch.validate(full=True)
        found[name].append(batch)
    return {name: pa.Table.from_batches(parts) for name, parts in found.items()}


def rows(table):
    """With times in nanoseconds."""
    plain = [(f.name, pa.int64() if pa.types.is_timestamp(f.type) else f.type) for f in table.schema]
    return table.cast(pa.schema(plain)).to_pylist()


def book_of(row, depth):
    sides = (
        [(row[f"{side}_price_{n}"], row[f"{side}_qty_{n}"]) for n in range(1, depth + 1)]
        for side in ("bid", "ask")
    )
    return tuple([level for level in side if level[0] is not None] for side in sides)


@pytest.fixture(params=["simba", "fast", "spb"])
def feed(request, tmp_path):
    (tmp_path / "templates.xml").write_text(fast.templates_xml(), "utf-8")
    return {
        "simba": (Simba(), simba.SimbaBroadcaster()),
        "fast": (Fast(tmp_path / "templates.xml"), fast.FastBroadcaster()),
        "spb": (Spb(), spb.SpbBroadcaster()),
    }[request.param]


def test_simbas_recordings_read_back_with_their_expected_values(shared, tmp_path):
    data = shared / "data" / "simba"
    for name, expected in json.loads((data / "expected.json").read_text("utf-8"))["files"].items():
        counts = export_parquet([data / name], Simba(), tmp_path)
        found = {
            kind: rows(pq.read_table(tmp_path / f"{kind}.parquet")) for kind in counts if kind[0].isupper()
        }
        everything = [row for listed in found.values() for row in listed]
        assert len({row["message_number"] for row in everything}) == expected["messages"]
        assert not any(row["misfits"] for row in everything)
        orders = [row for row in everything if row["template"] in (15, 16, 17)]
        sums = {key: sum(row[key] or 0 for row in orders) for key in expected["sums_over_order_rows"]}
        assert sums | {"MDEntryPx": sums["MDEntryPx"] * 10**5} == expected["sums_over_order_rows"]
        for sample in expected["samples"]:
            header, kind = sample["header"], sample["messages"][0]["name"]
            row = next(row for row in found[kind] if row["MsgSeqNum"] == header["MsgSeqNum"])
            for key in header.keys() - {"MsgSize"}:
                assert row.get(f"packet_{key}", row[key]) == (
                    header[key] or (0 if key == "MsgFlags" else None)
                )


def test_duckdb_sees_exact_prices_and_the_trade_once(shared, tmp_path):
    small = shared / "data" / "simba" / "small"
    export_parquet([small / "order_update.pcap"], Simba(), tmp_path)
    [row] = rows(pq.read_table(tmp_path / "OrderUpdate.parquet"))
    assert row["TransactTime"] == 1696935956620084823
    assert abs(row["capture_time"] - row["SendingTime"]) < 60 * 10**9
    export_parquet([small / "next_best_prices.pcap"], Simba(), tmp_path)
    sides = f"SELECT DISTINCT TradeID, LastPx, LastQty FROM '{tmp_path}/OrderExecution.parquet'"
    trades = duckdb.sql(f"SELECT trade_id, price, qty, aggressor FROM '{tmp_path}/trades.parquet'").fetchall()
    active = duckdb.sql(
        f"SELECT MDEntryType FROM '{tmp_path}/OrderExecution.parquet' WHERE MDFlags >> 41 & 1 = 1"
    ).fetchall()
    assert trades == [(*duckdb.sql(sides).fetchall()[0], {"0": "buy", "1": "sell"}[active[0][0]])]
    assert type(trades[0][1]) is Decimal


def test_the_2013_feeds_give_each_message_once_and_the_expected_books(shared):
    data = shared / "data" / "fast"
    expected = json.loads((data / "expected.json").read_text("utf-8"))["forts-2013 checks"]
    paths = [data / "forts-2013" / f"{name}.dat" for name in ("increment_a", "increment_b", "snapshot")]
    found = tables(paths, Fast(data / "forts-2013" / "templates.xml", preamble=False), levels=5)
    [updates] = (t for t in found.values() if "template" in t.schema.names and t["template"][0].as_py() == 74)
    assert len(set(updates["message_number"].to_pylist())) == expected["a_b"]["merged"]
    [first] = rows(updates.slice(0, 1))
    assert first["MDEntryPx"] == 19835
    assert first["MDEntryTime"] == np.datetime64("2013-08-01T14:24:11.770", "ns").astype(int)
    assert updates["channel"][0] not in found["gaps"]["channel"]
    assert updates["misfits"].null_count == len(updates)
    last = {}
    for instrument in map(int, expected["final_books"]):
        own = found["levels"].filter(pa.compute.field("instrument") == instrument)
        [last[instrument]] = rows(own.slice(len(own) - 1))
    assert not any(row["stale"] for row in last.values())
    assert {str(key): book_of(row, 5) for key, row in last.items()} == {
        key: tuple([(Decimal(price), qty) for price, qty in book[side]] for side in ("bids", "offers"))
        for key, book in expected["final_books"].items()
    }


def test_the_currency_markets_orders_equal_openfasts(shared):
    data = shared / "data" / "fast" / "asts-2017"
    lines = map(json.loads, (data / "openfast.jsonl").read_text("utf-8").splitlines())
    prices = [entry.get("MDEntryPx") for line in lines for entry in line["GroupMDEntries"]]
    found = tables([data / "orders.pcap"], Fast(data / "templates.xml"))
    [orders] = (rows(table) for table in found.values() if "MDEntryPx" in table.schema.names)
    assert [row["MDEntryPx"] for row in orders] == [price and Decimal(price[1:]) for price in prices]
    assert orders[0]["SendingTime"] == np.datetime64("2017-05-14T07:16:54.583666", "ns").astype(int)
    assert not any(row["misfits"] for row in orders)


def test_trades_instruments_and_books_are_the_exchanges_whatever_the_batch_size(feed, tmp_path, monkeypatch):
    protocol, exchange = feed
    write_capture(path := tmp_path / "day.pcap", exchange.play(250))
    found, handler = tables([path], protocol, levels=3), Feed(protocol).read(path)
    trades = rows(found["trades"])
    assert [(t["instrument"], t["trade_id"], t["price"], t["qty"]) for t in trades] == list(handler.trades)
    assert [trade["trade_id"] for trade in trades] == exchange.trade_ids
    assert {(i["instrument"], i["symbol"], i["price_step"]) for i in rows(found["instruments"])} == {
        (item.instrument, item.symbol, item.price_step) for item in handler.instruments.values()
    }
    levels = rows(found["levels"])
    last = {row["instrument"]: book_of(row, 3) for row in levels if not row["stale"]}
    assert last == {key: (bids[:3], asks[:3]) for key, (bids, asks) in true_books(exchange).items()}
    assert (levels[0]["stale"], len(found["gaps"])) == (True, 0)
    monkeypatch.setattr(batches, "BATCH_ROWS", 100)
    assert tables([path], protocol, levels=3) == found


def test_spbs_trades_have_their_own_time_venue_and_aggressor(tmp_path):
    trade = {"market_id": 1001, "instrument_id": 42, "price": Decimal("123.45"), "amount": 10, "dir": 2}
    trade |= {"system_time": START_NS, "trade_time": START_NS - 1}
    frames = (encode("Trade", n, trade | {"trade_id": key}) for n, key in enumerate((7, 7, 0), 1))
    write_capture(path := tmp_path / "day.pcap", (Datagram("updates", 0, frame) for frame in frames))
    [row] = rows(tables([path], Spb())["trades"])
    assert list(row.values())[:6] == [START_NS - 1, Spb.key(42, 1001), 7, Decimal("123.45"), 10, "sell"]


def test_fasts_streams_of_trades_and_of_orders_give_one_trade_and_its_snapshots_none(tmp_path):
    (tmp_path / "templates.xml").write_text(fast.templates_xml(), "utf-8")
    listed = {"MDEntryType": "2", "SecurityID": 1, "MDEntryPx": Decimal("1.5"), "MDEntrySize": 2}
    executed = {"MDEntryType": "0", "SecurityID": 1, "TradeID": 7, "LastPx": Decimal("1.5"), "LastQty": 2}
    script = [
        ("Orders", listed | {"MDEntryID": 7}),
        ("Orders", executed),
        ("Book", listed | {"MDEntryID": 6}),
    ]
    (path := tmp_path / "day.dat").write_bytes(
        b"".join(
            n.to_bytes(4, "little")
            + fast.encode_message(name, {"MsgSeqNum": n, "SecurityID": 1, "MDEntries": [entry]})
            for n, (name, entry) in enumerate(script, 1)
        )
    )
    found = tables([path], Fast(tmp_path / "templates.xml"))
    assert (len(found["Orders"]), len(found["Book"])) == (2, 1)
    assert [list(row.values())[1:5] for row in rows(found["trades"])] == [[1, 7, Decimal("1.5"), 2]]


def test_a_gap_is_listed_and_books_are_stale_from_there_to_the_next_snapshot(feed, tmp_path):
    protocol, exchange = feed
    sent = list(exchange.play(250))
    lost = [item for item in sent if item.stream == "updates"][60:62]
    write_capture(path := tmp_path / "day.pcap", (item for item in sent if item not in lost))
    found = tables([path], protocol, levels=1)
    [gap] = rows(found["gaps"])
    assert (gap["first"], gap["last"], gap["count"]) == (lost[0].sequence, lost[1].sequence, 2)
    states = defaultdict(list)
    for row in rows(found["levels"]):
        if states[row["instrument"]][-1:] != [row["stale"]]:
            states[row["instrument"]].append(row["stale"])
    assert {tuple(seen[-3:]) for seen in states.values()} == {(False, True, False)}


def test_samples_show_the_book_as_it_stood_and_pause_in_a_silence(tmp_path):
    def order(price):
        fields = {"SecurityID": 1, "MDEntryID": price, "MDEntryPx": Decimal(price), "MDEntrySize": 1}
        return simba.encode_message("OrderUpdate", fields | {"MDEntryType": "0"})

    script = [(1, simba.encode_message("EmptyBook", {})), (5, order(1)), (20, order(2)), (21, order(3))]
    script += [(86_405, order(4)), (86_411, order(5))]
    packets = (
        simba.encode_packet(n, 9, START_NS + at * 10**9, body) for n, (at, body) in enumerate(script, 1)
    )
    write_capture(path := tmp_path / "day.pcap", (Datagram("updates", 0, packet) for packet in packets))
    found = rows(tables([path], Simba(), levels=1, every=10)["levels"])
    assert [((row["time"] - START_NS) / 10**9, row["bid_price_1"]) for row in found] == [
        (10, 1),
        (20, 2),
        *((second, 3) for second in range(30, 90, 10)),
        (86_410, 4),
    ]


def test_the_example_draws_prices_and_spread(tmp_path):
    from matplotlib.image import imread

    write_capture(tmp_path / "day.pcap", simba.SimbaBroadcaster().play(300))
    command = [sys.executable, ROOT / "examples" / "plot_day.py", "VGH5", "day.png", "day.pcap"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    pixels = (imread(tmp_path / "day.png")[..., :3] * 255).round()
    red_over_blue = pixels[..., 0] - pixels[..., 2]
    offers, bids, spread = red_over_blue > 80, red_over_blue < -80, (pixels == 127).all(axis=2)
    assert min(offers.sum(), bids.sum(), spread.sum()) > 800


def guides_steps():
    guide = (ROOT / "docs" / "guides" / "captures.md").read_text("utf-8")
    return re.findall(r"```python\n(.*?)```", guide, re.DOTALL)


def test_the_guides_steps_work_on_every_sample(feed, tmp_path, monkeypatch):
    protocol, exchange = feed
    monkeypatch.chdir(tmp_path)
    write_capture(tmp_path / "day.pcap", exchange.play(500))
    export_parquet("day.pcap", protocol, "day", levels=5)
    exec("\n".join(guides_steps()), names := {})
    assert (len(names["trades"]), names["trades"].time.isna().sum()) == (36, 0)
    assert min(len(names["book"]), len(names["met"])) > 30


def test_the_guide_keeps_the_levels_of_instruments_that_the_capture_does_not_define(
    shared, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    written = export_parquet(shared / "data" / "simba" / "simba-100.pcap", Simba(), "day", levels=5)
    steps = guides_steps()
    exec(steps[0] + steps[2], names := {})
    assert len(names["levels"]) == written["levels"] > 0
