"""CGate's result codes as exceptions."""

from plaza2.cgate.abi import Result
from plaza2.errors import Plaza2Error


class LibraryError(Plaza2Error):
    """The CGate library was not found or cannot be loaded."""


class CGateError(Plaza2Error):
    """A CGate call failed.

    `call` is the C function's name, and `code` is what it returned, as a `Result` if it is a known one.
    """

    def __init__(self, call: str, code: int) -> None:
        super().__init__(call, code)
        self.call = call
        self.code = _KNOWN.get(code, code)

    def __str__(self) -> str:
        name = self.code.name if isinstance(self.code, Result) else "an unlisted code"
        return f"{self.call} returned {name} ({self.code:#x})"


class InternalError(CGateError):
    """CGate reported an internal error. `cg_conn_process` also reports one when the router dies."""


class InvalidArgumentError(CGateError):
    """CGate refused an argument. `cg_conn_open` also says so while the router is down."""


class UnsupportedError(CGateError):
    """CGate does not support the call. `cg_conn_open` also says so of a wrong program key."""


class IncorrectStateError(CGateError):
    """The object is not in a state that allows the call."""


_KNOWN: dict[int, int] = {result: result for result in Result}
_CLASSES: dict[int, type[CGateError]] = {
    Result.INTERNAL: InternalError,
    Result.INVALIDARGUMENT: InvalidArgumentError,
    Result.UNSUPPORTED: UnsupportedError,
    Result.INCORRECTSTATE: IncorrectStateError,
}


def check(call: str, code: int) -> None:
    if code:
        raise _CLASSES.get(code, CGateError)(call, code)
