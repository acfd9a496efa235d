"""The book from the full order log, through the C relay."""

import random
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from benchmarks.feeder import BLOCK_ROWS, Block, sample_rows
from benchmarks.harness import PROCESSES, compiled_relay, ratio
from plaza2 import Gateway, OrderLogBooks, Session
from plaza2.cgate import Connection as CGateConnection, State, events
from plaza2.cgate.listener import Listener
from plaza2.scheme import catalogue
from plaza2.scheme.records import pack
from tests import scripted

ROWS = 600_000
LOG = catalogue.stream_scheme("FORTS_ORDLOG_REPL")
SNAPSHOT = catalogue.stream_scheme("FORTS_ORDBOOK_REPL")
TABLE = LOG.by_name["orders_log"]


@cache
def _rows() -> list[bytes]:
    return sample_rows(TABLE)


def _frames(handle: int, rows: list[bytes], resting: int) -> bytes:
    """`resting` orders are added; then each new one is followed by the removal of a random old one."""
    chance, live, orders, rests = random.Random(1), [], [], []
    while len(orders) < ROWS:
        if len(live) > resting:
            place = chance.randrange(len(live))
            live[place], live[-1] = live[-1], live[place]
            orders.append(live.pop())
            rests.append(0)
        else:
            live.append(len(orders) + 1)
            orders.append(live[-1])
            rests.append(chance.randrange(1, 50))
    block, parts = Block(handle, rows), []
    for first in range(0, ROWS, BLOCK_ROWS):
        keys, left = np.array(orders[first : first + BLOCK_ROWS]), np.array(rests[first : first + BLOCK_ROWS])
        numbers = np.arange(first + 1, first + 1 + BLOCK_ROWS)
        values = {"replid": numbers, "replrev": numbers, "public_order_id": keys, "public_amount_rest": left}
        for name, column in values.items():
            block.write(TABLE.by_name[name].offset, column)
        block.write(TABLE.by_name["isin_id"].offset, 4000 + keys % 500, "<i4")
        block.write(TABLE.by_name["public_action"].offset, left > 0, "i1")
        parts.append(block.lines.tobytes())
    return b"".join(parts)


def _serve(rows: list[bytes], resting: int, pipe: Connection) -> None:
    with scripted.ScriptedServer() as server:
        pipe.send(server.url)
        peer = server.accept()
        peer.socket.settimeout(None)
        if "ORDBOOK" in (channel := peer.listener()).url:
            channel.open(SNAPSHOT.messages[:3])
            info = {"replid": 1, "replrev": 1, "publication_state": 1, "trades_lifenum": 1}
            channel.row(pack(SNAPSHOT.by_name["info"], info), index=2)
            channel.message(scripted.ONLINE)
            channel = peer.listener()
        else:
            channel.message(scripted.LIFENUM, struct.pack("<II", 1, 0))
        frames = _frames(channel.handle, rows, resting)
        channel.open(LOG.messages)
        pipe.send(time.monotonic())
        peer.socket.sendall(frames)
        channel.message(scripted.ONLINE)
        with suppress(OSError):
            while peer.read():
                pass


@contextmanager
def _feeding(relay: str, resting: int) -> Iterator[tuple[Gateway, Connection]]:
    ours, theirs = PROCESSES.Pipe()
    PROCESSES.Process(target=_serve, args=(_rows(), resting, theirs), daemon=True).start()
    yield Gateway(relay, ours.recv()), ours


def book_rate(relay: str, resting: int) -> float:
    with _feeding(relay, resting) as (gateway, pipe), Session(gateway) as session:
        books = OrderLogBooks(session).wait_valid(120)
        rate = ROWS / (time.monotonic() - pipe.recv())
        assert abs(sum(len(book.orders()) for book in books.values()) - resting) <= 1
        return rate


def copying_rate(relay: str) -> float:
    """The binding is left out: this callback looks at the type, copies a row's bytes, and returns."""
    from plaza2.cgate.abi import ffi

    copied, online, buffer = bytearray(), [], ffi.buffer

    def callback(_connection: int, _listener: int, message: Any, _user: int) -> int:
        kind = message.type
        if kind == scripted.STREAM_DATA:
            copied.extend(buffer(message.data, message.data_size))
        elif kind == scripted.ONLINE:
            online.append(events.Online())
        return 0

    class Bare(Listener):
        def _make_callback(self, on_row: object) -> Any:
            return callback

    with _feeding(relay, 10_000) as (gateway, pipe), gateway.environment() as environment:
        connection = CGateConnection(environment, gateway.routers()[0])
        connection.open()
        while connection.state is not State.ACTIVE:
            connection.process()
        Bare(connection, "p2repl://FORTS_ORDLOG_REPL", print).open()
        while not online:
            connection.process()
            copied.clear()
        return ROWS / (time.monotonic() - pipe.recv())


def figures() -> Iterator[str]:
    with compiled_relay() as relay:
        small, large = partial(book_rate, relay, 10_000), partial(book_rate, relay, 100_000)
        yield ratio(
            "Book of 10,000 orders",
            lambda: (small(), copying_rate(relay)),
            "a copying callback",
            "0.5",
            "rows",
        )
        yield ratio("Book of 100,000 orders", lambda: (large(), small()), "that of 10,000", "1", "rows")
