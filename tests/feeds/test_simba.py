import gzip
import json
import struct
from collections import Counter
from decimal import Decimal

import dpkt
import pytest

from plaza2.feeds import Simba, order_arrays, read_messages
from plaza2.feeds.protocols.simba.schema import SCHEMA_ID, built_in, read_schema
from plaza2.sim.feeds.simba import _block, encode_message, encode_packet
from tests.feeds.network import frame
from tests.feeds.recording import read_packets

UPDATE = encode_message("OrderUpdate", {"MDEntryID": 7, "MDEntryPx": Decimal("-1.5"), "MDEntryType": "1"})


@pytest.fixture(scope="module")
def data(shared):
    return shared / "data" / "simba"


def raw(value):
    if isinstance(value, Decimal):
        return int(value.scaleb(-value.as_tuple().exponent))
    if isinstance(value, dict):
        return {name: raw(item) for name, item in value.items()}
    return [raw(item) for item in value] if isinstance(value, list) else value


def test_each_recording_reproduces_its_expected_json(data):
    files = json.loads((data / "expected.json").read_text("utf-8"))["files"]
    assert len(files) == 13
    for name, expected in files.items():
        packets = list(read_packets(data / name, Simba(), pytest.fail))
        messages = [message for packet in packets for message in packet]
        assert (len(packets), Counter(str(m.template) for m in messages)) == (
            expected["packets"],
            expected["by_template"],
        )
        rows = [
            row
            for m in messages
            if m.template in (15, 16, 17)
            for row in m.fields.get("NoMDEntries", [m.fields])
        ]
        sums = {key: sum(raw(row[key]) or 0 for row in rows) for key in expected["sums_over_order_rows"]}
        assert sums == expected["sums_over_order_rows"]
        for sample in expected["samples"]:
            packet, header = packets[sample["index"]], sample["header"]
            assert [(m.name, raw(m.fields)) for m in packet] == [
                (m["name"], m["fields"]) for m in sample["messages"]
            ]
            assert packet[0][3:6] == (header["MsgSeqNum"], header["SendingTime"], header["MsgFlags"])


def test_the_built_in_layouts_are_the_six_schemas(data):
    schemas = [read_schema(str(path)) for path in (data / "schemas").iterdir()]
    assert built_in() == {key: layout for schema in schemas for key, layout in schema.items()}


def test_block_lengths_are_those_of_the_specification():
    sizes = {4: 4, 9: 70, 10: 28, 11: 40, 13: 44, 15: 50, 16: 74, 17: 16, 18: 290, 20: 298, 21: 326, 22: 38}
    sizes |= {23: 48, 24: 52, 26: 48, 27: 342, 28: 86, 29: 346, 1001: 256, 1002: 8}
    assert {
        template: block.size for (_, template), (_, block) in built_in().items() if template in sizes
    } == sizes


def decode(messages, protocol=None):
    return (protocol or Simba()).decode(encode_packet(1, 9, 5, messages), 0, "", True)[0]


def test_every_message_of_every_version_decodes_with_its_nulls():
    assert {version for version, _ in built_in()} == {4, 5, 6, 8, 9, 10}
    for (version, template), (_, block) in built_in().items():
        groups = {group: [{"UnderlyingSymbol": "Si"}] for group, _, _ in block.groups}
        header = struct.pack("<4H", block.size, template, SCHEMA_ID, version)
        [message] = decode(header + _block(block, groups))
        assert message.template == template
        assert all(message.fields[field.name] is None for field in block.fields if field.null is not None)
        assert all(len(message.fields[group]) == 1 for group in groups)


def test_a_longer_block_is_stepped_over_by_its_length_on_the_wire():
    longer = struct.pack("<H", 54) + UPDATE[2:] + b"more"
    assert [message.fields["MDEntryPx"] for message in decode(longer + UPDATE)] == [Decimal("-1.5")] * 2


def test_a_later_versions_longer_message_needs_its_schema(data, tmp_path):
    later = struct.pack("<4H", 54, 15, 19780, 11) + UPDATE[8:] + b"more"
    (tmp_path / "a.bin").write_bytes(encode_packet(1, 9, 5, later))
    damages = []
    assert list(read_messages(tmp_path / "a.bin", Simba(), damages.append)) == []
    assert "--schema" in damages[0].cause
    schema = (
        (data / "schemas" / "simba-spectra-v10.xml")
        .read_text("utf-8")
        .replace('version="10"', 'version="11"')
    )
    (tmp_path / "v11.xml").write_text(schema, encoding="utf-16")
    assert decode(later, Simba(tmp_path / "v11.xml"))[0].fields["MDEntryID"] == 7


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
@pytest.mark.parametrize("opener", [open, gzip.open])
def test_a_capture_of_any_form_reads_on_past_damage(tmp_path, writer, opener):
    good = [encode_packet(number, 9, 5, UPDATE) for number in (1, 2, 3)]
    unknown = encode_packet(4, 9, 5, UPDATE + struct.pack("<4H", 0, 99, 19780, 6))
    with opener(tmp_path / "c", "wb") as file:
        out = writer(file)
        for item in (
            frame(good[0], 0),
            frame(good[0][:-3], 0),
            frame(good[1], 1),
            frame(unknown, 0),
            frame(good[2], 2),
        ):
            out.writepkt(item, 1)
        file.write(b"\xff" * 64)
    damages = []
    messages = list(read_messages(tmp_path / "c", Simba(), damages.append))
    assert [(m.sequence, m.stream) for m in messages] == [(n, "239.255.0.1:9") for n in (1, 2, 4, 3)]
    assert [damage.position.split()[1] for damage in damages] == ["2", "4", "6"]


def test_a_raw_file_finds_its_way_again_after_junk(tmp_path):
    packet = encode_packet(1, 9, 5, UPDATE)
    (tmp_path / "a.bin").write_bytes(packet + b"junk" * 9 + packet + packet[:30])
    damages = []
    assert len(list(read_messages(tmp_path / "a.bin", Simba(), damages.append))) == 2
    assert [damage.position for damage in damages] == ["byte 86", "byte 208"]


def test_order_messages_come_as_arrays(data):
    [orders] = order_arrays(data / "small" / "next_best_prices.pcap")
    assert orders["template"].tolist() == [15, 16, 16]
    assert (orders["MDEntryPx"].sum(), orders["TradeID"][0]) == (4019100, -(2**63))
