"""SDK for Moscow Exchange's derivatives market (SPECTRA) over CGate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway
    from plaza2.cgate.session import Session
    from plaza2.errors import InputError, Plaza2Error, WaitTimeout
    from plaza2.replication.changes import Cleared, Row
    from plaza2.replication.tables import LiveTables
    from plaza2.replication.transactions import Transaction, transactions
    from plaza2.storage.errors import SchemeConflict, StorageError
    from plaza2.storage.sync import StreamProgress, Sync

__all__ = [
    "Cleared",
    "Gateway",
    "InputError",
    "LiveTables",
    "Plaza2Error",
    "Row",
    "SchemeConflict",
    "Session",
    "StorageError",
    "StreamProgress",
    "Sync",
    "Transaction",
    "WaitTimeout",
    "transactions",
]

# Names load on first use, so that a program pays only for the parts that it needs.
_HOMES = {
    "cgate.gateway": ("Gateway",),
    "cgate.session": ("Session",),
    "errors": ("InputError", "Plaza2Error", "WaitTimeout"),
    "replication.changes": ("Cleared", "Row"),
    "replication.tables": ("LiveTables",),
    "replication.transactions": ("Transaction", "transactions"),
    "storage.errors": ("SchemeConflict", "StorageError"),
    "storage.sync": ("StreamProgress", "Sync"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"plaza2.{home}"), name)
        raise AttributeError(f"module 'plaza2' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
