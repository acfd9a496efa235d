"""Feeds A and B of one stream, merged into each packet once and in order."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.protocols.batch import PacketBatch
from plaza2.feeds.protocols.messages import Message, Packet

# With no clock, a number is given up when every feed is this far past it, or one feed this much further.
REORDERING_PACKETS = 64
MAX_LEAD_PACKETS = 5000
# A shorter step in the sending time is no night, whether that is in nanoseconds or in FAST's digits.
SHORT_STEP = 5 * 10**7
# The time of a feed that is only expected. That of its first packet could hide a night before it.
_UNHEARD = -2


@dataclass
class StreamStats:
    """The counts of what befell one stream's packets.

    `lost` counts the numbers that neither feed nor a replay brought.
    """

    packets: int = 0
    duplicates: int = 0
    gaps: int = 0
    lost: int = 0
    replayed: int = 0
    resets: int = 0


@dataclass(slots=True)
class _Feed:
    highest: int
    latest: int


class BatchPlan(NamedTuple):
    """What a batch would do. `settled` says after which rows all has gone as usual and nothing is held.

    `passed` are the rows that bring the next numbers, and `released` the row at which each goes on.
    """

    settled: NDArray[np.bool_]
    passed: Integers
    released: Integers


class Sequencer:
    """A channel's count of its packets' numbers.

    Numbering may start again, with a reset that can itself be lost, doubled, or numbered like any other
    packet. So old and new numbers are told apart by their sending times.
    """

    def __init__(self, after: int | None = None) -> None:
        self.stats = StreamStats()
        self.next = None if after is None else after + 1
        # The first packet, unless the numbering was taken up after a given number.
        self.first: Message | None = None
        self.early: dict[int, Packet] = {}
        self._feeds: dict[str, _Feed] = {}
        # Nothing sent before `_restarted_at` has the present numbering, which was first seen at `_seen_at`.
        self._restarted_at = self._seen_at = -1
        self._resets: deque[tuple[int, int]] = deque(maxlen=8)

    def begin(self, first: Message) -> None:
        self.first, self.next = first, first.sequence

    @property
    def latest(self) -> int:
        """The latest sending time on any feed, as the feed writes it."""
        return max([0, *(feed.latest for feed in self._feeds.values())])

    def expect(self, first: Message) -> None:
        """A feed will begin with this message, so a missing number is worth waiting for."""
        self._feeds.setdefault(first.stream, _Feed(first.sequence - 1, _UNHEARD))

    def in_turn(self, packet: Packet) -> bool:
        """The usual case, at the least cost: the next packet, with nothing held. It is then passed."""
        last = packet[-1]
        sequence, sent = last.sequence, last.sent
        feed = self._feeds.get(last.stream)
        if sequence != self.next or feed is None or self.early or last.name == "SequenceReset":
            return False
        if sequence <= feed.highest or not sent >= feed.latest >= self._restarted_at:
            return False
        if sent - feed.latest >= SHORT_STEP:
            return False
        feed.highest, feed.latest, self.next = sequence, sent, sequence + 1
        self.stats.packets += 1
        return True

    def plan(self, batch: PacketBatch) -> BatchPlan:
        """For a sequencer that holds nothing. It changes nothing.

        While no feed runs backwards, the numbering does not start again. And a number that a feed will still
        bring is given up only when MAX_LEAD_PACKETS are held.
        """
        settled, first = np.zeros(len(batch), bool), self.next or 0
        numbers = batch.sequences[: 0 if self.next is None or first >> 32 else self._rising(batch)]
        highest = np.maximum.accumulate(np.append(first - 1, numbers))
        steps = highest[1:] - highest[:-1]
        if steps.max(initial=0) <= 1:
            settled[: len(numbers)] = True
            passed = (steps != 0).nonzero()[0]
            return BatchPlan(settled, passed, passed)
        new, rows = np.unique(numbers, return_index=True)
        new, rows = new[new >= first], rows[new >= first]
        passed = rows[new == first + np.arange(len(new))]
        released = np.maximum.accumulate(passed)
        held = np.cumsum(
            np.bincount(rows, minlength=len(numbers)) - np.bincount(released, minlength=len(numbers))
        )
        settled[: len(numbers)] = (held == 0) & (np.maximum.accumulate(held) < MAX_LEAD_PACKETS)
        return BatchPlan(settled, passed, released)

    def pass_batch(self, batch: PacketBatch, passed: int) -> None:
        """Take the rows of a plan up to a settled one. `passed` of them had new numbers."""
        for stream in batch.present_streams():
            last = (batch.streams == stream).tobytes().rindex(1)
            self._feeds[batch.names[stream]] = _Feed(int(batch.sequences[last]), int(batch.sent[last]))
        self.next = (self.next or 0) + passed
        self.stats.packets += len(batch)
        self.stats.duplicates += len(batch) - passed

    def _rising(self, batch: PacketBatch) -> int:
        """How many rows come before any feed's numbers or times fall."""
        count, streams = len(batch), batch.present_streams()
        for stream in streams:
            its = batch.streams == stream
            rows = slice(None) if len(streams) == 1 else its.nonzero()[0]
            numbers, sent = batch.sequences[rows], batch.sent[rows]
            feed = self._feeds.get(batch.names[stream])
            if not (
                feed and int(numbers[0]) >= feed.highest and int(sent[0]) >= feed.latest >= self._restarted_at
            ):
                count = min(count, int(its.argmax()))
            elif (falls := (numbers[1:] < numbers[:-1]) | (sent[1:] < sent[:-1])).any():
                count = min(count, int(its.nonzero()[0][1 + falls.argmax()]))
        return count

    def restart_at(self, packet: Packet) -> int | None:
        """Note a packet's arrival. If it starts the numbering again, this gives the next number."""
        head, last = packet[0], packet[-1]
        sequence, sent = head.sequence, head.sent
        self.stats.packets += 1
        feed = self._feeds.get(head.stream) or self._feeds.setdefault(head.stream, _Feed(sequence, sent))
        if last.name == "SequenceReset":
            reset = sent, last.fields.get("NewSeqNo") or 1
            if sent >= feed.latest:
                feed.highest, feed.latest = reset[1] - 1, sent
            if reset in self._resets or sent < self._seen_at:
                return None
            self._resets.append(reset)
            return reset[1]
        if sent > feed.latest:
            went_back = sequence < feed.highest and feed.latest >= self._restarted_at
            feed.highest, feed.latest = sequence, sent
            if went_back:
                return 1
        elif sent == feed.latest and sequence > feed.highest:
            feed.highest = sequence
        return None

    def restart(self, number: int, sent: int, since: int) -> None:
        """A packet `sent` then shows it. Others of the new numbering may have been sent from `since`."""
        self.stats.resets += 1
        self.next, self._restarted_at, self._seen_at = number, since, sent
        self.early.clear()

    def admit(self, packet: Packet) -> bool:
        """Whether the packet is the next one, and so is passed. An early one is held."""
        head = packet[0]
        if self.next is None:
            self.begin(head)
        old = head.sequence < (self.next or 0) or head.sent < self._restarted_at
        if old or head.sequence in self.early or packet[-1].name == "SequenceReset":
            self.stats.duplicates += 1
        elif head.sequence == self.next:
            self.next = head.sequence + 1
            return True
        else:
            self.early[head.sequence] = packet
        return False

    def release(self) -> Packet | None:
        """The next packet, if it is held."""
        if self.next is None or (packet := self.early.pop(self.next, None)) is None:
            return None
        self.next += 1
        return packet

    @property
    def overdue(self) -> bool:
        """Whether so much has come after the missing number that it will not."""
        lead = min(feed.highest for feed in self._feeds.values()) - (self.next or 0)
        return len(self.early) >= (REORDERING_PACKETS if lead >= REORDERING_PACKETS else MAX_LEAD_PACKETS)
