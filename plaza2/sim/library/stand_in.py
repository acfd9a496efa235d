"""A Python stand-in for the CGate library, which relays each call to the simulator on this machine.

It knows nothing about trading. Where the real library promises nothing, it is unkind on purpose: a new
message is full of 0xAA, and message memory is overwritten after the callback. What would be undefined
behaviour in C, such as a forbidden call in a callback or a dead pointer, raises RuntimeError.
"""

import re
from typing import Any, TypeVar

from plaza2.sim.frames import POST, Up
from plaza2.sim.library.objects import (
    ACTIVE,
    DONE,
    DUPLICATEID,
    INCORRECTSTATE,
    INVALIDARGUMENT,
    MSG_DATA,
    OK,
    UNDEFINED,
    UNSUPPORTED,
    StandInConnection,
    StandInHandle,
    forbid_in_callback,
    setting,
)
from plaza2.sim.library.password_scheme import is_accepted
from plaza2.sim.library.structures import address, ffi, store, text_of

_T = TypeVar("_T")
_CONNECTION = re.compile(rb"([^:]+)://([^:;]+):(\d+)")
_KEY_ID, _KEY_NAME = 1, 2
_NEEDREPLY = 1


def _find(objects: dict[int, _T], pointer: Any) -> _T:
    try:
        return objects[address(pointer)]
    except KeyError:
        raise RuntimeError("CGate was given a pointer that is destroyed or is not its own") from None


class StandIn:
    """CGate's functions, taking and giving what the C library does. Each instance is like a process."""

    def __init__(self) -> None:
        self._is_open = False
        self._connections: dict[int, StandInConnection] = {}
        self._endpoints: dict[int, StandInHandle] = {}
        self._messages: dict[int, tuple[Any, Any]] = {}

    def cg_env_open(self, settings: Any) -> int:
        forbid_in_callback("cg_env_open")
        was_open, self._is_open = self._is_open, True
        return INCORRECTSTATE if was_open else OK

    def cg_env_close(self) -> int:
        forbid_in_callback("cg_env_close")
        was_open, self._is_open = self._is_open, False
        return OK if was_open else INCORRECTSTATE

    def cg_env_getcomp_ver(self, component: Any, major: Any, minor: Any, patch: Any) -> int:
        if not self._is_open:
            return INCORRECTSTATE
        if text_of(component) not in (b"cgate", b"p2"):
            return UNSUPPORTED
        major[0], minor[0], patch[0] = 6, 93, 1
        return OK

    def cg_conn_new(self, settings: Any, out: Any) -> int:
        url = text_of(settings)
        if not self._is_open:
            return INCORRECTSTATE
        if (
            not (match := _CONNECTION.match(url))
            or int(match[3]) > 0xFFFF
            or setting(url, b"app_name") is None
        ):
            return INVALIDARGUMENT
        if match[1] not in (b"p2tcp", b"p2lrpcq", b"p2sys") or match[2] not in (b"127.0.0.1", b"localhost"):
            return UNSUPPORTED
        name = setting(url, b"name")
        if name and any(setting(other.url, b"name") == name for other in list(self._connections.values())):
            return DUPLICATEID
        connection = StandInConnection(url, int(match[3]))
        self._connections[address(connection.pointer)] = connection
        store(out, connection.pointer)
        return OK

    def cg_conn_open(self, conn: Any, settings: Any) -> int:
        return _find(self._connections, conn).open()

    def cg_conn_close(self, conn: Any) -> int:
        return _find(self._connections, conn).close()

    def cg_conn_destroy(self, conn: Any) -> int:
        forbid_in_callback("cg_conn_destroy")
        _find(self._connections, conn).close()
        del self._connections[address(conn)]
        return OK

    def cg_conn_getstate(self, conn: Any, out: Any) -> int:
        out[0] = _find(self._connections, conn).state
        return OK

    def cg_conn_process(self, conn: Any, timeout: int, reserved: Any) -> int:
        forbid_in_callback("cg_conn_process")
        return _find(self._connections, conn).process(timeout)

    def cg_lsn_new(self, conn: Any, settings: Any, callback: Any, user: Any, out: Any) -> int:
        url = text_of(settings)
        if not callback or url.partition(b";")[0] == b"p2repl://":
            return INVALIDARGUMENT
        if url.startswith(b"p2ordbook:") and not setting(url, b"snapshot"):
            return INVALIDARGUMENT
        return self._new_endpoint(conn, url, callback, user, out)

    def cg_pub_new(self, conn: Any, settings: Any, out: Any) -> int:
        url = text_of(settings)
        if url.startswith(b"p2mqpwd:") and not is_accepted(setting(url, b"scheme")):
            return INVALIDARGUMENT
        return self._new_endpoint(conn, url, None, ffi.NULL, out)

    def _new_endpoint(self, conn: Any, url: bytes, callback: Any, user: Any, out: Any) -> int:
        if b"://" not in url or (b";tables=" in url and b";scheme=" in url):
            return INVALIDARGUMENT
        endpoint = StandInHandle(_find(self._connections, conn), url, callback, user)
        self._endpoints[address(endpoint.pointer)] = endpoint
        store(out, endpoint.pointer)
        return OK

    def cg_lsn_open(self, pointer: Any, settings: Any) -> int:
        return _find(self._endpoints, pointer).open(text_of(settings))

    def cg_lsn_close(self, pointer: Any) -> int:
        return _find(self._endpoints, pointer).close(UNDEFINED)

    def cg_lsn_destroy(self, pointer: Any) -> int:
        forbid_in_callback("Destroying a listener or a publisher")
        endpoint = _find(self._endpoints, pointer)
        endpoint.close(DONE)
        endpoint.connection.endpoints.remove(endpoint)
        del self._endpoints[address(pointer)]
        return OK

    def cg_lsn_getstate(self, pointer: Any, out: Any) -> int:
        out[0] = _find(self._endpoints, pointer).state
        return OK

    def cg_lsn_getscheme(self, pointer: Any, out: Any) -> int:
        endpoint = _find(self._endpoints, pointer)
        if endpoint.state != ACTIVE or endpoint.scheme is None:
            return INCORRECTSTATE
        store(out, endpoint.scheme.scheme)
        return OK

    cg_pub_open = cg_lsn_open
    cg_pub_destroy = cg_lsn_destroy
    cg_pub_getstate = cg_lsn_getstate
    cg_pub_getscheme = cg_lsn_getscheme

    def cg_pub_close(self, pub: Any) -> int:
        forbid_in_callback("cg_pub_close")
        return self.cg_lsn_close(pub)

    def cg_pub_msgnew(self, pub: Any, key_kind: int, key: Any, out: Any) -> int:
        publisher = _find(self._endpoints, pub)
        scheme = publisher.scheme
        if publisher.state != ACTIVE or scheme is None:
            return UNSUPPORTED
        wanted = text_of(key) if key_kind == _KEY_NAME else ffi.cast("uint32_t *", key)[0]
        for index, known in enumerate(scheme.messages):
            if wanted == {_KEY_NAME: ffi.string(known.name), _KEY_ID: known.id}.get(key_kind, index):
                body = ffi.new("char[]", b"\xaa" * known.size)
                message = ffi.new(
                    "struct data_msg *", ((MSG_DATA, known.size, body), index, known.id, known.name)
                )
                self._messages[address(message)] = message, (body, scheme)
                store(out, message)
                return OK
        return INVALIDARGUMENT

    def cg_pub_post(self, pub: Any, pointer: Any, flags: int) -> int:
        publisher = _find(self._endpoints, pub)
        message, _ = _find(self._messages, pointer)
        if publisher.state != ACTIVE:
            return INCORRECTSTATE
        if flags & _NEEDREPLY:
            with publisher.connection.posting:
                publisher.pending.append(message.user_id)
        head = POST.pack(message.msg_id, message.user_id, flags)
        body = bytes(ffi.buffer(message.head.data, message.head.data_size))
        return publisher.connection.send(publisher.handle, Up.POST, head + body)

    def cg_pub_msgfree(self, pub: Any, pointer: Any) -> int:
        _find(self._messages, pointer)
        del self._messages[address(pointer)]
        return OK
