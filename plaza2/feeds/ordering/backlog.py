"""Packets and batches of them that wait their turn."""

from collections import deque
from collections.abc import Iterable, Iterator

from plaza2.feeds.protocols.batch import Item, PacketBatch
from plaza2.feeds.protocols.messages import Packet

# After so many looks ahead, what is looked at stays decoded, since it will probably be looked at again.
_FREE_LOOKS = 4


class Backlog:
    """A queue of packets and batches. What is put back or looked at meanwhile comes first."""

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
