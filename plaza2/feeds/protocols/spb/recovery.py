"""Asking the recovery gateway for a range of a stream's messages."""

import struct
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

from plaza2.errors import Plaza2Error
from plaza2.feeds.captures.sockets import Conversation
from plaza2.feeds.configuration import ReplayService
from plaza2.feeds.protocols.spb.codec import encode, make_reader
from plaza2.feeds.protocols.spb.layouts import FRAME, SESSION

HEARTBEAT_SECONDS = 4.0
_MARKET_DATA, _BACKUP = 0x10, 0x4000
_ATTEMPTS, _PAUSE_SECONDS = 3, 0.5
_START = 0
# A replayed body has these before what a broadcast one has: the topic's id, and the number on UDP.
_TOPIC_PREFIX = struct.Struct("<iq")
_TOPIC_REASONS = {
    1: "the topic is unknown; check <topic> in the configuration",
    2: "already subscribed",
    3: "not subscribed",
    4: "the data is not available",
    5: "a like request is still running",
    6: "the range is wrong",
    7: "the mode is wrong",
}


def request_range(
    service: ReplayService, login: str, password: str, first: int, last: int
) -> Iterator[bytes]:
    """The messages as they were broadcast. Heartbeats are not replayed, so their numbers are missing."""
    credentials = {"login": login, "password": password}
    with closing(_connect(_discover(service, credentials))) as gateway:
        session = _Session(gateway)
        session.send("Login", {**credentials, "reset_seq": 1, "heartbeat_ms": int(HEARTBEAT_SECONDS * 1000)})
        try:
            session.expect("Logon")
        except ConnectionError:
            raise Plaza2Error(
                "the gateway closed the connection at the login, as it does for a wrong one"
            ) from None
        session.send("TopicRequest", {"topic": service.topic, "topic_seq": first, "topic_seqend": last})
        # The example ends a range with END, and the only mode suggests SLICE_END. Either will do.
        marker, count = session.expect("TopicReport")["marker"], 0
        while marker == _START:
            msgid, sequence, body = session.receive()
            if msgid in SESSION:
                marker = _session_fields("TopicReport", msgid, body)["marker"]
                continue
            count += 1
            if sequence != count or count > last - first + 1 or len(body) < _TOPIC_PREFIX.size:
                raise Plaza2Error("the gateway's messages are out of step")
            size = len(body) - _TOPIC_PREFIX.size
            yield FRAME.pack(size, msgid, _TOPIC_PREFIX.unpack_from(body)[1]) + body[_TOPIC_PREFIX.size :]
        with suppress(OSError):
            session.send("Logout", {"login": login})
            # A login may have one session, so the next request must not overtake this one's end.
            gateway.while_waiting = bool
            gateway.read(1 << 16)


def _discover(service: ReplayService, credentials: dict[str, str]) -> list[tuple[str, int]]:
    """The login server must be asked before every connection to a gateway."""
    with closing(Conversation((host, service.port) for host in service.hosts)) as server:
        server.send(encode("Hello", 0, credentials))
        size, msgid, _ = FRAME.unpack(server.read(FRAME.size))
        report = _session_fields("Report", msgid, server.read(size))
    if report["status"]:
        raise Plaza2Error(f"the login server refused {credentials['login']}: {report['reason']}")
    usable = sorted(
        (a for a in report["addresses"] if a["type"] & _MARKET_DATA), key=lambda a: a["type"] & _BACKUP
    )
    places = (item["address"].rpartition(":") for item in usable)
    return [(host, int(port)) for host, _, port in places if host and port.isdecimal() and int(port) < 65536]


def _connect(addresses: list[tuple[str, int]]) -> Conversation:
    for _ in range(_ATTEMPTS - 1):
        with suppress(OSError):
            return Conversation(addresses, HEARTBEAT_SECONDS / 4)
        time.sleep(_PAUSE_SECONDS)
    return Conversation(addresses, HEARTBEAT_SECONDS / 4)


def _session_fields(expected: str, msgid: int, body: bytes) -> dict[str, Any]:
    name, declared = SESSION.get(msgid, (f"msgid {msgid}", ""))
    try:
        fields = make_reader(declared)(body, 0, len(body))
    except ValueError as error:
        raise Plaza2Error(f"the gateway's {name} cannot be read: {error}") from None
    if name == "Reject":
        raise Plaza2Error(
            f"the gateway rejected msgid {fields['ref_msgid']}: {fields['reason']}, {fields['message']}"
        )
    if name == "TopicReject":
        reason = _TOPIC_REASONS.get(fields["reason"], f"reason {fields['reason']}")
        raise Plaza2Error(f"{reason} (it has {fields['topic_firstseq']} to {fields['topic_lastseq']})")
    if name != expected:
        raise Plaza2Error(f"the gateway sent {name} in place of {expected}")
    return fields


class _Session:
    """A TCP session. It beats at half the agreed interval, and gives up on a gateway that does not."""

    def __init__(self, gateway: Conversation) -> None:
        self._gateway = gateway
        self._spoke = self._heard = time.monotonic()
        gateway.while_waiting = self._keep_alive

    def send(self, name: str, values: dict[str, Any]) -> None:
        self._gateway.send(encode(name, 0, values))
        self._spoke = time.monotonic()

    def receive(self) -> tuple[int, int, bytes]:
        while True:
            size, msgid, sequence = FRAME.unpack(self._gateway.read(FRAME.size))
            body, self._heard = self._gateway.read(size), time.monotonic()
            if SESSION.get(msgid, ("",))[0] != "SessionHeartbeat":
                return msgid, sequence, body

    def expect(self, name: str) -> dict[str, Any]:
        msgid, _, body = self.receive()
        return _session_fields(name, msgid, body)

    def _keep_alive(self) -> bool:
        if time.monotonic() - self._spoke >= HEARTBEAT_SECONDS / 2:
            self.send("SessionHeartbeat", {})
        return time.monotonic() - self._heard < 2 * HEARTBEAT_SECONDS
