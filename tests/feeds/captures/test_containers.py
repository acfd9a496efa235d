import bz2
import io
import os
import random
import sys
import tracemalloc
import zipfile
from types import SimpleNamespace

import pytest

from plaza2.errors import InputError
from plaza2.feeds.captures.counts import FrameCounts
from plaza2.feeds.captures.sources import open_sources
from tests.feeds.captures import forms
from tests.feeds.captures.forms import FRAMES, PAYLOADS, PLAIN, gzipped, pcap, tarred, zipped

PACKERS = {
    "gzip": gzipped,
    "bzip2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: forms.lzma.compress(data, preset=0),
    "zstd": forms.zstd.compress,
    "zip": lambda data: zipped({"a": data}),
    "tar": lambda data: tarred({"a": data}),
}


@pytest.mark.parametrize("form", forms.PACKED)
def test_every_container_gives_the_same_datagrams(read, form):
    got = read(forms.PACKED[form])
    assert (got.payloads, got.damages) == (PAYLOADS, [])


def test_every_form_reads_from_a_pipe_that_gives_a_few_bytes_at_a_time(monkeypatch):
    for form, data in (forms.CAPTURES | forms.PACKED).items():
        file = io.BytesIO(data)
        pipe = SimpleNamespace(read1=lambda size, file=file: file.read(7))
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=pipe, isatty=lambda: False))
        got = forms.read("-")
        assert (got.payloads, got.damages) == (PAYLOADS, []), form


@pytest.mark.parametrize("next_generation", [False, True])
def test_a_live_pipe_gives_each_packet_as_it_comes(monkeypatch, next_generation):
    reading, writing = os.pipe()
    with open(reading) as stdin, open(writing, "wb", buffering=0) as tcpdump:
        monkeypatch.setattr(sys, "stdin", stdin)
        tcpdump.write(forms.NG if next_generation else pcap([]))
        sources = open_sources(["-"], FrameCounts())
        batches = next(sources).batches
        for frame, payload in zip(FRAMES, PAYLOADS, strict=True):
            tcpdump.write(forms.enhanced([frame]) if next_generation else pcap([frame])[24:])
            assert [d[3] for d in next(batches)] == [payload]


@pytest.mark.parametrize("packer", PACKERS)
def test_a_cut_container_gives_what_it_has_and_says_so(read, packer):
    noise = random.Random(1)
    payloads = [noise.randbytes(1000) for _ in range(400)]
    data = PACKERS[packer](pcap(forms.ethernet(forms.ip(forms.udp(p))) for p in payloads))
    got = read(data[: len(data) * 3 // 4])
    assert len(got.payloads) > 150
    assert got.payloads == payloads[: len(got.payloads)]
    assert "cut short" in got.damages[0].cause


def test_an_archive_cut_between_members_says_so(read):
    for data in (tarred({"a": PLAIN})[: 512 + len(PLAIN)], zipped({"a": PLAIN}).split(b"PK\1\2")[0]):
        got = read(data)
        assert got.payloads == PAYLOADS
        assert "cut short" in got.damages[0].cause


def test_a_wrong_checksum_is_reported(read):
    stored = zipped({"a": PLAIN}, zipfile.ZIP_STORED)
    for data in (
        gzipped(PLAIN)[:-8] + bytes(8),
        gzipped(zipped({"a": PLAIN}))[:-8] + bytes(8),
        stored[:14] + bytes(4) + stored[18:],
    ):
        got = read(data)
        assert got.payloads == PAYLOADS
        assert ["check" in damage.cause for damage in got.damages] == [True]


def test_memory_does_not_grow_with_what_is_unpacked(tmp_path):
    records = pcap([forms.ethernet(forms.ip(forms.udp(bytes(60_000))))] * 20)[24:]
    data = forms.zstd.compress(pcap([])) + forms.zstd.compress(records) * 100
    (tmp_path / "c").write_bytes(zipped({"a": data}))
    tracemalloc.start()
    try:
        given = sum(
            len(b) for source in open_sources([tmp_path / "c"], FrameCounts()) for b in source.batches
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (given, peak < 16 << 20) == (2000, True)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "it is empty"),
        (gzipped(b""), "it is empty"),
        (b"12:00:01 IP 10.0.0.1 > 239.1.2.3: UDP\n", "it is text"),
        ("время;цена\r\n".encode("utf-16"), "it is text"),
        (zipped({"README\x1b": b"Hello"}), r"README\? is text"),
        (zipped({}), "no files"),
        (b"7z\xbc\xaf\x27\x1c\0\4", "7z"),
        (zipped({"a.rar": b"Rar!\x1a\x07\1\0"}), "a.rar: it is a rar"),
        (b"\x04\x22\x4d\x18\x64\x40\xa7", "lz4"),
        (zipped({"a": PLAIN}, zipfile.ZIP_LZMA), "LZMA"),
        (b"PK\3\4\x14\0\1" + zipped({"a": PLAIN})[7:], "encrypted"),
        (gzipped(forms.PACKED["four deep"]), "more than 4 times"),
        (gzipped(PLAIN)[:10], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(read, data, words):
    with pytest.raises(InputError, match=words):
        read(data)


def test_a_wrong_path_is_refused_before_any_file_is_read(tmp_path):
    (tmp_path / "a").write_bytes(PLAIN)
    for wrong, words in ((tmp_path, "is a folder"), (tmp_path / "none", "Cannot read")):
        with pytest.raises(InputError, match=words):
            next(open_sources([tmp_path / "a", wrong], FrameCounts()))


@pytest.mark.parametrize("sequence", [1, 0xFEFF, 0x088B1F, 0x31685A42])
def test_raw_packets_stay_raw_whatever_their_first_number_spells(tmp_path, sequence):
    data = sequence.to_bytes(4, "little") + b"".join(PAYLOADS)[4:]
    (tmp_path / "a").write_bytes(data)
    (tmp_path / "b").write_bytes(zipped({"x": data}))
    progress = []
    sources = open_sources([tmp_path / "a", tmp_path / "b"], FrameCounts(), lambda *p: progress.append(p))
    assert [(s.name[len(str(tmp_path)) + 1 :], s.stream.read(9999)) for s in sources] == [
        ("a", data),
        ("b/x", data),
    ]
    assert progress[-1] == (len(data) + (tmp_path / "b").stat().st_size,) * 2
