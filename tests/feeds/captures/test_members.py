"""An archive's members are merged by sending time, exactly as separate files are."""

import io
import os
import random
import sys
import tracemalloc
import zipfile
from collections import defaultdict
from itertools import pairwise
from types import SimpleNamespace

import pytest

from plaza2.errors import InputError
from plaza2.feeds import Fast, Feed, Simba, Spb, order_arrays, read_messages, record_batches
from plaza2.feeds.captures import containers, parts, sources
from plaza2.sim.feeds import fast, simba, spb
from plaza2.sim.feeds.broadcast import PCAP_HEADER, START_NS, pcap_record
from tests.feeds.captures import forms
from tests.feeds.captures.forms import gzipped, pcap, tarred, zipped
from tests.feeds.recording import datagram, order, packet

PORTS = {"updates": 20001, "snapshots": 20003, "definitions": 20005, "trades": 20007}


def halves(members):
    items = list(members.items())
    return dict(items[: len(items) // 2]), dict(items[len(items) // 2 :])


def nested(outer, inner):
    return lambda members: [outer({f"{n}": inner(half) for n, half in enumerate(halves(members))})]


def stored(members, **more):
    return zipped(members, zipfile.ZIP_STORED, **more)


def tar_gz(members):
    return gzipped(tarred(members))


# Each gives the contents of the files that hold these members.
FORMS = {
    "tar": lambda members: [tarred({"README": b"A day", **members, "notes": b"Its end"})],
    "tar.gz": lambda members: [tar_gz(members)],
    "tar.zst": lambda members: [forms.zstd.compress(tarred(members))],
    "zip": lambda members: [zipped(members)],
    "zip stored": lambda members: [stored(members)],
    "zip bzip2": lambda members: [zipped(members, zipfile.ZIP_BZIP2)],
    "zip without sizes": lambda members: [zipped(members, piped=True)],
    "zip stored without sizes": lambda members: [stored(members, piped=True)],
    "compressed members": lambda members: [tarred({name: gzipped(data) for name, data in members.items()})],
    "zips in a tar.gz": nested(tar_gz, zipped),
    "tars in a zip": nested(zipped, tarred),
    "two archives": lambda members: [tarred(halves(members)[0]), zipped(halves(members)[1])],
    "archive and files": lambda members: [tar_gz(halves(members)[0]), *halves(members)[1].values()],
}


def capture(datagrams, feed=0):
    group = bytes((239, 255, 0, 1 + feed))
    records = (pcap_record(d.payload, group, PORTS[d.stream] + feed, START_NS) for d in datagrams)
    return PCAP_HEADER + b"".join(records)


def hours(day, count=4):
    edges = [len(day) * n // count for n in range(count + 1)]
    return {f"{n}.pcap": capture(day[start:end]) for n, (start, end) in enumerate(pairwise(edges))}


def lossy(day, feed):
    return [d for n, d in enumerate(day) if n % 50 != 20 + 10 * feed]


def by_stream(day):
    return {
        stream: [d for d in day if d.stream == stream]
        for stream in PORTS
        if stream in {d.stream for d in day}
    }


LAYOUTS = {
    "later hour first": lambda day: dict(reversed(hours(day).items())),
    "A and then B": lambda day: {name: capture(lossy(day, feed), feed) for feed, name in enumerate("ab")},
    "log and then snapshots": lambda day: {name: capture(its) for name, its in by_stream(day).items()},
}


@pytest.fixture(scope="module")
def day():
    return list(simba.SimbaBroadcaster().play(400))


@pytest.fixture
def save(tmp_path):
    def save_files(contents):
        paths = [tmp_path / str(n) for n in range(len(contents))]
        for path, data in zip(paths, contents, strict=True):
            path.write_bytes(data)
        return paths

    return save_files


@pytest.fixture
def pipe(monkeypatch):
    def feed_pipe(data):
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(data), isatty=lambda: False))
        return "-"

    return feed_pipe


@pytest.fixture
def unpacked(monkeypatch):
    """The size of each chunk that comes out of a compressed file."""
    sizes, real = [], containers.decompress_all

    def counted(method, stream):
        for chunk in real(method, stream):
            sizes.append(len(chunk))
            yield chunk

    monkeypatch.setattr(containers, "decompress_all", counted)
    return sizes


def outcome(paths, protocol=None):
    protocol, tables, progress, damages = protocol or Simba(), defaultdict(list), [], []
    for name, batch in record_batches(paths, protocol):
        if name in ("trades", "gaps"):
            tables[name] += zip(*(column.cast("string").to_pylist() for column in batch.columns), strict=True)
    feed = Feed(protocol, on_damage=damages.append).read(*paths, on_progress=lambda *p: progress.append(p))
    total = sum(map(os.path.getsize, paths))
    assert progress == sorted(progress)
    assert progress[-1] == (total, total)
    books = {key: (book.bids(), book.asks(), feed.is_stale(key)) for key, book in feed.books.items()}
    assert tables["trades"] or isinstance(protocol, Spb)
    assert books
    return tables, books, dict(feed.stats), feed.reader.tally.frames, damages


def orders(*numbers):
    return pcap([packet(1, n, order(n)) for n in numbers])


def ids(paths):
    return [n for array in order_arrays(paths) for n in array["MDEntryID"].tolist()]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", FORMS)
def test_members_give_the_trades_gaps_and_books_of_separate_files(save, day, form, layout, monkeypatch):
    monkeypatch.setattr(sources, "CHUNK_BYTES", 9000)
    members = LAYOUTS[layout](day)
    assert outcome(save(members.values())) == outcome(save(FORMS[form](members)))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["fast", "spb"])
def test_members_are_merged_in_every_protocol(save, tmp_path, name, layout):
    (templates := tmp_path / "templates.xml").write_text(fast.templates_xml(), "utf-8")
    protocol, exchange = (
        (Fast(templates), fast.FastBroadcaster()) if name == "fast" else (Spb(), spb.SpbBroadcaster())
    )
    members = LAYOUTS[layout](list(exchange.play(250)))
    assert outcome(save(members.values()), protocol) == outcome(save([tar_gz(members)]), protocol)


def test_members_of_raw_packets_are_merged(save, day):
    streams = by_stream(day)
    runs = (lossy(streams["updates"], 0), lossy(streams["updates"], 1), streams["snapshots"])
    members = {str(n): b"".join(d.payload for d in run) for n, run in enumerate(runs)}
    assert outcome(save(members.values())) == outcome(save([zipped(members)]))


@pytest.mark.parametrize("pack", [tarred, tar_gz, zipped])
def test_hundreds_of_members_may_lie_in_any_order(save, pack):
    starts = random.Random(1).sample(range(1, 900, 3), 300)
    assert ids(save([pack({str(n): orders(n, n + 1, n + 2) for n in starts})])) == list(range(1, 901))


def test_many_archives_and_files_are_merged_together(save):
    archives = [zipped({"b": orders(n + 40), "a": orders(n + 20)}) for n in range(1, 21)]
    assert ids(save([*archives, *(gzipped(orders(n)) for n in range(1, 21))])) == list(range(1, 61))


@pytest.mark.parametrize("read", [ids, lambda paths: Feed(Simba(), on_trade=id).read(*paths)])
def test_an_archive_in_order_is_decompressed_at_most_twice_with_no_warning(save, day, unpacked, caplog, read):
    members = {"00 quiet": pcap([]), **hours(day, 24), "25 quiet": pcap([])}
    read(save([tar_gz(members)]))
    assert sum(unpacked) <= 2 * len(tarred(members))
    assert not caplog.records


def test_members_that_overlap_slightly_cost_one_more_pass_and_not_one_each(save, unpacked):
    members = {str(n): orders(*range(n, n + 103)) for n in range(1, 2400, 100)}
    assert ids(save([tar_gz(members)])) == list(range(1, 2404))
    assert sum(unpacked) <= 3 * len(tarred(members))


def test_a_file_that_is_no_archive_is_decompressed_once(save, day, unpacked):
    files = list(hours(day).values())
    ids(save([gzipped(data) for data in files]))
    assert sum(unpacked) == sum(map(len, files))


@pytest.mark.parametrize("pack", [tarred, stored])
def test_the_search_for_members_seeks_over_their_bodies(save, pack, monkeypatch):
    sizes, real = [], sources.FileBytes._read
    monkeypatch.setattr(sources, "CHUNK_BYTES", 1 << 16)
    monkeypatch.setattr(sources.FileBytes, "_read", lambda *a: sizes.append(len(got := real(*a))) or got)
    filler = pcap([forms.ethernet(bytes(60_000), 0x0806)] * 30)[24:]
    data = pack({str(n): orders(n) + filler for n in (4, 3, 2, 1)})
    assert ids(save([data])) == [1, 2, 3, 4]
    assert sum(sizes) < 1.2 * len(data)


def test_memory_does_not_grow_with_the_number_of_members(save):
    filler = pcap([forms.ethernet(bytes(60_000), 0x0806)] * 20)[24:]
    peaks = []
    for count in (10, 60):
        paths = save([tarred({str(n): orders(n) + filler for n in range(count, 0, -1)})])
        tracemalloc.start()
        try:
            assert ids(paths) == list(range(1, count + 1))
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] < peaks[0] + (4 << 20)


def wrong_checksum(data, name):
    at = zipfile.ZipFile(io.BytesIO(data)).getinfo(name).header_offset + 14
    return data[:at] + b"oops" + data[at + 4 :]


@pytest.mark.parametrize(
    "spoil",
    [
        *(
            lambda members, n=n: wrong_checksum(zipped(members), n)
            for n in ("README", "a", "b", "c", "notes")
        ),
        lambda members: tar_gz(members)[:-8] + bytes(8),
        lambda members: wrong_checksum(stored({"inner": tarred(members)}), "inner"),
        lambda members: tarred(members | {"b": gzipped(members["b"])[:-8] + bytes(8)}),
        lambda members: zipped(members).split(b"PK\1\2")[0],
        lambda members: tarred(members)[:5000],
        lambda members: tar_gz(members)[:-200],
    ],
)
def test_each_damage_is_reported_once_and_each_frame_counted_once(save, spoil):
    members = {name: orders(*range(n, 31, 3)) for n, name in enumerate("cba", 1)}
    [path] = save([spoil({"README": b"A day", **members, "notes": b"Its end"})])
    in_turn, damages = forms.read(path), []
    feed = Feed(Simba(), on_damage=damages.append).read(path)
    assert damages
    assert (sorted(damages), feed.reader.tally.frames) == (sorted(in_turn.damages), in_turn.counts)


def test_too_many_members_are_refused_before_any_is_read(save, monkeypatch):
    monkeypatch.setattr(parts, "MAX_MEMBERS", 5)
    assert ids(save([tarred({str(n): orders(n) for n in range(1, 6)})])) == [1, 2, 3, 4, 5]
    with pytest.raises(InputError, match="more than 5 members"):
        next(order_arrays(save([tarred({str(n): orders(n) for n in range(1, 7)})])))


def test_too_many_members_of_the_same_time_are_refused(save, monkeypatch):
    monkeypatch.setattr(parts, "MAX_OPEN_MEMBERS", 3)
    assert ids(save([tarred(dict.fromkeys("abc", orders(1, 2, 3)))])) == [1, 2, 3]
    with pytest.raises(InputError, match="more than 3 of its members cover the same time"):
        ids(save([tarred(dict.fromkeys("abcd", orders(1, 2, 3)))]))


def test_an_archive_that_is_replaced_while_it_is_read_is_refused(save, monkeypatch):
    monkeypatch.setattr(sources, "CHUNK_BYTES", 600)
    paths = save([tarred({"b": orders(3, 4), "a": orders(1, 2)})])
    with pytest.raises(InputError, match="changed while it was read"):
        Feed(Simba()).read(*paths, on_progress=lambda *_: paths[0].write_bytes(zipped({})))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("read", [ids, lambda path: Feed(Simba()).read(path)], ids=["arrays", "feed"])
def test_members_out_of_order_on_a_pipe_are_refused(pipe, day, layout, read):
    with pytest.raises(InputError, match="Save the archive to a file"):
        read(pipe(tar_gz(LAYOUTS[layout](day))))


@pytest.mark.parametrize(("overlap", "step_ns"), [(0, 10**9), (5, 10**9), (500, 10**5)])
def test_members_in_order_or_with_a_slight_overlap_are_read_from_a_pipe(pipe, caplog, overlap, step_ns):
    def member(first):
        numbers = range(first, first + 600 + overlap)
        return pcap(datagram(1, simba.encode_packet(n, 9, START_NS + n * step_ns, order(n))) for n in numbers)

    assert ids(pipe(zipped({str(n): member(n) for n in (1, 601, 1201)}))) == list(range(1, 1801 + overlap))
    assert not caplog.records


def test_messages_are_read_in_the_stored_order(save):
    [path] = save([tarred({"b": orders(3, 4), "a": orders(1, 2)})])
    assert [message.sequence for message in read_messages(path, Simba())] == [3, 4, 1, 2]
