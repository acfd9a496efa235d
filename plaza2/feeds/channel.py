"""One stream of a feed: its packets in order, with gaps filled by replay or declared lost."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Protocol as Interface, TypeVar

from plaza2.errors import Plaza2Error
from plaza2.feeds.configuration import ReplayService
from plaza2.feeds.protocol import Packet, Protocol
from plaza2.feeds.sequencer import Sequencer
from plaza2.feeds.simba.batch import PacketBatch
from plaza2.feeds.updates import Update

T = TypeVar("T")

log = logging.getLogger("plaza2.feeds")

# How long a missing packet may be late before it is asked for.
PATIENCE_SECONDS = 0.05
# An idle stream sends a heartbeat every 30 s, so one that has missed two is cut off.
SILENCE_SECONDS = 65.0
MAX_HELD_PACKETS = 100_000
# A gap that would take more requests than this is left to the snapshots.
MAX_REQUESTS_A_GAP = 5
# The latest packets are kept, to recognise the other feed of the stream by.
RECENT_PACKETS = 1000
_DAY_SECONDS = 86_400


class Consumer(Interface):
    def take(self, packet: Packet, updates: list[Update], ends_transaction: bool) -> None: ...

    def lose(self, restarted: bool) -> None:
        """The next packet does not follow the last one."""


class Replayer:
    """A replay service, within the exchange's limits. `start` runs one request at a time elsewhere."""

    def __init__(
        self,
        protocol: Protocol,
        service: ReplayService,
        start: Callable[[Callable[[], list[Packet]]], Future[list[Packet]]],
    ) -> None:
        self._protocol, self._service, self._start = protocol, service, start
        self._asked: deque[float] = deque(maxlen=protocol.replays_a_day)

    def ask(self, first: int, last: int) -> Future[list[Packet]] | None:
        now = time.monotonic()
        if len(self._asked) == self._asked.maxlen and now - self._asked[0] < _DAY_SECONDS:
            return None
        self._asked.append(now)
        return self._start(lambda: self._protocol.replay(self._service, first, last))


def _watched(
    interpret: Callable[[Packet], T], on_packet: Callable[[Packet], object]
) -> Callable[[Packet], T]:
    def both(packet: Packet) -> T:
        on_packet(packet)
        return interpret(packet)

    return both


def _no_updates(packet: Packet) -> tuple[list[Update], bool]:
    return [], True


class Channel:
    """`on_gap` gets the first and last number of a gap that is given up, and the packet after it if known.

    Without `interpret`, the consumer gets packets with no updates.
    """

    def __init__(
        self,
        name: str,
        protocol: Protocol,
        consumer: Consumer,
        *,
        snapshots: bool = False,
        replayer: Replayer | None = None,
        after: int | None = None,
        on_packet: Callable[[Packet], object] | None = None,
        on_gap: Callable[[int, int, Packet | None], object] | None = None,
        interpret: bool = True,
    ) -> None:
        self.name = name
        self._recent: deque[Packet | PacketBatch] = deque(maxlen=RECENT_PACKETS)
        self.sequencer = Sequencer(after)
        self._protocol = protocol
        meaning = protocol.interpreter(name) if interpret else _no_updates
        self._interpret = meaning if on_packet is None else _watched(meaning, on_packet)
        self._on_gap = on_gap
        self.consumer = consumer
        self._snapshots = snapshots
        self._replayer = replayer
        self._request: tuple[Future[list[Packet]], int] | None = None
        self._waiting: tuple[int, float] | None = None
        # The count of packets when it last grew, and the time of that.
        self._heard = 0, math.inf
        self._silent = False

    @property
    def behind(self) -> bool:
        """Whether a replay is awaited, or the stream has fallen silent."""
        return self._request is not None or self._silent

    def add(self, packet: Packet) -> None:
        sequencer = self.sequencer
        self._recent.append(packet)
        if sequencer.in_turn(packet):
            updates, ends_transaction = self._interpret(packet)
            self.consumer.take(packet, updates, ends_transaction)
            return
        if (number := sequencer.restart_at(packet)) is not None:
            self._restart(packet, number)
            if packet[-1].name == "SequenceReset":
                return
        if sequencer.admit(packet):
            self.hand_over(packet)
            if sequencer.early:
                self._drain()
        elif sequencer.early:
            if len(sequencer.early) > MAX_HELD_PACKETS:
                self.flush()
            elif self._request is None and sequencer.overdue:
                self._fill_gap()

    def add_batch(self, batch: PacketBatch, passed: int) -> None:
        """As `Sequencer.pass_batch`. The caller sees that the consumer gets the packets."""
        self.sequencer.pass_batch(batch, passed)
        # A few packets must not keep a whole buffer alive.
        self._recent.append(batch[-RECENT_PACKETS:] if len(batch) > RECENT_PACKETS // 8 else batch.compact())
        count = 0
        for kept, item in enumerate(reversed(self._recent), 1):
            count += 1 if isinstance(item, list) else len(item)
            if count >= RECENT_PACKETS:
                for _ in range(len(self._recent) - kept):
                    self._recent.popleft()
                break

    def hand_over(self, packet: Packet) -> None:
        self.consumer.take(packet, *self._interpret(packet))

    def recent(self) -> list[Packet]:
        parts = [[item] if isinstance(item, list) else item.packets() for item in self._recent]
        packets = [packet for part in parts for packet in part][-RECENT_PACKETS:]
        self._recent = deque(packets, RECENT_PACKETS)
        return packets

    def tick(self, now: float) -> None:
        """Live, a gap is judged by the clock too."""
        sequencer = self.sequencer
        self._watch_silence(now)
        if self._request is not None:
            if self._request[0].done():
                self._take_replay(*self._request)
        elif sequencer.early and sequencer.next is not None:
            if self._waiting is None or self._waiting[0] != sequencer.next:
                self._waiting = sequencer.next, now
            elif now - self._waiting[1] > PATIENCE_SECONDS:
                self._fill_gap()

    def flush(self) -> None:
        """Wait for nothing more."""
        self._request = None
        for number in sorted(self.sequencer.early):
            if number in self.sequencer.early:
                self.sequencer.stats.gaps += 1
                self._skip_to(number, lost=True)

    def stop_before(self, number: int) -> None:
        """Reading ends short of this packet. Any that are missing before it may have been sent in time."""
        if self.sequencer.next is not None and number > self.sequencer.next:
            self.sequencer.stats.gaps += 1
            self._skip_to(number, lost=True)

    def _watch_silence(self, now: float) -> None:
        if (count := self.sequencer.stats.packets) != self._heard[0]:
            self._heard = count, now
        silent = now - self._heard[1] > SILENCE_SECONDS
        if silent and not self._silent:
            log.warning("%s: nothing has come for %g s. Check the network.", self.name, SILENCE_SECONDS)
        # What ends a silence may stand behind a gap that has not been judged yet.
        self._silent = silent or (self._silent and bool(self.sequencer.early))

    def _restart(self, packet: Packet, number: int) -> None:
        self.flush()
        head, expected = packet[0], self.sequencer.next
        explicit = packet[-1].name == "SequenceReset"
        if not self._snapshots:
            self.consumer.lose(restarted=True)
        elif not explicit or (expected is not None and head.sequence > expected):
            self.consumer.lose(restarted=False)
        if explicit:
            self.consumer.take([head._replace(sequence=number - 1)], *self._interpret(packet))
        self.sequencer.restart(number, head.sent)

    def _fill_gap(self) -> None:
        sequencer, span = self.sequencer, self._protocol.replay_span
        first, resumes = sequencer.next or 0, min(sequencer.early)
        sequencer.stats.gaps += 1
        if self._replayer is not None and resumes - first <= span * MAX_REQUESTS_A_GAP:
            # One request covers the later holes too, since the number of requests is limited.
            last = min(max(sequencer.early) - 1, first + span - 1)
            while last in sequencer.early:
                last -= 1
            if (future := self._replayer.ask(first, last)) is not None:
                self._request = future, last
                return
        self._skip_to(resumes, lost=True)

    def _take_replay(self, future: Future[list[Packet]], last: int) -> None:
        sequencer, self._request, whole = self.sequencer, None, self._protocol.replay_has_holes
        try:
            for packet in future.result():
                number = packet[0].sequence
                if (sequencer.next or 0) <= number <= last and number not in sequencer.early:
                    sequencer.early[number] = packet
                    sequencer.stats.replayed += 1
        except (OSError, Plaza2Error) as error:
            log.warning("%s: the replay failed: %s", self.name, error)
            whole, last = False, max(last, min(sequencer.early, default=0) - 1)
        self._drain()
        for number in [*sorted(n for n in sequencer.early if n <= last), last + 1]:
            if number > (sequencer.next or 0):
                self._skip_to(number, lost=not whole)

    def _skip_to(self, number: int, *, lost: bool) -> None:
        sequencer = self.sequencer
        if lost:
            log.debug("%s: numbers %s to %s are lost", self.name, sequencer.next, number - 1)
            sequencer.stats.lost += number - (sequencer.next or 0)
            if self._on_gap is not None:
                self._on_gap(sequencer.next or 0, number - 1, sequencer.early.get(number))
            self.consumer.lose(restarted=False)
        sequencer.next = number
        self._drain()

    def _drain(self) -> None:
        while (packet := self.sequencer.release()) is not None:
            self.hand_over(packet)
