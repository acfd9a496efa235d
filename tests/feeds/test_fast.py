import hashlib
import heapq
import json
from collections import Counter
from decimal import Decimal

import pytest

from plaza2.errors import InputError
from plaza2.feeds import Fast, Feed, read_messages
from plaza2.feeds.books.book_builder import BookBuilder
from plaza2.feeds.books.snapshots import Snapshot
from plaza2.feeds.configuration import read_groups
from plaza2.feeds.protocols.messages import Undecodable
from plaza2.feeds.protocols.update_tables import NULL
from plaza2.feeds.protocols.updates import Empty, LevelChange
from tests.feeds.oracle import Oracle
from tests.feeds.recording import give, read_packets

FILES = [
    *(f"forts-2013/{name}.dat" for name in ("increment_a", "increment_b", "snapshot")),
    *("spectra-2017/packet-194243.bin", "asts-2019/data.dat", "derived-1.28/book5-incremental.dat"),
]


@pytest.fixture(scope="module")
def data(shared):
    return shared / "data" / "fast"


def as_pair(value):
    exponent = value.as_tuple().exponent
    return [int(value.scaleb(-exponent)), exponent]


@pytest.mark.parametrize("name", FILES)
def test_each_recording_reproduces_its_digest_and_agrees_with_the_oracle(data, name):
    expected = json.loads((data / "expected.json").read_text("utf-8"))["files"][name]
    templates, preamble = data / expected["templates"], bool(expected["preamble_bytes"])
    found = [
        (m.template, m.fields)
        for m in read_messages(data / name, Fast(templates, preamble=preamble), pytest.fail)
    ]
    assert Counter(str(template) for template, _ in found) == expected["by_template"]
    lines = (
        json.dumps(m, default=as_pair, sort_keys=True, separators=(",", ":")) for m in found if m[0] != 120
    )
    assert hashlib.sha256("\n".join(lines).encode()).hexdigest() == expected["digest"]
    assert all(
        a == b
        for a, b in zip(
            found[:1500], Oracle(templates).messages((data / name).read_bytes(), preamble), strict=False
        )
    )


def as_openfast(value):
    if isinstance(value, dict):
        return {name: as_openfast(item) for name, item in value.items()}
    if isinstance(value, list):
        return [as_openfast(item) for item in value]
    if isinstance(value, str):
        return Decimal(value[1:]) if value[0] == "d" else bytes.fromhex(value[1:])
    return value


def as_bytes(value):
    if isinstance(value, dict):
        return {name: as_bytes(item) for name, item in value.items()}
    if isinstance(value, list):
        return [as_bytes(item) for item in value]
    return value.encode() if isinstance(value, str) else value


def test_the_currency_markets_orders_are_read_as_openfast_reads_them(data):
    folder = data / "asts-2017"
    messages = list(read_messages(folder / "orders.pcap", Fast(folder / "templates.xml"), pytest.fail))
    expected = (folder / "openfast.jsonl").read_text("utf-8").splitlines()
    assert len(messages) == 311
    assert [as_bytes(m.fields) for m in messages] == [as_openfast(json.loads(line)) for line in expected]


def test_a_definition_of_2021_is_read_as_the_oracle_reads_it(data):
    templates, path = data / "spectra-2021/templates.xml", data / "spectra-2021/security-definition.bin"
    [message] = read_messages(path, Fast(templates), pytest.fail)
    assert [(message.template, message.fields)] == list(Oracle(templates).messages(path.read_bytes(), True))
    assert (message.fields["Symbol"], message.fields["SecurityAltID"]) == ("GZM1", "GAZR-6.21")


def test_the_2013_book_merged_from_a_and_b_matches_all_7820_snapshots(data):
    folder = data / "forts-2013"
    protocol = Fast(folder / "templates.xml", preamble=False)
    snapshots = [
        p for p in read_packets(folder / "snapshot.dat", protocol, pytest.fail) if p[-1].template == 75
    ]
    updates = heapq.merge(
        *(read_packets(folder / f"increment_{feed}.dat", protocol, pytest.fail) for feed in "ab"),
        key=lambda packet: packet[0].sequence,
    )
    feed, compared, position, waiting = Feed(protocol), 0, 0, next(updates)
    for number, snapshot in enumerate(snapshots, 1):
        fields = snapshot[-1].fields
        while waiting and waiting[0].sequence <= fields["LastMsgSeqNumProcessed"]:
            give(feed, [waiting])
            position, waiting = waiting[0].sequence, next(updates, None)
        if position != fields["LastMsgSeqNumProcessed"]:
            continue
        if feed.is_stale(instrument := fields["SecurityID"]):
            # Only an instrument's first snapshot is given to the handler. The rest are the check.
            [fragment] = protocol.interpreter("book5 snapshot")(snapshot)
            found = Snapshot(instrument, position, fragment.rpt_seq, fragment.entries, 0)
            feed.state.books.logs["book5"].builder.load(found)
            continue
        book = feed.books[instrument]
        sides = [
            [(e["MDEntryPx"], e["MDEntrySize"]) for e in fields["MDEntries"] if e["MDEntryType"] == t]
            for t in "01"
        ]
        assert [book.bids(), book.asks()] == sides, number
        compared += 1
    assert compared == 7820


def test_the_three_2013_files_together_give_the_final_books(data):
    folder = data / "forts-2013"
    checks = json.loads((data / "expected.json").read_text("utf-8"))["forts-2013 checks"]
    feed = Feed(Fast(folder / "templates.xml", preamble=False)).read(*(data / name for name in FILES[:3]))
    for instrument, book in checks["final_books"].items():
        sides = [[(Decimal(price), qty) for price, qty in book[side]] for side in ("bids", "offers")]
        assert [feed.books[int(instrument)].bids(), feed.books[int(instrument)].asks()] == sides
        assert not feed.is_stale(int(instrument))
    assert (feed.stats["book5"].duplicates, feed.stats["book5"].lost) == (checks["a_b"]["in_both"], 0)


def test_the_specifications_book_example():
    builder = BookBuilder(None)

    def apply(*changes):
        updates = [
            LevelChange(1, action, sells, place, Decimal(price), qty, 5)
            for action, sells, place, qty, price in changes
        ]
        builder.take(1, updates or [Empty(1)], True, 0, NULL)
        return [
            [f"{qty}@{price}" for price, qty in builder.store.best(1, sells, None)] for sells in (False, True)
        ]

    bids = "100@2411 500@2410.5 950@2410 500@2409 300@2408.5"
    offers = "30@2412 90@2413 400@2413.5 500@2414 320@2414.5"
    for sells, side in enumerate((bids, offers)):
        for place, level in enumerate(side.split(), 1):
            apply((0, bool(sells), place, int(level.split("@")[0]), level.split("@")[1]))
    assert apply((1, False, 4, 520, "2409"))[0][3] == "520@2409"
    assert " ".join(apply((0, True, 2, 60, "2412.5"))[1]) == "30@2412 60@2412.5 90@2413 400@2413.5 500@2414"
    final = apply((2, True, 3, 0, "2413"), (0, True, 5, 320, "2414.5"))
    assert " ".join(final[1]) == "30@2412 60@2412.5 400@2413.5 500@2414 320@2414.5"
    assert apply() == [[], []]


@pytest.fixture
def decode(tmp_path):
    """The fields of each message of a stream, given template 1's body and the messages in hexadecimal."""

    def decode(body, *messages, more=""):
        (path := tmp_path / "t.xml").write_text(
            f'<templates><template name="T" id="1">{body}</template>{more}</templates>'
        )
        protocol = Fast(path, preamble=False)
        results = [(protocol.decode(bytes.fromhex(text), 0, "s", False), text) for text in messages]
        assert all(end == len(bytes.fromhex(text)) for (_, end), text in results)
        return [packet[-1].fields for (packet, _), _ in results]

    return decode


@pytest.mark.parametrize(
    ("body", "messages", "values"),
    [
        (
            '<int32 name="x" presence="optional"/>',
            ["c0 81 39 45 a4", "80 46 3a dd", "80 80"],
            [942755, -942755, None],
        ),
        (
            '<int64 name="x"/>',
            ["c0 81 00 40 81", "80 7f 3f ff", "80 7f" + "00" * 8 + "80"],
            [8193, -8193, -(2**63)],
        ),
        (
            '<string name="x" presence="optional"/>',
            ["c0 81 80", "80 00 80", "80 41 42 c3"],
            [None, "", "ABC"],
        ),
        ('<string name="x"/>', ["c0 81 80", "80 00 80"], ["", "\0"]),
        ('<string name="x" charset="unicode"/>', ["c0 81 82 d0 af"], ["Я"]),
        (
            '<byteVector name="x" presence="optional"/>',
            ["c0 81 83 41 ff", "80 81", "80 80"],
            [b"A\xff", b"", None],
        ),
        ('<uInt32 name="x" presence="optional"><constant value="7"/></uInt32>', ["e0 81", "80"], [7, None]),
        ('<uInt32 name="x"><default value="7"/></uInt32>', ["c0 81", "a0 81", "80"], [7, 1, 7]),
        (
            '<uInt32 name="x" presence="optional"><copy value="7"/></uInt32>',
            ["c0 81", "a0 80", "80", "a0 83", "80"],
            [7, None, None, 2, 2],
        ),
        (
            '<uInt32 name="x"><increment value="1"/></uInt32>',
            ["c0 81", "80", "a0 0f 7f 7f 7f ff", "80"],
            [1, 2, 2**32 - 1, 0],
        ),
        ('<int32 name="x"><delta/></int32>', ["c0 81 39 45 a3", "80 fb", "80 80"], [942755, 942750, 942750]),
        (
            '<decimal name="x"><delta value="12000"/></decimal>',
            ["c0 81 fe 09 ae", "80 80 85"],
            [Decimal(12100), Decimal(12150)],
        ),
        (
            '<decimal name="x" presence="optional"><exponent><copy/></exponent>'
            "<mantissa><copy/></mantissa></decimal>"
            '<uInt32 name="y"><default value="1"/></uInt32>',
            ["f0 81 fe 39 45 a3", "90 85", "b0 80 82"],
            [Decimal("9427.55"), Decimal("0.05"), None],
        ),
        (
            '<string name="x"><delta/></string>',
            ["c0 81 80 47 45 48 b6", "80 82 4d b6", "80 fd 45 d3", "80 ff 52 d3"],
            ["GEH6", "GEM6", "ESM6", "RSESM6"],
        ),
        (
            '<string name="x"><tail value="abcd"/></string>',
            ["c0 81", "a0 58 d9", "80", "a0 31 32 33 34 b5"],
            ["abcd", "abXY", "abXY", "12345"],
        ),
        (
            '<group name="x" presence="optional"><uInt32 name="y"><copy/></uInt32></group>',
            ["e0 81 c0 85", "80", "a0 80"],
            [{"y": 5}, None, {"y": 5}],
        ),
        (
            '<sequence name="x" presence="optional"><length name="n"><copy/></length>'
            '<uInt32 name="y"/></sequence>',
            ["e0 81 83 81 82", "80 83 84", "a0 80"],
            [[{"y": 1}, {"y": 2}], [{"y": 3}, {"y": 4}], None],
        ),
    ],
)
def test_each_type_and_operator(decode, body, messages, values):
    assert [fields.get("x") for fields in decode(body, *messages)] == values


def test_dictionaries_references_and_resets(decode):
    other = '<template name="U" id="2"><uInt32 name="x"><copy value="9" dictionary="{}"/></uInt32></template>'
    for dictionary, shared_value in (("global", 5), ("template", 9), ("mine", 9)):
        found = decode(
            '<uInt32 name="x"><copy/></uInt32>',
            "e0 81 85",
            "c0 82",
            "c0 f8 c0 82",
            more=other.format(dictionary),
        )
        assert [fields["x"] for fields in found] == [5, shared_value, 9]
    assert decode('<templateRef name="U"/>', "e0 81 83", more=other.format("global")) == [{"x": 3}]
    assert decode("<templateRef/>", "c0 81 e0 82 83", more=other.format("global")) == [{"U": {"x": 3}}]


def test_nothing_in_a_templates_file_becomes_code(decode, tmp_path):
    name = f"'] = open('{tmp_path.as_posix()}/ran', 'w') #&#10;&quot;"
    [fields] = decode(f'<string name="{name}"><constant value="{name}"/></string>', "c0 81")
    assert list(fields) == list(fields.values()) == [name.replace("&#10;&quot;", '\n"')]
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("body", "message", "error"),
    [
        (
            '<sequence name="x"><uInt32 name="y"><constant value="1"/></uInt32></sequence>',
            "c0 81 0f 7f 7f 7f ff",
            Undecodable,
        ),
        ('<byteVector name="x"/>', "c0 81 0f 7f 7f 7f ff", Undecodable),
        ('<uInt64 name="x"/>', "c0 81" + "01" * 20 + "80", Undecodable),
        ("<templateRef/>", "c0 81" + "80" * 5000, Undecodable),
        ('<templateRef name="T"/>', "", InputError),
        ('<string name="x"><increment/></string>', "", InputError),
    ],
)
def test_no_length_or_reference_runs_away(decode, body, message, error):
    with pytest.raises(error):
        decode(body, message)


def test_the_exchanges_templates_and_configuration_load(data):
    for version in ("1.28", "1.29"):
        protocol = Fast(data / f"templates-{version}.xml")
        assert len([protocol._reader(template) for template in protocol.by_id]) == 20
    [group] = read_groups(data / "config" / "configuration-T0.xml", ["orders-log"])
    assert Counter(endpoint.kind for endpoint in group.endpoints) == {"incremental": 2, "snapshot": 2}
    assert len(group.replay.hosts) == 2
    assert all(endpoint.source for endpoint in group.endpoints)
