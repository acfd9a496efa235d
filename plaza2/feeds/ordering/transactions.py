"""Notices when the exchange takes back a transaction that it did not finish."""

from dataclasses import dataclass

import numpy as np

from plaza2.feeds.ordering.events import Arrival, Event, Loss, Opened, Stretch, Voided
from plaza2.feeds.protocols.protocol import Protocol


@dataclass
class _Unfinished:
    """The packets of a transaction so far. It is `cut` if its end may have been lost."""

    first: int
    last: int
    since: int
    cut: bool = False


class OpenTransactions:
    """The transaction that each log is in. It must see every event, in order."""

    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        self._logs: dict[str, _Unfinished | None] = {}

    def see(self, event: Event) -> Voided | None:
        """Returns what this event voids."""
        if type(event) is Arrival:
            return self._arrival(event) if event.channel in self._logs else None
        if type(event) is Stretch:
            self._stretch(event)
        elif type(event) is Opened and event.subject.startswith("book") and " " not in event.subject:
            self._logs[event.channel] = None
        elif type(event) is Loss and (unfinished := self._logs.get(event.channel)) is not None:
            unfinished.cut = True
        return None

    def _arrival(self, arrival: Arrival) -> Voided | None:
        channel, number, packet = arrival
        unfinished, voided = self._logs[channel], None
        if unfinished is not None and (valid := self._protocol.last_valid(packet)) is not None:
            if valid < unfinished.last and (valid or not unfinished.cut):
                voided = Voided(channel, max(unfinished.first, valid + 1), unfinished.last, unfinished.since)
            self._logs[channel] = None
        if ends := self._protocol.ends_transaction(packet):
            self._logs[channel] = None
        elif ends is not None:
            self._extend(channel, number, number, self._protocol.time_of(packet[0]) or 0)
        return voided

    def _stretch(self, stretch: Stretch) -> None:
        if (all_endings := stretch.batch.endings()) is None:
            return
        by_channel = stretch.by_channel()
        for channel in by_channel.keys() & self._logs.keys():
            rows = stretch.batch.of_streams(by_channel[channel]) if len(by_channel) > 1 else None
            endings = all_endings if rows is None else all_endings.take(rows)
            if after := (endings == 1).tobytes().rfind(1) + 1:
                self._logs[channel] = None
            if len(going := after + np.flatnonzero(endings[after:] == 0)):
                ends = stretch.batch[going[[0, -1]] if rows is None else rows[going[[0, -1]]]]
                self._extend(channel, int(ends.sequences[0]), int(ends.sequences[1]), int(ends.sent_ns[0]))

    def _extend(self, channel: str, first: int, last: int, since: int) -> None:
        if (unfinished := self._logs[channel]) is None or unfinished.cut:
            self._logs[channel] = _Unfinished(first, last, since)
        else:
            unfinished.last = last
