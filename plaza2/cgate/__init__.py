"""The binding to CGate. It is the only place that holds the library's pointers."""

from plaza2.cgate import events
from plaza2.cgate.abi import CloseReason, Result, State
from plaza2.cgate.connection import Connection
from plaza2.cgate.environment import Environment
from plaza2.cgate.errors import (
    CGateError,
    IncorrectStateError,
    InternalError,
    InvalidArgumentError,
    LibraryError,
    UnsupportedError,
)
from plaza2.cgate.library import Library, load_library
from plaza2.cgate.listener import Listener
from plaza2.cgate.publisher import Publisher
from plaza2.cgate.settings import Url

__all__ = [
    "CGateError",
    "CloseReason",
    "Connection",
    "Environment",
    "IncorrectStateError",
    "InternalError",
    "InvalidArgumentError",
    "Library",
    "LibraryError",
    "Listener",
    "Publisher",
    "Result",
    "State",
    "UnsupportedError",
    "Url",
    "events",
    "load_library",
]
