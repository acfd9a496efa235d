"""The stand-in library's connections, listeners and publishers: frames in, callbacks out."""

import re
import selectors
import socket
import threading
from typing import Any

from plaza2.sim.frames import HEADER, MESSAGE, Down, Up, frame
from plaza2.sim.library.structures import Descriptors, ffi

# The numbers are stated here again, so that a wrong constant in the binding shows.
OK = 0
INTERNAL, INVALIDARGUMENT, UNSUPPORTED, TIMEOUT, MORE, INCORRECTSTATE, DUPLICATEID = range(0x20000, 0x20007)
CLOSED, FAILED, OPENING, ACTIVE = range(4)
UNDEFINED, BY_USER, BY_ERROR, DONE, SNAPSHOT_DONE = range(5)
MSG_OPEN, MSG_CLOSE, MSG_DATA, MSG_STREAM_DATA = 0x100, 0x101, 0x110, 0x120
MSG_TIMEOUT, MSG_REPLSTATE = 0x1001, 0x1115

_BUFFER = 1 << 20
_FRAMES_PER_CALL = 64
_SERVICE = ffi.new("char[]", b"FORTS_SRV")


class _Thread(threading.local):
    callbacks = 0


_thread = _Thread()


def forbid_in_callback(call: str) -> None:
    if _thread.callbacks:
        raise RuntimeError(f"{call} is not allowed inside a callback")


def setting(url: bytes, key: bytes) -> bytes | None:
    pairs = re.findall(rb';([^;=]*)=(?:"([^"]*)"|([^;]*))', url)
    return next((quoted or bare for name, quoted, bare in pairs if name == key), None)


class StandInConnection:
    """A connection: one socket to the simulator."""

    def __init__(self, url: bytes, port: int) -> None:
        self.pointer = ffi.new("char *")
        self.url = url
        self.state = CLOSED
        self.handles = 0
        self.endpoints: list[StandInHandle] = []
        # Guards the sending side and the pending lists: a publisher may post from another thread.
        self.posting = threading.RLock()
        self.buffer = memoryview(bytearray(_BUFFER))
        self.memory = ffi.from_buffer("uint8_t[]", self.buffer)
        self._port = port
        self._socket: socket.socket | None = None
        self._start = self._end = 0

    def open(self) -> int:
        if self.state != CLOSED:
            return INCORRECTSTATE
        self._hang_up()
        try:
            self._socket = socket.create_connection(("127.0.0.1", self._port))
        except OSError:
            return INVALIDARGUMENT
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._socket, selectors.EVENT_READ)
        self.state = OPENING
        self.send(0, Up.HELLO, self.url)
        return OK

    def close(self) -> int:
        for endpoint in self.endpoints:
            endpoint.time_out_requests()
        for endpoint in self.endpoints:
            endpoint.close(UNDEFINED)
        self._hang_up()
        self.state = CLOSED
        return OK

    def _hang_up(self) -> None:
        if self._socket is not None:
            self._selector.close()
            self._socket.close()
        self._socket = None
        self._start = self._end = 0

    def send(self, handle: int, kind: Up, payload: bytes = b"") -> int:
        with self.posting:
            if self._socket is None:
                return INTERNAL
            try:
                self._socket.sendall(frame(handle, kind, payload))
            except OSError:
                return INTERNAL
        return OK

    def process(self, timeout: int) -> int:
        if self._socket is None or self.state in (CLOSED, FAILED):
            return INCORRECTSTATE
        if not self._has_frame() and not self._selector.select(timeout / 1000):
            return TIMEOUT
        try:
            if not self._has_frame() and not self._receive(self._socket):
                self._set_state(FAILED)
                return INTERNAL
            return OK if self._dispatch_buffered() else TIMEOUT
        except BaseException:
            # Unlike C, this code can be interrupted between taking a frame and delivering it.
            # Going on after that would skip the frame in silence.
            self._set_state(FAILED)
            raise

    def _has_frame(self) -> bool:
        rest = self._end - self._start - HEADER.size
        return rest >= 0 and bool(rest >= HEADER.unpack_from(self.buffer, self._start)[0])

    def _receive(self, source: socket.socket) -> bool:
        kept = self._end - self._start
        self.buffer[:kept] = self.buffer[self._start : self._end]
        self._start, self._end = 0, kept
        try:
            self._end += source.recv_into(self.buffer[kept:])
        except OSError:
            return False
        return self._end > kept

    def _dispatch_buffered(self) -> int:
        count = 0
        while count < _FRAMES_PER_CALL and self._has_frame():
            size, handle, kind = HEADER.unpack_from(self.buffer, self._start)
            start = self._start + HEADER.size
            self._start = start + size
            count += 1
            if handle == 0 and kind == Down.STATE:
                self._set_state(int.from_bytes(self.buffer[start : start + 4], "little"))
            for endpoint in self.endpoints:
                if endpoint.handle == handle and endpoint.state > FAILED:
                    endpoint.take(kind, start, start + size)
                    break
        return count

    def _set_state(self, state: int) -> None:
        self.state = state
        for endpoint in self.endpoints:
            if state != ACTIVE and endpoint.state != CLOSED:
                endpoint.state = FAILED
                endpoint.announce_close(BY_ERROR)


class StandInHandle:
    """A listener (it has a callback) or a publisher."""

    def __init__(
        self, connection: StandInConnection, url: bytes, callback: Any = None, user: Any = ffi.NULL
    ) -> None:
        self.pointer = ffi.new("char *")
        self.connection = connection
        self.url = url
        self.state = CLOSED
        self.handle = 0
        self.scheme: Descriptors | None = None
        self.pending: list[int] = []
        self._callback = None if callback is None else ffi.cast("callback", callback)
        self._user = user
        self._token = b"b3BhcXVl"
        self._announced = False
        connection.endpoints.insert(0, self)

    def open(self, settings: bytes) -> int:
        if self.state != CLOSED or self.connection.state != ACTIVE:
            return INCORRECTSTATE
        has_life = b"lifenum=" in settings
        if (b"rev." in settings and not has_life) or (has_life and b"replstate=" in settings):
            return INVALIDARGUMENT
        self.connection.handles += 1
        self.handle, self.state = self.connection.handles, OPENING
        self.connection.send(
            self.handle, Up.LISTEN if self._callback else Up.PUBLISH, self.url + b"\0" + settings
        )
        return OK

    def close(self, reason: int) -> int:
        if self.state == CLOSED:
            return INCORRECTSTATE
        self.connection.send(self.handle, Up.CLOSE)
        self.state = CLOSED
        self.announce_close(reason)
        self.handle, self.scheme = 0, None
        return OK

    def announce_close(self, reason: int) -> None:
        if not self._announced:
            return
        self._announced = False
        if self.url.startswith(b"p2repl:"):
            self._call_with(MSG_REPLSTATE, self._token + b"\0")
        self._call_with(MSG_CLOSE, reason.to_bytes(4, "little"))

    def time_out_requests(self) -> None:
        while self.pending:
            user_id, replies = self.pending.pop(), self._partner()
            if replies and replies.state == ACTIVE:
                replies._call(ffi.new("struct data_msg *", {"head": [MSG_TIMEOUT], "user_id": user_id}))

    def take(self, kind: int, start: int, end: int) -> None:
        """Act on the frame whose payload lies between `start` and `end` in the connection's buffer."""
        payload = self.connection.buffer[start:end]
        if kind == Down.MESSAGE and self._callback:
            result = self._call(self._message(start, end))
            payload[:] = b"\xdd" * (end - start)  # Message memory is valid only during the callback.
            if result != OK:
                self.close(BY_USER)
        elif kind == Down.SCHEME:
            self.scheme = Descriptors(bytes(payload))
        elif kind == Down.TOKEN:
            self._token = bytes(payload).partition(b"\0")[0]
        elif kind == Down.STATE:
            self.state = int.from_bytes(payload[:4], "little")
            if self.state <= FAILED:
                self.announce_close(BY_ERROR if self.state == FAILED else SNAPSHOT_DONE)

    def _message(self, start: int, end: int) -> Any:
        kind, index, number, num_nulls = MESSAGE.unpack_from(self.connection.buffer, start)
        nulls = self.connection.memory + (start + MESSAGE.size)
        size = end - start - MESSAGE.size - num_nulls
        head = (kind, size, nulls + num_nulls if size else ffi.NULL, 0)
        known = self.scheme.messages[index] if self.scheme and index < len(self.scheme.messages) else None
        name = known.name if known else ffi.NULL
        if kind == MSG_STREAM_DATA:
            members = (head, index, 0, name, number, num_nulls, nulls if num_nulls else ffi.NULL)
            return ffi.new("struct stream_msg *", members)
        if kind in (MSG_DATA, MSG_TIMEOUT):
            user_id = number & 0xFFFFFFFF
            publisher = self._partner()
            with self.connection.posting:
                if publisher and user_id in publisher.pending:
                    publisher.pending.remove(user_id)
            reply = ffi.new("struct data_msg *", {"head": head, "msg_index": index, "addr": _SERVICE})
            reply.user_id = user_id
            if known and kind == MSG_DATA:
                reply.msg_id, reply.msg_name = known.id, name
            return reply
        if kind == MSG_OPEN:
            self.state, self._announced = ACTIVE, True
        return ffi.new("struct msg *", head)

    def _partner(self) -> "StandInHandle | None":
        """The other half of a publisher and its reply listener, which `name=` and `ref=` tie together."""
        mine = self._tie()
        others = (
            other for other in self.connection.endpoints if bool(other._callback) != bool(self._callback)
        )
        return None if mine is None else next((other for other in others if other._tie() == mine), None)

    def _tie(self) -> bytes | None:
        return setting(self.url, b"ref" if self._callback else b"name")

    def _call_with(self, kind: int, data: bytes) -> None:
        memory = ffi.new("char[]", data)
        self._call(ffi.new("struct msg *", (kind, len(data), memory)))
        ffi.memmove(memory, b"\xdd" * len(data), len(data))

    def _call(self, message: Any) -> int:
        callback: Any = self._callback
        outer = _thread.callbacks
        try:
            _thread.callbacks = outer + 1
            result: int = callback(self.connection.pointer, self.pointer, message, self._user)
        finally:
            _thread.callbacks = outer
        return result
