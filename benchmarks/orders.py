"""Order entry, through the C relay."""

import random
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from multiprocessing.connection import Connection
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any

import numpy as np

from benchmarks.feeder import Load, feeding, sample_rows
from benchmarks.harness import PROCESSES, compiled_relay, implementations, in_new_process, using
from plaza2 import Account, Gateway, Limits, OrderType, Session, Side, Sync, Trader
from plaza2.cgate import Library, load_library
from plaza2.cgate.abi import KEY_NAME, ffi
from plaza2.operations import log_to_file
from plaza2.scheme import catalogue
from plaza2.scheme.records import pack
from plaza2.sim import Simulator
from tests import scripted
from tests.postgres import Postgres

RATE = 3000
SECONDS = 10
BUSY_SECONDS = 5
BUSY = Load("FORTS_ORDLOG_REPL", "orders_log", 6_000_000, rate=100_000)
ORDER = {"isin_id": 4242, "client": "A01", "side": Side.BUY, "qty": 3, "price": Decimal("101250.5")}
EVERY_LIMIT = Limits(
    max_position=1000, max_open_orders=1000, max_order_value=10**9, max_distance="0.05", check_price_step=True
)


def _answer(pipe: Connection) -> None:
    """Accepts each order, or gives reply 99 if more than RATE came in the last second. Reports the 99s."""
    scheme = catalogue.command_scheme()
    replies = [(scheme.messages.index(m := scheme.by_name[f"forts_msg{n}"]), pack(m, {})) for n in (179, 99)]
    with scripted.ScriptedServer() as server:
        pipe.send(server.url)
        peer = server.accept()
        peer.publisher().activate(scheme)
        listener = peer.listener()
        listener.open(scheme)
        arrivals: deque[float] = deque(maxlen=RATE)
        floods = 0
        while (frame := peer.read()) and frame.kind == scripted.Up.POST:
            now = time.monotonic()
            flood = len(arrivals) == RATE and now - arrivals[0] < 1
            floods += flood
            arrivals.append(now)
            index, body = replies[flood]
            _, user_id, flags = scripted.POST.unpack_from(frame.payload)
            if flags:
                listener.message(scripted.DATA, body, index=index, number=user_id)
        peer.socket.shutdown(socket.SHUT_RDWR)
        pipe.send(floods)


def _timed(library: Library, reached: list[float]) -> Library:
    """The same library, noting when each cg_pub_post begins."""
    calls = SimpleNamespace(**{name: getattr(library.calls, name, None) for name in dir(library.calls)})

    def post(*arguments: Any) -> Any:
        reached.append(time.perf_counter())
        return library.calls.cg_pub_post(*arguments)

    calls.cg_pub_post = post
    return Library(calls)


def _percentiles(called: list[float], reached: list[float]) -> tuple[float, float]:
    median, p99 = np.percentile((np.array(reached) - called) * 1e6, [50, 99])
    return float(median), float(p99)


def _in_turns(
    ways: list[Callable[[Decimal], object]], reached: list[float], turns: int, pause: float
) -> list[tuple[float, float]]:
    """The median and p99 from call to post of each way to send an order at a price."""
    called, chance = [], random.Random(1)
    reached.clear()
    for send in ways * turns:
        price = Decimal(f"{chance.randrange(99_000, 100_000, 10)}.00000")
        time.sleep(pause)
        called.append(time.perf_counter())
        send(price)
    return [_percentiles(called[n :: len(ways)], reached[n :: len(ways)]) for n in range(len(ways))]


def _with_account(library: Library, reached: list[float]) -> Iterator[str]:
    """`place` and limits need an account, so these go to the simulator. No order rests."""
    order = {"isin_id": 4242, "client": "A01", "side": Side.BUY, "qty": 3, "type": OrderType.IOC}
    with Simulator() as sim, Session(Gateway(library, sim.url)) as session:
        account = Account(session).wait_valid(30)
        with (
            Trader(session, rate=RATE // 2, account=account) as free,
            Trader(session, rate=RATE // 2, account=account, limits=EVERY_LIMIT) as limited,
        ):
            ways = [
                lambda price, send=send: send(**order, price=price).result()
                for send in (free.add_order, free.place, limited.add_order, limited.place)
            ]
            times = _in_turns(ways, reached, 500, 0.005)
    for name, plain, checked in zip(("add_order", "place"), times[:2], times[2:], strict=True):
        yield (
            f"{name} with an account: median {plain[0]:.0f} µs, p99 {plain[1]:.0f} µs; with all five limits "
            f"{checked[0]:.0f} and {checked[1]:.0f}, or {checked[0] / plain[0]:.2f} of that (target 1.2)"
        )


def _post_beside_sync(relay: str, orders_url: str, rows_url: str, db: str) -> tuple[float, float, float]:
    """The median and p99 from call to post, and the rows a second that were committed meanwhile."""
    called: list[float] = []
    reached: list[float] = []
    library = _timed(load_library(relay), reached)
    sync = Sync(f"{BUSY.stream}:{BUSY.table}", db, Gateway(library, rows_url))
    with (
        Session(Gateway(library, orders_url)) as session,
        Trader(session, rate=RATE) as trader,
        ThreadPoolExecutor(1) as pool,
    ):
        running = pool.submit(sync.run, timeout=30)
        try:
            while not (sync.progress and sync.progress[0].rows):
                assert not running.done(), running.result()
                time.sleep(0.01)
            started, first = time.monotonic(), sync.progress[0].rows
            while time.monotonic() - started < BUSY_SECONDS:
                time.sleep(0.001)
                called.append(time.perf_counter())
                trader.add_order(**ORDER, comment="bench")
            rate = (sync.progress[0].rows - first) / (time.monotonic() - started)
        finally:
            sync.stop()
        running.result()
    return *_percentiles(called, reached), rate


def beside_sync(relay: str, db: str, implementation: str) -> str:
    pipe, theirs = PROCESSES.Pipe()
    PROCESSES.Process(target=_answer, args=(theirs,), daemon=True).start()
    with using(implementation), feeding(BUSY, sample_rows(BUSY.message)) as (url, _):
        median, p99, rate = in_new_process(_post_beside_sync, relay, pipe.recv(), url, db)
    return (
        f"Call to cg_pub_post while the process syncs {rate:,.0f} rows/s to PostgreSQL, in {implementation}: "
        f"median {median:.0f} µs, p99 {p99:.0f} µs{' (target p99 1,000)' * (implementation == 'C')}"
    )


def figures() -> Iterator[str]:
    pipe, theirs = PROCESSES.Pipe()
    PROCESSES.Process(target=_answer, args=(theirs,), daemon=True).start()
    reached: list[float] = []
    with compiled_relay() as relay:
        library = _timed(load_library(relay), reached)
        with Session(Gateway(library, pipe.recv())) as session, Trader(session, rate=RATE) as trader:
            calls, publisher, body = library.calls, trader._commands._publisher.pointer, bytes(128)

            def post_bare(_: Decimal) -> None:
                out = ffi.new("cg_msg_data_t **")
                calls.cg_pub_msgnew(publisher, KEY_NAME, b"AddOrder", out)
                ffi.memmove(out[0].data, body, len(body))
                calls.cg_pub_post(publisher, out[0], 0)
                calls.cg_pub_msgfree(publisher, out[0])

            def add_order(price: Decimal) -> None:
                trader.add_order(
                    isin_id=4242, client="A01", side=Side.BUY, qty=3, price=price, comment="bench"
                )

            # Each way runs alone, as it would in a program, and the rounds take turns.
            rounds = [
                [_in_turns([way], reached, 500, 0.001)[0] for way in (add_order, post_bare)] for _ in range(7)
            ]
            rounds.sort(key=lambda times: times[0][0] / times[1][0])
            (ours, bare), ratios = rounds[3], [times[0][0] / times[1][0] for times in rounds]

            def with_log() -> tuple[float, float]:
                with TemporaryDirectory() as folder, log_to_file(f"{folder}/plaza2.log"):
                    return _in_turns([add_order], reached, 500, 0.001)[0]

            pairs = [(with_log(), _in_turns([add_order], reached, 500, 0.001)[0]) for _ in range(9)]
            logged = sorted((on[0] / off[0], *on) for on, off in pairs)

            time.sleep(1.1)
            reached.clear()
            started, orders = time.monotonic(), deque()
            for number in range(RATE * SECONDS):
                if (early := started + number / RATE - time.monotonic()) > 0:
                    time.sleep(early)
                orders.append(trader.add_order(**ORDER))
                while orders and orders[0].done():
                    orders.popleft().result()
            for order in orders:
                order.result()
        held = (len(reached) - 1) / (reached[-1] - reached[0])
        placing = list(_with_account(library, reached))
    yield (
        f"Call to cg_pub_post: median {ours[0]:.0f} µs, p99 {ours[1]:.0f} µs, beside a bare cffi post at "
        f"{bare[0]:.0f} and {bare[1]:.0f}: {ratios[3]:.1f} times "
        f"(rounds {ratios[0]:.1f} to {ratios[-1]:.1f}; target 4, aim 3)"
    )
    yield (
        f"The same with the complete log: median {logged[4][1]:.0f} µs, p99 {logged[4][2]:.0f} µs, or "
        f"{logged[4][0]:.2f} of that (rounds {logged[0][0]:.2f} to {logged[-1][0]:.2f}; target 1.2)"
    )
    yield from placing
    yield f"{SECONDS} s at a limit of {RATE:,}/s: {held:,.0f} commands/s, reply 99 came {pipe.recv()} times"
    with compiled_relay() as relay, Postgres() as postgres:
        for name in implementations():
            yield beside_sync(relay, postgres.new_database(), name)
