"""What SPECTRA's FAST messages mean. Template ids change with each layout, so this goes by the fields."""

from decimal import Decimal
from typing import Any

from plaza2.feeds.protocol import Packet
from plaza2.feeds.spectra import NON_QUOTE, common_events
from plaza2.feeds.updates import (
    DELETE,
    NEW,
    Empty,
    Fragment,
    LevelChange,
    OtherMarket,
    Resync,
    Trade,
    Unread,
    Update,
)

_SIDES, _TRADE, _EMPTY = ("0", "1"), "2", "J"
_DEEPEST = 50


def subject(packet: Packet) -> str | None:
    message = packet[-1]
    fields = message.fields
    for entry in fields.get("MDEntries", ()):
        if entry.get("MDEntryType") in _SIDES:
            name = f"book{entry.get('MarketDepth', '')}" if "MDPriceLevel" in entry else "book"
            return f"{name} snapshot" if "LastMsgSeqNumProcessed" in fields else name
        if entry.get("MDEntryType") != _EMPTY:
            return "other"
    unsure = "MDEntries" in fields or message.name in (
        "Heartbeat",
        "SequenceReset",
        "TradingSessionStatus",
        "Reset",
    )
    return None if unsure else "other"


class Interpreter:
    def __init__(self) -> None:
        self._session = 0

    def __call__(self, packet: Packet) -> tuple[list[Update], bool]:
        message = packet[-1]
        fields = message.fields
        last = fields.get("LastFragment") != 0
        try:
            if "MDEntries" not in fields:
                return [OtherMarket()] if "GroupMDEntries" in fields else common_events(message), last
            if "LastMsgSeqNumProcessed" not in fields:
                return [update for entry in fields["MDEntries"] for update in self._update(entry)], last
            if (instrument := fields.get("SecurityID")) is None:
                return [], last
            entries = [_change(instrument, entry, NEW) for entry in fields["MDEntries"] if _rests(entry)]
            first = bool(fields["RouteFirst"]) if "RouteFirst" in fields else None
            return [Fragment(instrument, fields["LastMsgSeqNumProcessed"], entries, first, last)], last
        except KeyError:
            # Templates of another market, or a message without what its kind must have.
            return [Unread()], last

    def _update(self, entry: dict[str, Any]) -> list[Any]:
        kind, instrument = entry.get("MDEntryType"), entry.get("SecurityID")
        session = entry.get("ExchangeTradingSessionID")
        if kind == _EMPTY and instrument is None:
            if session is None:
                return [Resync()]
            return [Empty(None)] if session >= self._session else []
        if instrument is None:
            return []
        if kind == _EMPTY:
            return [Empty(instrument)]
        if kind == _TRADE:
            return [Trade(instrument, entry["MDEntryID"], entry["MDEntryPx"], entry["MDEntrySize"])]
        updates: list[Any] = []
        if session and session > self._session and "MDPriceLevel" not in entry:
            # Orders do not outlive their session, whether or not its empty book has come yet.
            updates += [Empty(None)] if self._session else []
            self._session = session
        traded, action = "TradeID" in entry, entry["MDUpdateAction"]
        if traded:
            updates.append(Trade(instrument, entry["TradeID"], entry["LastPx"], entry["LastQty"]))
        if _rests(entry) and not (traded and action == NEW):
            updates.append(_change(instrument, entry, action))
        return updates


def _rests(entry: dict[str, Any]) -> bool:
    return entry.get("MDEntryType") in _SIDES and not entry.get("MDFlags", 0) & NON_QUOTE


def _change(instrument: int, entry: dict[str, Any], action: int) -> Any:
    sells, price, qty = (
        entry["MDEntryType"] == "1",
        entry.get("MDEntryPx", Decimal(0)),
        entry.get("MDEntrySize", 0),
    )
    if "MDPriceLevel" in entry:
        depth = min(entry.get("MarketDepth") or _DEEPEST, 1000)
        return LevelChange(instrument, action, sells, entry["MDPriceLevel"], price, qty, depth)
    return instrument, entry["MDEntryID"], sells, price, 0 if action == DELETE else qty
