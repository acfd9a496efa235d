"""The walk over captures and SIMBA's packets is the same in C and in Python, whatever the bytes."""

import io
import random

import dpkt
import numpy as np
import pytest

from plaza2.feeds import Simba
from plaza2.feeds.captures.counts import FrameCounts
from plaza2.feeds.captures.sources import Capture, open_sources
from plaza2.feeds.protocols.messages import Undecodable
from plaza2.feeds.protocols.simba.scan import NULL, PACKET_ROWS, scan
from plaza2.sim.feeds.simba import SimbaBroadcaster
from tests.feeds.network import frame
from tests.feeds.test_short_cuts import spoiled


def under_both(monkeypatch, work):
    for native in "10":
        monkeypatch.setenv("PLAZA2_NATIVE", native)
        yield work()


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_a_spoiled_capture_gives_the_same_datagrams(writer, core, tmp_path, monkeypatch):
    def read():
        counts, damages = FrameCounts(), []
        sources = open_sources([tmp_path / "capture"], counts, None, damages.append)
        found = [
            row for each in sources if isinstance(each, Capture) for part in each.batches for row in part
        ]
        return found, counts, damages

    chance, file = random.Random(1), io.BytesIO()
    capture = writer(file)
    for number in range(20):
        capture.writepkt(frame(bytes(range(number)), number % 4), number + 0.5)
    for faults in range(150):
        data = file.getvalue()
        (tmp_path / "capture").write_bytes(
            data[:24] + spoiled(data[24:], chance, faults % 15)[: -faults or None]
        )
        # Records straddle the chunks, and the cut one is read again.
        monkeypatch.setattr("plaza2.feeds.captures.sources.CHUNK_BYTES", chance.choice([50, 300, 9000]))
        with_c, without = under_both(monkeypatch, read)
        assert with_c == without
        assert faults or [row[3] for row in with_c[0]] == [bytes(range(n)) for n in range(20)]


def test_a_usual_packet_is_one_that_the_decoder_reads_alike(core, monkeypatch):
    chance, protocol = random.Random(2), Simba()
    sound = [datagram.payload for datagram in SimbaBroadcaster().play(120)]
    for payload in sound:
        protocol.decode(payload, 0, "", True)
    payloads = [spoiled(payload, chance, faults) for faults in range(25) for payload in sound]
    payloads += [
        payload[:4] + n.to_bytes(2, "little") + payload[6:n] for payload in sound[::9] for n in range(99)
    ]
    lengths = np.array(list(map(len, payloads)))
    starts, kinds = np.cumsum(lengths) - lengths, list(protocol.kinds)

    def scanned():
        packets = np.empty((PACKET_ROWS, len(payloads)), np.int64)
        messages = scan(b"".join(payloads), starts, lengths, kinds, packets)
        return packets.T.tolist(), messages.tolist()

    with_c, without = under_both(monkeypatch, scanned)
    assert with_c == without
    packets, (_, places) = with_c
    assert all(row[4] for row in packets[: len(sound)])
    for payload, (sequence, sent, flags, first, count, began, session) in zip(payloads, packets, strict=True):
        try:
            decoded, _ = protocol.decode(payload, 0, "", True)
        except Undecodable:
            assert not count
            continue
        if count:
            head, names = decoded[0], [kinds[place].name for place in places[first : first + count]]
            assert (sequence, sent, flags, names) == (*head[3:6], [message.name for message in decoded])
            assert [None if n == NULL else n for n in (began, session)] == [
                head.transact_time,
                head.session_id,
            ]
