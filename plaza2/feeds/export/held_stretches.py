"""From stretches of packets to the messages' Arrow batches, without decoding them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from plaza2.feeds.captures.records import NO_TIME
from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.export.gathering import batch_of
from plaza2.feeds.export.tables import MessageTable
from plaza2.feeds.ordering.events import Stretch
from plaza2.feeds.protocols.batch import MessagePlaces, PacketBatch, join
from plaza2.feeds.protocols.columns import Raw

MAX_HELD_BYTES = 8 << 20
# A stretch of so many packets is enough by itself, which saves joining it to others.
_ENOUGH_PACKETS = 6000


class HeldStretches:
    """The stretches that wait until there are enough to be worth making Arrow batches of."""

    def __init__(self) -> None:
        self._batches: list[PacketBatch] = []
        # For each message: where its block is in its packet, and its packet's row, its kind and its number.
        self._messages: list[Integers] = []
        self._channels: dict[str, str] = {}
        self._packets = self._bytes = 0

    @property
    def is_full(self) -> bool:
        return self._bytes >= MAX_HELD_BYTES or (len(self._batches) == 1 and self._packets >= _ENOUGH_PACKETS)

    def add(self, stretch: Stretch, wanted: MessagePlaces, first_number: int) -> None:
        batch, count = stretch.batch, len(wanted.rows)
        if not count:
            return
        if not self._batches or batch.data is not self._batches[-1].data:
            self._bytes += len(batch.data)
        self._bytes += batch.swelling
        offsets, numbers = wanted.starts - batch.starts.take(wanted.rows), first_number + np.arange(count)
        self._messages.append(np.stack((offsets, wanted.rows + self._packets, wanted.kinds, numbers)))
        self._batches.append(batch)
        self._packets += len(batch)
        self._channels |= stretch.channels

    def take(self, table_of: Callable[[str], MessageTable]) -> Iterator[tuple[str, Any]]:
        """A name and a batch for each kind of message."""
        if not self._batches:
            return
        batch, (offsets, rows, kinds, numbers) = join(self._batches), np.concatenate(self._messages, axis=1)
        self._batches, self._messages, self._packets, self._bytes = [], [], 0, 0
        messages = MessagePlaces(rows, batch.starts.take(rows) + offsets, kinds)
        present = batch.kinds_of(messages)
        for place, kind in present:
            its = slice(None) if len(present) == 1 else np.flatnonzero(kinds == place)
            table = table_of(kind.name)
            yield kind.name, _batch(table, batch, messages.take(its), numbers[its], self._channels)


def _batch(
    table: MessageTable,
    batch: PacketBatch,
    messages: MessagePlaces,
    numbers: Integers,
    channels: Mapping[str, str],
) -> Any:
    """The messages are all of one kind. `channels` names the channel of each stream."""
    rows, names = messages.rows, [channels.get(name, "") for name in batch.names]
    streams, captured = batch.streams.take(rows), batch.captured.take(rows)
    if (records := batch.records(messages, table.shape)) is None:
        decoded = [packet[-1] for packet in batch[rows].packets()]
        return batch_of(table, decoded, [names[stream] for stream in streams], numbers.tolist())
    packet = batch.header_columns(rows) | {
        "captured": Raw(captured, captured == NO_TIME),
        "stream": Raw(streams, words=batch.names),
        "channel": Raw(np.array([names.index(name) for name in names]).take(streams), words=names),
        "template": Raw(np.full(len(rows), batch.decoder.kinds[messages.kinds[0]].template, "u4")),
    }
    return table.batch(packet, numbers, records)
