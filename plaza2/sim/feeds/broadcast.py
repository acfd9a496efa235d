"""A seeded stretch of trading, as one feed's datagrams and as a capture file."""

import random
import struct
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from plaza2.scheme.enums import Side
from plaza2.sim.market.listing import INSTRUMENTS, ListedInstrument
from plaza2.sim.market.matching import Engine, EngineOrder, Event

T = TypeVar("T")

# 10:00 UTC on 2 March 2026.
START_NS = 1_772_445_600 * 10**9
CYCLE_STEPS = 100
# In SIMBA and FAST.
EVENTS_A_PACKET = 3
PCAP_HEADER = struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1)
_FIRST_PORTS = {"updates": 20001, "snapshots": 20003, "definitions": 20005, "trades": 20007}


class Datagram(NamedTuple):
    """One datagram of a simulated feed. `stream` is updates, snapshots, definitions, or on SPB trades."""

    stream: str
    sequence: int
    payload: bytes


class Broadcaster(ABC):
    """The base of each protocol's encoder of the simulated market.

    `sequence` is the last number used on the stream of updates.
    """

    def __init__(self, seed: int = 1) -> None:
        self.engine = Engine(seed)
        self.sequence = 5000
        self.trade_ids: list[int] = []
        self.rpt_seq: Counter[ListedInstrument] = Counter()
        self._random = random.Random(seed)
        # When the next packet is sent.
        self.now = START_NS

    @abstractmethod
    def updates(self, events: list[Event]) -> Iterator[Datagram]:
        """One transaction. With no events, a heartbeat."""

    @abstractmethod
    def snapshots(self) -> Iterator[Datagram]:
        """A whole cycle, of the books as they stand now. Trading may go on while its packets are taken."""

    @abstractmethod
    def definitions(self) -> Iterator[Datagram]: ...

    @abstractmethod
    def reset(self) -> Iterator[Datagram]:
        """The night's reset, after which the updates are numbered from 1."""

    def play(self, steps: int) -> Iterator[Datagram]:
        """It begins in mid-session, so the books can only be had from a snapshot."""
        for _ in range(60):
            self.act()
        yield from self.definitions()
        for step in range(steps):
            events = self.act() if step % 25 else []
            self.trade_ids += dict.fromkeys(event.deal.id for event in events if event.deal)
            yield from self.updates(events)
            if step % CYCLE_STEPS == 10:
                yield from self.snapshots()

    def count(self, event: Event) -> int:
        """The event's RptSeq."""
        self.rpt_seq[event.order.instrument] += 1
        return self.rpt_seq[event.order.instrument]

    def _tick(self) -> int:
        self.now += 10**6
        return self.now - 10**6

    def act(self) -> list[Event]:
        """Somebody places or cancels an order. Nothing is sent."""
        chance = self._random
        item = chance.choice(INSTRUMENTS[:1] * 3 + INSTRUMENTS[1:5])
        resting = list(self.engine.books[item].orders.values())
        if chance.random() < len(resting) / 60:
            return self.engine.cancel(chance.choice(resting))
        side = chance.choice(list(Side))
        away = chance.randint(-3, 12) * (-1 if side is Side.BUY else 1)
        price = item.price + away * item.contract.step
        return self.engine.place(
            EngineOrder(item, f"XX99{chance.randrange(999):03}", side, price, chance.randint(1, 20))
        )


def parts(items: Sequence[T], size: int) -> list[tuple[Sequence[T], bool, bool]]:
    """At least one part, each with whether it is the first and whether it is the last."""
    starts = range(0, max(len(items), 1), size)
    return [(items[start : start + size], start == 0, start == starts[-1]) for start in starts]


def write_capture(path: Path, datagrams: Iterator[Datagram]) -> None:
    """Feeds A and B, on addresses that are private to a site. Each feed misses some packets."""
    with path.open("xb") as file:
        file.write(PCAP_HEADER)
        for number, datagram in enumerate(datagrams):
            for feed in (0, 1):
                if number % 97 != 40 + feed:
                    address, port = bytes((239, 255, 0, 1 + feed)), _FIRST_PORTS[datagram.stream] + feed
                    file.write(pcap_record(datagram.payload, address, port, START_NS + number * 10**6))


def pcap_record(payload: bytes, address: bytes, port: int, time_ns: int) -> bytes:
    """A UDP datagram to a multicast group, in an Ethernet frame. UDP's checksum is optional, and left out."""
    ip = struct.pack(">BxH4xBB2x4s4s", 0x45, 28 + len(payload), 64, 17, bytes((192, 0, 2, 1)), address)
    checksum: int = -sum(struct.unpack(">10H", ip)) % 0xFFFF
    ethernet = bytes((1, 0, 0x5E, address[1] & 0x7F, *address[2:], 2, 0, 0, 0, 0, 1, 8, 0))
    udp = struct.pack(">HHH2x", port, port, 8 + len(payload))
    frame = ethernet + ip[:10] + checksum.to_bytes(2) + ip[12:] + udp + payload
    return struct.pack("<4I", *divmod(time_ns // 1000, 10**6), len(frame), len(frame)) + frame
