"""A publisher: posts messages."""

import threading
from typing import Any

from plaza2.cgate import traffic
from plaza2.cgate.abi import KEY_NAME, PUB_NEEDREPLY, State, ffi
from plaza2.cgate.connection import Connection
from plaza2.cgate.descriptors import read_scheme
from plaza2.cgate.errors import check
from plaza2.cgate.handle import Handle, refuse_in_handler
from plaza2.cgate.settings import Url
from plaza2.errors import InputError
from plaza2.scheme.model import Scheme

_ACTIVE = int(State.ACTIVE)


class Publisher(Handle):
    """A publisher of messages to `url` over `connection`. It starts closed.

    Any thread may use it, except while its connection is being closed. CGate lets only one thread at a time
    into an object, so its calls take turns. Raises InputError for a malformed `url`, and CGateError if the
    library refuses it.
    """

    _prefix = "cg_pub"

    def __init__(self, connection: Connection, url: str | Url) -> None:
        super().__init__(connection.calls, Url.parse(url), connection.children)
        self._lock = threading.RLock()
        # Made once, since a post is in a hurry. The lock guards them.
        self._state_out: Any = ffi.new("uint32_t *")
        self._message_out: Any = ffi.new("cg_msg_data_t **")
        self._scheme: Scheme | None = None
        self._create((connection.pointer,))

    @property
    def state(self) -> State:
        with self._lock:
            return super().state

    def _is_active(self) -> bool:
        with self._lock:
            if code := self._get_state(self.pointer, self._state_out):
                check("cg_pub_getstate", code)
            return bool(self._state_out[0] == _ACTIVE)

    def read_scheme(self) -> Scheme:
        """Returns the scheme of the present opening. Raises CGateError unless the publisher is ACTIVE."""
        out: Any = ffi.new("cg_scheme_desc_t **")
        with self._lock:
            check("cg_pub_getscheme", self.calls.cg_pub_getscheme(self.pointer, out))
            self._scheme = read_scheme(self.url.target, out[0])
            return self._scheme

    def post(self, name: str, data: bytes, *, user_id: int = 0, need_reply: bool = True) -> None:
        """Post the message `name`. `data` is all of its bytes, since a new one may hold anything.

        With `need_reply`, the reply or the timeout reaches the reply listener under `user_id`. Raises
        InputError if `data` has the wrong length or `user_id` does not fit 32 bits, and CGateError if the
        library fails.
        """
        if not 0 <= user_id <= 0xFFFFFFFF:
            raise InputError(f"A user_id must be from 0 to {0xFFFFFFFF}, not {user_id}")
        with self._lock:
            calls, pointer, out = self.calls, self.pointer, self._message_out
            if code := calls.cg_pub_msgnew(pointer, KEY_NAME, name.encode(), out):
                check("cg_pub_msgnew", code)
            message = out[0]
            try:
                if message.data_size != len(data):
                    raise InputError(f"{name} has {message.data_size} bytes, not {len(data)}")
                ffi.memmove(message.data, data, len(data))
                message.user_id = user_id
                if traffic.readers:
                    traffic.note(traffic.posted, self._label, self._scheme, name, user_id, data)
                if code := calls.cg_pub_post(pointer, message, PUB_NEEDREPLY if need_reply else 0):
                    traffic.note("{} fails request {}: {:#x}".format, self._label, user_id, code)
                    check("cg_pub_post", code)
            finally:
                calls.cg_pub_msgfree(pointer, message)

    def close(self) -> None:
        refuse_in_handler("closing a publisher")
        super().close()

    def destroy(self) -> None:
        with self._lock:
            super().destroy()

    def _call(self, verb: str, *arguments: object) -> int:
        with self._lock:
            return super()._call(verb, *arguments)
