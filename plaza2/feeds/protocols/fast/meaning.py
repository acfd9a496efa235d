"""What SPECTRA's FAST messages mean. Template ids change with each layout, so this goes by the fields."""

from decimal import Decimal
from typing import Any

from plaza2.feeds.protocols.messages import Message, Packet
from plaza2.feeds.protocols.spectra import NON_QUOTE, common_events
from plaza2.feeds.protocols.updates import (
    AMEND,
    DELETE,
    NEW,
    PUT,
    Empty,
    Fragment,
    LevelChange,
    OtherMarket,
    Resync,
    Trade,
    Unread,
    Update,
    counted,
)
from plaza2.feeds.times import DAY_NS, clock_to_ns, digits_to_ns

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


def entry_time(message: Message) -> int | None:
    """The last entry's MDEntryTime, on its MDEntryDate or else on the day of sending."""
    entries = message.fields.get("MDEntries")
    if type(entries) is not list or not entries or type(clock := entries[-1].get("MDEntryTime")) is not int:
        return None
    if "MDPriceLevel" in entries[-1]:
        # A level that comes back into the depth has the time of its own last change.
        return None
    date = entries[-1].get("MDEntryDate")
    day = digits_to_ns(date * 10**6 if type(date) is int and date else message.sent)
    return None if day is None else day - day % DAY_NS + clock_to_ns(clock)


class Interpreter:
    """The updates in one channel's packets. It remembers the trading session.

    The end of a session empties only that session's orders. `after_gap`, the next one's may have been missed.
    """

    def __init__(self, after_gap: bool = False) -> None:
        self._session, self._after_gap = 0, after_gap

    def __call__(self, packet: Packet) -> list[Update]:
        message = packet[-1]
        fields = message.fields
        try:
            if "MDEntries" not in fields:
                return [OtherMarket()] if "GroupMDEntries" in fields else common_events(message)
            if "LastMsgSeqNumProcessed" not in fields:
                return [update for entry in fields["MDEntries"] for update in self._update(entry)]
            if (instrument := fields.get("SecurityID")) is None:
                return []
            entries = [_change(instrument, entry, NEW, 0) for entry in fields["MDEntries"] if _rests(entry)]
            first = bool(fields["RouteFirst"]) if "RouteFirst" in fields else None
            last, as_of = fields.get("LastFragment") != 0, fields["LastMsgSeqNumProcessed"]
            return [Fragment(instrument, as_of, entries, first, last, fields.get("RptSeq", 0))]
        except KeyError:
            # Templates of another market, or a message without what its kind must have.
            return [Unread()]

    def _update(self, entry: dict[str, Any]) -> list[Any]:
        kind, instrument = entry.get("MDEntryType"), entry.get("SecurityID")
        session = entry.get("ExchangeTradingSessionID")
        if kind == _EMPTY and instrument is None:
            if session is None or (self._after_gap and not self._session):
                return [Resync()]
            return [Empty(None)] if session >= self._session else []
        if instrument is None:
            return []
        rpt_seq = entry.get("RptSeq", 0)
        count = [counted(instrument, rpt_seq)] if rpt_seq else []
        if kind == _EMPTY:
            return [*count, Empty(instrument)]
        if kind == _TRADE:
            return [*count, Trade(instrument, entry["MDEntryID"], entry["MDEntryPx"], entry["MDEntrySize"])]
        updates: list[Any] = []
        if session and session > self._session and "MDPriceLevel" not in entry:
            # Orders do not outlive their session, whether or not its empty book has come yet.
            updates += [Empty(None)] if self._session else []
            self._session = session
        traded, action = "TradeID" in entry, entry["MDUpdateAction"]
        if traded:
            updates.append(Trade(instrument, entry["TradeID"], entry["LastPx"], entry["LastQty"]))
        if not _rests(entry) or (traded and action == NEW):
            return updates + count
        change = _change(instrument, entry, action, rpt_seq)
        return [*updates, *(count if "MDPriceLevel" in entry else ()), change]


def _rests(entry: dict[str, Any]) -> bool:
    return entry.get("MDEntryType") in _SIDES and not entry.get("MDFlags", 0) & NON_QUOTE


def _change(instrument: int, entry: dict[str, Any], action: int, rpt_seq: int) -> Any:
    sells, price, qty = (
        entry["MDEntryType"] == "1",
        entry.get("MDEntryPx", Decimal(0)),
        entry.get("MDEntrySize", 0),
    )
    if "MDPriceLevel" in entry:
        depth = min(entry.get("MarketDepth") or _DEEPEST, 1000)
        return LevelChange(instrument, action, sells, entry["MDPriceLevel"], price, qty, depth)
    step = PUT if action == NEW else AMEND
    return instrument, entry["MDEntryID"], sells, price, 0 if action == DELETE else qty, rpt_seq, step
