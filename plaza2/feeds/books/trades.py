"""A feed's trades, each once, and only when its transaction stands."""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable

from plaza2.feeds.ordering.events import Voided
from plaza2.feeds.protocols.updates import Trade

KEPT_TRADES = 100_000
RECOGNISED_TRADES = 200_000


class SeenTrades:
    """The latest trades' keys. Both sides of a trade report it, and so may several streams."""

    def __init__(self) -> None:
        self._recent: set[Hashable] = set()
        self._older: set[Hashable] = set()

    def new_among(self, keys: Iterable[Hashable]) -> list[int]:
        """The places of the keys that come for the first time. A key is an instrument and a trade's id."""
        new = []
        for place, key in enumerate(keys):
            if key not in self._recent and key not in self._older:
                new.append(place)
                self._recent.add(key)
                if len(self._recent) >= RECOGNISED_TRADES:
                    self._recent, self._older = set(), self._recent
        return new

    def forget(self, key: Hashable) -> bool:
        """Returns whether it had come."""
        known = key in self._recent or key in self._older
        self._recent.discard(key)
        self._older.discard(key)
        return known


class TradeList:
    """The `latest` trades. One waits for the end of its transaction, which the exchange may yet take back."""

    def __init__(self, on_trade: Callable[[Trade], object] | None) -> None:
        self.latest: deque[Trade] = deque(maxlen=KEPT_TRADES)
        # By channel, each with its packet's number.
        self.waiting: defaultdict[str, list[tuple[int, Trade]]] = defaultdict(list)
        self._on_trade, self._seen = on_trade, SeenTrades()

    def settle(self, channel: str, more: Iterable[Trade] = ()) -> None:
        """The channel's waiting trades stand, and so do `more`."""
        trades = [*(trade for _, trade in self.waiting.pop(channel, ())), *more]
        new = [trades[place] for place in self._seen.new_among([trade[:2] for trade in trades])]
        self.latest.extend(new)
        if self._on_trade is not None:
            for trade in new:
                self._on_trade(trade)

    def void(self, voided: Voided) -> None:
        waiting = self.waiting[voided.channel]
        void = [trade for number, trade in waiting if voided.first <= number <= voided.last]
        waiting[:] = [pair for pair in waiting if not voided.first <= pair[0] <= voided.last]
        if given := {trade[:2] for trade in void if self._seen.forget(trade[:2])}:
            kept = [trade for trade in self.latest if trade[:2] not in given]
            self.latest.clear()
            self.latest.extend(kept)

    def finish(self) -> None:
        """The files end, so the waiting trades are given. They still wait, as a later file may void them."""
        for channel, waiting in list(self.waiting.items()):
            self.settle(channel)
            self.waiting[channel] = waiting
