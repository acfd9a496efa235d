"""Batches, in C and in NumPy, give what reading packet by packet gives, also from a spoiled capture."""

import logging
import random
import struct
from dataclasses import asdict
from functools import cache

import numpy as np
import pyarrow as pa
import pytest

from plaza2.errors import InputError
from plaza2.feeds import Feed, Selection, Simba, order_arrays, record_batches
from plaza2.feeds.books import store
from plaza2.feeds.captures import sources
from plaza2.feeds.ordering import sequencer, sorter
from plaza2.feeds.ordering.channel import Channel
from plaza2.feeds.protocols import batch
from plaza2.sim.feeds.broadcast import START_NS
from plaza2.sim.feeds.simba import SimbaBroadcaster, encode_message
from tests.feeds.recording import EMPTY, datagram, order, packet, snapshot, write
from tests.feeds.test_short_cuts import spoiled

PORTS = {"updates": 20001, "snapshots": 20003, "definitions": 20005}
SELECTIONS = [
    None,
    Selection(instruments=[4242, 7]),
    Selection(messages=["OrderExecution", 17], until=START_NS + 500 * 10**6),
    Selection(streams=["20002", "20003"], since=START_NS + 50 * 10**6),
]


@cache
def played():
    return list(SimbaBroadcaster().play(500))


def frames_of_feeds(chance):
    """Each frame with its feed. Feeds lag, lose, repeat and spoil packets. A second book stream may join."""
    lag, loss, damage = (chance.choice(each) for each in ([0, 3, 40], [0, 0.003, 0.05], [0, 0.003, 0.03]))
    snapshots_from, restart_at = chance.choice([0, 450, 9999]), chance.choice([400, 9999, 9999])
    best = encode_message("BestPrices", {"NoMDEntries": [{"SecurityID": 7}, {"SecurityID": 8}]})
    timed = []
    for place, item in enumerate(played()):
        if item.stream == "snapshots" and place < snapshots_from:
            continue
        gap = chance.random() < loss / 5
        for feed in (0, 1):
            payload = bytearray(item.payload)
            if item.stream == "updates" and place > restart_at:
                struct.pack_into("<I", payload, 0, item.sequence - 5000)
            if chance.random() < damage:
                payload[chance.randrange(len(payload))] ^= 1 << chance.randrange(8)
            if chance.random() < damage / 5:
                del payload[chance.randrange(len(payload)) :]
            frame = datagram(PORTS[item.stream] + feed, bytes(payload))
            copies = 0 if gap or chance.random() < loss else 1 + (chance.random() < loss)
            timed += [(place + feed * lag + 9 * (chance.random() < loss / 5), feed, frame)] * copies
        if place > 300 and lag == 3:
            body = EMPTY if place == 301 else order(place % 50, 7) + best * (place % 3)
            second = (int.from_bytes(item.payload[8:16], "little") - START_NS) // 10**9
            timed.append((place, 0, packet(20011, place, body, second, flags=8 | place % 2)))
    return [(feed, frame) for _, feed, frame in sorted(timed, key=lambda each: each[0])]


def outcome(paths, selection, caplog):
    caplog.clear()
    arrays = [(len(part), part.tobytes()) for part in order_arrays(paths, rows=300, selection=selection)]
    parts = {}
    for name, part in record_batches(paths, Simba(), selection=selection, levels=2):
        parts.setdefault(name, []).append(part)
    tables = {name: pa.Table.from_batches(its) for name, its in parts.items()}
    feed = Feed(Simba()).read(*paths, selection=selection)
    books = {
        key: (feed.books[key].orders(), feed.books[key].bids(), feed.books[key].asks(), feed.is_stale(key))
        for key in feed.state.books.instruments
    }
    stats = {name: asdict(each) for name, each in feed.stats.items()}
    market = list(feed.trades), feed.instruments, feed.counts, feed.frames, feed.damaged
    return arrays, tables, books, stats, market, sorted(caplog.messages)


def compare(paths, selection, monkeypatch, caplog):
    """Returns how many packets went in batches, with C and without."""
    caplog.set_level(logging.WARNING)
    monkeypatch.setattr(batch, "MIN_PACKETS", 1 << 30)
    monkeypatch.setenv("PLAZA2_NATIVE", "0")
    expected, taken, add = outcome(paths, selection, caplog), [], Channel.remember
    monkeypatch.setattr(Channel, "remember", lambda *given: (taken[-1].append(len(given[1])), add(*given)))
    monkeypatch.setattr(batch, "MIN_PACKETS", 4)
    for native in "10":
        monkeypatch.setenv("PLAZA2_NATIVE", native)
        taken.append([])
        for got, wanted in zip(outcome(paths, selection, caplog), expected, strict=True):
            assert got == wanted
    return [sum(each) for each in taken]


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    """So that a short capture goes beyond each of them."""
    monkeypatch.setattr(sorter, "LOOK_AHEAD_PACKETS", 40)
    monkeypatch.setattr(sequencer, "MAX_LEAD_PACKETS", 30)
    monkeypatch.setattr(sequencer, "REORDERING_PACKETS", 8)
    monkeypatch.setattr(store, "REMEMBERED_UPDATES", 60)
    monkeypatch.setattr(sources, "CHUNK_BYTES", 30_000)


@pytest.mark.parametrize("seed", range(8))
def test_batches_give_the_same_arrays_tables_and_books(seed, core, tmp_path, monkeypatch, caplog):
    frames = frames_of_feeds(random.Random(seed))
    files = [(0,), (1,)] if seed % 3 == 2 else [(0, 1)]
    paths = [
        write(tmp_path / f"{feeds[0]}.pcap", [frame for feed, frame in frames if feed in feeds])
        for feeds in files
    ]
    with_c, without = compare(paths, SELECTIONS[seed % 4], monkeypatch, caplog)
    assert with_c == without > 0


@pytest.mark.parametrize("faults", [0, 30])
def test_a_raw_file_is_the_same_in_batches(faults, core, tmp_path, monkeypatch, caplog):
    data = b"".join(item.payload for item in played() if item.stream == "updates")
    (tmp_path / "raw").write_bytes(spoiled(data, random.Random(1), faults)[:-5])
    assert min(compare([tmp_path / "raw"], None, monkeypatch, caplog)) > 0


def test_real_traffic_is_the_same_in_batches(core, shared, monkeypatch, caplog):
    monkeypatch.setattr(sorter, "LOOK_AHEAD_PACKETS", 2)
    assert min(compare([shared / "data" / "simba" / "simba-100.pcap"], None, monkeypatch, caplog)) > 100


def test_a_late_snapshot_is_joined_to_updates_that_went_in_batches(core, tmp_path, monkeypatch, caplog):
    frames = [packet(20001, n, order(n % 70 + 1, n % 2)) for n in range(1, 600)]
    frames += [
        packet(20003, 1, snapshot(0, 560, 500), 600, 7),
        packet(20003, 2, snapshot(1, 530, 500), 601, 7),
    ]
    path = write(tmp_path / "late.pcap", frames)
    assert min(compare([path], None, monkeypatch, caplog)) > 1000
    feed = Feed(Simba()).read(path)
    assert (feed.is_stale(0), feed.is_stale(1)) == (False, True)


def test_a_negative_number_of_rows_is_bad_input(tmp_path):
    path = write(tmp_path / "a.pcap", [packet(20001, 1, order(1))])
    with pytest.raises(InputError, match="rows must not be negative"):
        list(order_arrays(path, rows=-1))


def test_an_array_may_be_asked_to_hold_everything(tmp_path, monkeypatch):
    monkeypatch.setattr("plaza2.feeds.arrays._FIRST_ROWS", 7)
    path = write(tmp_path / "a.pcap", [packet(20001, n, order(n)) for n in range(1, 300)])
    [orders] = order_arrays(path, rows=10**12)
    assert np.array_equal(orders["MDEntryID"], np.arange(1, 300))
