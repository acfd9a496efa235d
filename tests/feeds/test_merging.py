"""Feeds A and B give each message once, and different streams are never taken for them."""

import pickle

import pytest

from plaza2.feeds import Fast, Feed, Message, Selection, Simba, order_arrays, read_messages
from plaza2.feeds.ordering.events import Arrival, Gap
from plaza2.feeds.ordering.sorter import LOOK_AHEAD_PACKETS
from plaza2.feeds.reader import Reader
from plaza2.sim.feeds.simba import encode_message, encode_packet
from tests.feeds.recording import EMPTY, HEARTBEAT, order, packet, snapshot, write

A, B, OPTIONS_A, OPTIONS_B, SNAPSHOTS, OPTION_SNAPSHOTS = range(1, 7)
LONG = LOOK_AHEAD_PACKETS + 300


def orders_of(*paths, **more):
    return [n for array in order_arrays(paths, **more) for n in array["MDEntryID"].tolist()]


def bids(feed, instrument):
    return [price for price, _ in feed.books[instrument].bids()], feed.is_stale(instrument)


def test_a_message_has_its_times_and_is_still_a_tuple_of_seven(shared):
    path = shared / "data/simba/small/order_update.pcap"
    [message] = read_messages(path, Simba())
    raw = path.read_bytes()
    captured = int.from_bytes(raw[24:28], "little") * 10**9 + int.from_bytes(raw[28:32], "little")
    expected = (1696935956620084823, int.from_bytes(raw[106:110], "little"), captured)
    for same in (message, pickle.loads(pickle.dumps(message)), message._replace(flags=0)):
        assert (same.transact_time, same.session_id, same.captured) == expected
    assert message == Message(*message) == tuple(message._asdict().values())
    assert (len(message), Message(*message).transact_time, Message(*message).session_id) == (7, None, None)
    [orders] = order_arrays(path)
    assert orders[0].tolist()[-3:] == expected


def test_every_packet_of_a_raw_file_has_its_own_transaction_time(tmp_path):
    (tmp_path / "raw").write_bytes(b"".join(encode_packet(n, 9, 100 + n, order(n)) for n in range(1, 5)))
    found = [(m.transact_time, m.captured) for m in read_messages(tmp_path / "raw", Simba())]
    assert found == [(100 + n, None) for n in range(1, 5)]


@pytest.mark.parametrize(
    "arrivals",
    [
        pytest.param([(feed, n) for n in range(1, 11) for feed in (A, B)], id="side by side"),
        pytest.param([(feed, n) for feed in (A, B) for n in range(1, 11)], id="one after the other"),
        pytest.param([(A + n % 2, n) for n in range(1, 11)], id="no number on both"),
        pytest.param([(A, n) for n in range(5, 11)] + [(B, n) for n in range(1, 7)], id="A starts late"),
        pytest.param(
            [(A, n) for n in range(1, 200) if n != 3] + [(B, n) for n in range(1, 200)], id="B lags far"
        ),
        pytest.param(
            [(A, n) for n in range(1, LONG)] + [(B, n) for n in range(LONG - 3, LONG + 3)], id="B starts late"
        ),
    ],
)
def test_feeds_a_and_b_give_each_order_once_and_in_order(tmp_path, arrivals):
    messages = {n: order(n, instrument=n) for _, n in arrivals}
    path = write(tmp_path / "c", [packet(feed, n, messages[n]) for feed, n in arrivals])
    assert orders_of(path) == sorted(messages)
    assert [stats.lost for stats in Feed(Simba()).read(path).stats.values()] == [0]


@pytest.mark.parametrize("options_from", [1, 4, 90_000])
def test_futures_and_options_are_two_streams_with_their_own_books(tmp_path, options_from):
    frames = []
    for n in range(6):
        for feeds, first, instrument in (((A, B), 1, 1), ((OPTIONS_A, OPTIONS_B), options_from, 2)):
            message = [EMPTY, HEARTBEAT][n] if n < 2 else order(10 * instrument + n, instrument)
            frames += [packet(feed, first + n, message, n) for feed in feeds if (feed, n) != (OPTIONS_A, 3)]
    path = write(tmp_path / "c", frames)
    feed = Feed(Simba()).read(path)
    assert (bids(feed, 1), bids(feed, 2)) == (([15, 14, 13, 12], False), ([25, 24, 23, 22], False))
    assert [(stats.duplicates, stats.lost) for stats in feed.stats.values()] == [(6, 0), (5, 0)]
    assert orders_of(path) == [12, 22, 13, 23, 14, 24, 15, 25]


def test_a_gap_or_an_empty_book_on_one_stream_leaves_the_other_alone(tmp_path):
    frames = [packet(A, 1, EMPTY), packet(A, 2, order(5)), packet(OPTIONS_A, 1, order(6, 2), 3)]
    frames += [packet(OPTIONS_A, 2, EMPTY, 4), packet(OPTIONS_A, 4, order(7, 2), 5)]
    feed = Feed(Simba()).read(write(tmp_path / "c", frames))
    assert (bids(feed, 1), bids(feed, 2)) == (([5], False), ([7], True))


def test_snapshots_make_whole_only_the_books_of_their_own_stream(tmp_path):
    end = encode_message("SequenceReset", {"NewSeqNo": 1})
    frames = [packet(A, 10, order(5)), packet(OPTIONS_A, 10, order(6, 2))]
    for second in (11, 13):
        frames += [packet(OPTION_SNAPSHOTS, 1, snapshot(2, 10, 6, 3), second, flags=6)]
        frames += [packet(OPTION_SNAPSHOTS, 2, end, second + 1, flags=1)]
    feed = Feed(Simba()).read(write(tmp_path / "c", frames))
    assert (bids(feed, 1), bids(feed, 2)) == (([5], True), ([6, 3], False))
    feed.read(write(tmp_path / "d", [packet(SNAPSHOTS, 1, snapshot(1, 10, 5, 4), 20, flags=6)]))
    assert (bids(feed, 1), bids(feed, 2)) == (([5, 4], False), ([6, 3], False))


def test_snapshots_of_a_stream_that_was_not_captured_prove_nothing(tmp_path):
    frames = [packet(A, n, order(n)) for n in (10, 11)]
    frames += [packet(OPTION_SNAPSHOTS, 1, snapshot(2, 700, 3), 12, flags=6)]
    feed = Feed(Simba()).read(write(tmp_path / "c", frames))
    assert (bids(feed, 1), bids(feed, 2)) == (([11, 10], True), ([], True))


def test_many_files_in_any_order_are_one_stream_and_a_gap_stands_in_its_place(tmp_path, caplog):
    paths = [tmp_path / f"{n}.bin" for n in range(20, 0, -1) if n != 7]
    for path in paths:
        path.write_bytes(encode_packet(int(path.stem), 9, int(path.stem), order(int(path.stem))))
    (tmp_path / "empty").touch()
    items = Reader(Simba()).read([*paths, tmp_path / "empty"])
    found = [
        item[:3] if isinstance(item, Gap) else item.number for item in items if type(item) in (Arrival, Gap)
    ]
    assert found == [*range(1, 7), ("book", 7, 7), *range(8, 21)]
    assert len(orders_of(*paths)) == 19
    assert "1 packets in 1 gaps are on neither feed" in caplog.text


def test_a_book_at_a_time_is_stale_if_a_lost_packet_may_have_come_before_it(tmp_path):
    path = write(tmp_path / "c", [packet(A, 1, EMPTY), *(packet(A, n, order(n)) for n in (2, 3, 5))])
    for second, expected in (("02.5", ([2], False)), ("04.5", ([3, 2], True))):
        feed = Feed(Simba()).read(path, selection=Selection(until=f"2026-03-02T13:00:{second}"))
        assert bids(feed, 1) == expected


def test_arrays_are_narrowed_by_a_selection(tmp_path):
    path = write(tmp_path / "c", [packet(A, n, order(n, n % 2) + order(n + 10, 5)) for n in range(1, 8)])
    chosen = Selection(instruments=[1], since="2026-03-02T13:00:03", until="2026-03-02T10:00:07Z")
    assert orders_of(path, selection=chosen) == [3, 5]


def test_a_snapshot_cycle_that_starts_again_within_a_millisecond_is_no_gap(shared):
    folder = shared / "data" / "fast" / "forts-2013"
    merged = Reader(Fast(folder / "templates.xml", preamble=False)).read([folder / "snapshot.dat"])
    assert [item for item in merged if isinstance(item, Gap)] == []
