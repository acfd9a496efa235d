"""Compares what the readers say with the truth and with the recording. It imports nothing from plaza2."""

from bisect import bisect_right
from collections import Counter, defaultdict
from itertools import pairwise
from typing import NamedTuple

from tests.soak.duties import ALIVE, HARMLESS, HONEST, RIGHT
from tests.soak.feeds.truth import FOREVER, LOG, TRADES

DEPTH = 3
# The manual's two heartbeats.
SILENCE = 65 * 10**9
# What recognising one more trade may cost, and what two like days may differ by.
BYTES_A_TRADE, SPARE_BYTES, SPARE_SHARE = 300, 20_000, 0.25


class Tables(NamedTuple):
    """`logged` has the sending times of the log's messages.

    A gap is its channel, first, last and time. A row of levels is its time, instrument, flag and book.
    """

    logged: set
    trades: list
    gaps: list
    levels: list


class Recording:
    """The packets that some frames hold, each once and in the order of sending."""

    def __init__(self, frames):
        self.packets = sorted(
            {frame.packet.time: frame.packet for frame in frames}.values(), key=lambda p: p.time
        )
        self.times = {packet.time for packet in self.packets}
        self.log = [packet for packet in self.packets if packet.stream == LOG]


def skipped(last, packet):
    """The days and numbers between two packets of a stream. A day's lost end leaves no trace."""
    if last is None:
        return []
    return [(packet.day, n) for n in range(last.number + 1 if last.day == packet.day else 1, packet.number)]


def _difference(found, expected):
    found, expected = Counter(found), Counter(expected)
    return f"Too many: {list(found - expected)[:5]}. Lacking: {list(expected - found)[:5]}."


class Judge:
    """If the run is `harmless`, one feed always brings everything in order."""

    def __init__(self, truth, verdicts, *, harmless):
        self._truth, self._require, self._harmless = truth, verdicts.require, harmless
        # Where nothing is lost, a wrong book is wrongly built. Elsewhere it should have been called stale.
        self._duty_of_books = RIGHT if harmless else HONEST

    def books(self, who, whole, time, since=0):
        """`whole` has the books that are not stale at `time`, for a reader that began at `since`."""
        for key, book in whole.items():
            if not self._truth.is_blind(key, time):
                true = self._truth.book(key, time)
                self._require(
                    self._duty_of_books,
                    "a book that is not stale equals the market's",
                    book == true,
                    lambda key=key, book=book, true=true: f"{who}, {key} at {time}: {book}, not {true}",
                )
        for calm in self._truth.calms:
            if since <= calm.began and calm.recovered <= time < calm.ended:
                stale = [key for key in self._truth.instruments if key not in whole]
                self._whole_in_a_calm(time == calm.recovered, not stale, f"{who}, at {time}: {stale}")

    def silence(self, who, whole, unheard):
        if unheard > SILENCE:
            self._require(
                HONEST, "no book is whole after 65 s without its log", not whole, f"{who}: {list(whole)}"
            )

    def unheard(self, whole, time):
        self._require(
            HONEST, "no book is whole after its log's last packet", not whole, f"{list(whole)} at {time}"
        )

    def books_at_the_end(self, who, whole, recording):
        self.books(who, whole, recording.log[-1].time, recording.packets[0].time)

    def trades(self, who, found, packets, *, may_be_void=()):
        """`packets` are what the reader had. Without the EmptyBook, nobody can know that a trade is void."""
        times, voided = {packet.time for packet in packets}, self._truth.voided
        sent = dict.fromkeys(trade for packet in packets for trade in packet.trades)
        unknown = {trade for trade in sent if trade in voided and voided[trade] not in times}.union(
            may_be_void
        )
        found = [trade for trade in map(tuple, found) if trade not in unknown]
        expected = [trade for trade in sent if trade in self._truth.trades]
        self._require(
            RIGHT,
            "the trades are the market's, once each and in order",
            found == expected,
            lambda: f"{who}. {_difference(found, expected)}",
        )

    def orders(self, found, recording):
        expected = [(packet.time, *order) for packet in recording.log for order in packet.orders]
        self._require(
            RIGHT,
            "the arrays have each order's message once and in order",
            found == expected,
            lambda: _difference(found, expected),
        )

    def tables(self, who, tables, recording, *, closed=False):
        """The levels of a `closed` export stand for ever, and the others up to the log's last packet."""
        # A reset that comes after the new day's first packet has nothing left to say.
        expected = {packet.time for packet in recording.log if packet.number or packet.time in tables.logged}
        self._require(
            RIGHT,
            "the export has every packet of the log that either feed brought",
            tables.logged == expected,
            lambda: f"{who}. {_difference(tables.logged, expected)}",
        )
        self.trades(who, tables.trades, recording.packets)
        self._gaps(who, tables.gaps, recording)
        self._levels(who, tables.levels, recording, FOREVER if closed else recording.log[-1].time + 1)

    def same(self, rule, one, other):
        self._require(RIGHT, rule, one == other, lambda: f"{one}"[:500] + " against " + f"{other}"[:500])

    def no_alarm(self, who, lost, warnings):
        if self._harmless:
            self._require(HARMLESS, "one good feed leaves no gap", not lost, f"{who}: {lost}")
            self._require(HARMLESS, "one good feed leaves no warning", not warnings, f"{who}: {warnings}")

    def memory(self, first, last):
        """Each is the bytes held and the trades so far, at the end of a day."""
        allowed = first[0] * (1 + SPARE_SHARE) + SPARE_BYTES + BYTES_A_TRADE * (last[1] - first[1])
        self._require(HARMLESS, "a later day holds no more than the first", last[0] <= allowed, (first, last))

    def _whole_in_a_calm(self, at_its_start, holds, detail):
        if at_its_start:
            self._require(ALIVE, "every book is whole two cycles after the last gap is known", holds, detail)
        else:
            self._require(HARMLESS, "no book turns stale without a cause", holds, detail)

    def _gaps(self, who, gaps, recording):
        listed = [
            (self._truth.packets[time].day, number)
            for channel, first, last, time in gaps
            if channel == "book"
            for number in range(first, last + 1)
        ]
        lost = [place for pair in pairwise(recording.log) for place in skipped(*pair)]

        def detail():
            return f"{who}. {_difference(listed, lost)}"

        self._require(HONEST, "every loss is in a gap", set(lost) <= set(listed), detail)
        self._require(HARMLESS, "a gap has only what neither feed brought", len(listed) == len(lost), detail)

    def _levels(self, who, rows, recording, end):
        times = [row[0] for row in rows]
        self._require(RIGHT, "the levels are in the order of time", times == sorted(times), who)
        by_book = defaultdict(list)
        for time, key, stale, book in rows:
            by_book[key].append((time, stale, book))
        for key, its in by_book.items():
            for (time, stale, book), (before, *_) in pairwise([*its, (end,)]):
                if not stale and time < before:
                    self._row(who, key, book, time, before)
        for calm in self._truth.calms:
            if recording.packets[0].time <= calm.began and calm.recovered in recording.times:
                for key in self._truth.instruments:
                    self._rows_in_a_calm(who, key, by_book[key], calm, recording.log[-1].time)

    def _row(self, who, key, book, time, before):
        tops = [(bids[:DEPTH], asks[:DEPTH]) for bids, asks in self._truth.books(key, time, before)]
        self._require(
            self._duty_of_books,
            "a row of levels that is not stale is true until the next",
            all(top == book for top in tops),
            lambda: f"{who}, {key} from {time} to {before}: {book}, not {next(t for t in tops if t != book)}",
        )

    def _rows_in_a_calm(self, who, key, rows, calm, end):
        start, stop = (
            bisect_right(rows, t, key=lambda row: row[0]) for t in (calm.recovered, min(calm.ended, end))
        )
        # A book that has never had an order needs no row.
        whole = not rows[start - 1][1] if start else not any(self._truth.book(key, calm.recovered))
        self._whole_in_a_calm(True, whole, f"{who}, the levels of {key} at {calm.recovered}")
        stale = [time for time, flag, _ in rows[start:stop] if flag]
        self._whole_in_a_calm(False, not stale, f"{who}, the levels of {key} at {stale[:3]}")


class Follower:
    """The packets that one `Feed` has given its callback so far."""

    def __init__(self, who, truth, verdicts):
        self.packets, self.last = [], {LOG: None, TRADES: None}
        self._who, self._truth, self._require, self._lost = who, truth, verdicts.require, 0

    def follow(self, heard, lost):
        """`heard` are their sending times, and `lost` is the feed's own count for its log."""
        for packet in map(self._truth.packets.get, heard[len(self.packets) :]):
            last = self.last[packet.stream]
            self._require(
                RIGHT,
                "a callback gets each packet once and in order",
                last is None or last.time < packet.time,
                lambda last=last, packet=packet: f"{self._who}: {packet[:4]} after {last[:4]}",
            )
            self._lost += len(skipped(last, packet)) if packet.stream == LOG else 0
            self.packets.append(packet)
            self.last[packet.stream] = packet
        detail = f"{self._who} counts {lost}, and left out {self._lost}"
        self._require(HONEST, "every packet that is left out is counted as lost", lost >= self._lost, detail)
