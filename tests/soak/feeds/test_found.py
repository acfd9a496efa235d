"""What the campaign has found, each in the fewest packets that show it."""

import pytest

from plaza2.feeds import Feed, Simba
from tests.feeds.export.test_captures import rows, tables
from tests.feeds.recording import EMPTY, HEARTBEAT, order, packet, snapshot, write
from tests.feeds.test_proof import LOG, RESET, SNAPSHOTS, counted_order, executed, gaps_of, log_of, restart

NEXT_DAY = 86_400


@pytest.mark.parametrize("last_valid", [0, 2], ids=["the day's start", "a failure"])
def test_books_are_stale_until_the_orders_have_been_sent_again(last_valid, tmp_path, implementation):
    feed = Feed(Simba()).read(write(tmp_path / "a", log_of(EMPTY, order(5), restart(last_valid), HEARTBEAT)))
    assert feed.is_stale(1)
    feed.read(write(tmp_path / "b", [packet(LOG, 5, order(5), flags=0x19)]))
    assert (feed.books[1].bids(), feed.is_stale(1), feed.is_stale(2)) == ([(5, 1)], False, False)


def test_a_later_read_takes_back_the_trade_that_it_voids(tmp_path):
    first = write(
        tmp_path / "a", [*log_of(order(5), executed(5, 1)), packet(LOG, 3, executed(6, 2), flags=8)]
    )
    feed = Feed(Simba()).read(first)
    assert [trade.trade_id for trade in feed.trades] == [1, 2]
    feed.read(write(tmp_path / "b", [packet(LOG, 4, restart(2))]))
    assert [trade.trade_id for trade in feed.trades] == [1]


@pytest.mark.parametrize("count", [5, 3000], ids=["one by one", "in batches"])
@pytest.mark.parametrize("step", [0, 1], ids=["the same number", "the next number"])
def test_a_recorder_that_returns_at_yesterdays_number_has_a_gap_from_one(step, count, tmp_path):
    frames = [packet(LOG, n, order(n)) for n in range(1, count + 1)]
    frames += [packet(LOG, count + step + n, order(n), NEXT_DAY + n) for n in range(100)]
    assert gaps_of(write(tmp_path / "c", frames)) == [(1, count + step - 1)]


def test_a_new_days_packet_that_was_overtaken_is_not_taken_for_yesterdays(tmp_path):
    frames = [packet(LOG, 900, order(5), 1), *(packet(LOG, n, order(n), NEXT_DAY + n) for n in (2, 1, 3))]
    assert gaps_of(write(tmp_path / "c", frames)) == []


def test_a_snapshot_that_waited_behind_a_gap_overnight_is_not_joined_to_the_new_day(tmp_path, implementation):
    yesterday = [
        *log_of(EMPTY, order(5), order(6)),
        packet(SNAPSHOTS, 1, snapshot(1, 3, 5, 6), 4, flags=6),
        packet(SNAPSHOTS, 3, snapshot(1, 3, 5, 6), 5, flags=6),
    ]
    today = [
        packet(LOG, 1, RESET, NEXT_DAY, flags=1),
        *(packet(LOG, n, body, NEXT_DAY + n) for n, body in enumerate((EMPTY, order(7), order(8)), 1)),
    ]
    feed = Feed(Simba()).read(write(tmp_path / "c", yesterday + today))
    assert (feed.books[1].bids(), feed.is_stale(1)) == ([(8, 1), (7, 1)], False)


def test_a_snapshot_that_lags_does_not_vouch_for_the_row_that_it_gives(tmp_path, implementation):
    frames = log_of(counted_order(5, 1), HEARTBEAT, counted_order(7, 3))
    frames.insert(2, packet(SNAPSHOTS, 1, snapshot(1, 1, 5), 2, flags=6))
    found = rows(tables([write(tmp_path / "c", frames)], Simba(), levels=1)["levels"])
    assert [row["stale"] for row in found] == [True, False, True, True]
    assert found[1]["time"] == found[2]["time"], "an as-of join takes the later row, which is stale"


def test_a_feed_that_is_first_heard_after_the_night_does_not_hide_it(tmp_path):
    def morning(port):
        return [packet(port, n, order(n), NEXT_DAY + n) for n in range(52, 150)]

    evening = [packet(LOG, n, order(n)) for n in range(1, 50)]
    both = [frame for pair in zip(morning(LOG), morning(3), strict=True) for frame in pair]
    assert gaps_of(write(tmp_path / "c", evening + both)) == [(1, 51)]
