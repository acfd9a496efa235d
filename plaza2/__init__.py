"""SDK for Moscow Exchange's derivatives market (SPECTRA) over CGate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from plaza2.backoffice.waiting import wait_in_mirror
    from plaza2.cgate.gateway import Gateway
    from plaza2.cgate.session import Session
    from plaza2.errors import InputError, Plaza2Error, WaitTimeout
    from plaza2.market.account import Account, Order, OrderEvent, OrderState
    from plaza2.market.book import Book, Level
    from plaza2.market.books import AggregatedBooks, OrderLogBooks
    from plaza2.market.instruments import Instrument, Instruments
    from plaza2.market.positions import Difference, Fill, Position, Positions
    from plaza2.market.sync_events import SyncEvent, wait_for_event
    from plaza2.replication.changes import Cleared, Row
    from plaza2.replication.tables import LiveTables
    from plaza2.replication.transactions import Transaction, transactions
    from plaza2.scheme.enums import GroupState, OrderType, Side, SysEvent
    from plaza2.storage.errors import SchemeConflict, StorageError
    from plaza2.storage.sync import StreamProgress, Sync
    from plaza2.trading.command import Command
    from plaza2.trading.inquiry import OrderReport, check_order
    from plaza2.trading.journal import JournalEntry, unsettled
    from plaza2.trading.orders import InstrumentKind, Move, MoveRegime
    from plaza2.trading.outcomes import (
        CommandError,
        Flooded,
        NotSent,
        OutcomeUnknown,
        Pending,
        Rejected,
        Reply,
    )
    from plaza2.trading.trader import Trader

__all__ = [
    "Account",
    "AggregatedBooks",
    "Book",
    "Cleared",
    "Command",
    "CommandError",
    "Difference",
    "Fill",
    "Flooded",
    "Gateway",
    "GroupState",
    "InputError",
    "Instrument",
    "InstrumentKind",
    "Instruments",
    "JournalEntry",
    "Level",
    "LiveTables",
    "Move",
    "MoveRegime",
    "NotSent",
    "Order",
    "OrderEvent",
    "OrderLogBooks",
    "OrderReport",
    "OrderState",
    "OrderType",
    "OutcomeUnknown",
    "Pending",
    "Plaza2Error",
    "Position",
    "Positions",
    "Rejected",
    "Reply",
    "Row",
    "SchemeConflict",
    "Session",
    "Side",
    "StorageError",
    "StreamProgress",
    "Sync",
    "SyncEvent",
    "SysEvent",
    "Trader",
    "Transaction",
    "WaitTimeout",
    "check_order",
    "transactions",
    "unsettled",
    "wait_for_event",
    "wait_in_mirror",
]

# Names load on first use, so that a program pays only for the parts that it needs.
_HOMES = {
    "backoffice.waiting": ("wait_in_mirror",),
    "cgate.gateway": ("Gateway",),
    "cgate.session": ("Session",),
    "errors": ("InputError", "Plaza2Error", "WaitTimeout"),
    "replication.changes": ("Cleared", "Row"),
    "replication.tables": ("LiveTables",),
    "replication.transactions": ("Transaction", "transactions"),
    "storage.errors": ("SchemeConflict", "StorageError"),
    "storage.sync": ("StreamProgress", "Sync"),
    "scheme.enums": ("GroupState", "OrderType", "Side", "SysEvent"),
    "trading.command": ("Command",),
    "trading.inquiry": ("OrderReport", "check_order"),
    "trading.journal": ("JournalEntry", "unsettled"),
    "trading.orders": ("InstrumentKind", "Move", "MoveRegime"),
    "trading.outcomes": (
        "CommandError",
        "Flooded",
        "NotSent",
        "OutcomeUnknown",
        "Pending",
        "Rejected",
        "Reply",
    ),
    "trading.trader": ("Trader",),
    "market.account": ("Account", "Order", "OrderEvent", "OrderState"),
    "market.book": ("Book", "Level"),
    "market.books": ("AggregatedBooks", "OrderLogBooks"),
    "market.events": ("SyncEvent", "wait_for_event"),
    "market.instruments": ("Instrument", "Instruments"),
    "market.positions": ("Difference", "Fill", "Position", "Positions"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"plaza2.{home}"), name)
        raise AttributeError(f"module 'plaza2' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
