"""A raw-socket client of the simulator that shares no code with the binding."""

import socket
import struct
from typing import NamedTuple

from plaza2.scheme.model import Field, MessageLayout
from plaza2.scheme.records import Record, pack
from plaza2.scheme.types import parse_type

MAX = 2**63 - 1
TRADE = "FORTS_TRADE_REPL"
STATES = ("CLOSED", "ERROR", "OPENING", "ACTIVE")
TYPES = {
    0x100: "OPEN",
    0x110: "REPLY",
    0x120: "ROW",
    0x200: "BEGIN",
    0x210: "COMMIT",
    0x1001: "TIMEOUT",
    0x1110: "LIFENUM",
    0x1111: "CLEAR",
    0x1112: "ONLINE",
}


class Event(NamedTuple):
    kind: str
    handle: int
    data: bytes = b""
    message: MessageLayout | None = None
    number: int = 0
    nulls: bytes = b""

    @property
    def row(self):
        return dict(Record(self.message, self.data, self.nulls))


def kinds(events):
    return " ".join(event.kind for event in events)


def revisions(events):
    return [event.number for event in events if event.kind == "ROW"]


def clears(events):
    return [struct.unpack_from("<Iq", event.data) for event in events if event.kind == "CLEAR"]


class Client:
    def __init__(self, port, kind="p2tcp"):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=30)
        self.file = self.socket.makefile("rb")
        self.schemes, self.tokens, self.handle = {}, {}, 0
        self.send(0, 1, f"{kind}://127.0.0.1:{port};app_name=test".encode())
        self.state = self.read().kind

    def close(self):
        self.file.close()
        self.socket.close()

    def send(self, handle, kind, payload=b""):
        self.socket.sendall(struct.pack("<III", len(payload), handle, kind) + payload)

    def open(self, url, settings="", kind=2):
        self.handle += 1
        self.send(self.handle, kind, f"{url}\0{settings}".encode())
        return self.handle

    def listen(self, target, settings=""):
        """Everything up to the end of the snapshot, however it ends."""
        self.open(f"p2repl://{target}", settings)
        return self.until("ONLINE", "ERROR", "CLOSED")

    def until(self, *last):
        events = [self.read()]
        while events[-1].kind not in last:
            assert events[-1].kind != "EOF"
            events.append(self.read())
        return events

    def pending(self):
        """What was already sent. A refused open marks the end; twice, as one may overtake a queue."""
        events = []
        for _ in range(2):
            marker = self.open("p2repl://NOTHING")
            while (event := self.read()).handle != marker:
                assert event.kind != "EOF"
                events.append(event)
        return events

    def read(self):
        while True:
            try:
                head = self.file.read(12)
            except ConnectionResetError:
                head = b""
            if not head:
                return Event("EOF", 0)
            size, handle, kind = struct.unpack("<III", head)
            payload = self.file.read(size)
            if kind == 1:
                self.schemes[handle] = _read_scheme(payload.decode())
            elif kind == 2:
                return Event(STATES[int.from_bytes(payload, "little")], handle)
            elif kind == 4:
                self.tokens[handle] = payload.decode()
            else:
                code, index, number, count = struct.unpack_from("<IIqI", payload)
                message = self.schemes[handle][index]
                return Event(
                    TYPES[code], handle, payload[20 + count :], message, number, payload[20 : 20 + count]
                )


class Poster:
    """A publisher and its reply listener on a client."""

    def __init__(self, client, kind="p2mq", settings=""):
        self.client, self.user_id = client, 0
        self.publisher = client.open(f"{kind}://FORTS_SRV;name=p{settings}", kind=3)
        client.until("ACTIVE")
        client.open("p2sys://;name=l" if kind == "p2sys" else f"{kind}reply://;ref=p")
        client.until("OPEN")
        self.messages = {message.name: message for message in client.schemes[self.publisher]}

    def post(self, name, flags=1, **fields):
        message = self.messages[name]
        self.user_id += 1
        head = struct.pack("<III", message.id, self.user_id, flags)
        self.client.send(self.publisher, 5, head + pack(message, fields))

    def ask(self, name, **fields):
        self.post(name, **fields)
        return self.client.until("REPLY", "TIMEOUT", "EOF")[-1]

    def __call__(self, name, **fields):
        return self.ask(name, **fields).row


def _read_scheme(text):
    messages = []
    for block in ("\n" + text).split("\nM ")[1:]:
        (name, id, size), *lines = (line.split() for line in block.splitlines())
        fields = tuple(
            Field(field, parse_type(type), int(offset), bytes.fromhex(default[0]) if default else None)
            for _, field, type, offset, _, *default in lines
        )
        messages.append(MessageLayout(name, fields, int(size), int(id)))
    return messages
