"""SIMBA versions with no schema, and the other markets' schemas."""

import struct
from decimal import Decimal

import pytest

from plaza2.errors import InputError
from plaza2.feeds import Feed, Simba, order_arrays, read_messages
from plaza2.sim.feeds.simba import encode_message
from tests.feeds.recording import EMPTY, of_version, order, packet, snapshot, write


def unknown(version, tail=b""):
    return struct.pack("<4H", 4, 99, 19780, version) + b"body" + tail


GROUP = struct.pack("<HB", 2, 1) + b"ab"


def test_version_0_of_2021_gives_its_35_orders(shared, caplog):
    messages = list(read_messages(shared / "data/simba/v0-2021-rebuilt.pcap", Simba(), pytest.fail))
    orders = [row for m in messages for row in m.fields.get("NoMDEntries", [m.fields])]
    assert len(orders) == 35
    assert all(row["MDEntryType"] in "01" and "MDFlags2" not in row for row in orders)
    assert caplog.text.count("no schema of SIMBA version 0") == 1


def test_version_0_has_executions_and_best_prices_of_its_own(tmp_path):
    execution = struct.pack("<4H6qQiIBc", 66, 6, 19780, 0, 1, 200_000, 3, 200_000, 4, 5, 1, 6, 7, 1, b"1")
    prices = struct.pack("<4HHBqqBi", 0, 3, 19780, 0, 21, 1, 100_000, 200_000, 0, 6)
    longer = struct.pack("<4HHB", 0, 3, 19780, 0, 22, 1) + bytes(22)
    path, damages = write(tmp_path / "c", [packet(1, 1, prices + execution + longer)]), []
    best, trade = (m.fields for m in read_messages(path, Simba(), damages.append))
    assert best["NoMDEntries"] == [{"MktBidPx": 1, "MktOfferPx": 2, "BPFlags": 0, "SecurityID": 6}]
    assert (trade["LastPx"], trade["TradeID"], trade["SecurityID"], trade["RptSeq"]) == (Decimal(2), 5, 6, 7)
    assert len(damages) == 1


@pytest.mark.parametrize("version", [7, 11, 300])
def test_a_version_with_no_schema_decodes_what_is_unchanged_and_counts_the_rest(tmp_path, caplog, version):
    def known(price):
        return of_version(order(price), version)

    frames = [packet(1, 1, known(1) + unknown(version) + known(2))]
    frames += [packet(1, 2, known(3) + unknown(version, GROUP) + known(4)), packet(1, 3, known(5))]
    path = write(tmp_path / "c", frames)
    assert [m.fields["MDEntryID"] for m in read_messages(path, Simba())] == [1, 2, 3, 5]
    assert (caplog.text.count("no schema of"), caplog.text.count("is unknown")) == (1, 1)
    assert f"template 99 of version {version}: 2. In 1 packets" in caplog.text
    assert next(order_arrays(path))["MDEntryID"].tolist() == [1, 2, 3, 5]
    feed = Feed(Simba()).read(path)
    assert feed.frames == {"decoded": 1, "datagram with an unknown message": 2}
    assert feed.counts == {"OrderUpdate": 4}


@pytest.mark.parametrize("last", [unknown(6), unknown(11, GROUP), EMPTY + unknown(6) + order(9)])
def test_a_book_is_stale_after_an_unknown_message_until_a_later_snapshot(tmp_path, last):
    frames = [packet(1, 1, EMPTY), packet(1, 2, order(5)), packet(1, 3, last)]
    feed = Feed(Simba()).read(write(tmp_path / "c", frames))
    assert feed.is_stale(1)
    for as_of, stale in ((2, True), (3, False)):
        feed.read(write(tmp_path / "s", [packet(2, as_of, snapshot(1, as_of, 5), 10 + as_of, flags=6)]))
        assert feed.is_stale(1) == stale


def test_another_markets_schema_decodes_but_builds_nothing(shared, tmp_path, caplog):
    schema = (shared / "data/simba/schemas/simba-spectra-v6.xml").read_text("utf-8")
    (tmp_path / "x.xml").write_text(schema.replace('name="SecurityID"', 'name="Code"'), encoding="utf-8")
    frames = [packet(1, 1, order(5)), packet(2, 1, encode_message("SecurityDefinition", {}))]
    path, protocol = write(tmp_path / "c", frames), Simba(tmp_path / "x.xml")
    assert Feed(protocol).read(path).is_stale(1)
    assert caplog.text.count("currency and equity markets") == 1
    with pytest.raises(InputError, match="only for the derivatives market"):
        list(order_arrays(path, protocol))
