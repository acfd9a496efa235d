"""A server for the stand-in and the relay that does only what a test tells it, frame by frame.

It needs no thread: a connection waits in the backlog until `accept`, and frames wait in the socket
until the client is processed. Send more than a socket holds (about 100 kB) from a thread of your own.
"""

import socket
import struct
import time
from typing import NamedTuple

from plaza2.sim.frames import HEADER, MESSAGE, POST, Down, Up, frame

PATIENCE = 10

CLOSED, ERROR, OPENING, ACTIVE = range(4)
OPEN, CLOSE, DATA, STREAM_DATA = 0x100, 0x101, 0x110, 0x120
BEGIN, COMMIT, ROLLBACK = 0x200, 0x210, 0x220
TIMEOUT, LIFENUM, CLEARDELETED, ONLINE, REPLSTATE = 0x1001, 0x1110, 0x1111, 0x1112, 0x1115


class Frame(NamedTuple):
    handle: int
    kind: Up
    payload: bytes


class Post(NamedTuple):
    msg_id: int
    user_id: int
    flags: int
    body: bytes


def scheme_text(messages):
    """The payload of a SCHEME frame for `plaza2.scheme` messages."""
    lines = []
    for message in messages:
        lines.append(f"M {message.name} {message.id} {message.size}")
        for field in message.fields:
            default = (field.default or b"").hex()
            lines.append(f"F {field.name} {field.type} {field.offset} {field.type.size} {default}".strip())
    return "\n".join(lines).encode()


def process_until(connection, condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the awaited condition never came"
        connection.process(0.05)


class ScriptedServer:
    def __init__(self):
        self._socket = socket.create_server(("127.0.0.1", 0))
        self._socket.settimeout(PATIENCE)
        self._peers = []
        self.port = self._socket.getsockname()[1]
        self.url = f"p2tcp://127.0.0.1:{self.port};app_name=test"

    def accept(self, state=ACTIVE):
        """The next client, with its HELLO read and, unless `state` is None, answered."""
        peer = Peer(self._socket.accept()[0])
        self._peers.append(peer)
        peer.hello = peer.expect(Up.HELLO).payload.decode()
        if state is not None:
            peer.state(state)
        return peer

    def close(self):
        for peer in self._peers:
            peer.close()
        self._socket.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class Peer:
    """The server's end of one connection."""

    def __init__(self, link):
        link.settimeout(PATIENCE)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = link
        self.hello = None
        self._reader = link.makefile("rb")

    def read(self):
        """The next frame, or None once the client has hung up."""
        if not (header := self._reader.read(HEADER.size)):
            return None
        size, handle, kind = HEADER.unpack(header)
        return Frame(handle, Up(kind), self._reader.read(size))

    def expect(self, kind):
        got = self.read()
        assert got is not None, f"the client hung up before {kind.name}"
        assert got.kind == kind, f"expected {kind.name}, got {got}"
        return got

    def listener(self):
        """Read a LISTEN frame."""
        return Channel(self, self.expect(Up.LISTEN))

    def publisher(self):
        """Read a PUBLISH frame."""
        return Channel(self, self.expect(Up.PUBLISH))

    def post(self):
        """Read a POST frame."""
        payload = self.expect(Up.POST).payload
        return Post(*POST.unpack_from(payload), payload[POST.size :])

    def send(self, handle, kind, payload=b""):
        self.socket.sendall(frame(handle, kind, payload))

    def state(self, state, handle=0):
        self.send(handle, Down.STATE, struct.pack("<I", state))

    def close(self):
        self._reader.close()
        self.socket.close()


class Channel:
    """The server's end of one opening of a listener or a publisher."""

    def __init__(self, peer, opening):
        self.peer = peer
        self.handle = opening.handle
        self.url, _, self.settings = opening.payload.decode().partition("\0")

    def scheme(self, messages):
        """Send messages of `plaza2.scheme`, or the frame's exact bytes."""
        self.peer.send(
            self.handle, Down.SCHEME, messages if isinstance(messages, bytes) else scheme_text(messages)
        )

    def open(self, messages):
        """Make a listener ACTIVE."""
        self.scheme(messages)
        self.message(OPEN)

    def activate(self, messages):
        """Make a publisher ACTIVE."""
        self.scheme(messages)
        self.state(ACTIVE)

    def state(self, state):
        self.peer.state(state, self.handle)

    def token(self, text):
        self.peer.send(self.handle, Down.TOKEN, text.encode())

    def message(self, kind, data=b"", *, index=0, number=0, nulls=b""):
        """`number` is a row's revision or a reply's user_id."""
        self.peer.send(
            self.handle, Down.MESSAGE, MESSAGE.pack(kind, index, number, len(nulls)) + nulls + data
        )

    def row(self, data, *, index=0, nulls=b""):
        revision = int.from_bytes(data[8:16], "little", signed=True)
        self.message(STREAM_DATA, data, index=index, number=revision, nulls=nulls)
