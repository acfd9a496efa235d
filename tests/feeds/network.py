"""A feed on loopback sockets that loses, doubles and reorders packets, with its replay service."""

import random
import socket
import socketserver
import struct
import threading
import time
from contextlib import ExitStack, contextmanager

import dpkt

from plaza2.feeds import Fast, Simba, Spb
from plaza2.sim.feeds import fast, simba, spb


def frame(payload, vlan):
    udp = dpkt.udp.UDP(dport=9, ulen=8 + len(payload), data=payload)
    ip = bytes(dpkt.ip.IP(dst=bytes((239, 255, 0, 1)), p=17, data=udp))
    return bytes(12) + b"\x81\x00\x00\x05" * vlan + b"\x08\x00" + ip


def simba_replay(sent, reader, send):
    def receive():
        head = reader.read(16)
        return reader.read(struct.unpack_from("<H", head, 4)[0] - 16)

    assert struct.unpack_from("<3H", receive()) == (0, 1000, 19780)
    send(simba.encode_packet(1, 1, 0, simba.encode_message("Logon", {})))
    first, last = struct.unpack_from("<II", receive(), 8)
    assert last - first < 1000
    send(b"".join(sent[number] for number in range(first, last + 1)))
    send(simba.encode_packet(2, 1, 0, simba.encode_message("Logout", {})))
    receive()


def fast_replay(sent, reader, send):
    def receive():
        data = b""
        while not data[-8:].startswith(b"\x0110="):
            data += reader.read(1) or b"\x0110=000\x01"
        tags = dict(pair.split("=") for pair in data.decode().split("\x01")[:-1])
        assert int(tags["10"]) == sum(data[:-7]) % 256
        assert int(tags["9"]) == len(data) - data.index(b"35=") - 7
        return tags

    def reply(message):
        send(len(message).to_bytes(4, "little") + message)

    assert receive()["35"] == "A"
    reply(fast.encode_message("Logon", {}))
    request = receive()
    for number in range(int(request["1182"]), int(request["1183"]) + 1):
        reply(sent[number][4:])
    reply(fast.encode_message("Logout", {}))
    assert receive()["35"] == "5"


def spb_frame(msgid, body=b"", sequence=0):
    return struct.pack("<HHq", len(body), msgid, sequence) + body


def spb_receive(reader, heartbeats=None):
    while True:
        size, msgid, sequence = struct.unpack("<HHq", reader.read(12))
        assert sequence == 0
        if msgid != 8103 or heartbeats:
            return msgid, reader.read(size)


def spb_replay(sent, reader, send, answer=None):
    """One port is both the login server and the gateway. `answer` stands in for the reply to the request."""
    msgid, body = spb_receive(reader)
    known = body[:32] == struct.pack("16s16s", b"desk", b"hunter2")
    if msgid == 1:
        # A trading gateway, and a backup, stand before the one to use. Nothing listens on port 1.
        listed = [
            (0x1, b"127.0.0.1:1"),
            (0x4010, b"127.0.0.1:1"),
            (0x10, b"127.0.0.1:%d" % reader.port),
        ] * known
        addresses = b"".join(struct.pack("<HBx48s", kind, 1, address) for kind, address in listed)
        send(
            spb_frame(
                2, struct.pack("<H128sHH", not known, b"denied" * (not known), 4, len(listed)) + addresses
            )
        )
        return
    assert (msgid, len(body), body[32], known) == (8001, 37, 1, True)
    send(spb_frame(8101, bytes(24)))
    msgid, body = spb_receive(reader)
    topic, first, last, mode = struct.unpack("<20x64sqqB", body)
    assert (msgid, topic.rstrip(b"\0"), mode) == (301, b"T.1", 0)
    if answer is None or answer(first, last, reader, send):
        send(spb_frame(401, struct.pack("<116xH16x", 0)))
        kept = [(n, sent[n]) for n in range(first, last + 1) if n in sent and sent[n][2:4] != b"\x84\x3b"]
        for count, (number, message) in enumerate(kept, 1):
            send(
                spb_frame(
                    int.from_bytes(message[2:4], "little"),
                    struct.pack("<iq", 5, number) + message[12:],
                    count,
                )
            )
        send(spb_frame(401, struct.pack("<116xH16x", 1 + last % 2)))
        assert spb_receive(reader)[0] == 8002


def kit(name, folder):
    """The protocol, its broadcaster, and its replay service."""
    if name == "simba":
        return Simba(), simba.SimbaBroadcaster, simba_replay
    if name == "spb":
        return Spb("desk", "hunter2"), spb.SpbBroadcaster, spb_replay
    (folder / "templates.xml").write_text(fast.templates_xml())
    return Fast(folder / "templates.xml"), fast.FastBroadcaster, fast_replay


@contextmanager
def serving(converse):
    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            self.rfile.port = self.server.server_address[1]
            converse(self.rfile, self.request.sendall)

    with socketserver.TCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server.server_address[1]
        server.shutdown()


def configuration(path, group, replay_port=None, ip="127.0.0.1", source=""):
    """Returns the ports of feeds A and B of each stream."""
    with ExitStack() as probes:
        free = [probes.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(4)]
        for probe in free:
            probe.bind(("127.0.0.1", 0))
        ports = {
            "updates": [p.getsockname()[1] for p in free[:2]],
            "snapshots": [p.getsockname()[1] for p in free[2:]],
        }
    lines = [
        f"<type>{kind}</type><protocol>UDP/IP</protocol><src-ip>{source}</src-ip><ip>{ip}</ip><port>{port}</port>"
        for kind, stream in (("Incremental", "updates"), ("Snapshot", "snapshots"))
        for port in ports[stream]
    ]
    if replay_port:
        lines.append(
            f"<protocol>TCP/IP</protocol><ip>127.0.0.1</ip><port>{replay_port}</port><topic>T.1</topic>"
        )
    connections = "".join(f"<connection>{line}</connection>" for line in lines)
    path.write_text(
        f'<configuration><MarketDataGroup feedType="{group}">{connections}</MarketDataGroup></configuration>'
    )
    return ports


class BadLine:
    def __init__(self, feed, ports, seed, loss):
        self.sent = {}
        self._feed, self._ports, self._chance, self.loss = feed, ports, random.Random(seed), loss
        self._late = []

    def carry(self, datagrams):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for datagram in datagrams:
                if datagram.stream == "updates":
                    self.sent[datagram.sequence] = datagram.payload
                for port in self._ports.get(datagram.stream, ()):
                    copies = 0 if self._chance.random() < self.loss else 1 + (self._chance.random() < 0.05)
                    self._late += [(datagram.payload, ("127.0.0.1", port))] * copies
                while len(self._late) > (4 if self.loss else 0):
                    sender.sendto(
                        *self._late.pop(self._chance.randrange(min(3, len(self._late))) if self.loss else 0)
                    )
                self._feed.poll(0)

    def settle(self, condition):
        deadline = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < deadline, self._feed.stats
            self._feed.poll()
