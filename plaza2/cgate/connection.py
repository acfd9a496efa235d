"""A connection to the router."""

import math
import time
from typing import Any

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
    """A connection to the router at `url`, made in `environment`. It starts closed.

    Closing it closes its listeners and publishers, and leaving its `with` block destroys them all. One thread
    at a time may use it. Raises InputError for a malformed `url`, and CGateError if the library refuses it.
    """

    _prefix = "cg_conn"

    def __init__(self, environment: Environment, url: str | Url) -> None:
        super().__init__(environment.calls, Url.parse(url), environment.children)
        # Both are set once a listener's callback is in C.
        self._core: Any = None
        self._gathered: Any = None
        # For plaza2's own packages: when `process` last found nothing waiting, on the monotonic clock.
        self.drained_at = -math.inf
        # Likewise: since when each `LinkWatch` has seen its part fail.
        self.cut_off: dict[object, float] = {}
        self._create()

    def count_gathered(self, core: Any) -> Any:
        """For `Collector`: the C counter by which `process` sees that it can go on without Python."""
        if self._core is None:
            self._core, self._gathered = core, core.ffi.new("uint32_t *")
        return self._gathered

    def open(self, settings: Settings | None = None) -> None:
        # Threads that the library starts now inherit the mask, so that no signal is sent to them later.
        before = hold_signals()
        try:
            super().open(settings)
        finally:
            release_signals(before)

    def process(self, timeout: float = 0.1) -> bool:
        """Run the handlers of what has arrived, waiting up to `timeout` seconds for something.

        Returns False if nothing came. Call it at least every 10 s. Raises whatever a handler raised,
        CGateError if the library fails, and InputError for a timeout below 0 or above a day.

        On Linux a signal that interrupted CGate would fail the connection, so signals are held back here, for
        at most 0.1 s. A process that is started from inside a handler begins with them blocked.
        """
        refuse_in_handler("processing a connection")
        if not 0 <= timeout <= _MAX_WAIT:
            raise InputError(f"The timeout must be from 0 to {_MAX_WAIT} seconds, not {timeout}")
        left = math.ceil(timeout * 1000)
        while True:
            before = hold_signals()
            try:
                result = self._process(min(left, _SLICE_MS))
            finally:
                release_signals(before)
            if result != _TIMEOUT:
                check("cg_conn_process", result)
                return True
            if (left := left - _SLICE_MS) <= 0:
                self.drained_at = time.monotonic()
                return False

    def _process(self, milliseconds: int) -> int:
        process = self.calls.cg_conn_process
        if self._core is None or not isinstance(process, ffi.CData):
            return run_callbacks(process, self.pointer, milliseconds, ffi.NULL)
        loop = self._core.lib.collector_process
        return run_callbacks(loop, process, self.pointer, milliseconds, self._gathered)
