import os
import random
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from plaza2.feeds import Feed
from tests.feeds.network import BadLine, configuration, kit, serving
from tests.feeds.recording import decode_datagram, give, true_books
from tests.platforms import posix_only, require_program

PROTOCOLS = ["simba", "fast", "spb"]


def equal(feed, sender):
    books = {key & 0xFFFFFFFF: (book.bids(), book.asks()) for key, book in feed.books.items()}
    return books == true_books(sender) and not any(map(feed.is_stale, feed.books))


@pytest.mark.parametrize("name", PROTOCOLS)
@pytest.mark.parametrize("seed", [1, 2])
def test_with_replay_the_books_end_equal_and_nothing_is_lost(name, seed, tmp_path):
    protocol, make_sender, replay = kit(name, tmp_path)
    sender = make_sender(seed)
    with serving(lambda *talk: replay(line.sent, *talk)) as port:
        ports = configuration(tmp_path / "c.xml", protocol.default_group, port)
        with Feed(protocol, tmp_path / "c.xml").listen() as feed:
            line, datagrams = BadLine(feed, ports, seed, 0), sender.play(900)
            line.carry(next(datagrams) for _ in range(80))
            # From here there are no snapshots, so only the replay can repair.
            line.loss = 0.3
            line.carry(datagram for datagram in datagrams if datagram.stream == "updates")
            line.loss = 0
            line.carry(sender.updates([]))
            line.settle(lambda: equal(feed, sender))
    stats = feed.stats[protocol.default_group]
    assert (stats.lost, stats.resets) == (0, 0)
    assert stats.replayed > 20
    assert [trade.trade_id for trade in feed.trades] == ([] if name == "spb" else sender.trade_ids)


@pytest.mark.parametrize("name", PROTOCOLS)
@pytest.mark.parametrize("replay", ["absent", "broken"])
def test_without_replay_a_gap_makes_the_books_stale_until_a_snapshot(name, replay, tmp_path):
    protocol, make_sender, _ = kit(name, tmp_path)
    sender = make_sender(3)
    with serving(lambda *_: None) as port:
        ports = configuration(
            tmp_path / "c.xml", protocol.default_group, port if replay == "broken" else None
        )
        with Feed(protocol, tmp_path / "c.xml").listen() as feed:
            line = BadLine(feed, ports, 3, 0.3)
            line.carry(sender.play(390))
            line.loss = 0
            line.carry(sender.updates([]))
            channel = feed.reader.channels[protocol.default_group]
            line.settle(lambda: channel.sequencer.next == sender.sequence + 1)
            assert all(map(feed.is_stale, feed.books))
            for _ in range(2):
                line.carry(sender.snapshots())
            line.settle(lambda: equal(feed, sender))


@pytest.mark.parametrize("name", PROTOCOLS)
def test_spoiled_packets_never_crash_the_decoder_or_the_handler(name, tmp_path):
    protocol, make_sender, _ = kit(name, tmp_path)
    chance, feed = random.Random(1), Feed(protocol, on_damage=lambda _: None)
    for datagram in list(make_sender(1).play(300)) * 10:
        payload = bytearray(datagram.payload)
        payload[chance.randrange(len(payload))] = chance.randrange(256)
        del payload[chance.randrange(8 * len(payload)) :]
        give(feed, decode_datagram(protocol, bytes(payload), datagram.stream, feed.reader.tally.damage))
    assert feed.read().damaged > 300
    assert feed.counts.total() > 300


def multicast_inside_a_namespace(folder):
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en"))] == []
    protocol, make_sender, _ = kit("simba", folder)
    ports = configuration(folder / "c.xml", "ORDERS-LOG", ip="239.255.7.7", source="127.0.0.1")
    sender, stranger = make_sender(1), make_sender(2)
    with Feed(protocol, folder / "c.xml").listen("127.0.0.1") as feed:
        for source, broadcaster in (("127.0.0.2", stranger), ("127.0.0.1", sender)):
            with socket.socket(type=socket.SOCK_DGRAM) as out:
                out.bind((source, 0))
                out.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
                for datagram in broadcaster.play(150):
                    for port in ports.get(datagram.stream, ()):
                        out.sendto(datagram.payload, ("239.255.7.7", port))
                    feed.poll(0)
        BadLine(feed, ports, 1, 0).settle(lambda: equal(feed, sender))


@posix_only("network namespaces")
def test_source_specific_multicast_takes_only_its_source(tmp_path):
    isolate = [require_program("unshare"), "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]
    ip = require_program("ip")
    if subprocess.run([*isolate, "true"]).returncode:
        pytest.skip("a network namespace cannot be made here")
    code = f"from {__name__} import *; multicast_inside_a_namespace(Path({str(tmp_path)!r}))"
    script = f'{ip} link set lo up multicast on && {ip} route add 239.0.0.0/8 dev lo && exec "$0" -c "$1"'
    done = subprocess.run(
        [*isolate, "sh", "-c", script, sys.executable, code],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
