"""A listener whose callback is in C, so that Python is called once a batch and not once a row."""

from collections.abc import Callable
from types import TracebackType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from plaza2.cgate import events
from plaza2.cgate.abi import ffi
from plaza2.cgate.connection import Connection
from plaza2.cgate.handle import run_callbacks
from plaza2.cgate.listener import Listener
from plaza2.cgate.settings import Url


class Batch(NamedTuple):
    """Rows that have their table's size and no nulls. The memory is valid only during the call."""

    data: Any
    # Each row's index in the scheme, as 16-bit integers.
    tables: Any
    # A line for each begin and commit: 1 for a commit, and the rows and the bytes that came before it.
    marks: NDArray[np.int64]


class Collector(Listener):
    """A listener that gathers rows into batches in C.

    `on_batch` gets plain rows, begins and commits, before any later event and at each `flush`.

    A message that finds the batch full goes to `handler` or `on_row`, right after the batch.
    """

    def __init__(
        self,
        connection: Connection,
        url: str | Url,
        handler: Callable[[events.Event], object],
        *,
        on_row: Callable[[int, Any], object],
        on_batch: Callable[[Batch], object],
        core: Any,
    ) -> None:
        self._core = core
        self._on_batch = on_batch
        self._state = core.ffi.new("collector *")
        self._state.gathered = self._gathered = connection.count_gathered(core)
        self._marks = np.frombuffer(core.ffi.buffer(self._state.marks), np.int64).reshape(-1, 3)
        super().__init__(connection, url, handler, on_row=on_row)

    def flush(self) -> None:
        """Hand on what has been gathered. An exception is treated as any handler's is."""
        if self._state.row_count or self._state.mark_count:
            run_callbacks(self._flush)

    def _flush(self) -> None:
        try:
            self._hand_on()
        except BaseException as error:
            self._keep_error(None, error, error.__traceback__)

    def _hand_on(self) -> None:
        state, buffer = self._state, self._core.ffi.buffer
        if state.row_count or state.mark_count:
            data, tables = buffer(state.data, state.byte_count), buffer(state.tables, 2 * state.row_count)
            batch = Batch(data, tables, self._marks[: state.mark_count])
            self._empty()
            self._on_batch(batch)

    def _empty(self) -> None:
        self._state.byte_count = self._state.row_count = self._state.mark_count = 0

    def _entry(self) -> tuple[Any, Any]:
        core = self._core
        self._state.python = ffi.cast("void *", self._callback)
        return ffi.cast("cg_callback_t", core.ffi.addressof(core.lib, "collector_callback")), self._state

    def _make_callback(self, on_row: Callable[[int, Any], object] | None) -> Callable[..., int]:
        single = super()._make_callback(on_row)

        def callback(*arguments: object) -> int:
            self._hand_on()
            return single(*arguments)

        return callback

    def _welcome(self, sizes: list[int]) -> None:
        self._state.table_count = 0
        super()._welcome(sizes)
        if sizes:
            self._state.sizes = self._c_sizes = self._core.ffi.new("size_t[]", sizes)
            self._state.table_count = len(sizes)

    def _keep_error(self, _kind: object, error: BaseException, traceback: TracebackType | None) -> None:
        super()._keep_error(_kind, error, traceback)
        self._empty()
