"""A listener: the C callback, turned into typed events."""

import struct
from collections.abc import Callable
from types import TracebackType
from typing import Any

from plaza2.cgate import events, traffic
from plaza2.cgate.abi import MessageType, Result, ffi
from plaza2.cgate.connection import Connection
from plaza2.cgate.descriptors import read_scheme, text_at
from plaza2.cgate.errors import check
from plaza2.cgate.handle import Handle, callbacks
from plaza2.cgate.settings import Settings, Url
from plaza2.errors import Plaza2Error
from plaza2.scheme.model import Scheme

_BARE: dict[int, events.Event] = {
    MessageType.TN_BEGIN: events.Begin(),
    MessageType.TN_COMMIT: events.Commit(),
    MessageType.TN_ROLLBACK: events.Rollback(),
}
_UNNOTED = (events.StreamData, events.Begin, events.Commit, events.ReplState)
# Both are packed to 4, and older libraries send neither's flags.
_LIFENUM = struct.Struct("<II")
_CLEARDELETED = struct.Struct("<IqI")
_FLAGS_SIZE = 4


class Listener(Handle):
    """A listener of `url` on `connection`, which calls `handler` with each event. It starts closed.

    The handler runs on the thread that is inside the library. An exception in it closes the listener, and is
    raised from the call that ran it. After that the handler gets only Close, until the listener is opened
    again. `scheme` is that of the latest opening, or None.

    `on_row(index, data)` is a short cut for speed. If given, it gets the rows that have their table's size
    and no nulls; the others still go to `handler`. Its `data` is the library's memory, which it must copy
    before it returns.

    Raises InputError for a malformed `url`, and CGateError if the library refuses it.
    """

    _prefix = "cg_lsn"

    def __init__(
        self,
        connection: Connection,
        url: str | Url,
        handler: Callable[[events.Event], object],
        *,
        on_row: Callable[[int, Any], object] | None = None,
    ) -> None:
        super().__init__(connection.calls, Url.parse(url), connection.children)
        self.scheme: Scheme | None = None
        self._handler = handler
        # The sizes of the tables, which are known only while rows are welcome.
        self._sizes: list[int] = []
        self._opened = False
        self._failed = False
        self._callback: Any = ffi.callback(
            "cg_callback_t", self._make_callback(on_row), error=Result.INTERNAL, onerror=self._keep_error
        )
        self._create((connection.pointer,), self._entry())

    def open(self, settings: Settings | None = None) -> None:
        # Inside a handler, a failure whose closing is still to come must not be forgotten.
        if self._close_if_failed not in callbacks.clean_ups:
            self._failed = False
        super().open(settings)

    def _entry(self) -> tuple[Any, Any]:
        """The function that the library calls, and its last argument."""
        return self._callback, ffi.NULL

    def _welcome(self, sizes: list[int]) -> None:
        self._sizes[:] = sizes

    def _make_callback(self, on_row: Callable[[int, Any], object] | None) -> Callable[..., int]:
        handler, sizes, deliver, bare = self._handler, self._sizes, self._deliver, _BARE.get
        buffer = ffi.buffer
        short_cut = int(MessageType.STREAM_DATA) if on_row else -1
        take_row: Any = on_row

        def callback(_connection: int, _listener: int, message: Any, _user: int) -> int:
            kind = message.type
            if kind == short_cut:
                index = message.msg_index
                size = message.data_size
                try:
                    expected = sizes[index]
                except IndexError:
                    return deliver(kind, message)
                if size == expected and not (message.num_nulls and _nulls(message)):
                    take_row(index, buffer(message.data, size))
                    return 0
            elif sizes and (event := bare(kind)):
                handler(event)
                return 0
            return deliver(kind, message)

        return callback

    def _deliver(self, kind: int, message: Any) -> int:
        # A failed handler has missed something. A later commit or token would pass that off as handled.
        if self._failed and kind != MessageType.CLOSE:
            return 0 if kind == MessageType.P2REPL_REPLSTATE else Result.INTERNAL
        outer = callbacks.before_open
        try:
            callbacks.before_open = kind == MessageType.P2REPL_LIFENUM and not self._opened
            event = _BARE.get(kind) or self._translate(kind, message)
            if traffic.readers and not isinstance(event, _UNNOTED):
                traffic.note(traffic.heard, self._label, self.scheme, event)
            self._handler(event)
        finally:
            callbacks.before_open = outer
        return 0

    def _keep_error(self, _kind: object, error: BaseException, traceback: TracebackType | None) -> None:
        self._failed = True
        self._welcome([])
        callbacks.errors.append(error.with_traceback(traceback))
        callbacks.clean_ups.append(self._close_if_failed)

    def _close_if_failed(self) -> None:
        """The manual says that a failed callback closes its listener; a vendor sample says it does not."""
        if self._failed and self._pointer is not None:
            self.close()

    def _translate(self, kind: int, message: Any) -> events.Event:
        match kind:
            case MessageType.STREAM_DATA:
                return self._row(message)
            case MessageType.DATA:
                reply: Any = ffi.cast("cg_msg_data_t *", message)
                return events.Data(reply.msg_id, text_at(reply.msg_name), reply.user_id, _payload(reply))
            case MessageType.P2MQ_TIMEOUT:
                request: Any = ffi.cast("cg_msg_data_t *", message)
                return events.Timeout(request.user_id)
            case MessageType.OPEN:
                self._opened = True
                self.scheme = self._read_scheme()
                self._welcome([table.size for table in self.scheme or ()])
                return events.Open(self.scheme)
            case MessageType.CLOSE:
                self._opened = False
                self._welcome([])
                return events.Close(int.from_bytes(_payload(message)[:4], "little"))
            case MessageType.P2REPL_ONLINE:
                return events.Online()
            case MessageType.P2REPL_LIFENUM:
                return events.LifeNum(*_unpack(_LIFENUM, message))
            case MessageType.P2REPL_CLEARDELETED:
                return events.ClearDeleted(*_unpack(_CLEARDELETED, message))
            case MessageType.P2REPL_REPLSTATE:
                return events.ReplState(text_at(message.data))
        return events.Other(kind)

    def _read_scheme(self) -> Scheme | None:
        out: Any = ffi.new("cg_scheme_desc_t **")
        result = self.calls.cg_lsn_getscheme(self.pointer, out)
        if self.url.kind in ("p2repl", "p2ordbook"):
            check("cg_lsn_getscheme", result)
        return None if result or not out[0] else read_scheme(self.url.target, out[0])

    def _row(self, message: Any) -> events.StreamData:
        if self.scheme is None or message.msg_index >= len(self._sizes):
            raise Plaza2Error(f"{self.url} sent a row of a table that its scheme does not have")
        table = self.scheme.messages[message.msg_index]
        data = _payload(message)
        if len(data) != table.size:
            # Padding may be missing, and so may all but the service fields of a deleted row.
            deleted = any(data[16:24]) and len(data) >= 24
            if not deleted and len(data) < max((field.end for field in table.fields), default=0):
                raise Plaza2Error(
                    f"{self.url} sent {len(data)} bytes for {table.name}, which has {table.size}"
                )
            data = data[: table.size].ljust(table.size, b"\0")
        return events.StreamData(message.msg_index, table, data, _nulls(message))


def _nulls(message: Any) -> bytes:
    """A byte a field, or nothing if no field is null."""
    nulls = bytes(ffi.buffer(message.nulls, message.num_nulls)) if message.nulls else b""
    return nulls if nulls.strip(b"\0") else b""


def _payload(message: Any) -> bytes:
    return bytes(ffi.buffer(message.data, message.data_size)) if message.data else b""


def _unpack(layout: struct.Struct, message: Any) -> tuple[int, ...]:
    data = _payload(message)
    if len(data) < layout.size - _FLAGS_SIZE:
        raise Plaza2Error(f"CGate sent {MessageType(message.type).name} with only {len(data)} bytes")
    return layout.unpack_from(data.ljust(layout.size, b"\0"))
