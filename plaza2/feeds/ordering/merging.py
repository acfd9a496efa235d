"""Several files, and the members of archives, merged by sending time."""

import copy
import heapq
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import chain

import numpy as np

from plaza2.feeds.captures.overlap import OverlapCheck
from plaza2.feeds.captures.parts import FileParts, Part
from plaza2.feeds.captures.sources import OnProgress, Opener, Path
from plaza2.feeds.ordering.backlog import Backlog
from plaza2.feeds.protocols import batch as batches
from plaza2.feeds.protocols.batch import Item
from plaza2.feeds.protocols.files import file_runs, progress_of_each
from plaza2.feeds.protocols.messages import Message
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.feeds.protocols.tally import Tally

# Of more files than this, each is opened only when its time has come.
_OPEN_AT_ONCE = 16


def packets_by_time(
    paths: Sequence[Path],
    protocol: Protocol,
    tally: Tally,
    on_progress: OnProgress | None = None,
    *,
    in_batches: bool = False,
) -> Iterator[Item]:
    """The files and the members of archives side by side, by sending time.

    An archive on a pipe is read in turn, and raises InputError if its members are out of order.
    With `in_batches`, the usual packets of SIMBA's files and of FAST's captures come many at a time.
    """

    def first_time(decoder: Protocol, opener: Opener) -> int | None:
        with closing(file_runs(opener, decoder, Tally(lambda damage: None), None, False)) as runs:
            return next((packet[0].sent for packet in chain.from_iterable(runs)), None)

    def stand_in(sent: int) -> Message:
        return Message(0, "", {}, 0, sent, 0, "")

    def runs_of(part: Part, progress: OnProgress, ahead: bool) -> Iterator[Iterable[Item]]:
        if part.first_time is not None:
            # This holds the part's place in the merge. It has no stream, and is left out below.
            yield [[stand_in(part.first_time)]]
        yield from file_runs(part.open, protocol, tally, progress, False, in_batches, ahead)

    def piped(file: FileParts, progress: OnProgress) -> Iterator[Item]:
        check = OverlapCheck(file.name, lambda sent: protocol.sent_ns(stand_in(sent)))
        for name, part in file.in_turn():
            check.begin(name)
            for item in chain.from_iterable(runs_of(part, progress, False)):
                check.see([item[0].sent] if isinstance(item, list) else item.sent.tolist())
                yield item

    def whole() -> Iterator[Iterable[Item]]:
        with ExitStack() as stack:
            files = [stack.enter_context(closing(FileParts(path, tally.damage))) for path in paths]
            each: list[Iterable[Item]] = []
            held = False
            for file, progress in zip(files, progress_of_each(paths, on_progress), strict=True):
                if file.is_pipe and file.is_archive():
                    each.append(piped(file, progress))
                    continue
                parts = file.split(partial(first_time, copy.copy(protocol)), len(paths) > _OPEN_AT_ONCE)
                # Several parts would share the counts of frames between their threads.
                ahead = in_batches and len(paths) == len(parts) == 1 and not file.is_pipe
                each += (chain.from_iterable(runs_of(part, progress, ahead)) for part in parts)
                held |= any(part.first_time is not None for part in parts)
            merged = each[0] if len(each) == 1 else _by_time(each)
            yield (
                (item for item in merged if not isinstance(item, list) or item[0].stream) if held else merged
            )
        tally.warn()

    return chain.from_iterable(whole())


def _by_time(files: Sequence[Iterable[Item]]) -> Iterator[Item]:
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
