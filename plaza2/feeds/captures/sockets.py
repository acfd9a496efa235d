"""The network: UDP streams, and a TCP conversation with a replay service."""

import ipaddress
import selectors
import socket
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack

from plaza2.errors import InputError, Plaza2Error
from plaza2.feeds.configuration import Endpoint

RECEIVE_BUFFER_BYTES = 16 << 20
STEP_SECONDS = 2.0
CONVERSATION_SECONDS = 60.0
# Sockets take turns, so that a burst on feed A does not hide the packets that B has.
_TURN_DATAGRAMS = 16
_IP_ADD_SOURCE_MEMBERSHIP = {"linux": 39, "win32": 15}.get(sys.platform, 70)


class Receiver:
    """The sockets that receive a feed's UDP streams.

    `interface` is the address of the local interface that joins the groups.
    """

    def __init__(self, endpoints: Iterable[Endpoint], interface: str) -> None:
        try:
            local = ipaddress.IPv4Address(interface).packed
        except ValueError:
            raise InputError(f"The interface must be given by its IPv4 address, not {interface!r}") from None
        with ExitStack() as opened:
            self._selector = opened.enter_context(selectors.DefaultSelector())
            for endpoint in dict.fromkeys(endpoints):
                receiver = opened.enter_context(socket.socket(type=socket.SOCK_DGRAM))
                try:
                    _join(receiver, endpoint, local)
                except OSError as error:
                    raise Plaza2Error(
                        f"Cannot listen to {endpoint.address}: {error.strerror}. Check --interface."
                    ) from None
                self._selector.register(receiver, selectors.EVENT_READ, (receiver, endpoint.address))
            self.close = opened.pop_all().close

    def receive(self, timeout: float) -> Iterator[tuple[str, bytes]]:
        for key, _ in self._selector.select(timeout):
            receiver, address = key.data
            for _ in range(_TURN_DATAGRAMS):
                try:
                    yield address, receiver.recv(65536)
                except BlockingIOError:
                    break


def _join(receiver: socket.socket, endpoint: Endpoint, local: bytes) -> None:
    group = ipaddress.IPv4Address(endpoint.ip)
    receiver.setblocking(False)
    receiver.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
    # Binding to the group keeps out other groups on the same port. Windows does not allow it.
    receiver.bind(("" if group.is_multicast and sys.platform == "win32" else endpoint.ip, endpoint.port))
    if group.is_multicast and endpoint.source:
        source = socket.inet_aton(endpoint.source)
        request = group.packed + (local + source if sys.platform == "linux" else source + local)
        receiver.setsockopt(socket.IPPROTO_IP, _IP_ADD_SOURCE_MEMBERSHIP, request)
    elif group.is_multicast:
        receiver.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group.packed + local)


class Conversation:
    """A connection to the first of `addresses` that answers. Every step and the whole are bounded in time."""

    def __init__(self, addresses: Iterable[tuple[str, int]], step: float = STEP_SECONDS) -> None:
        # Called between reads, and when a step has passed in silence. It returns whether to wait on.
        self.while_waiting: Callable[[], bool] = bool
        failure: OSError = ConnectionError("there is no address to connect to")
        for address in addresses:
            try:
                self._socket = socket.create_connection(address, step)
                break
            except OSError as error:
                failure = error
        else:
            raise failure
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._deadline = time.monotonic() + CONVERSATION_SECONDS
        self.send = self._socket.sendall
        self.close = self._socket.close

    def read(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            if time.monotonic() > self._deadline:
                raise TimeoutError(f"the replay took over {CONVERSATION_SECONDS:g} s")
            try:
                self.while_waiting()
                if not (more := self._socket.recv(min(size - len(data), 65536))):
                    raise ConnectionError("the server closed the connection")
            except TimeoutError:
                if self.while_waiting():
                    continue
                raise
            data += more
        return data
