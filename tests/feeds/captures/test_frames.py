import io
import struct

import dpkt
import pytest

from plaza2.feeds.captures.counts import Skip
from plaza2.feeds.captures.fragments import MAX_DATAGRAMS, MAX_FRAMES_APART
from tests.feeds.captures import forms
from tests.feeds.captures.forms import FRAMES, IPS, NG, PAYLOADS, SECONDS, ethernet, fragment, ip, pcap, udp


@pytest.mark.parametrize("form", forms.CAPTURES)
def test_every_form_of_capture_gives_the_same_datagrams(read, form):
    got = read(forms.CAPTURES[form])
    assert got.payloads == PAYLOADS
    assert {d[1] for d in got.datagrams} == {"[ff05::7]:20081" if "ipv6" in form else "239.1.2.3:20081"}
    assert (got.damages, got.counts.examples) == ([], {})


def test_real_captures_read_as_another_library_reads_them(shared):
    paths = sorted((shared / "data" / "simba").rglob("*.pcap"))
    assert paths
    for path in paths:
        records = list(dpkt.pcap.Reader(io.BytesIO(path.read_bytes())))
        got = forms.read(path)
        assert got.payloads == [bytes(dpkt.ethernet.Ethernet(frame).data.data.data) for _, frame in records]
        assert [d[2] / 1e9 for d in got.datagrams] == pytest.approx([float(t) for t, _ in records], abs=1e-6)


@pytest.mark.parametrize(
    ("frame", "reason", "lost"),
    [
        (ethernet(bytes(28), 0x0806), Skip.NOT_IP, 0),
        (ethernet(b"\x42\x42\3" + bytes(35), 38), Skip.NOT_IP, 0),
        (ethernet(ip(bytes(99), 6))[:40], Skip.NOT_UDP, 0),
        (ethernet(IPS[0], 0x1234), Skip.ETHERTYPE, 1),
        (ethernet(ip(bytes(40), 50)), Skip.TUNNEL, 1),
        (ethernet(IPS[0], tags=[0x8100] * 99), Skip.TUNNEL, 1),
        (FRAMES[0][:-1], Skip.TRUNCATED, 1),
        (FRAMES[0][:20], Skip.TRUNCATED, 1),
        (b"", Skip.TRUNCATED, 1),
        (ethernet(b"\x42" + IPS[0][1:]), Skip.BROKEN_HEADERS, 1),
        (fragment(0, 24), Skip.LOST_FRAGMENT, 1),
    ],
)
def test_a_frame_with_no_datagram_is_counted_under_its_reason(read, frame, reason, lost):
    got = read(pcap([FRAMES[0], frame, FRAMES[1]]))
    assert [(d[0], d[3]) for d in got.datagrams] == [(1, PAYLOADS[0]), (3, PAYLOADS[1])]
    assert (got.counts.frames, got.counts.skipped, len(got.counts.examples)) == (3, {reason: 1}, lost)
    assert ("frame 2" in got.counts.examples.get(reason, "")) == bool(lost)


def test_an_unknown_interface_costs_only_its_own_frames(read):
    got = read(NG + forms.interface(127) + b"".join(forms.enhanced(FRAMES, n) for n in (1, 0, 7)))
    assert (got.payloads, got.counts.skipped) == (PAYLOADS, {Skip.LINK_TYPE: 20})
    assert "link type 127" in got.counts.examples[Skip.LINK_TYPE]


def test_neither_padding_nor_the_next_record_completes_a_snapped_frame(read):
    snap = len(FRAMES[0]) - 1
    assert snap % 4
    for data in (
        pcap(FRAMES, snap=snap),
        forms.section() + forms.interface(snap=snap) + forms.simple(FRAMES, snap),
    ):
        assert read(data).counts.skipped == {Skip.TRUNCATED: 10}


def test_plain_and_rare_frames_keep_their_order_and_destinations(read):
    frames = [ethernet(ip(udp(p, 100 + n % 3), options=bytes(n % 2 * 4))) for n, p in enumerate(PAYLOADS)]
    expected = [(f"239.1.2.3:{100 + n % 3}", p) for n, p in enumerate(PAYLOADS)]
    assert [(d[1], d[3]) for d in read(pcap(frames)).datagrams] == expected


def timed(ticks, resolution=None, offset=0):
    options = forms.option(14, struct.pack("<q", offset))
    options += b"" if resolution is None else forms.option(9, bytes([resolution]))
    return forms.section() + forms.interface(1, options) + forms.enhanced(FRAMES[:1], ticks=ticks)


@pytest.mark.parametrize(
    ("data", "time"),
    [
        (forms.PLAIN, SECONDS * 10**9 + 620_084_000),
        (forms.CAPTURES["nanoseconds"], SECONDS * 10**9 + 620_084),
        (timed(SECONDS * 10**6 + 1), SECONDS * 10**9 + 1000),
        (timed(1696935956620084823, 9), 1696935956620084823),
        (timed(5_000, 12, SECONDS), SECONDS * 10**9 + 5),
        (timed(SECONDS * 1024 + 512, 0x8A, -1), SECONDS * 10**9 - 500_000_000),
        (timed(2**64 - 1), None),
        (NG + forms.simple(FRAMES), None),
    ],
    ids=range(8),
)
def test_capture_times_are_exact_or_absent(read, data, time):
    assert read(data).datagrams[0][2] == time


def test_fragments_that_contradict_each_other_give_nothing(read):
    got = read(pcap([fragment(0, 0, 32), fragment(0, 8, payload=PAYLOADS[1])]))
    assert (got.payloads, got.counts.skipped) == ([], {Skip.LOST_FRAGMENT: 2})


def test_an_ip_id_may_be_used_again(read):
    frames = [fragment(0, *span, payload=p) for p in PAYLOADS for span in ((0, 24), (24, None))]
    assert read(pcap(frames)).payloads == PAYLOADS


def test_a_late_copy_of_a_fragment_does_not_join_the_next_datagram_with_its_id(read):
    first = [fragment(0, 0, 24), fragment(0, 24), fragment(0, 24)]
    got = read(pcap([*first, *[FRAMES[2]] * MAX_FRAMES_APART, fragment(0, 0, 24, PAYLOADS[1])]))
    assert set(got.payloads) == {PAYLOADS[0], PAYLOADS[2]}
    assert got.counts.skipped == {Skip.JOINED: 1, Skip.REPEATED_FRAGMENT: 1, Skip.LOST_FRAGMENT: 1}


def test_only_so_many_datagrams_wait_for_fragments(read):
    others = [fragment(n + 1, 0, 24, PAYLOADS[1]) for n in range(MAX_DATAGRAMS)]
    assert read(pcap([fragment(0, 0, 24), *others[1:], fragment(0, 24)])).payloads == PAYLOADS[:1]
    assert read(pcap([fragment(0, 0, 24), *others, fragment(0, 24)])).payloads == []


@pytest.mark.parametrize("data", [forms.PLAIN, NG + forms.enhanced(FRAMES)], ids=["pcap", "pcapng"])
@pytest.mark.parametrize("tail", [b"", b"\xfc" * 99], ids=["cut", "junk"])
def test_a_broken_capture_gives_what_it_has_and_says_so(read, data, tail):
    got = read(data + tail if tail else data[:-5])
    assert got.payloads == PAYLOADS[: 10 if tail else 9]
    assert got.counts.skipped == {Skip.UNREADABLE: 1}
    assert [("claims" if tail else "ends in the middle") in d.cause for d in got.damages] == [True]
