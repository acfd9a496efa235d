"""What a feed says besides its books: trades, instruments and statuses."""

from collections import deque
from collections.abc import Callable

from plaza2.feeds.events import Definition, Event, GroupChange, InstrumentStatus, SessionStatus, Trade
from plaza2.feeds.wire import Packet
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
        self._on_trade = on_trade
        self._known: set[tuple[int, int]] = set()
        self._groups: dict[int | None, GroupChange] = {}
        self._groups_voided_at = -1

    def take(self, packet: Packet, events: list[Event], ends_transaction: bool) -> None:
        for event in events:
            self.note(packet, event)

    def lose(self, restarted: bool) -> None:
        """The next replay cycle brings the definitions and statuses again."""

    def note(self, packet: Packet, event: Event) -> None:
        sent = packet[0].sent
        if isinstance(event, Trade):
            self._trade(event)
        elif isinstance(event, Definition):
            self.instruments[event.instrument] = event
        elif isinstance(event, InstrumentStatus) and sent >= self.statuses.get(event.instrument, (-1,))[0]:
            self.statuses[event.instrument] = sent, event.status
        elif isinstance(event, SessionStatus) and sent >= self.session[0]:
            self.session = sent, event.status
        elif isinstance(event, GroupChange) and event.moment >= self._groups_voided_at:
            if event.status is None and event.moment > self._groups_voided_at:
                self._groups_voided_at = event.moment
                self._groups = {key: old for key, old in self._groups.items() if old.moment > event.moment}
            elif event.status is not None and event.moment >= self._groups.get(event.group, event).moment:
                self._groups[event.group] = event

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
