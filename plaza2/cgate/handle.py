"""What connections, listeners and publishers share: one state machine and one way to die."""

import itertools
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self

from plaza2.cgate import traffic
from plaza2.cgate.abi import Result, State, ffi
from plaza2.cgate.code_page import encode_settings, encode_url
from plaza2.cgate.connection_string import rehearse_connection
from plaza2.cgate.errors import CGateError, check
from plaza2.cgate.settings import Settings, Url
from plaza2.errors import Plaza2Error


class Callbacks(threading.local):
    """The handlers' side of one thread: how deep it is in them, and what they raised."""

    def __init__(self) -> None:
        self.depth = 0
        self.before_open = False
        self.errors: list[BaseException] = []
        self.clean_ups: list[Callable[[], None]] = []


callbacks = Callbacks()
# No other thread may take a connection's name between its rehearsal and its making.
_creating = threading.RLock()
_numbers = itertools.count(1)


def run_callbacks(function: Any, *arguments: object) -> int:
    """Make a call that may run handlers, and raise the first exception that one of them raised."""
    state = callbacks
    outer = state.depth
    try:
        state.depth = outer + 1
        result: int = function(*arguments)
    finally:
        state.depth = outer
        if state.errors and not outer:
            _raise_kept(state)
    return result


def _raise_kept(state: Callbacks) -> None:
    errors, state.errors = state.errors, []
    clean_ups, state.clean_ups = state.clean_ups, []
    for clean_up in clean_ups:
        try:
            clean_up()
        except BaseException as error:
            errors.append(error)
    # An interrupt goes first, or a caller that survives ordinary errors would swallow it.
    first, *others = sorted(errors, key=lambda error: isinstance(error, Exception))
    for other in others:
        first.add_note(f"A handler also raised {other!r}")
    raise first


def refuse_in_handler(what: str) -> None:
    if callbacks.depth:
        raise Plaza2Error(f"CGate does not allow {what} inside a handler")


class Handle:
    """A library object. Leaving its `with` block destroys it, and before it whatever was made on it."""

    _prefix: str

    def __init__(self, calls: Any, url: Url, siblings: "list[Handle]") -> None:
        self.url = url
        self.calls = calls
        self._siblings = siblings
        self.children: list[Handle] = []
        self._pointer: Any = None
        self._get_state = getattr(calls, f"{self._prefix}_getstate")
        # How the traffic's notes name it, and the state that they last gave.
        self._label = f"{self._prefix[3:]}#{next(_numbers)} {url.target or url.kind}"
        self._noted_state = State.CLOSED

    def _create(self, before: tuple[object, ...] = (), after: tuple[object, ...] = ()) -> None:
        out: Any = ffi.new("void **")
        name = f"{self._prefix}_new"
        with _creating:
            if self._prefix == "cg_conn":
                rehearse_connection(self.calls, self.url)
            check(name, getattr(self.calls, name)(*before, encode_url(self.url), *after, out))
        self._pointer = out[0]
        self._siblings.append(self)

    @property
    def pointer(self) -> Any:
        if self._pointer is None:
            raise Plaza2Error(f"{self.url} was used after it was destroyed")
        return self._pointer

    @property
    def state(self) -> State:
        """The state that the library reports now. Raises Plaza2Error once the object is destroyed."""
        out: Any = ffi.new("uint32_t *")
        check(f"{self._prefix}_getstate", self._get_state(self.pointer, out))
        if (state := State(out[0])) is not self._noted_state:
            self._noted_state = state
            traffic.note("{} is {}".format, self._label, state.name)
        return state

    def open(self, settings: Settings | None = None) -> None:
        """Start opening, with the mapping `settings` as CGate's open settings.

        Success proves nothing more: watch `state` while the connection is processed. Raises CGateError if the
        library refuses, and InputError for a setting that cannot be written safely.
        """
        encoded = encode_settings(settings or {})
        traffic.note(_opening, self._label, self.url, settings or {}, threading.current_thread().name)
        if result := self._call("open", encoded):
            traffic.note(
                "{} does not open: {}".format, self._label, CGateError(f"{self._prefix}_open", result)
            )
        check(f"{self._prefix}_open", result)

    def close(self) -> None:
        """Return to CLOSED, from which the object may be opened again."""
        if callbacks.before_open:
            refuse_in_handler("closing before the Open event")
        # The library and its manual disagree on whether closing twice is an error.
        if (result := self._call("close")) != Result.INCORRECTSTATE:
            self._noted_state = State.CLOSED
            traffic.note("{} is closed".format, self._label)
            check(f"{self._prefix}_close", result)

    def destroy(self) -> None:
        """Close and free the object, and first whatever was made on it. A second call does nothing.

        Raises Plaza2Error inside a handler, where CGate does not allow it.
        """
        if self._pointer is None:
            return
        refuse_in_handler("destroying an object")
        with ExitStack() as steps:
            steps.callback(self._free)
            steps.callback(destroy_all, self.children)
            # Closing first lets a connection report its unanswered requests to listeners that still exist.
            self.close()

    def _free(self) -> None:
        pointer, self._pointer = self._pointer, None
        self._siblings.remove(self)
        name = f"{self._prefix}_destroy"
        check(name, run_callbacks(getattr(self.calls, name), pointer))

    def _call(self, verb: str, *arguments: object) -> int:
        return run_callbacks(getattr(self.calls, f"{self._prefix}_{verb}"), self.pointer, *arguments)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()


def _opening(label: str, url: Url, settings: Settings, thread: str) -> str:
    given = str(Url("open", "", settings)).partition(";")[2]
    return f"{label} opens {url}{given and ' with ' + given} on thread {thread}"


def destroy_all(handles: list[Handle]) -> None:
    """Newest first, and all of them even if one raises."""
    with ExitStack() as steps:
        for handle in handles:
            steps.callback(handle.destroy)
