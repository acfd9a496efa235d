"""What the market did and what the exchange sent, in plain values. It imports nothing from plaza2."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

LOG, SNAPSHOTS, DEFINITIONS, TRADES = STREAMS = ("updates", "snapshots", "definitions", "trades")
NO_ORDERS = ((), ())
FOREVER = 1 << 63


class Packet(NamedTuple):
    """No two have the same `time`. A reset takes no number of the day, and has 0.

    A trade is its instrument, id, price and quantity. An order's message is its instrument, id and price.
    """

    stream: str
    day: int
    number: int
    time: int
    payload: bytes
    trades: tuple = ()
    orders: tuple = ()


@dataclass
class Calm:
    """A time without harm from `began` to `ended`. By `recovered`, every book must be whole."""

    began: int
    recovered: int
    ended: int = FOREVER


class Truth:
    """A book is its bids and its asks, each as prices with quantities, best first."""

    def __init__(self, instruments):
        self.instruments = instruments
        self.packets = {}
        self.trades = set()
        # For each trade that the exchange took back, the time of the packet that said so.
        self.voided = {}
        self.calms = []
        # An instrument, when the log left out a message of it, and when the feed first showed that.
        self.blind_spots = []
        self._times = {instrument: [0] for instrument in instruments}
        self._books = {instrument: [NO_ORDERS] for instrument in instruments}

    def note_book(self, instrument, time, book):
        self._times[instrument].append(time)
        self._books[instrument].append(book)

    def book(self, instrument, time):
        return self._books[instrument][bisect_right(self._times[instrument], time) - 1]

    def books(self, instrument, since, before):
        """Each state that the book had in that time."""
        times = self._times[instrument]
        return self._books[instrument][bisect_right(times, since) - 1 : bisect_right(times, before - 1)]

    def is_blind(self, instrument, time):
        return any(its == instrument and start <= time < stop for its, start, stop in self.blind_spots)
