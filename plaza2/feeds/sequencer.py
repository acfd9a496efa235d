"""Feeds A and B of one stream, merged into each packet once and in order."""

from collections import deque
from dataclasses import dataclass

from plaza2.feeds.protocol import Message, Packet

# With no clock, a number is given up when every feed is this far past it, or one feed this much further.
REORDERING_PACKETS = 64
MAX_LEAD_PACKETS = 5000


@dataclass
class StreamStats:
    """`lost` counts the numbers that neither feed nor a replay brought."""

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


class Sequencer:
    """Numbering may start again, with a reset that can itself be lost, doubled, or numbered like any other
    packet. So old and new numbers are told apart by their sending times.
    """

    def __init__(self, after: int | None = None) -> None:
        self.stats = StreamStats()
        self.next = None if after is None else after + 1
        self.early: dict[int, Packet] = {}
        self._feeds: dict[str, _Feed] = {}
        self._restarted_at = -1
        self._resets: deque[tuple[int, int]] = deque(maxlen=8)

    def expect(self, first: Message) -> None:
        """A feed will begin with this message, so a missing number is worth waiting for."""
        self._feeds.setdefault(first.stream, _Feed(first.sequence - 1, first.sent))

    def in_turn(self, packet: Packet) -> bool:
        """The usual case, at the least cost: the next packet, with nothing held. It is then passed."""
        last = packet[-1]
        sequence, sent = last.sequence, last.sent
        feed = self._feeds.get(last.stream)
        if sequence != self.next or feed is None or self.early or last.name == "SequenceReset":
            return False
        if sequence <= feed.highest or not sent >= feed.latest >= self._restarted_at:
            return False
        feed.highest, feed.latest, self.next = sequence, sent, sequence + 1
        self.stats.packets += 1
        return True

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
            if reset in self._resets or sent < self._restarted_at:
                return None
            self._resets.append(reset)
            return reset[1]
        if sent > feed.latest:
            went_back = sequence < feed.highest and feed.latest >= self._restarted_at
            feed.highest, feed.latest = sequence, sent
            if went_back:
                return 1 if sequence <= MAX_LEAD_PACKETS else sequence
        elif sent == feed.latest and sequence > feed.highest:
            feed.highest = sequence
        return None

    def restart(self, number: int, sent: int) -> None:
        self.stats.resets += 1
        self.next, self._restarted_at = number, sent
        self.early.clear()

    def admit(self, packet: Packet) -> bool:
        """Whether the packet is the next one, and so is passed. An early one is held."""
        head = packet[0]
        if self.next is None:
            self.next = head.sequence
        old = head.sequence < self.next or head.sent < self._restarted_at
        if old or head.sequence in self.early or packet[-1].name == "SequenceReset":
            self.stats.duplicates += 1
        elif head.sequence == self.next:
            self.next += 1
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
