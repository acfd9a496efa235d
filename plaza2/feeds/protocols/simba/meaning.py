"""What SIMBA's decoded messages mean. `tables` says the same of a batch."""

from collections.abc import Mapping
from typing import Any

from plaza2.feeds.protocols.decoding import Memo
from plaza2.feeds.protocols.messages import UNREAD, Message, Packet
from plaza2.feeds.protocols.spectra import NON_QUOTE, common_events
from plaza2.feeds.protocols.update_tables import NULL
from plaza2.feeds.protocols.updates import (
    AMEND,
    DELETE,
    NEW,
    PUT,
    Empty,
    Entry,
    Fragment,
    OtherMarket,
    Restating,
    Trade,
    Unread,
    Update,
    counted,
)

LAST_FRAGMENT, START_OF_SNAPSHOT, END_OF_SNAPSHOT = 1, 2, 4
OUTSIDE_TRANSACTIONS = ("Heartbeat", "SequenceReset")
PRICE_SCALE = 5
# From a price to its whole number of 0.00001, exact whatever the caller's context.
MANTISSAS = Memo(lambda price: int(f"{price:.{PRICE_SCALE}f}".replace(".", "")))

_LOG_MESSAGES = ("OrderUpdate", "OrderExecution", "BestPrices", "EmptyBook")


def subject(packet: Packet) -> str | None:
    name = packet[0].name
    if name in (*OUTSIDE_TRANSACTIONS, UNREAD):
        return None
    return "book" if name in _LOG_MESSAGES else "book snapshot" if name == "OrderBookSnapshot" else "other"


def interpret(prices: Mapping[Any, Any], packet: Packet) -> list[Update]:
    """`prices` turns a Decimal into the price of an entry."""
    updates: list[Any] = []
    try:
        for message in packet:
            name, fields = message.name, message.fields
            if name == "OrderUpdate":
                updates.append(_entry(prices, fields, traded=False))
            elif name == "OrderExecution":
                trade = Trade(fields["SecurityID"], fields["TradeID"], fields["LastPx"], fields["LastQty"])
                updates += trade, _entry(prices, fields, traded=True)
            elif name == "OrderBookSnapshot":
                updates.append(_fragment(prices, message))
            elif name == "EmptyBook":
                updates.append(_emptying(message, packet))
            elif name == UNREAD:
                updates.append(Unread())
            else:
                updates += common_events(message)
    except KeyError:
        # The other markets' schemas use the same names for messages with other fields.
        return [OtherMarket()]
    return updates


def _emptying(message: Message, packet: Packet) -> Empty | Restating:
    """The orders leave the market only at a clearing, which names no number. Otherwise they come again."""
    alone = message is packet[-1] and message.flags & LAST_FRAGMENT
    return Restating() if alone and message.fields.get("LastMsgSeqNumProcessed") is not None else Empty(None)


def _entry(prices: Mapping[Any, Any], fields: dict[str, Any], *, traded: bool) -> Entry:
    instrument, action, price = fields["SecurityID"], fields["MDUpdateAction"], fields["MDEntryPx"]
    rpt_seq = fields.get("RptSeq") or 0
    # A new execution is a technical trade on a spread's leg, and has no order.
    if fields["MDFlags"] & NON_QUOTE or (traded and action == NEW):
        return counted(instrument, rpt_seq)
    key, sells, step = fields["MDEntryID"], fields["MDEntryType"] == "1", PUT if action == NEW else AMEND
    if action == DELETE or price is None:
        return instrument, key, sells, 0, 0, rpt_seq, step
    return instrument, key, sells, prices[price], fields["MDEntrySize"] or 0, rpt_seq, step


def _fragment(prices: Mapping[Any, Any], message: Message) -> Fragment:
    fields, flags = message.fields, message.flags
    instrument = fields["SecurityID"]
    entries: list[Any] = [
        (
            instrument,
            NULL if entry["MDEntryID"] is None else entry["MDEntryID"],
            entry["MDEntryType"] == "1",
            prices[entry["MDEntryPx"]],
            entry["MDEntrySize"] or 0,
            0,
            PUT,
        )
        for entry in fields["NoMDEntries"]
        if entry["MDEntryType"] != "J" and entry["MDEntryPx"] is not None and not entry["MDFlags"] & NON_QUOTE
    ]
    first, last = bool(flags & START_OF_SNAPSHOT), bool(flags & END_OF_SNAPSHOT)
    return Fragment(
        instrument, fields["LastMsgSeqNumProcessed"], entries, first, last, fields.get("RptSeq") or 0
    )
