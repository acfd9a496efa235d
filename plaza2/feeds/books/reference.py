"""What a feed says besides its books and trades: instruments and statuses."""

from collections.abc import Iterator

import numpy as np

from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.protocols import batch as batches
from plaza2.feeds.protocols.batch import PacketBatch
from plaza2.feeds.protocols.messages import Packet
from plaza2.feeds.protocols.updates import Definition, GroupChange, InstrumentStatus, SessionStatus, Update
from plaza2.market.status import strictest
from plaza2.scheme.enums import GroupState

_MAX_UNREAD_BYTES = 4 << 20


class UnreadDefinitions:
    """Packets of definitions that wait to be decoded. They come round and round, and only the last counts."""

    def __init__(self) -> None:
        self._parts: list[tuple[PacketBatch, Integers]] = []
        self._bytes = self._kept_bytes = 0

    def add(self, batch: PacketBatch, instruments: Integers) -> None:
        self._parts.append((batch.compact(), instruments))
        self._bytes += len(self._parts[-1][0].data)
        if self._bytes > 2 * self._kept_bytes + _MAX_UNREAD_BYTES:
            self._keep_the_last()

    def take(self) -> Iterator[Packet]:
        if self._parts:
            self._keep_the_last()
            self._bytes = self._kept_bytes = 0
            yield from self._parts.pop()[0].packets()

    def _keep_the_last(self) -> None:
        parts, named = zip(*self._parts, strict=True)
        instruments = np.concatenate(named)
        rows = np.sort(len(instruments) - 1 - np.unique(instruments[::-1], return_index=True)[1])
        self._parts = [(batches.join(parts)[rows].compact(), instruments[rows])]
        self._bytes = self._kept_bytes = len(self._parts[0][0].data)


class Reference:
    """The latest definitions and statuses. Replay cycles repeat older ones, so the newer word always wins."""

    def __init__(self) -> None:
        self.instruments: dict[int, Definition] = {}
        self.statuses: dict[int, tuple[int, int | None]] = {}
        self.session: tuple[int, int | None] = (-1, None)
        self._defined_at: dict[int, int] = {}
        self._groups: dict[int | None, GroupChange] = {}
        self._groups_voided_at = -1

    def note(self, update: Update, sent: int) -> None:
        if isinstance(update, Definition) and sent >= self._defined_at.get(update.instrument, -1):
            self.instruments[update.instrument], self._defined_at[update.instrument] = update, sent
        elif isinstance(update, InstrumentStatus) and sent >= self.statuses.get(update.instrument, (-1,))[0]:
            self.statuses[update.instrument] = sent, update.status
        elif isinstance(update, SessionStatus) and sent >= self.session[0]:
            self.session = sent, update.status
        elif isinstance(update, GroupChange) and update.moment >= self._groups_voided_at:
            if update.status is None and update.moment > self._groups_voided_at:
                self._groups_voided_at = update.moment
                self._groups = {key: old for key, old in self._groups.items() if old.moment > update.moment}
            elif update.status is not None and update.moment >= self._groups.get(update.group, update).moment:
                self._groups[update.group] = update

    def group_status(self, instrument: int) -> GroupState | None:
        if (definition := self.instruments.get(instrument)) is None:
            return None
        return strictest(
            (change.status for change in self._groups.values() if change.status), definition.membership
        )
