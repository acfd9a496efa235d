"""What a feed says besides its books: trades, instruments and statuses."""

import logging
from collections import deque
from collections.abc import Callable

from plaza2.feeds.protocol import Packet
from plaza2.feeds.updates import (
    OTHER_MARKET,
    Definition,
    GroupChange,
    InstrumentStatus,
    OtherMarket,
    SessionStatus,
    Trade,
    Update,
)
from plaza2.market.status import strictest
from plaza2.scheme.enums import GroupState

REMEMBERED_TRADES = 100_000


class Reference:
    """Replay cycles repeat what is older than the incremental streams, so the newer word always wins."""

    def __init__(self, on_trade: Callable[[Trade], object] | None) -> None:
        self.trades: deque[Trade] = deque()
        self.instruments: dict[int, Definition] = {}
        self.statuses: dict[int, tuple[int, int | None]] = {}
        self.session: tuple[int, int | None] = (-1, None)
        self.other_market = False
        self._on_trade = on_trade
        self._known: set[tuple[int, int]] = set()
        self._groups: dict[int | None, GroupChange] = {}
        self._groups_voided_at = -1

    def take(self, packet: Packet, updates: list[Update], ends_transaction: bool) -> None:
        for update in updates:
            self.note(packet, update)

    def lose(self, restarted: bool) -> None:
        """The next replay cycle brings the definitions and statuses again."""

    def note(self, packet: Packet, update: Update) -> None:
        sent = packet[0].sent
        if isinstance(update, Trade):
            self._trade(update)
        elif isinstance(update, OtherMarket) and not self.other_market:
            self.other_market = True
            logging.getLogger("plaza2.feeds").warning(OTHER_MARKET)
        elif isinstance(update, Definition):
            self.instruments[update.instrument] = update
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

    def _trade(self, trade: Trade) -> None:
        # Both sides of a trade report it, and so may several streams.
        if trade[:2] in self._known:
            return
        self._known.add(trade[:2])
        self.trades.append(trade)
        if len(self.trades) > REMEMBERED_TRADES:
            self._known.remove(self.trades.popleft()[:2])
        if self._on_trade is not None:
            self._on_trade(trade)
