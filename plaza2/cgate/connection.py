"""A connection to the router."""

import math

from plaza2.cgate.abi import Result, ffi
from plaza2.cgate.environment import Environment
from plaza2.cgate.errors import check
from plaza2.cgate.handle import Handle, refuse_in_handler, run_callbacks
from plaza2.cgate.settings import Settings, Url
from plaza2.cgate.signal_mask import hold_signals, release_signals
from plaza2.errors import InputError

_TIMEOUT = int(Result.TIMEOUT)
_MAX_WAIT = 86_400
# Signals wait while CGate does, so it waits in slices.
_SLICE_MS = 100


class Connection(Handle):
    """Closing it closes its listeners and publishers. One thread at a time may use it."""

    _prefix = "cg_conn"

    def __init__(self, environment: Environment, url: str | Url) -> None:
        super().__init__(environment.calls, Url.parse(url), environment.children)
        self._create()

    def open(self, settings: Settings | None = None) -> None:
        # Threads that the library starts now inherit the mask, so that no signal is sent to them later.
        before = hold_signals()
        try:
            super().open(settings)
        finally:
            release_signals(before)

    def process(self, timeout: float = 0.1) -> bool:
        """Run the handlers of what has arrived; False if nothing did. Call it at least every 10 s."""
        refuse_in_handler("processing a connection")
        if not 0 <= timeout <= _MAX_WAIT:
            raise InputError(f"The timeout must be from 0 to {_MAX_WAIT} seconds, not {timeout}")
        left = math.ceil(timeout * 1000)
        while True:
            before = hold_signals()
            try:
                result = run_callbacks(
                    self.calls.cg_conn_process, self.pointer, min(left, _SLICE_MS), ffi.NULL
                )
            finally:
                release_signals(before)
            if result != _TIMEOUT:
                check("cg_conn_process", result)
                return True
            if (left := left - _SLICE_MS) <= 0:
                return False
