from concurrent.futures import Future
from decimal import Decimal

import pytest

from plaza2 import GroupState
from plaza2.feeds import Feed, Message, Simba
from plaza2.feeds.ordering.channel import Channel
from plaza2.feeds.ordering.events import Opened
from plaza2.feeds.ordering.replayer import Replayer
from plaza2.feeds.protocols.fast import meaning
from tests.feeds.recording import give


class FastMeaning(Simba):
    """Reads packets as FAST does, with no templates file."""

    subject = staticmethod(meaning.subject)

    def __init__(self):
        super().__init__()
        self.price_scale = None

    def interpreter(self, channel, after_gap=False):
        return meaning.Interpreter(after_gap)


def entry(price, **more):
    order = {"MDEntryID": price, "MDEntryPx": Decimal(price), "MDEntrySize": 1, "MDEntryType": "0"}
    return order | {"SecurityID": 1, "MDUpdateAction": 0, "MDFlags": 0} | more


class Line:
    """Gives a handler decoded packets, each sent later than the last unless it says otherwise."""

    def __init__(self, protocol=None):
        self.feed, self.time = Feed(protocol or Simba()), 0

    def send(self, sequence, name, stream="A", flags=9, sent=None, **fields):
        self.time += 1
        give(self.feed, [[Message(0, name, fields, sequence, sent or self.time, flags, stream)]])

    def order(self, sequence, price, action=0, instrument=1, name="OrderUpdate", **more):
        self.send(sequence, name, **entry(price, SecurityID=instrument, MDUpdateAction=action) | more)

    def snapshot(self, sequence, as_of, prices, flags=6, instrument=1):
        entries = [entry(price) for price in prices]
        fields = {"SecurityID": instrument, "LastMsgSeqNumProcessed": as_of, "NoMDEntries": entries}
        self.send(sequence, "OrderBookSnapshot", "S", flags, **fields)

    def bids(self, instrument=1):
        self.feed.read()
        return [price for price, _ in self.feed.books[instrument].bids()], self.feed.is_stale(instrument)


@pytest.fixture
def line():
    return Line()


def test_the_specifications_example_of_feeds_a_and_b(line):
    line.send(58, "EmptyBook")
    for arrival in ["A59", "B59", "A60", "B60", "A62", "B61", "B62", "A62", "A63", "A65", "B65"]:
        line.order(int(arrival[1:]), int(arrival[1:]), stream=arrival[0], sent=int(arrival[1:]))
    assert [price for price, _ in line.feed.books[1].bids()] == [63, 62, 61, 60, 59]
    assert not line.feed.is_stale(1)
    assert line.bids()[1]
    stats = line.feed.stats["book"]
    assert (stats.duplicates, stats.gaps, stats.lost, stats.resets) == (5, 1, 1, 0)


def test_a_book_changes_only_when_its_transaction_ends_and_a_trade_counts_once(line):
    line.order(1, 5)
    line.order(2, 6, flags=8)
    assert line.bids()[0] == [5]
    trade = {"name": "OrderExecution", "TradeID": 9, "LastPx": Decimal(5), "LastQty": 1}
    line.order(3, 5, 2, flags=8, **trade)
    line.order(4, 7, 0, flags=8, **trade)
    line.order(5, 8, MDFlags=4)
    assert line.bids()[0] == [6]
    assert list(line.feed.trades) == [(1, 9, 5, 1)]


def test_each_instrument_is_joined_to_its_own_snapshot(line):
    for sequence, price, instrument in ((10, 1, 1), (11, 2, 2), (12, 3, 1)):
        line.order(sequence, price, instrument=instrument)
    line.snapshot(1, 8, [9])
    line.snapshot(2, 11, [8], flags=4)
    assert line.bids() == ([3, 1], True)
    line.snapshot(3, 11, [8], flags=2)
    line.snapshot(4, 11, [1], flags=4)
    line.snapshot(5, 13, [2, 4], instrument=2)
    assert (line.bids(), line.bids(2)[1]) == (([8, 3, 1], False), True)
    line.order(13, 4, instrument=2)
    assert line.bids(2) == ([4, 2], False)


def test_a_fragment_lost_spoils_only_its_instrument_and_a_whole_cycle_empties_the_absent(line):
    line.order(10, 7, instrument=3)
    line.snapshot(1, 10, [1], flags=2)
    line.snapshot(3, 10, [2], flags=4)
    line.snapshot(4, 10, [5], instrument=2)
    line.send(5, "SequenceReset", "S", NewSeqNo=1)
    assert [line.bids(n)[1] for n in (1, 2, 3)] == [True, False, True]
    line.snapshot(1, 10, [1])
    line.send(2, "SequenceReset", "S", NewSeqNo=1)
    assert [line.bids(n) for n in (1, 3, 99)] == [([1], False), ([], False), ([], False)]


@pytest.mark.parametrize("reset_seen_on", ["AB", "A", "B", ""])
def test_the_daily_reset_is_numbered_like_the_packet_after_it(line, reset_seen_on):
    for stream in "AB":
        line.order(9000, 1, stream=stream, sent=10)
    for stream in "AB":
        if stream in reset_seen_on:
            line.send(1, "SequenceReset", stream, sent=20, NewSeqNo=1)
        line.send(1, "EmptyBook", stream, sent=21)
        line.order(9001, 3, stream="B", sent=11)
        line.order(2, 2, stream=stream, sent=22)
    assert line.bids() == ([2], False)
    assert line.feed.stats["book"].resets == 1


def test_two_resets_with_one_number_both_count(line):
    line.order(500, 1, sent=1)
    for stream in "AB":
        for new in (1, 40):
            line.send(40, "SequenceReset", stream, sent=5, NewSeqNo=new)
        line.order(40, 2, stream=stream, sent=6)
    assert line.bids()[0] == [2, 1]
    assert (line.feed.stats["book"].resets, line.feed.stats["book"].lost) == (2, 0)


@pytest.mark.parametrize("halt_type", range(9))
def test_each_halt_type_selects_its_instruments(line, halt_type):
    line.send(
        1, "SecurityDefinition", SecurityID=1, SectionID=1, BaseContractID=1, TradeModeID=3, GroupMask=6
    )
    line.send(
        2, "SecurityDefinition", SecurityID=2, SectionID=2, BaseContractID=2, TradeModeID=1, GroupMask=8
    )
    where = {"SectionID": 1, "BaseContractID": 1, "TradeModeMask": 4, "GroupMask": 2}
    for sequence, group, kind, status, moment in (
        (3, 1, 1, 17, 1),
        (4, 2, halt_type, 2, 5),
        (5, 2, 1, 123, 4),
    ):
        fields = {
            "SecurityGroupID": group,
            "HaltType": kind,
            "SecurityTradingStatus": status,
            "TransactTime": moment,
        }
        line.send(sequence, "SecurityGroupStatus", **fields, **where)
    expected = {0: [GroupState.FORBIDDEN] * 2, 1: [GroupState.CANCEL_ONLY] * 2}
    statuses = [line.feed.group_status(instrument) for instrument in (1, 2)]
    assert statuses == expected.get(halt_type, [GroupState.CANCEL_ONLY, GroupState.ALLOWED])


def test_a_fast_empty_book_ends_a_session_or_asks_for_snapshots():
    line, order = Line(FastMeaning()), entry(5)
    line.send(
        1,
        "X",
        MDEntries=[
            {"MDEntryType": "J", "ExchangeTradingSessionID": 6},
            order | {"ExchangeTradingSessionID": 7},
        ],
    )
    line.send(2, "X", MDEntries=[{"MDEntryType": "J", "ExchangeTradingSessionID": 6}])
    assert line.bids() == ([5], False)
    line.send(3, "X", MDEntries=[{"MDEntryType": "J"}])
    assert line.bids() == ([], True)


@pytest.mark.parametrize(("resumes_at", "stale"), [(3, False), (4, True)])
def test_a_book_is_stale_while_its_stream_is_silent(line, resumes_at, stale):
    def stale_at(seconds):
        line.feed.reader.channels["book"].tick(seconds)
        return line.feed.is_stale(1)

    line.send(1, "EmptyBook")
    line.order(2, 5)
    assert [stale_at(seconds) for seconds in (0, 64, 66)] == [False, False, True]
    line.send(resumes_at, "Heartbeat")
    assert [stale_at(seconds) for seconds in (67, 68)] == [stale, stale]


def test_a_replay_cycles_older_status_does_not_undo_a_newer_one(line):
    assert (line.feed.session_status, line.feed.instrument_status(1)) == (None, None)
    line.send(1, "TradingSessionStatus", sent=50, TradSesStatus=1)
    listed = [{"SecurityID": 1, "SecurityTradingStatus": 2}, {"SecurityID": 2, "SecurityTradingStatus": 2}]
    line.send(2, "SecurityMassStatus", sent=51, NoRelatedSym=listed)
    line.send(3, "SecurityStatus", sent=52, SecurityID=2, SecurityTradingStatus=122)
    line.send(1, "TradingSessionStatus", "replay", sent=40, TradSesStatus=2)
    line.send(2, "SecurityDefinition", "replay", sent=41, SecurityID=1, SecurityTradingStatus=17)
    assert line.feed.session_status == 1
    assert [line.feed.instrument_status(instrument) for instrument in (1, 2)] == [2, 122]


def test_nonquote_orders_stay_out_of_a_simba_snapshot(line):
    line.order(10, 9, instrument=2)
    fields = {"SecurityID": 1, "LastMsgSeqNumProcessed": 10, "NoMDEntries": [entry(5), entry(6, MDFlags=4)]}
    line.send(1, "OrderBookSnapshot", "S", 6, **fields)
    assert line.bids() == ([5], False)


def test_fast_nonquote_orders_and_technical_trades_leave_the_book_alone():
    line = Line(FastMeaning())
    technical = {"MDEntryID": 5, "MDEntryType": "0", "SecurityID": 1, "MDUpdateAction": 0}
    technical |= {"TradeID": 9, "LastPx": Decimal(7), "LastQty": 2}
    line.send(1, "X", MDEntries=[entry(5), entry(6, MDFlags=4), technical])
    assert (line.bids()[0], list(line.feed.trades)) == ([5], [(1, 9, 7, 2)])


def test_replays_keep_to_1000_numbers_a_request_and_1000_requests_a_day():
    asked = []

    def heartbeat(number):
        return [Message(1, "Heartbeat", {}, number, number, 9, "A")]

    class Served(Simba):
        def replay(self, service, first, last):
            asked.append((first, last))
            return [heartbeat(number) for number in range(first, last + 1)]

    def at_once(request):
        (future := Future()).set_result(request())
        return future

    channel = Channel(
        Opened("book", "book"), Served(), lambda event: None, replayer=Replayer(Served(), None, at_once)
    )
    for number in (1, *range(2502, 4502, 2)):
        channel.add(heartbeat(number))
        for seconds in range(10):
            channel.tick(seconds)
    assert asked[:4] == [(2, 1001), (1002, 2001), (2002, 2501), (2503, 2503)]
    assert (len(asked), channel.sequencer.stats.lost) == (1000, 2)


@pytest.mark.parametrize(("resumes_at", "stale"), [(3, False), (90, True)])
@pytest.mark.parametrize(
    "first", [entry(6, ExchangeTradingSessionID=8), {"MDEntryType": "J", "ExchangeTradingSessionID": 7}]
)
def test_a_change_of_session_makes_fasts_books_whole_only_if_nothing_was_missed(first, resumes_at, stale):
    line = Line(FastMeaning())
    line.send(1, "X", MDEntries=[{"MDEntryType": "J", "ExchangeTradingSessionID": 6}])
    line.send(2, "X", MDEntries=[entry(5, ExchangeTradingSessionID=7)])
    line.send(resumes_at, "X", MDEntries=[first])
    assert line.bids()[1] == stale
