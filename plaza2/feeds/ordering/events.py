"""What the ordering gives: packets in their turn, and what befell a channel between them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from plaza2.feeds.protocols.batch import PacketBatch
from plaza2.feeds.protocols.messages import Packet


@dataclass(frozen=True, eq=False)
class Opened:
    """A new channel. Its `subject` is `book...`, `book... snapshot` or `other`.

    A configuration names the `log` that a channel of snapshots belongs to. Without one, `instruments` are
    some that the channel was seen to carry.
    """

    channel: str
    subject: str
    instruments: set[int | str] = field(default_factory=set)
    log: str | None = None


class Arrival(NamedTuple):
    """One packet. `number` is where its channel then stands, which for a reset is not the packet's own."""

    channel: str
    number: int
    packet: Packet


class Stretch(NamedTuple):
    """Many arrivals, with nothing between them. `channels` names the channel of each stream."""

    batch: PacketBatch
    channels: Mapping[str, str]

    def by_channel(self) -> dict[str, list[int]]:
        """The streams that each channel has here, as places in the batch's names."""
        found: dict[str, list[int]] = {}
        for stream in self.batch.present_streams():
            found.setdefault(self.channels[self.batch.names[stream]], []).append(stream)
        return found


class Loss(NamedTuple):
    """A break in a channel: its next packet does not follow its last one."""

    channel: str
    restarted: bool


class Gap(NamedTuple):
    """Packets that were lost.

    The numbers `first` to `last` came on neither feed; or with `partly`, one could not be read whole.

    `time` is when the packet after them was sent.
    """

    channel: str
    first: int
    last: int
    time: int | None
    partly: bool = False


class Voided(NamedTuple):
    """A transaction that was withdrawn.

    The exchange took back the unfinished transaction in packets `first` to `last`, sent from `since`.
    """

    channel: str
    first: int
    last: int
    since: int


Event: TypeAlias = Opened | Arrival | Stretch | Loss | Gap | Voided
