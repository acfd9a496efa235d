"""A connection to the router."""

import math

from plaza2.cgate.abi import Result, ffi
from plaza2.cgate.environment import Environment
from plaza2.cgate.errors import check
from plaza2.cgate.handle import Handle, refuse_in_handler, run_callbacks
from plaza2.cgate.settings import Url
from plaza2.errors import InputError

_TIMEOUT = int(Result.TIMEOUT)
_MAX_WAIT = 86_400


class Connection(Handle):
    """Closing it closes its listeners and publishers. One thread at a time may use it."""

    _prefix = "cg_conn"

    def __init__(self, environment: Environment, url: str | Url) -> None:
        super().__init__(environment.calls, Url.parse(url), environment.children)
        self._create()

    def process(self, timeout: float = 0.1) -> bool:
        """Run the handlers of what has arrived; False if nothing did. Call it at least every 10 s."""
        refuse_in_handler("processing a connection")
        if not 0 <= timeout <= _MAX_WAIT:
            raise InputError(f"The timeout must be from 0 to {_MAX_WAIT} seconds, not {timeout}")
        result = run_callbacks(self.calls.cg_conn_process, self.pointer, math.ceil(timeout * 1000), ffi.NULL)
        if result == _TIMEOUT:
            return False
        check("cg_conn_process", result)
        return True
