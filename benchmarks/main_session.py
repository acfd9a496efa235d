"""A SIMBA capture like the main session: 500 books on feeds A and B, with the snapshots and the definitions.

Its proportions are those seen in production: 65% of the packets are the log's, 29% snapshots of up to 23
orders, and 6% definitions. The log has 3,500 packets a second, and a cycle of snapshots is of the moment at
which it began. Each feed loses one packet in 10,000, and B lags by three.
"""

import os
import random
import struct
from collections import deque
from collections.abc import Iterator
from decimal import Decimal
from itertools import accumulate, count
from pathlib import Path

from plaza2.sim.feeds.broadcast import PCAP_HEADER, START_NS, pcap_record
from plaza2.sim.feeds.simba import encode_message, encode_packet

BOOKS, RESTING_ORDERS = 500, 40_000
LOG, SNAPSHOTS, DEFINITIONS = 20081, 20082, 20083
_STEP_NS = 186_000
_TICK = 1_000_000
_ACTIVE, _PASSIVE = 1 << 41, 1 << 42

_RESET = encode_message("SequenceReset", {"NewSeqNo": 1})
_BEST = encode_message("BestPrices", {"NoMDEntries": [{"SecurityID": 1}]})
_UPDATE, _EXECUTION, _SNAPSHOT = (
    encode_message(name, {})[:8] for name in ("OrderUpdate", "OrderExecution", "OrderBookSnapshot")
)
_update, _execution = struct.Struct("<8sqqqQQiIBc").pack, struct.Struct("<8sqqqqqqQQiIBc").pack
_snapshot, _resting = struct.Struct("<8siIIIHB").pack, struct.Struct("<qQqqqQQc").pack

# A packet's flags and messages.
Body = tuple[int, bytes]


class Market:
    """Books whose sizes and shares of the traffic fall with their rank. Orders crowd near the best prices."""

    def __init__(self) -> None:
        self._chance, self._ids = random.Random(1), count(2 * 10**18)
        self._shares = list(accumulate(1 / rank for rank in range(1, BOOKS + 1)))
        # Each order is its id, price, quantity, side and time.
        self._books: list[list[tuple[int, int, int, bytes, int]]] = [[] for _ in range(BOOKS)]
        self._rpt_seq = [0] * BOOKS
        self.now, self.last_whole = START_NS, 0
        for _ in range(RESTING_ORDERS):
            self._add(self._pick())

    def log(self) -> Iterator[Body]:
        """Transactions are made as they are sent, so between two of them the books are as the log says."""
        while True:
            book, roll = self._pick(), self._chance.random()
            if len(self._books[book]) < 3 or roll < 0.2:
                yield 9, self._add(book)
            elif roll < 0.37:
                yield 9, self._cancel(book)
            elif roll < 0.97:
                yield 9, self._cancel(book) + self._add(book)
            else:
                yield 8, _BEST
                yield 9, self._trade(book)

    def snapshots(self) -> Iterator[Body]:
        while True:
            frozen = [(list(orders), rpt) for orders, rpt in zip(self._books, self._rpt_seq, strict=True)]
            as_of = self.last_whole
            for book, (orders, rpt_seq) in enumerate(frozen):
                for start in range(0, len(orders), 23):
                    part = orders[start : start + 23]
                    body = _snapshot(_SNAPSHOT, 1000 + book, as_of, rpt_seq, 7001, 57, len(part))
                    body += b"".join(
                        [_resting(key, at, px, qty, 0, 1, 0, side) for key, px, qty, side, at in part]
                    )
                    yield (0 if start else 2) | (4 if start + 23 >= len(orders) else 0), body
            yield 1, _RESET

    def definitions(self) -> Iterator[Body]:
        cycle = [encode_message("SecurityDefinition", _definition(book)) for book in range(BOOKS)]
        while True:
            yield from ((1, body) for body in (*cycle, _RESET))

    def _pick(self) -> int:
        return self._chance.choices(range(BOOKS), cum_weights=self._shares)[0]

    def _count(self, book: int) -> tuple[int, int]:
        self._rpt_seq[book] += 1
        return 1000 + book, self._rpt_seq[book]

    def _add(self, book: int) -> bytes:
        chance = self._chance
        away, side = 1 + int(chance.expovariate(1 / 12)), chance.choice((b"0", b"1"))
        price = (1000 + 17 * book + (away if side == b"1" else -away)) * _TICK
        self._books[book].append(order := (next(self._ids), price, chance.randint(1, 50), side, self.now))
        return _update(_UPDATE, *order[:3], 1, 0, *self._count(book), 0, side)

    def _take(self, book: int) -> tuple[int, int, int, bytes, int]:
        orders = self._books[book]
        return orders.pop(max(0, len(orders) - 1 - int(self._chance.expovariate(1 / 40))))

    def _cancel(self, book: int) -> bytes:
        order = self._take(book)
        return _update(_UPDATE, *order[:3], 1 << 21, 0, *self._count(book), 2, order[3])

    def _trade(self, book: int) -> bytes:
        passive, price, qty, side, _ = self._take(book)
        active, trade, other = next(self._ids), next(self._ids), b"0" if side == b"1" else b"1"
        body = _update(_UPDATE, active, price, qty, 2, 0, *self._count(book), 0, other)
        for key, flag, its in ((active, _ACTIVE, other), (passive, _PASSIVE, side)):
            body += _execution(
                _EXECUTION, key, price, 0, price, qty, trade, flag, 0, *self._count(book), 2, its
            )
        return body


def _definition(book: int) -> dict[str, object]:
    return {
        "SecurityID": 1000 + book,
        "Symbol": f"F{book}H6",
        "SecurityAltID": f"FUT{book}-3.26",
        "SecurityDesc": f"Фьючерсный контракт FUT{book}-3.26",
        "MinPriceIncrement": Decimal(10),
        "MaturityDate": 20260319,
        "NoMDFeedTypes": [{"MDFeedType": "ORDERS-LOG"}],
        "NoUnderlyings": [{"UnderlyingSymbol": f"F{book}"}],
        "NoEvents": [{"EventType": kind, "EventDate": 20260319} for kind in (7, 101)],
    }


def packets() -> Iterator[tuple[int, int, bytes]]:
    """Each one's port, time and payload, without end."""
    market, chance = Market(), random.Random(2)
    streams = {LOG: market.log(), SNAPSHOTS: market.snapshots(), DEFINITIONS: market.definitions()}
    numbers = {LOG: 5_000_000, SNAPSHOTS: 0, DEFINITIONS: 0}
    market.last_whole = numbers[LOG]
    while True:
        for port in chance.choices(list(streams), (65, 29, 6), k=1000):
            flags, body = next(streams[port])
            numbers[port] += 1
            market.now += chance.randrange(2 * _STEP_NS)
            yield port, market.now, encode_packet(numbers[port], flags, market.now, body, market.now - 9000)
            if flags == 9:
                market.last_whole = numbers[port]
            elif body is _RESET:
                numbers[port] = 0


def write(path: Path, frames: int) -> Path:
    lagging, heads = deque[bytes](), dict[tuple[int, int], bytes]()

    def record(port: int, time: int, payload: bytes) -> bytes:
        if (key := (port, len(payload))) not in heads:
            heads[key] = pcap_record(payload, bytes((239, 255, 0, 1)), port, 0)[8 : -len(payload)]
        return struct.pack("<II", *divmod(time // 1000, 10**6)) + heads[key] + payload

    with path.open("wb") as file:
        file.write(PCAP_HEADER)
        for place, (port, time, payload) in zip(range(frames // 2), packets(), strict=False):
            file.write(record(port, time, payload) if place % 10_000 != 2500 else b"")
            lagging.append(record(port + 1000, time, payload) if place % 10_000 != 7500 else b"")
            file.write(lagging.popleft() if len(lagging) > 3 else b"")
        file.writelines(lagging)
        file.flush()
        # Otherwise the disk would be busy with it during the first rounds.
        os.fsync(file.fileno())
    return path
