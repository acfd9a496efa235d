"""The C core gives what Python's readers give: the same messages, damage and tables."""

from collections import defaultdict
from functools import partial
from random import Random

import pyarrow as pa
import pytest

from plaza2.feeds import Fast, Selection, read_messages, record_batches
from plaza2.feeds.protocols.fast import batch as fast_batch
from plaza2.sim.feeds import fast
from tests.feeds.fast_data import pcap, split_raw, unsigned
from tests.native import fast_cases

RECORDINGS = [
    ("forts-2013/increment_a.dat", "forts-2013/templates.xml", False),
    ("forts-2013/snapshot.dat", "forts-2013/templates.xml", False),
    ("spectra-2017/packet-194243.bin", "spectra-2017/templates.xml", True),
    ("asts-2019/data.dat", "asts-2019/templates.xml", True),
    ("spectra-2021/security-definition.bin", "spectra-2021/templates.xml", True),
    ("derived-1.28/book5-incremental.dat", "templates-1.28.xml", True),
]


class Watched(Fast):
    """Counts the packets that Python has decoded."""

    calls = 0

    def decode(self, *arguments):
        found = super().decode(*arguments)
        self.calls += 1
        return found


def messages(path, protocol):
    """As text, so that the order of fields, their types and the decimals' exponents count."""
    seen = []
    for message in read_messages(path, protocol, seen.append):
        seen.append((repr(message), message.captured))
    return seen


def tables(path, protocol, selection=None):
    found = defaultdict(list)
    for name, batch in record_batches(path, protocol, selection=selection):
        batch.validate(full=True)
        found[name].append(batch)
    return {name: pa.Table.from_batches(batches) for name, batches in found.items()}


def renumbered(payload, number):
    old = unsigned(int.from_bytes(payload[:4], "little"))
    return number.to_bytes(4, "little") + payload[4:].replace(old, unsigned(number), 1)


def on_two_feeds(random, datagrams):
    """Feed B lags. Now and then one feed loses or damages a datagram, or both lose it."""
    sent = []
    for place, (port, payload) in enumerate(datagrams):
        if random.random() < 0.997:
            for feed, lag in ((0, 0), (100, 3.5)):
                if (luck := random.random()) < 0.995:
                    arrived = fast_cases.damaged(random, payload) if luck < 0.002 else payload
                    sent.append((place + lag, port + feed, arrived))
    return [(port, payload) for _, port, payload in sorted(sent)]


@pytest.fixture
def gathered(monkeypatch):
    """The counts of messages that reached the tables as the core's columns."""
    counts, columns = [], fast_batch.records

    def counting(fields, shape, found, size):
        counts.append(size * any(field.name == "MsgSeqNum" for field in fields))
        return columns(fields, shape, found, size)

    monkeypatch.setattr(fast_batch, "records", counting)
    return counts


@pytest.fixture
def compare(core, monkeypatch, caplog):
    """Gives the share of the packets that the core took from Python."""

    def compare(read, path, templates, preamble=True):
        found, calls = [], []
        for choice in "10":
            monkeypatch.setenv("PLAZA2_NATIVE", choice)
            caplog.clear()
            protocol = Watched(templates, preamble=preamble)
            found.append((read(path, protocol), list(caplog.messages)))
            calls.append(protocol.calls)
        assert found[0] == found[1]
        return 1 - calls[0] / max(calls[1], 1)

    return compare


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    templates = tmp_path_factory.mktemp("fast") / "templates.xml"
    templates.write_text(fast.templates_xml(), "utf-8")
    ports = defaultdict(lambda: len(ports) + 1)
    return templates, [(ports[d.stream], d.payload) for d in fast.FastBroadcaster().play(1500)]


@pytest.mark.parametrize(("name", "templates", "preamble"), RECORDINGS)
def test_recordings_read_the_same_whole_and_damaged(compare, shared, tmp_path, name, templates, preamble):
    folder, random = shared / "data" / "fast", Random(name)
    templates = folder / templates
    payloads = (split_raw(folder / name, Fast(templates, preamble=preamble)) * 50)[:1200]
    path = pcap(tmp_path / "whole.pcap", ((1, payload) for payload in payloads))
    assert compare(messages, path, templates, preamble) > 0.99
    path = pcap(tmp_path / "damaged.pcap", ((1, fast_cases.damaged(random, p)) for p in payloads[:500]))
    compare(messages, path, templates, preamble)


def test_the_currency_markets_capture_reads_the_same(compare, shared):
    folder = shared / "data" / "fast" / "asts-2017"
    assert compare(messages, folder / "orders.pcap", folder / "templates.xml") == 1


def test_generated_templates_with_every_operator_read_the_same(compare, tmp_path):
    shares = []
    for seed in range(24):
        random, preamble = Random(seed), bool(seed % 2)
        templates = fast_cases.write_templates(random, tmp_path / "templates.xml")
        payloads = fast_cases.payloads(random, templates, preamble, 100)
        payloads += [fast_cases.damaged(random, payload) for payload in payloads[:40]]
        path = pcap(tmp_path / "a.pcap", ((1, payload) for payload in payloads))
        shares.append(compare(messages, path, templates, preamble))
    assert sum(shares) / len(shares) > 0.5


def test_a_message_with_no_number_follows_one_that_the_core_read(compare, tmp_path):
    (templates := tmp_path / "templates.xml").write_text(
        '<templates><template id="1" name="A"><uInt32 name="MsgSeqNum"/></template>'
        '<template id="2" name="B"><uInt32 name="x"/></template></templates>',
        "utf-8",
    )
    pairs = ((b"\xc0\x81" + unsigned(10 * n), b"\xc0\x82\x81") for n in range(40))
    path = pcap(tmp_path / "a.pcap", ((1, payload) for pair in pairs for payload in pair))
    assert compare(messages, path, templates, False) == 0.5


@pytest.mark.parametrize(("name", "templates", "preamble"), RECORDINGS)
def test_recordings_give_the_same_tables(compare, gathered, shared, tmp_path, name, templates, preamble):
    folder = shared / "data" / "fast"
    payloads = split_raw(folder / name, Fast(folder / templates, preamble=preamble))[:600]
    if preamble:
        payloads = list(map(renumbered, (payloads * 600)[:600], range(1, 601)))
    path = pcap(tmp_path / "a.pcap", on_two_feeds(Random(name), ((1, payload) for payload in payloads)))
    compare(tables, path, folder / templates, preamble)
    assert sum(gathered) > 50


def test_generated_templates_give_the_same_tables(compare, gathered, tmp_path):
    for seed in range(100, 115):
        random, preamble = Random(seed), bool(seed % 2)
        templates = fast_cases.write_templates(random, tmp_path / "templates.xml")
        payloads = fast_cases.payloads(random, templates, preamble, 100)
        compare(tables, pcap(tmp_path / "a.pcap", ((1, p) for p in payloads)), templates, preamble)
    assert sum(gathered) > 100


@pytest.fixture(autouse=True)
def short_stretches(monkeypatch):
    """These captures are short. What the sorter looks at goes packet by packet, as short stretches do."""
    monkeypatch.setattr("plaza2.feeds.ordering.sorter.LOOK_AHEAD_PACKETS", 20)
    monkeypatch.setattr("plaza2.feeds.protocols.batch.MIN_PACKETS", 2)


def test_filters_gaps_and_several_files_give_the_same_tables(compare, gathered, simulated, tmp_path):
    templates, datagrams = simulated
    datagrams = on_two_feeds(Random(1), datagrams)
    paths = [pcap(tmp_path / f"{n}.pcap", (d for d in datagrams if d[0] // 100 == n)) for n in (0, 1)]
    whole = tables(paths, Fast(templates))
    assert all(len(whole[name]) for name in ("gaps", "trades", "instruments"))
    times = whole["trades"]["sending_time"].cast(pa.int64()).to_pylist()
    for selection in (
        None,
        Selection(instruments=whole["trades"]["instrument"][0].as_py()),
        Selection(messages=203, streams=[str(port) for port, _ in datagrams if port < 100]),
        Selection(since=times[len(times) // 4], until=times[len(times) * 3 // 4]),
    ):
        gathered.clear()
        compare(partial(tables, selection=selection), paths, templates)
        assert sum(gathered) > 20
