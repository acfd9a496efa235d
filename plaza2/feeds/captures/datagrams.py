"""The UDP datagrams of a capture, in batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from ipaddress import IPv6Address

import numpy as np

from plaza2.feeds.captures import walk
from plaza2.feeds.captures.counts import FrameCounts, Skip, Skipped
from plaza2.feeds.captures.layers import ETHERNET, Layers
from plaza2.feeds.captures.records import NO_TIME, Frames, Unreadable, read_frames
from plaza2.feeds.captures.streams import ByteStream
from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.damage import Damage

_DAMAGED = (Skip.TRUNCATED, Skip.BROKEN_HEADERS)


@dataclass(frozen=True)
class Datagrams:
    """Datagrams in the order of capture. The arrays are int64, with an item for each datagram.

    Payload `i` is `data[starts[i] : starts[i] + lengths[i]]`, and it went to `names[destinations[i]]`,
    such as "239.195.20.81:20081". `names` belongs to this batch alone. `times` are nanoseconds since 1970, or
    `NO_TIME` where the capture has none. `frames` are the frames' numbers in their capture, from 1.
    """

    data: bytes
    starts: Integers
    lengths: Integers
    destinations: Integers
    names: list[str]
    times: Integers
    frames: Integers

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: slice) -> "Datagrams":
        starts, lengths, destinations = self.starts[rows], self.lengths[rows], self.destinations[rows]
        return Datagrams(
            self.data, starts, lengths, destinations, self.names, self.times[rows], self.frames[rows]
        )

    def __iter__(self) -> Iterator[tuple[int, str, int | None, bytes]]:
        """Each datagram's frame number, destination, time and payload."""
        data, names = self.data, self.names
        columns = (self.frames, self.destinations, self.times, self.starts, self.starts + self.lengths)
        for frame, destination, time, start, end in zip(*(c.tolist() for c in columns), strict=True):
            yield frame, names[destination], None if time == NO_TIME else time, data[start:end]


def read_datagrams(
    stream: ByteStream, name: str, counts: FrameCounts, on_damage: Callable[[Damage], object]
) -> Iterator[Datagrams]:
    """No batch is empty. Every frame ends up in `counts`."""

    def skip(number: int, reason: Skip, detail: str, frames: int = 1) -> None:
        counts.skip(reason, frames, f"{name}, frame {number}: {detail}")
        if reason in (*_DAMAGED, Skip.LOST_FRAGMENT, Skip.UNREADABLE):
            on_damage(Damage(f"packet {number}", detail))

    layers, first = Layers(skip), 1
    try:
        for frames in read_frames(stream):
            batch = _batch(frames, first, layers, skip)
            first += len(frames.starts)
            counts.give(len(batch))
            if batch:
                yield batch
    except Unreadable as error:
        skip(first, Skip.UNREADABLE, f"the capture cannot be read from here on: {error}")
    layers.finish()


def _batch(frames: Frames, first: int, layers: Layers, skip: Callable[[int, Skip, str], None]) -> Datagrams:
    data = frames.data
    starts, lengths, keys = walk.find_plain(data, frames.starts, frames.sizes)
    lengths[frames.link_types != ETHERNET] = -1
    plain = lengths >= 0
    distinct = walk.distinct(keys if plain.all() else keys[plain])
    destinations = np.searchsorted(distinct, keys) if len(distinct) > 1 else np.zeros(len(keys), np.int64)
    places = {
        (key >> 16).to_bytes(4) + (key & 0xFFFF).to_bytes(2): n for n, key in enumerate(distinct.tolist())
    }

    # The payloads of all other frames are copied to the end of the buffer.
    others, parts, end = np.flatnonzero(~plain), [data], len(data)
    columns = (others, frames.starts[others], frames.sizes[others], frames.link_types[others])
    for row, start, size, link_type in zip(*(column.tolist() for column in columns), strict=True):
        try:
            found = layers.datagram(link_type, data[start : start + size], first + row)
        except Skipped as skipped:
            skip(first + row, skipped.reason, skipped.detail)
            continue
        if found:
            destination, payload = found
            starts[row], lengths[row] = end, len(payload)
            destinations[row] = places.setdefault(destination, len(places))
            parts.append(payload)
            end += len(payload)

    given = np.flatnonzero(lengths >= 0) if len(others) else slice(None)
    return Datagrams(
        data=b"".join(parts),
        starts=starts[given],
        lengths=lengths[given],
        destinations=destinations[given],
        names=[_name(destination) for destination in places],
        times=frames.times[given],
        frames=np.arange(first, first + len(starts))[given],
    )


def _name(destination: bytes) -> str:
    address, port = destination[:-2], int.from_bytes(destination[-2:])
    return (
        f"{'.'.join(map(str, address))}:{port}" if len(address) == 4 else f"[{IPv6Address(address)}]:{port}"
    )
