"""A book is called whole only with proof, and every reader tells of the same gaps and trades."""

import copy
import pickle
from bisect import bisect_right
from collections import defaultdict
from datetime import date
from decimal import Decimal

import pyarrow.parquet as pq
import pytest

from plaza2.feeds import Fast, Feed, Selection, Simba, export_parquet
from plaza2.feeds.export import level_history
from plaza2.feeds.ordering import sorter
from plaza2.sim.feeds import fast, simba
from plaza2.sim.feeds.broadcast import START_NS, write_capture
from plaza2.sim.feeds.simba import encode_message
from tests.feeds.export.test_captures import book_of, rows, tables
from tests.feeds.recording import EMPTY, HEARTBEAT, entry, order, packet, snapshot, true_books, write

LOG, SNAPSHOTS, SECOND = 1, 2, 10**9
RESET = encode_message("SequenceReset", {"NewSeqNo": 1})


@pytest.fixture(autouse=True)
def early_batches(monkeypatch):
    """These captures are short, and what the sorter looks at goes packet by packet."""
    monkeypatch.setattr(sorter, "LOOK_AHEAD_PACKETS", 200)


class Day:
    """A simulated capture with the true books after each transaction. `hide` leaves events out of the log."""

    def __init__(self, name, folder, steps=700, hide=lambda exchange, events: events):
        (folder / "t.xml").write_text(fast.templates_xml(), "utf-8")
        self.protocol, exchange = {
            "simba": (Simba(), simba.SimbaBroadcaster()),
            "fast": (Fast(folder / "t.xml"), fast.FastBroadcaster()),
        }[name]
        self.exchange, self.path, self.truth, updates = exchange, folder / "day.pcap", [], exchange.updates

        def watched(events):
            for item in updates(hide(exchange, events)):
                if item.stream == "updates":
                    sent = exchange.now - 10**6
                yield item
            self.truth.append((sent, true_books(exchange)))

        exchange.updates = watched
        self.sent = list(exchange.play(steps))

    def write(self):
        write_capture(self.path, self.sent)
        return self.path

    def look_ups(self):
        """For each book after each transaction, whether an as-of join is `right`, `wrong` or `stale`."""
        levels, by_book = rows(tables([self.path], self.protocol, levels=3)["levels"]), defaultdict(list)
        assert [row["time"] for row in levels] == sorted(row["time"] for row in levels)
        for row in levels:
            by_book[row["instrument"]].append(row)
        found = []
        for time, books in self.truth:
            for instrument, (bids, asks) in books.items():
                place = bisect_right(by_book[instrument], time, key=lambda row: row["time"])
                if not place or (row := by_book[instrument][place - 1])["stale"]:
                    found.append("stale")
                else:
                    found.append("right" if book_of(row, 3) == (bids[:3], asks[:3]) else "wrong")
        return found

    def ends_right(self):
        feed = Feed(self.protocol).read(self.path)
        books = {key: (book.bids(), book.asks()) for key, book in feed.books.items()}
        return books == true_books(self.exchange) and not any(map(feed.is_stale, books))


@pytest.mark.parametrize("name", ["simba", "fast"])
@pytest.mark.parametrize("counted", [True, False], ids=["RptSeq jumps", "RptSeq hides it"])
def test_a_missing_cancellation_makes_its_book_stale_until_a_snapshot(
    name, counted, tmp_path, implementation
):
    hidden = []

    def hide(exchange, events):
        if len(events) == 1 and not events[0].rest and not hidden and exchange.sequence > 5250:
            book = exchange.engine.books[events[0].order.instrument]
            if not (best := book.levels(events[0].order.side)) or best[0].price == events[0].order.price:
                hidden.append(exchange.count(events[0]) if counted else 0)
                return []
        return events

    (day := Day(name, tmp_path, hide=hide)).write()
    found = day.look_ups()[100:]
    assert (len(hidden), found.count("wrong"), day.ends_right()) == (1, 0, True)
    assert 0 < found.count("stale") < 120, "only that book, and for one cycle"


def executed(price, trade_id, action=2, instrument=1, **more):
    fields = {"TradeID": trade_id, "LastPx": Decimal(price), "LastQty": 1, "MDUpdateAction": action}
    return encode_message("OrderExecution", entry(price, instrument) | fields | more)


def counted_order(price, rpt_seq, **more):
    return encode_message("OrderUpdate", entry(price) | {"RptSeq": rpt_seq} | more)


def log_of(*bodies):
    return [packet(LOG, number, body) for number, body in enumerate(bodies, 1)]


@pytest.mark.parametrize(
    ("last", "stale"),
    [
        pytest.param([executed(9, 1, RptSeq=8)], True, id="an execution of an unknown order"),
        pytest.param([counted_order(9, 8, MDUpdateAction=2)], True, id="a cancellation of an unknown order"),
        pytest.param([counted_order(6, 9)], True, id="RptSeq jumps"),
        pytest.param([counted_order(6, 7)], True, id="RptSeq stands still"),
        pytest.param([counted_order(6, 8, MDFlags=4), counted_order(7, 9)], False, id="NonQuote is counted"),
        pytest.param([executed(9, 1, 0, RptSeq=8), counted_order(7, 9)], False, id="a technical trade too"),
        pytest.param(
            [EMPTY, counted_order(5, 0), counted_order(6, 1)], False, id="the orders are sent again"
        ),
    ],
)
def test_a_log_that_contradicts_itself_spoils_only_that_book(last, stale, tmp_path, implementation):
    feed = Feed(Simba()).read(write(tmp_path / "c", log_of(EMPTY, order(3, 2), counted_order(5, 7), *last)))
    assert (feed.is_stale(1), feed.is_stale(2)) == (stale, False)


def test_a_snapshot_that_lags_the_log_is_compared_with_the_book_of_its_own_time(tmp_path, implementation):
    frames = log_of(EMPTY, order(5), order(6), executed(5, 1))
    for prices, flags in (((5,), [False] * 3), ((5, 4), [True, True, True, True, False])):
        path = write(tmp_path / "c", [*frames, packet(SNAPSHOTS, 1, snapshot(1, 2, *prices), 5, flags=6)])
        assert [row["stale"] for row in rows(tables([path], Simba(), levels=2)["levels"])] == flags
        assert [price for price, _ in Feed(Simba()).read(path).books[1].bids()] == [6, *prices[1:]]


def test_levels_that_are_disproved_after_they_were_written_are_warned_of(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(level_history, "HELD_BYTES", 0)
    frames = log_of(EMPTY, *(order(n) for n in range(2, 400)))
    late = [
        packet(SNAPSHOTS, 1, RESET, 400, flags=1),
        packet(SNAPSHOTS, 1, snapshot(1, 399, 5), 400, flags=6),
    ]
    found = rows(tables([write(tmp_path / "c", frames + late)], Simba(), levels=1)["levels"])
    assert [(row["stale"], row["bid_price_1"]) for row in found[-2:]] == [(True, None), (False, 5)]
    assert [row["time"] for row in found] == sorted(row["time"] for row in found)
    assert "already written" in caplog.text


@pytest.mark.parametrize(("second", "stale"), [(2.5, False), (3, False), (3.001, True), (17 * 3600, True)])
def test_a_book_at_a_time_needs_a_packet_of_its_log_at_or_after_it(second, stale, tmp_path):
    path = write(tmp_path / "c", [*log_of(EMPTY, order(5), HEARTBEAT), packet(9, 1, RESET, 10**5, flags=1)])
    feed = Feed(Simba()).read(path, selection=Selection(until=START_NS + round(second * SECOND) + 1))
    assert feed.is_stale(1) == stale


@pytest.mark.parametrize(("as_of", "second", "stale"), [(2, 500, False), (9, 30, False), (9, 500, True)])
def test_a_log_that_the_snapshots_show_to_have_gone_on_unheard_is_stale(as_of, second, stale, tmp_path):
    frames = [*log_of(EMPTY, order(5)), packet(SNAPSHOTS, 1, snapshot(1, as_of, 5), second, flags=6)]
    assert Feed(Simba()).read(write(tmp_path / "c", frames)).is_stale(1) == stale


def gaps_of(path, **filters):
    """Those of the export, with and without levels, which the feed must count too."""
    chosen = Selection(**filters)
    found = [rows(tables([path], Simba(), selection=chosen, levels=levels)["gaps"]) for levels in (None, 1)]
    stats = Feed(Simba()).read(path, selection=chosen).stats.values()
    assert found[0] == found[1]
    assert sum(each.lost for each in stats) == sum(gap["count"] for gap in found[0])
    return [(gap["first"], gap["last"]) for gap in found[0]]


def test_every_reader_tells_of_a_gap_at_either_end_of_a_range_of_times(tmp_path):
    path = write(tmp_path / "c", [packet(LOG, n, order(n)) for n in range(1, 400) if not 300 <= n <= 302])
    assert gaps_of(path, until=START_NS + 302 * SECOND) == [(300, 302)]
    assert gaps_of(path, since=START_NS + 301 * SECOND) == [(300, 302)]
    assert gaps_of(path, since=START_NS + 9 * SECOND, until=START_NS + 200 * SECOND) == []


@pytest.mark.parametrize("yesterday", [9000, 5000], ids=["numbers fall", "numbers rise"])
def test_a_recorder_that_missed_the_nights_reset_has_a_gap_from_number_one(yesterday, tmp_path):
    frames = [packet(LOG, yesterday + n, order(n), n) for n in range(100)]
    frames += [packet(LOG, 6000 + n, order(n), 80_000 + n) for n in range(100)]
    assert gaps_of(write(tmp_path / "c", frames)) == [(1, 5999)]


def test_packets_that_stand_after_later_ones_in_one_file_are_a_gap_and_not_duplicates(tmp_path, caplog):
    frames = [packet(LOG, n, order(n)) for n in (*range(6000, 6400), *range(1, 6000, 50))]
    assert gaps_of(write(tmp_path / "c", frames)) == [(1, 5951)]
    assert "reordercap" in caplog.text


def restart(valid):
    return encode_message("EmptyBook", {"LastMsgSeqNumProcessed": valid})


@pytest.mark.parametrize("before", [0, 300], ids=["one by one", "in batches"])
@pytest.mark.parametrize(
    ("ending", "kept"),
    [
        pytest.param([(2, restart(1))], [1], id="a restart"),
        pytest.param([(2, HEARTBEAT), (3, restart(1))], [1], id="after a heartbeat"),
        pytest.param([(2, EMPTY)], [1], id="with no number"),
        pytest.param([(None, RESET), (None, restart(1))], [1], id="with new numbers"),
        pytest.param([(None, RESET), (None, EMPTY)], [1, 2], id="its end was lost before the night"),
        pytest.param([(2, order(9)), (3, restart(1))], [1, 2], id="it was finished"),
        pytest.param([], [1, 2], id="the capture ends"),
    ],
)
def test_a_trade_of_a_transaction_that_the_exchange_voids_is_left_out(ending, kept, before, tmp_path):
    frames = log_of(order(5), *[HEARTBEAT + order(6) + executed(7, 1, 0)] * before, executed(5, 1))
    last = len(frames)
    frames.append(packet(LOG, last + 1, executed(6, 2), flags=8))
    for place, (step, body) in enumerate(ending):
        body = restart(last) if body == restart(1) else body
        frames.append(packet(LOG, last + step if step else 1, body, last + 2 + place))
    path, told = write(tmp_path / "c", frames), []
    Feed(Simba(), on_trade=told.append).read(path)
    assert told == list(Feed(Simba()).read(path).trades)
    assert (
        [trade.trade_id for trade in told]
        == tables([path], Simba())["trades"]["trade_id"].to_pylist()
        == kept
    )


def test_a_callback_that_raises_costs_the_books_no_packet(tmp_path):
    def refuse(_):
        raise KeyError

    feed = Feed(Simba(), on_trade=refuse)
    with pytest.raises(KeyError):
        feed.read(write(tmp_path / "c", log_of(EMPTY, order(5), order(6), executed(5, 1))))
    assert (feed.books[1].bids(), feed.is_stale(1)) == ([(6, 1)], False)


def test_only_a_trade_that_no_real_order_reports_is_technical(tmp_path):
    frames = log_of(order(5), executed(9, 1, 0) * 2, executed(5, 2, 0) + executed(5, 2))
    found = tables([write(tmp_path / "c", frames)], Simba())["trades"]
    assert found.select(["trade_id", "technical", "off_book"]).to_pydict() == {
        "trade_id": [1, 2],
        "technical": [True, False],
        "off_book": [True, False],
    }


@pytest.mark.parametrize("name", ["simba", "fast"])
def test_levels_join_with_trades_by_the_transactions_time_and_packet(name, tmp_path):
    day = Day(name, tmp_path, steps=200)
    found = tables([day.write()], day.protocol, levels=50)
    after = {(row["instrument"], row["transact_time"]): row for row in reversed(rows(found["levels"]))}
    late = [trade for trade in rows(found["trades"]) if trade["sequence"] > 5030]
    assert len(late) > 20
    assert all(0 <= after[t["instrument"], t["time"]]["sequence"] - t["sequence"] < 5 for t in late)


def test_the_real_options_mature_on_their_last_trading_day(shared):
    found = tables([shared / "data" / "simba" / "simba-100.pcap"], Simba())
    events = {
        row["SecurityID"]: row["EventDate"]
        for row in rows(found["SecurityDefinition"])
        if row["EventType"] == 7
    }
    options = [row for row in rows(found["instruments"]) if row["cfi_code"].startswith("O")]
    assert len(options) == 11
    assert all(row["maturity"] == events[row["instrument"]] > date(2023, 10, 9) for row in options)


def test_rows_are_stale_since_the_last_proof_when_an_unknown_order_is_executed(tmp_path, implementation):
    frames = log_of(EMPTY, order(5), order(6), order(7), executed(9, 1))
    frames.insert(2, packet(SNAPSHOTS, 1, snapshot(1, 2, 5), 2, flags=6))
    found = rows(tables([write(tmp_path / "c", frames)], Simba(), levels=1)["levels"])
    assert [row["time"] - START_NS for row in found if not row["stale"]] == [2 * SECOND]


def test_levels_close_where_a_later_row_could_be_taken_for_them(tmp_path):
    path = write(tmp_path / "c", log_of(EMPTY, order(5), HEARTBEAT))
    for until, flags in ((2.5, [False]), (17 * 3600, [False, True])):
        chosen = Selection(until=START_NS + round(until * SECOND))
        assert tables([path], Simba(), levels=1, selection=chosen)["levels"]["stale"].to_pylist() == flags
    export_parquet(path, Simba(), tmp_path / "days", levels=1, by_date=True)
    found = pq.read_table(tmp_path / "days" / "levels", columns=["time_ns", "stale"]).to_pylist()
    assert found[-1] == {"time_ns": START_NS + 3 * SECOND + 1, "stale": True}


def test_a_snapshot_of_the_next_day_is_not_compared_with_todays_book(tmp_path, implementation):
    frames = [*log_of(EMPTY, order(5), order(6)), packet(SNAPSHOTS, 1, snapshot(1, 2, 77), 86_400, flags=6)]
    found = rows(tables([write(tmp_path / "c", frames)], Simba(), levels=1)["levels"])
    assert [(row["stale"], row["bid_price_1"]) for row in found] == [(False, 5), (False, 6), (True, 6)]


@pytest.mark.parametrize("yesterday", [9000, 5000], ids=["numbers fall", "numbers rise"])
def test_a_missed_reset_is_the_same_gap_at_the_ends_of_a_range(yesterday, tmp_path):
    frames = [packet(LOG, yesterday + n, order(n), n) for n in range(100)]
    path = write(tmp_path / "c", frames + [packet(LOG, 6000 + n, order(n), 80_000 + n) for n in range(100)])
    middle = START_NS + 70_000 * SECOND
    assert gaps_of(path, since=middle) == gaps_of(path, until=middle) == [(1, 5999)]


def test_a_copy_of_a_book_stands_still(tmp_path, implementation):
    feed = Feed(Simba()).read(write(tmp_path / "c", log_of(EMPTY, order(5))))
    copies = copy.deepcopy(feed.books[1]), pickle.loads(pickle.dumps(feed.books))[1]
    feed.read(write(tmp_path / "d", [packet(LOG, 3, order(6))]))
    assert [book.bids() for book in copies] == [[(5, 1)]] * 2 != [feed.books[1].bids()] * 2


def test_the_whole_day_by_date_takes_back_a_trade_that_a_later_file_voids(tmp_path):
    first = write(
        tmp_path / "a", [*log_of(order(5), executed(5, 1)), packet(LOG, 3, executed(6, 2), flags=8)]
    )
    second = write(tmp_path / "b", [packet(LOG, 4, restart(2))])
    for paths in ([first], [second], [first, second]):
        export_parquet(paths, Simba(), tmp_path / "days", by_date=True)
    assert pq.read_table(tmp_path / "days" / "trades")["trade_id"].to_pylist() == [1]
