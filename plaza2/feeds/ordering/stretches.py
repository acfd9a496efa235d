"""Takes a whole batch through its channels without decoding it, in the order that single packets would have.

What is beyond doubt passes many rows at a time. Around a gap or a reset, stand-ins for the rows go through
the channel one by one, so the rules for those cases are only in Channel.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator, Mapping

import numpy as np

from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.ordering.channel import Channel
from plaza2.feeds.ordering.events import Arrival, Event, Stretch
from plaza2.feeds.protocols import batch as batches
from plaza2.feeds.protocols.batch import PacketBatch
from plaza2.feeds.protocols.messages import Message

# How many rows go one by one between two attempts at many. Attempts that fail are made ever more seldom.
_FEWEST, _MOST = 8, 1024


class _StandIn(list[Message]):
    """A packet with only its header, and its row in the batch."""

    __slots__ = ("row",)
    row: int


def in_order(batch: PacketBatch, routes: Mapping[str, Channel], queue: deque[Event]) -> Iterator[Event]:
    """`queue` is where the channels emit to, and must be empty. A stream with no route is left out."""
    streams: dict[Channel, list[int]] = {}
    present = batch.present_streams()
    for stream in present:
        if (channel := routes.get(batch.names[stream])) is not None:
            streams.setdefault(channel, []).append(stream)
    names = {name: routes[name].name for name in batch.names if name in routes}
    course = _Course(queue)
    for channel, its in streams.items():
        rows = np.arange(len(batch)) if len(its) == len(present) else batch.of_streams(its)
        course.add(channel, batch if len(rows) == len(batch) else batch[rows], rows)
    picks, start = course.picks(), 0
    if len(picks) == len(batch) and not course.events and (picks[1:] > picks[:-1]).all():
        yield Stretch(batch, names)
        return
    passed = batch[np.maximum(picks, 0)]
    for end in (*np.flatnonzero(picks < 0).tolist(), len(picks)):
        if start < end:
            yield Stretch(passed[start:end], names)
        if end < len(picks):
            yield course.events[~picks[end]]
        start = end + 1


class _Course:
    """What the channels gave: a pick is a row of the batch, or the complement of a place in `events`."""

    def __init__(self, queue: deque[Event]) -> None:
        self.events: list[Event] = []
        self._queue = queue
        # For each pick, the row at whose coming it was given.
        self._parts: list[tuple[Integers, Integers]] = []

    def picks(self) -> Integers:
        if len(self._parts) <= 1:
            return self._parts[0][1] if self._parts else np.empty(0, np.int64)
        moments, picks = map(np.concatenate, zip(*self._parts, strict=True))
        ordered: Integers = picks.take(np.argsort(moments, kind="stable"))
        return ordered

    def add(self, channel: Channel, part: PacketBatch, rows: Integers) -> None:
        """`part` has all the channel's packets, which are these `rows` of the batch."""
        channel.remember(part)
        singles = [*part.singles(), len(part)]
        at, step, reach = 0, _FEWEST, len(part)
        while at < len(part):
            stop = min(singles[bisect_left(singles, at)], at + reach)
            if stop - at >= batches.MIN_PACKETS and not channel.sequencer.early:
                came = self._at_once(channel, part[at:stop], rows[at:stop])
                step = _FEWEST if came >= batches.MIN_PACKETS else min(2 * step, _MOST)
                at, reach = at + came, max(4 * came, _MOST)
                if at == stop:
                    continue
            decoded = [row - at for row in singles[bisect_left(singles, at) : -1] if row < at + step]
            self._singly(channel, part[at : at + step], rows[at : at + step], decoded)
            at += step
        early = channel.sequencer.early
        # What is still held outlives the batch.
        if held := {number: packet.row for number, packet in early.items() if type(packet) is _StandIn}:
            early.update(zip(held, part[rows.searchsorted(list(held.values()))].packets(), strict=True))

    def _at_once(self, channel: Channel, part: PacketBatch, rows: Integers) -> int:
        """Returns how many of the rows it took."""
        if not (today := channel.rows_before_a_night(part)):
            return 0
        plan = channel.sequencer.plan(part if today == len(part) else part[:today])
        if came := plan.settled.tobytes().rfind(1) + 1:
            count = int(plan.released.searchsorted(came))
            channel.sequencer.pass_batch(part[:came], count)
            passed = (
                rows
                if count == len(rows) and plan.released is plan.passed
                else rows.take(plan.passed[:count])
            )
            self._parts.append(
                (passed if plan.released is plan.passed else rows.take(plan.released[:count]), passed)
            )
        return came

    def _singly(self, channel: Channel, part: PacketBatch, rows: Integers, decoded: list[int]) -> None:
        moments, picks, queue = [], [], self._queue
        whole = dict(zip(decoded, part[np.array(decoded)].packets(), strict=True)) if decoded else {}
        heads = zip(
            rows.tolist(), part.sequences.tolist(), part.sent.tolist(), part.streams.tolist(), strict=True
        )
        for place, (row, sequence, sent, stream) in enumerate(heads):
            stand_in = _StandIn([Message(0, "", {}, sequence, sent, 0, part.names[stream])])
            stand_in.row = row
            channel.order(whole.get(place, stand_in))
            while queue:
                event = queue.popleft()
                moments.append(row)
                if type(event) is Arrival and type(event.packet) is _StandIn:
                    picks.append(event.packet.row)
                else:
                    picks.append(~len(self.events))
                    self.events.append(event)
        if picks:
            self._parts.append((np.array(moments), np.array(picks)))
