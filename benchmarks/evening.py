"""What a trader costs after a long day, against what it cost in the morning."""

import gc
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

from benchmarks.harness import compiled_relay, in_new_process
from plaza2 import Account, Gateway, OrderType, PlacedOrder, Session, Side, Trader
from plaza2.sim import Simulator

ORDERS, MOVES, STANDING = 200_000, 5_000, 100
# The first orders fill the caches and the queues, and are not counted.
WARM_UP = 5_000
RESTING = {"isin_id": 4242, "client": "A01", "side": Side.BUY, "qty": 1, "price": 99_000}
# Of ten orders, two trade with each other and the rest find nobody.
DAY = [
    RESTING | {"price": 101_250},
    RESTING | {"price": 101_250, "client": "A02", "side": Side.SELL},
    *[RESTING | {"type": OrderType.IOC}] * 8,
]


def _resident_bytes() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0])


def _milliseconds(work: Callable[[], object], rounds: int) -> float:
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return 1000 * median(times)


def _trade(trader: Trader, count: int) -> None:
    placings = deque()
    for number in range(count):
        placings.append(trader.place(**DAY[number % len(DAY)]))
        while placings and (len(placings) > 200 or number == count - 1):
            placings.popleft().result(60).wait(60)


def _move(order: PlacedOrder, count: int) -> float:
    """The processor's time for one move, in milliseconds."""
    started = time.process_time()
    for number in range(count):
        order.move(99_010 + 10 * (number % 2)).result(60)
    return 1000 * (time.process_time() - started) / count


def _day(relay: str, url: str) -> list[str]:
    with Session(Gateway(relay, url)) as session:
        account = Account(session).wait_valid(30)
        with Trader(session, rate=3000, max_wait=60, account=account) as trader:
            standing = [trader.place(**RESTING).result(60) for _ in range(STANDING)]
            _trade(trader, WARM_UP)
            first_moves = _move(standing[0], 500)
            morning = _milliseconds(lambda: account.active_orders, 101), _milliseconds(gc.collect, 5)
            before = _resident_bytes()
            _trade(trader, ORDERS)
            evening = _milliseconds(lambda: account.active_orders, 101), _milliseconds(gc.collect, 5)
            after = _resident_bytes()
            _move(standing[0], MOVES)
            last_moves = _move(standing[0], 500)
    return [
        f"{work} after {ORDERS:,} orders: {late:.3f} ms, {late / early:.2f} of the morning's {early:.3f}"
        for work, early, late in zip(("active_orders", "A full collection"), morning, evening, strict=True)
    ] + [
        f"Memory: {after >> 20} MB, or {(after - before) / ORDERS:.0f} bytes an ended order (target 500)",
        f"A move after {MOVES:,} of the same order: {last_moves:.2f} ms of processor time, "
        f"{last_moves / first_moves:.2f} of the first ones' {first_moves:.2f}",
    ]


def figures() -> Iterator[str]:
    with compiled_relay() as relay, Simulator() as sim:
        yield from in_new_process(_day, relay, sim.url)
