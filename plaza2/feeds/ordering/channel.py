"""One stream of a feed: its packets in order, with gaps filled by replay or declared lost."""

import logging
import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future

from plaza2.errors import Plaza2Error
from plaza2.feeds.ordering.events import Arrival, Event, Gap, Loss, Opened
from plaza2.feeds.ordering.replayer import Replayer
from plaza2.feeds.ordering.selection import Edge
from plaza2.feeds.ordering.sequencer import SHORT_STEP, Sequencer
from plaza2.feeds.protocols.batch import Item, PacketBatch
from plaza2.feeds.protocols.messages import UNREAD, Message, Packet
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.feeds.times import DAY_NS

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
# No feed lags so far, in nanoseconds. A packet this much older than the first shows a file out of order.
_LONGEST_LAG = 10**9
# The numbering starts again each night, between these times after midnight in UTC: 00:00 and 05:50 in Moscow.
_NIGHT_BEGINS, _NIGHT_LASTS = 21 * 3600 * 10**9, 350 * 60 * 10**9


class Channel:
    """One numbered stream, which feeds A and B both carry. It gives `emit` each packet in its turn."""

    def __init__(
        self,
        opened: Opened,
        protocol: Protocol,
        emit: Callable[[Event], object],
        *,
        replayer: Replayer | None = None,
        after: int | None = None,
    ) -> None:
        self.name, self.subject = opened.channel, opened.subject
        self.sequencer = Sequencer(after)
        self._protocol, self._emit, self._replayer = protocol, emit, replayer
        self._recent: deque[Item] = deque(maxlen=RECENT_PACKETS)
        # What came too late to be given, though it belongs before the first packet.
        self._late: Gap | None = None
        # The count of packets when reading ended at a moment that none of them vouches for.
        self._ended_short: int | None = None
        self._request: tuple[Future[list[Packet]], int] | None = None
        self._waiting: tuple[int, float] | None = None
        # The count of packets when it last grew, and the time of that.
        self._heard = 0, math.inf
        self._silent = False

    @property
    def behind(self) -> bool:
        """Whether nothing shows that it is up to date: a replay is awaited, or no packet is recent enough."""
        return self._request is not None or self._silent or self._ended_short == self.sequencer.stats.packets

    def add(self, packet: Packet) -> None:
        self._recent.append(packet)
        self.order(packet)

    def order(self, packet: Packet) -> None:
        """As `add`, for a packet that is remembered as part of a batch."""
        sequencer = self.sequencer
        if sequencer.in_turn(packet):
            self._hand_over(packet)
            return
        head, latest = packet[0], sequencer.latest
        new_day = sequencer.next is not None and self._is_night_between(latest, head.sent)
        if (number := sequencer.restart_at(packet)) is None and new_day:
            number = 1
        if number is not None:
            self._restart(packet, number, latest + 1 if new_day else head.sent)
            if packet[-1].name == "SequenceReset":
                return
        if sequencer.admit(packet):
            self._hand_over(packet)
            if sequencer.early:
                self._drain()
            return
        if (first := sequencer.first) is not None and head.sent < first.sent:
            self._note_late(head, first)
        if len(sequencer.early) > MAX_HELD_PACKETS:
            self.flush()
        elif sequencer.early and self._request is None and sequencer.overdue:
            self._fill_gap()

    def rows_before_a_night(self, batch: PacketBatch) -> int:
        """How many of its first rows cannot be of a new day."""
        if not self._is_night_between(latest := self.sequencer.latest, int(batch.sent.max())):
            return len(batch)
        return int((batch.sent_ns >= _morning_after(self._ns(latest))).argmax())

    def remember(self, batch: PacketBatch) -> None:
        # A few packets must not keep a whole buffer alive.
        self._recent.append(batch[-RECENT_PACKETS:] if len(batch) > RECENT_PACKETS // 8 else batch.compact())
        count = 0
        for kept, item in enumerate(reversed(self._recent), 1):
            count += 1 if isinstance(item, list) else len(item)
            if count >= RECENT_PACKETS:
                for _ in range(len(self._recent) - kept):
                    self._recent.popleft()
                break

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

    def close_range(self, before: Edge | None, beyond: Edge | None, until: int | None) -> None:
        """The files are read. `before` and `beyond` are its packets nearest to the range of times.

        Any that are missing between those and the range may have been sent within it.
        """
        sequencer = self.sequencer
        if (first := sequencer.first) is not None and before is not None:
            time = self._protocol.time_of(first) or before.time
            if (expected := _expected(before, Edge(time, first.sequence))) < first.sequence:
                self._lose_early(Gap(self.name, expected, first.sequence - 1, time))
        if self._late is not None:
            log.warning(
                "%s: packets %d to %d stand after later ones, and are left out. Sort the capture by time "
                "with `reordercap`, or give its parts as separate files.",
                *self._late[:3],
            )
            self._lose_early(self._late)
            self._late = None
        if until is None or sequencer.next is None:
            return
        last = Edge(self._ns(sequencer.latest), sequencer.next - 1)
        if beyond is not None and (expected := _expected(last, beyond)) < beyond.number:
            sequencer.stats.gaps += 1
            sequencer.next = expected
            self._skip_to(beyond.number, lost=True, time=beyond.time)
        elif (beyond is None or beyond.number < sequencer.next) and last.time < until - 1:
            self._ended_short = sequencer.stats.packets

    def _ns(self, sent: int) -> int:
        return self._protocol.sent_ns(Message(0, "", {}, 0, sent, 0, "")) or 0

    def _is_night_between(self, last: int, sent: int) -> bool:
        return sent - last >= SHORT_STEP and self._ns(sent) >= _morning_after(self._ns(last))

    def _note_late(self, head: Message, first: Message) -> None:
        if self._ns(head.sent) < (began := self._ns(first.sent)) - _LONGEST_LAG:
            late = self._late or Gap(self.name, head.sequence, head.sequence, began)
            self._late = late._replace(
                first=min(late.first, head.sequence), last=max(late.last, head.sequence)
            )

    def _lose_early(self, gap: Gap) -> None:
        """It lies before the first packet, so nothing that was given is spoiled by it."""
        self.sequencer.stats.gaps += 1
        self.sequencer.stats.lost += gap.last - gap.first + 1
        self._emit(gap)

    def _hand_over(self, packet: Packet) -> None:
        number = packet[0].sequence
        if packet[-1].name == UNREAD:
            self._emit(Gap(self.name, number, number, self._protocol.time_of(packet[0]), partly=True))
        self._emit(Arrival(self.name, number, packet))

    def _watch_silence(self, now: float) -> None:
        if (count := self.sequencer.stats.packets) != self._heard[0]:
            self._heard = count, now
        silent = now - self._heard[1] > SILENCE_SECONDS
        if silent and not self._silent:
            log.warning("%s: nothing has come for %g s. Check the network.", self.name, SILENCE_SECONDS)
        # What ends a silence may stand behind a gap that has not been judged yet.
        self._silent = silent or (self._silent and bool(self.sequencer.early))

    def _restart(self, packet: Packet, number: int, since: int) -> None:
        self.flush()
        head, expected = packet[0], self.sequencer.next
        explicit = packet[-1].name == "SequenceReset"
        if not self.subject.endswith(" snapshot"):
            self._emit(Loss(self.name, restarted=True))
        elif not explicit or (expected is not None and head.sequence > expected):
            self._emit(Loss(self.name, restarted=False))
        if explicit:
            self._emit(Arrival(self.name, number - 1, packet))
        self.sequencer.restart(number, head.sent, since)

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

    def _skip_to(self, number: int, *, lost: bool, time: int | None = None) -> None:
        sequencer = self.sequencer
        if lost:
            log.debug("%s: numbers %s to %s are lost", self.name, sequencer.next, number - 1)
            sequencer.stats.lost += number - (sequencer.next or 0)
            if (resumed := sequencer.early.get(number)) is not None:
                time = self._protocol.time_of(resumed[0])
            self._emit(Gap(self.name, sequencer.next or 0, number - 1, time))
            self._emit(Loss(self.name, restarted=False))
        sequencer.next = number
        self._drain()

    def _drain(self) -> None:
        while (packet := self.sequencer.release()) is not None:
            self._hand_over(packet)


def _morning_after(last: int) -> float:
    """When a whole night has passed unheard, so that a packet is of a new day whatever its number."""
    return last + (_NIGHT_BEGINS - last) % DAY_NS + _NIGHT_LASTS if last > 0 else math.inf


def _expected(last: Edge, following: Edge) -> int:
    """The number that should have come after `last`, by the rules for a restart that `order` goes by."""
    fell = following.number < last.number and following.time - last.time > _LONGEST_LAG
    return 1 if fell or following.time >= _morning_after(last.time) else last.number + 1
