"""A list for what has ended and is seldom read, which costs little memory and no time of the collector."""

import marshal
import pickle
import zlib
from typing import Generic, TypeVar, cast

T = TypeVar("T")

BLOCK = 64


class PackedList(Generic[T]):
    """A list that keeps its items pickled.

    It only grows. Reading an item makes a copy of it as it was when it was added.
    """

    def __init__(self) -> None:
        self._blocks: list[bytes] = []
        self._last: list[bytes] = []
        self._unpacked: tuple[int, list[bytes]] = (-1, [])

    def append(self, item: T) -> int:
        """Returns its index."""
        self._last.append(pickle.dumps(item, pickle.HIGHEST_PROTOCOL))
        if len(self._last) == BLOCK:
            self._blocks.append(zlib.compress(marshal.dumps(self._last), 1))
            self._last = []
        return len(self) - 1

    def copy(self) -> "PackedList[T]":
        """It takes little time, and can be read while this one grows."""
        other: PackedList[T] = PackedList()
        other._blocks, other._last = self._blocks.copy(), self._last.copy()
        return other

    def __len__(self) -> int:
        return BLOCK * len(self._blocks) + len(self._last)

    def __getitem__(self, index: int) -> T:
        block, place = divmod(index, BLOCK)
        if block < len(self._blocks) and block != self._unpacked[0]:
            self._unpacked = block, marshal.loads(zlib.decompress(self._blocks[block]))
        return cast(T, pickle.loads((self._unpacked[1] if block < len(self._blocks) else self._last)[place]))
