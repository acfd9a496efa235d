"""One client's socket: the frames that it sends, and its listeners' turns to write."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, cast

from plaza2.replication.stream import is_plain
from plaza2.scheme.model import MessageLayout
from plaza2.sim.frames import HEADER, MAX_PAYLOAD, POST, Down, Up, frame
from plaza2.sim.messages import NEEDREPLY, ObjectState, Type, message_frame, scheme_frame, state_frame
from plaza2.sim.server.commands import Answer, Commands, Post
from plaza2.sim.server.frame_queue import FrameQueue
from plaza2.sim.server.login import Login
from plaza2.sim.server.open_request import Refusal, read_request, split_url
from plaza2.sim.server.stream_listener import Quirks, StreamListener
from plaza2.sim.streams.streams import Streams

MAX_HANDLES = 1024
MAX_SETTINGS = 16_384
REMEMBERED_OPENS = 10_000
# One client writes about this much, and then the others have their turn.
_TURN_BYTES = 1 << 17

_log = logging.getLogger(__name__)


@dataclass
class Exchange:
    """What all links share, whichever router they came through."""

    backlog: int
    streams: Streams = field(default_factory=Streams)
    commands: Commands = field(default_factory=Commands)
    login: Login = field(default_factory=Login)
    quirks: Quirks = field(default_factory=Quirks)
    uplink: bool = True
    end_day: Callable[[], int] | None = None
    # The password of each application name. With None, any name is taken, any number of times.
    names: Mapping[str, str] | None = None
    cause: Callable[[str, set["Client"]], None] | None = None
    clients: set["Client"] = field(default_factory=set)
    opens: deque[tuple[str, str]] = field(default_factory=lambda: deque(maxlen=REMEMBERED_OPENS))


class _Publisher(NamedTuple):
    name: str
    protocol: str
    messages: tuple[MessageLayout, ...]
    timeout: float


class Client(asyncio.Protocol):
    """One client of a router. `clients` and `lost_links` are that router's."""

    def __init__(self, exchange: Exchange, clients: set["Client"], lost_links: set[str]) -> None:
        self._lost_links = lost_links
        self._exchange = exchange
        self._clients = clients
        self._transport: asyncio.Transport | None = None
        self._dropped = self._greeted = self._paused = self._awake = False
        self._name: str | None = None
        self._input = bytearray()
        self._queues: dict[int, FrameQueue] = {}
        self._links: dict[int, str] = {}
        self._publishers: dict[int, _Publisher] = {}
        # By its handle, the name of a reply listener's publisher.
        self._reply_listeners: dict[int, str] = {}
        self._answers: list[tuple[FrameQueue, bytes]] = []
        clients.add(self)
        exchange.clients.add(self)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self._dropped:
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self.drop()

    def drop(self) -> None:
        self._dropped = True
        self._clients.discard(self)
        self._exchange.clients.discard(self)
        if "p2sys" in self._reply_listeners.values():
            self._answer("p2sys", Type.DATA, 0, *self._exchange.login.farewell())
            self._send_answers()
        self._close_all()
        if self._transport:
            self._transport.abort()

    def report_uplink(self) -> None:
        if not self._exchange.uplink:
            self._close_all()
        if self._greeted and self._transport:
            self._transport.write(
                state_frame(0, ObjectState.ACTIVE if self._exchange.uplink else ObjectState.OPENING)
            )

    def lose_link(self, link: str) -> None:
        for handle in [handle for handle, its in self._links.items() if its == link]:
            self._publishers.pop(handle, None)
            self._queues[handle].close(ObjectState.ERROR)

    def data_received(self, data: bytes) -> None:
        self._input += data
        while len(self._input) >= HEADER.size and not self._dropped:
            size, handle, kind = HEADER.unpack_from(self._input)
            if size > MAX_PAYLOAD:
                self.drop()
            if len(self._input) < HEADER.size + size:
                break
            payload = bytes(self._input[HEADER.size : HEADER.size + size])
            del self._input[: HEADER.size + size]
            self._receive(handle, kind, payload)
        self._send_answers()

    def _send_answers(self) -> None:
        if self._answers:
            # What the commands did goes out ahead of the replies to them.
            for client in tuple(self._exchange.clients):
                client.flush()
            for queue, answer in self._answers:
                queue.put([answer])
            self._answers.clear()
        self.flush()

    def _receive(self, handle: int, kind: int, payload: bytes) -> None:
        if kind == Up.HELLO and not self._greeted and self._is_admitted(payload.decode(errors="replace")):
            self._greeted = True
            self.report_uplink()
        elif kind in (Up.LISTEN, Up.PUBLISH) and self._greeted and handle:
            self._open(handle, kind, payload)
        elif kind == Up.CLOSE:
            self._close(handle)
        elif kind == Up.POST and len(payload) >= POST.size:
            self._post(handle, payload)
        elif kind == Up.END_DAY and not self._greeted and self._exchange.end_day and self._transport:
            self._transport.write(frame(self._exchange.end_day(), Down.DAY_ENDED))
        elif kind == Up.CAUSE and not self._greeted and self._exchange.cause and self._transport:
            self._transport.write(frame(0, Down.CAUSED))
            self._exchange.cause(payload.decode(errors="replace"), self._clients)
        else:
            self.drop()

    def _is_admitted(self, url: str) -> bool:
        if (names := self._exchange.names) is None:
            return True
        name = split_url(url)[2].get("app_name", "")
        # The library cuts the password at its first semicolon, quotes or not.
        password = url.partition(";local_pass=")[2].partition(";")[0]
        if names.get(name) != password or any(other._name == name for other in self._clients):
            return False
        self._name = name
        return True

    def _open(self, handle: int, kind: int, payload: bytes) -> None:
        self._close(handle)
        if len(self._queues) >= MAX_HANDLES or len(payload) > MAX_SETTINGS:
            self.drop()
            return
        queue = self._queues[handle] = FrameQueue(handle, self._exchange.backlog, self._wake)
        url, _, settings = payload.decode(errors="replace").partition("\0")
        protocol, target, options = split_url(url)
        if kind == Up.LISTEN:
            self._exchange.opens.append((target, f"{url}|{settings}"))
        try:
            if not self._exchange.uplink:
                raise Refusal("the router has no uplink")
            self._links[handle] = "streams" if protocol == "p2repl" else "commands"
            if self._links[handle] in self._lost_links:
                raise Refusal("the router has lost that link")
            if self._exchange.commands.one_time_password and protocol in ("p2repl", "p2mq"):
                raise Refusal("the password is a one-time one")
            if (kind, protocol) == (Up.LISTEN, "p2repl"):
                self._subscribe(queue, target, options.get("tables"), settings)
            elif kind == Up.LISTEN and protocol in ("p2mqreply", "p2mqpwdreply"):
                named = (item for item in self._publishers.values() if item.name == options.get("ref"))
                if (publisher := next(named, None)) is None:
                    raise Refusal("ref names no open publisher")
                self._reply_listeners[handle] = publisher.name
                queue.put([scheme_frame(handle, publisher.messages), message_frame(handle, Type.OPEN)])
            elif (kind, protocol) == (Up.LISTEN, "p2sys"):
                login, self._reply_listeners[handle] = self._exchange.login, "p2sys"
                queue.put([scheme_frame(handle, login.notices), message_frame(handle, Type.OPEN)])
                for notice in login.greeting():
                    self._answer("p2sys", Type.DATA, 0, *notice)
            elif kind == Up.PUBLISH and protocol in ("p2mq", "p2mqpwd", "p2sys"):
                system, timeout = protocol == "p2sys", options.get("timeout", "")
                messages = (
                    self._exchange.login.requests if system else self._exchange.commands.scheme(protocol)
                )
                name = "p2sys" if system else options.get("name", "")
                seconds = int(timeout[:9]) / 1000 if timeout.isdecimal() else 60
                self._publishers[handle] = _Publisher(name, protocol, messages, seconds)
                queue.put([scheme_frame(handle, messages), state_frame(handle, ObjectState.ACTIVE)])
            else:
                raise Refusal("the simulator does not serve this kind")
        except Refusal as refusal:
            _log.info("Refused %r: %s", f"{protocol}://{target}", refusal)
            queue.close(ObjectState.ERROR)

    def _subscribe(self, queue: FrameQueue, name: str, tables: str | None, settings: str) -> None:
        if queue.closed:
            return
        try:
            streams = self._exchange.streams
            if (stream := streams.find(name)) is None or (is_plain(name) and not streams.serves_plain_names):
                raise Refusal("there is no such stream")
            if stream.held_opens is None:
                StreamListener(queue, stream, tables, read_request(settings), self._exchange.quirks)
            else:
                stream.held_opens.append(lambda: self._subscribe(queue, name, tables, settings))
        except Refusal as refusal:
            _log.info("Refused %r: %s", f"p2repl://{name}", refusal)
            queue.close(ObjectState.ERROR)

    def _post(self, handle: int, payload: bytes) -> None:
        # A post may cross the news that its publisher has failed. It is lost, as it would really be.
        if handle not in self._publishers:
            return
        message_id, user_id, flags = POST.unpack_from(payload)
        publisher, post = self._publishers[handle], Post(message_id, user_id, flags, payload[POST.size :])
        if publisher.protocol == "p2sys":
            record, fields = self._exchange.commands.note(publisher.messages, post)
            if fields is not None:
                record["processed"] = True
                self._answer("p2sys", Type.DATA, 0, *self._exchange.login.execute(record["name"], fields))
            return
        timer: asyncio.TimerHandle | None = None

        def answer_late(delay: float, reply: Answer | None) -> None:
            if reply and timer and delay < publisher.timeout and self._publishers.get(handle) is publisher:
                timer.cancel()
                self._answer(publisher.name, Type.DATA, user_id, *reply)
                self._send_answers()

        fate, reply = self._exchange.commands.execute(publisher.messages, post, answer_late)
        if fate.startswith("cut"):
            self._send_answers()
            self.drop()
        elif flags & NEEDREPLY and reply:
            self._answer(publisher.name, Type.DATA, user_id, *reply)
        elif flags & NEEDREPLY:
            timer = asyncio.get_running_loop().call_later(
                publisher.timeout, self._time_out, handle, publisher, user_id
            )

    def _time_out(self, handle: int, publisher: _Publisher, user_id: int) -> None:
        # A later publisher of the same name may be using this user_id for another command.
        if self._publishers.get(handle) is publisher:
            self._answer(publisher.name, Type.TIMEOUT, user_id)
            self._send_answers()

    def _answer(self, publisher: str, kind: Type, user_id: int, index: int = 0, body: bytes = b"") -> None:
        for listener, name in self._reply_listeners.items():
            if name == publisher:
                answer = message_frame(listener, kind, body, index, user_id)
                self._answers.append((self._queues[listener], answer))

    def _close(self, handle: int) -> None:
        self._publishers.pop(handle, None)
        self._reply_listeners.pop(handle, None)
        self._links.pop(handle, None)
        if queue := self._queues.pop(handle, None):
            queue.close()

    def _close_all(self) -> None:
        for handle in tuple(self._queues):
            self._close(handle)

    def pause_writing(self) -> None:
        self._paused = True

    def resume_writing(self) -> None:
        self._paused = False
        self._wake()

    def _wake(self) -> None:
        if not self._awake and not self._paused:
            self._awake = True
            asyncio.get_running_loop().call_soon(self._woken)

    def _woken(self) -> None:
        self._awake = False
        self.flush()

    def flush(self) -> None:
        """Write one turn of what waits, a chunk from each queue in rotation."""
        if self._paused or self._transport is None or self._transport.is_closing():
            return
        output = bytearray()
        busy = list(self._queues.values())
        while busy and len(output) < _TURN_BYTES:
            chunks = [(queue, chunk) for queue in busy if (chunk := queue.take()) is not None]
            output += b"".join(chunk for _, chunk in chunks)
            busy = [queue for queue, _ in chunks]
        self._transport.write(output)
        if busy:
            self._wake()
