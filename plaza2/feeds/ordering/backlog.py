"""Packets and batches of them that wait their turn, and the merging of several files by sending time."""

import heapq
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from plaza2.feeds.protocols import batch as batches
from plaza2.feeds.protocols.batch import Item, PacketBatch
from plaza2.feeds.protocols.messages import Packet

# After so many looks ahead, what is looked at stays decoded, since it will probably be looked at again.
_FREE_LOOKS = 4


class Backlog:
    """Gives its items in order. What is put back or looked at meanwhile comes first."""

    def __init__(self, items: Iterable[Item]) -> None:
        self._items = iter(items)
        self._waiting: deque[Item] = deque()
        self._looks = 0

    def __iter__(self) -> Iterator[Item]:
        waiting = self._waiting
        while waiting:
            yield waiting.popleft()
        for item in self._items:
            yield item
            while waiting:
                yield waiting.popleft()

    def take(self) -> Item | None:
        return self._waiting.popleft() if self._waiting else next(self._items, None)

    def put_back(self, batch: PacketBatch, decoded: int = 0) -> None:
        """Its first `decoded` packets will come one by one."""
        if len(batch) > decoded:
            self._waiting.appendleft(batch[decoded:])
        if decoded:
            self._waiting.extendleft(reversed(list(batch[:decoded].packets())))

    def ahead(self, count: int) -> list[Packet]:
        """The next packets, which will still come."""
        found: list[Packet] = []
        taken: list[Item] = []
        self._looks += 1
        while len(found) < count and (item := self.take()) is not None:
            if isinstance(item, list):
                found.append(item)
            elif self._looks > _FREE_LOOKS:
                self.put_back(item, count - len(found))
                continue
            else:
                found += item[: count - len(found)].packets()
            taken.append(item)
        self._waiting.extendleft(reversed(taken))
        return found


def by_time(files: Sequence[Iterable[Item]]) -> Iterator[Item]:
    """In the order in which `heapq.merge` would give the packets, with the earlier file first in a tie."""
    backlogs = [Backlog(file) for file in files]
    heap: list[tuple[int, int, Item]] = []

    def advance(place: int) -> None:
        if (item := backlogs[place].take()) is not None:
            heapq.heappush(heap, (item[0].sent if isinstance(item, list) else int(item.sent[0]), place, item))

    for place in range(len(files)):
        advance(place)
    while heap:
        if isinstance(heap[0][2], list):
            _, place, packet = heapq.heappop(heap)
            yield packet
            advance(place)
            continue
        # Nothing is known beyond a batch's end or a lone packet. A packet whose time runs backwards follows
        # the one before it at once, so each counts with the latest time of its file so far.
        heads, bound = [], (1 << 63, 0)
        while heap and heap[0][:2] < bound:
            if isinstance(item := heap[0][2], list):
                bound = heap[0][:2]
            else:
                place, times = heapq.heappop(heap)[1], np.maximum.accumulate(item.sent)
                heads.append((place, item, times))
                bound = min(bound, (int(times[-1]), place))
        heads.sort(key=lambda head: head[0])
        counts = [
            int(times.searchsorted(bound[0] - (place > bound[1]), "right")) for place, _, times in heads
        ]
        if few := sum(counts) < batches.MIN_PACKETS:
            counts = [0] * len(heads)
        elif len(heads) == 1:
            yield heads[0][1][: counts[0]]
        else:
            parts = [(batch[:n], times[:n]) for (_, batch, times), n in zip(heads, counts, strict=True)]
            order = np.argsort(np.concatenate([times for _, times in parts]), kind="stable")
            yield batches.join([part for part, _ in parts])[order]
        for (place, batch, _), count in zip(heads, counts, strict=True):
            backlogs[place].put_back(batch[count:], batches.MIN_PACKETS * few)
            advance(place)
