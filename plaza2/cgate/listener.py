"""A listener: the C callback, turned into typed events."""

import struct
from collections.abc import Callable
from types import TracebackType
from typing import Any

from plaza2.cgate import events
from plaza2.cgate.abi import MessageType, Result, ffi
from plaza2.cgate.connection import Connection
from plaza2.cgate.descriptors import read_scheme, text_at
from plaza2.cgate.errors import check
from plaza2.cgate.handle import Handle, callbacks
from plaza2.cgate.settings import Url
from plaza2.errors import Plaza2Error
from plaza2.scheme.model import Scheme

_BARE: dict[int, events.Event] = {
    MessageType.TN_BEGIN: events.Begin(),
    MessageType.TN_COMMIT: events.Commit(),
    MessageType.TN_ROLLBACK: events.Rollback(),
    MessageType.P2REPL_ONLINE: events.Online(),
}
# Both are packed to 4, and older libraries send neither's flags.
_LIFENUM = struct.Struct("<II")
_CLEARDELETED = struct.Struct("<IqI")
_FLAGS_SIZE = 4


class Listener(Handle):
    """Calls `handler` with each event, on the thread that is inside the library.

    An exception in the handler closes the listener, and is raised from the call that ran it.

    `on_row(index, data)` is a short cut for speed. If given, it gets the rows that have no nulls in
    place of `handler`. Its `data` is the library's memory, which it must copy before it returns.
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
        super().__init__(connection._calls, Url.parse(url), connection._children)
        self.scheme: Scheme | None = None
        self._handler = handler
        self._sizes: list[int] = []
        self._failed = False
        self._callback = ffi.callback(
            "cg_callback_t", self._make_callback(on_row), error=Result.INTERNAL, onerror=self._keep_error
        )
        self._create((connection._live,), (self._callback, ffi.NULL))

    def _make_callback(self, on_row: Callable[[int, Any], object] | None) -> Callable[..., int]:
        handler, sizes, translate, bare = self._handler, self._sizes, self._translate, _BARE.get
        buffer = ffi.buffer
        short_cut = int(MessageType.STREAM_DATA) if on_row else -1
        take_row: Any = on_row

        def callback(_connection: int, _listener: int, message: Any, _user: int) -> int:
            kind = message.type
            if kind == short_cut:
                index = message.msg_index
                size = message.data_size
                if size == sizes[index] and not message.num_nulls:
                    take_row(index, buffer(message.data, size))
                    return 0
            event = bare(kind) or translate(kind, message)
            if event is not None:
                handler(event)
            return 0

        return callback

    def _keep_error(self, _kind: type, error: BaseException, _traceback: TracebackType | None) -> None:
        self._failed = True
        callbacks.errors.append(error.with_traceback(_traceback))

    def _translate(self, kind: int, message: Any) -> events.Event | None:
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
                self._failed = False
                self.scheme = self._read_scheme()
                self._sizes[:] = [table.size for table in self.scheme or ()]
                return events.Open(self.scheme)
            case MessageType.CLOSE:
                return events.Close(int.from_bytes(_payload(message)[:4], "little"))
            case MessageType.P2REPL_LIFENUM:
                return events.LifeNum(*_unpack(_LIFENUM, message))
            case MessageType.P2REPL_CLEARDELETED:
                return events.ClearDeleted(*_unpack(_CLEARDELETED, message))
            case MessageType.P2REPL_REPLSTATE:
                # After a failed handler the token may cover a transaction that was never handled.
                return None if self._failed else events.ReplState(text_at(message.data))
        return events.Other(kind)

    def _read_scheme(self) -> Scheme | None:
        out: Any = ffi.new("cg_scheme_desc_t **")
        result = self._calls.cg_lsn_getscheme(self._live, out)
        if self.url.kind in ("p2repl", "p2ordbook"):
            check("cg_lsn_getscheme", result)
        return None if result or not out[0] else read_scheme(self.url.target, out[0])

    def _row(self, message: Any) -> events.StreamData:
        if self.scheme is None or message.msg_index >= len(self.scheme.messages):
            raise Plaza2Error(f"{self.url} sent a row of a table that its scheme does not have")
        table = self.scheme.messages[message.msg_index]
        data = _payload(message)
        if len(data) != table.size:
            # Padding may be missing, and so may all but the service fields of a deleted row.
            deleted = any(data[16:24]) and len(data) >= 24
            if not deleted and len(data) < max(field.end for field in table.fields):
                raise Plaza2Error(
                    f"{self.url} sent {len(data)} bytes for {table.name}, which has {table.size}"
                )
            data = data[: table.size].ljust(table.size, b"\0")
        nulls = bytes(ffi.buffer(message.nulls, message.num_nulls)) if message.nulls else b""
        return events.StreamData(message.msg_index, table, data, nulls if any(nulls) else b"")


def _payload(message: Any) -> bytes:
    return bytes(ffi.buffer(message.data, message.data_size)) if message.data else b""


def _unpack(layout: struct.Struct, message: Any) -> tuple[int, ...]:
    data = _payload(message)
    if len(data) < layout.size - _FLAGS_SIZE:
        raise Plaza2Error(f"CGate sent {MessageType(message.type).name} with only {len(data)} bytes")
    return layout.unpack_from(data.ljust(layout.size, b"\0"))
