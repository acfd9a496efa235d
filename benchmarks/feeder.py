"""A process that answers the relay's listener with prepared frames, four rows to a transaction."""

import random
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from multiprocessing.connection import Connection

import numpy as np
from numpy.typing import NDArray

from benchmarks.harness import PROCESSES
from plaza2.scheme import catalogue
from plaza2.scheme.arrays import view
from plaza2.scheme.model import MessageLayout
from plaza2.scheme.records import pack
from plaza2.sim.frames import HEADER, MESSAGE, Down, frame
from tests import scripted

ROWS_PER_TRANSACTION = 4
BLOCK_ROWS = 20_000


@dataclass(frozen=True)
class Load:
    """`slots` makes the rows updates of so many replIDs. `rate` paces them, in rows a second."""

    stream: str
    table: str
    rows: int
    slots: int = 0
    rate: int = 0

    @property
    def message(self) -> MessageLayout:
        return catalogue.stream_scheme(self.stream).by_name[self.table]


def sample_rows(message: MessageLayout) -> list[bytes]:
    """Rows in which prices, times, numbers and texts all vary. One comment in eight is in Russian."""
    chance = random.Random(1)
    rows = []
    for number in range(BLOCK_ROWS):
        price = Decimal(chance.randrange(5_000_000, 15_000_000)) / 100
        moment = datetime(2026, 3, 2, 10) + timedelta(milliseconds=number)
        amount, order = chance.randrange(1, 500), 1_900_000_000_000_000_000 + number
        values = {
            **dict.fromkeys(("public_order_id", "private_order_id", "id_ord1"), order),
            **dict.fromkeys(("public_amount", "public_amount_rest", "private_amount", "volume"), amount),
            "sess_id": 7001,
            "isin_id": chance.randrange(4000, 4500),
            "xstatus": 4097,
            "price": price,
            "deal_price": price if number % 10 == 0 else 0,
            "moment": moment,
            "moment_ns": int(moment.timestamp() * 1e9),
            "dir": chance.randrange(1, 3),
            "public_action": chance.randrange(3),
            "client_code": f"PZ01{chance.randrange(1000):03}",
            "login_from": chance.choice(("gateway_main", "desk2")),
            "comment": "заявка клиента" if number % 8 == 0 else f"algo-{chance.randrange(10**6)}",
            "ext_id": number,
            "compliance_id": "R",
        }
        rows.append(pack(message, {name: value for name, value in values.items() if name in message.by_name}))
    return rows


class Block:
    """Whole transactions as frames, a line for each."""

    def __init__(self, handle: int, rows: list[bytes]) -> None:
        def message(kind: int, data: bytes = b"") -> bytes:
            return frame(handle, Down.MESSAGE, MESSAGE.pack(kind, 0, 0, 0) + data)

        lines = [
            message(scripted.BEGIN)
            + b"".join(
                message(scripted.STREAM_DATA, row) for row in rows[start : start + ROWS_PER_TRANSACTION]
            )
            + message(scripted.COMMIT)
            for start in range(0, len(rows), ROWS_PER_TRANSACTION)
        ]
        self.lines = np.frombuffer(bytearray().join(lines), np.uint8).reshape(len(lines), -1)
        head = HEADER.size + MESSAGE.size
        self._starts = [2 * head + place * (head + len(rows[0])) for place in range(ROWS_PER_TRANSACTION)]

    def write(self, offset: int, values: NDArray[np.generic], kind: str = "<i8") -> None:
        """Set an integer field of every row."""
        for place, start in enumerate(self._starts):
            view(self.lines, start + offset, kind)[:] = values[place::ROWS_PER_TRANSACTION]


def _serve(load: Load, rows: list[bytes], pipe: Connection) -> None:
    # The client may leave before the end.
    with scripted.ScriptedServer() as server, suppress(ConnectionError):
        pipe.send(server.url)
        peer = server.accept()
        peer.socket.settimeout(None)
        channel = peer.listener()
        block = Block(channel.handle, rows)
        channel.message(scripted.LIFENUM, struct.pack("<II", 1, 0))
        channel.open([load.message])
        channel.message(scripted.ONLINE)
        # The client makes its tables before the clock starts.
        time.sleep(1)
        slots = np.random.default_rng(1).integers(1, load.slots + 2, 2 * len(rows))
        started = time.monotonic()
        pipe.send(started)
        for first in range(0, load.rows, len(rows)):
            numbers = np.arange(first + 1, first + 1 + len(rows))
            block.write(0, np.roll(slots, first // len(rows) * 997)[: len(rows)] if load.slots else numbers)
            block.write(8, numbers)
            if not load.rate:
                peer.socket.sendall(block.lines)
                continue
            step = load.rate // 1000 // ROWS_PER_TRANSACTION
            for line in range(0, len(block.lines), step):
                due = started + (first + line * ROWS_PER_TRANSACTION) / load.rate
                time.sleep(max(0.0, due - time.monotonic()))
                peer.socket.sendall(block.lines[line : line + step])
        while peer.read():
            pass


@contextmanager
def feeding(load: Load, rows: list[bytes]) -> Iterator[tuple[str, Connection]]:
    """The connection string, and a pipe that gives the monotonic time at which the first row left."""
    ours, theirs = PROCESSES.Pipe()
    process = PROCESSES.Process(target=_serve, args=(load, rows, theirs), daemon=True)
    process.start()
    try:
        yield ours.recv(), ours
    finally:
        process.kill()
        process.join()
