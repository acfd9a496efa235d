"""Joins IP fragments, in bounded memory."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field

from plaza2.feeds.captures.counts import Skip, Skipped

MAX_DATAGRAMS = 256
MAX_FRAGMENTS = 256
# Less than the 65,536 datagrams after which a sender must use an IP id again.
MAX_FRAMES_APART = 10_000
_MAX_BYTES = 65_535

# Takes the first frame's number, the reason, its detail, and the number of frames.
OnSkip = Callable[[int, Skip, str, int], None]


@dataclass
class _Parts:
    first_frame: int
    data: bytearray = field(default_factory=bytearray)
    spans: list[tuple[int, int]] = field(default_factory=list)
    size: int | None = None

    def agrees(self, start: int, piece: bytes, last: bool) -> bool:
        end = start + len(piece)
        if last and (end < len(self.data) or self.size not in (None, end)):
            return False
        if self.size is not None and end > self.size:
            return False
        shared = ((max(start, a), min(end, b)) for a, b in self.spans)
        return all(self.data[a:b] == piece[a - start : b - start] for a, b in shared if a < b)

    def whole(self) -> bool:
        reached = 0
        for start, end in sorted(self.spans):
            if start > reached:
                return False
            reached = max(reached, end)
        return reached == self.size


class Fragments:
    """The IP fragments that wait for the rest of their datagrams.

    The frame that completes a datagram stands for it. The others go to `skip` once their fate is known.
    """

    def __init__(self, skip: OnSkip) -> None:
        self._skip = skip
        self._waiting: OrderedDict[bytes, _Parts] = OrderedDict()
        # Kept to tell a late copy of a fragment from the start of a lost datagram.
        self._joined: OrderedDict[bytes, _Parts] = OrderedDict()

    def add(self, key: bytes, start: int, piece: bytes, last: bool, frame: int) -> bytes | None:
        """The datagram if this fragment completes it, and None if the fragment waits."""
        end = start + len(piece)
        if end > _MAX_BYTES:
            raise Skipped(Skip.BROKEN_HEADERS, "an IP fragment ends past 65,535 bytes")
        while self._waiting and frame - next(iter(self._waiting.values())).first_frame > MAX_FRAMES_APART:
            self._give_up(next(iter(self._waiting)))
        parts = self._waiting.get(key)
        if parts and not parts.agrees(start, piece, last):
            self._give_up(key, "IP fragments of one datagram contradict each other")
        elif parts and (start, end) in parts.spans and (not last or parts.size == end):
            raise Skipped(Skip.REPEATED_FRAGMENT)
        elif parts and len(parts.spans) == MAX_FRAGMENTS:
            self._give_up(key, f"a datagram has more than {MAX_FRAGMENTS} IP fragments")
        if key not in self._waiting and len(self._waiting) == MAX_DATAGRAMS:
            self._give_up(next(iter(self._waiting)))

        parts = self._waiting.setdefault(key, _Parts(frame))
        parts.data += bytes(max(0, end - len(parts.data)))
        parts.data[start:end] = piece
        parts.spans.append((start, end))
        if last:
            parts.size = end
        if not parts.whole():
            return None
        self._joined.pop(key, None)
        self._joined[key] = self._waiting.pop(key)
        if len(self._joined) > MAX_DATAGRAMS:
            self._joined.popitem(last=False)
        if len(parts.spans) > 1:
            self._skip(parts.first_frame, Skip.JOINED, "", len(parts.spans) - 1)
        return bytes(parts.data)

    def finish(self) -> None:
        for key in list(self._waiting):
            self._give_up(key)

    def _give_up(self, key: bytes, why: str = "an IP fragment of the datagram is missing") -> None:
        parts, joined = self._waiting.pop(key), self._joined.get(key)
        copies = (
            joined is not None
            and parts.first_frame - joined.first_frame <= MAX_FRAMES_APART
            and all(parts.data[a:b] == joined.data[a:b] for a, b in parts.spans)
        )
        reason = Skip.REPEATED_FRAGMENT if copies else Skip.LOST_FRAGMENT
        self._skip(parts.first_frame, reason, why, len(parts.spans))
