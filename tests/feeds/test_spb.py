import re
import socket
import struct
from decimal import Decimal

import pytest

from plaza2.errors import InputError, Plaza2Error
from plaza2.feeds import Feed, Spb
from plaza2.feeds.configuration import ReplayService
from plaza2.feeds.protocols.spb.codec import encode
from plaza2.feeds.protocols.spb.layouts import BROADCAST, RECORDS, SESSION, STATISTIC_SCALES, lay_out
from tests.feeds.network import BadLine, configuration, serving, spb_frame, spb_receive, spb_replay
from tests.feeds.recording import decode_datagram, give

HEAD = "0040d9d4e44e1514 2c01"
TIME = 1447149600000000000
MESSAGES = BROADCAST | SESSION


def decode(data, damages=None):
    data = bytes.fromhex(data) if isinstance(data, str) else data
    packets = decode_datagram(Spb(), data, "s", pytest.fail if damages is None else damages.append)
    return [packet[0] for packet in packets]


def test_every_stated_size_and_offset(shared):
    text = (shared / "facts" / "spb.md").read_text("utf-8")
    tables = re.findall(r"^\*\*([^*]+)\*\*, size (\d+).*\n\n((?:\|.*\n)+)", text, re.MULTILINE)
    checked = set()
    for title, size, rows in tables:
        msgids = [int(number) for number in re.findall(r"\b\d+\b", title)]
        declared = [MESSAGES[n][1] for n in msgids] or [
            RECORDS.get({"addresses": "address"}.get(title, title))
        ]
        for item in filter(None, declared):
            fields, layout = lay_out(item)
            assert layout.size == int(size), title
            offsets = {field.name: field for field in fields}
            for offset, name, kind in re.findall(r"^\| (\d+) \| \d+ \| `(\w+)` \| (\w+)", rows, re.MULTILINE):
                group, _, part = name.rpartition("_")
                if name not in offsets and part in ("offset", "count"):
                    assert offsets[group].offset + 2 * (part == "count") == int(offset), (title, name)
                elif kind in (*RECORDS, "user_header"):
                    first = lay_out(RECORDS.get(kind, "clorder_id:char20"))[0][0].name
                    assert offsets[first].offset == int(offset), (title, name)
                else:
                    assert offsets[name].offset == int(offset), (title, name)
                    assert offsets[name].type.startswith("dec") == kind.startswith("dec"), (title, name)
        checked.update(msgids)
    assert (len(BROADCAST), checked) == (20, set(MESSAGES) - {8103})
    stated = re.findall(r"^\| (\d+) \| (dec8|dec2|int8|time8n) \|", text, re.MULTILINE)
    assert len(stated) == 50
    assert {int(code): int(kind[3]) for code, kind in stated if kind.startswith("dec")} == STATISTIC_SCALES


def test_the_byte_vectors():
    where = f"{HEAD} e803 2a000000"
    heartbeat, started, trade, book, commons = decode(
        f"0e00 843b 3101000000000000 {HEAD} 00000000"
        f"1200 3930 0a00000000000000 {HEAD} 6400000000000000"
        f"2e00 6a3b 9600000000000000 {where} 0700000000000000 0a000000 40c0d1df02000000"
        "0040d9d4e44e1514 01 02"
        f"4000 5704 6500000000000000 {where} 0400 0200"
        "00e40b5402000000 01 01 05000000 0040d9d4e44e1514 80d4065702000000 02 00 00000000 0040d9d4e44e1514"
        f"2800 5904 0900000000000000 {where} 0400 0200 55 00 802e0ff7ffffffff 6e 00 40e2010000000000"
    )
    assert (heartbeat.name, heartbeat.sequence, heartbeat.sent) == ("Heartbeat", 305, TIME)
    assert (started.sequence, started.fields["ref_seq"], started.fields["source_id"]) == (10, 100, 300)
    assert list(trade.fields.values()) == [TIME, 300, 1000, 42, 7, 10, Decimal("123.45"), TIME, 1, 2]
    levels = [list(level.values()) for level in book.fields["PriceLevel"]]
    assert levels == [[100, 1, 1, 5, TIME], [Decimal("100.5"), 2, 0, 0, TIME]]
    assert [entry["value"] for entry in commons.fields["CommonEntry"]] == [
        Decimal("-1.5"),
        Decimal("1234.56"),
    ]
    assert encode("SessionHeartbeat", 0, {}) == bytes.fromhex("0000 a71f 0000000000000000")


def test_every_message_decodes_and_nested_groups_are_found_by_their_offsets():
    assert [m.template for name, _ in BROADCAST.values() for m in decode(encode(name, 1, {}))] == list(
        BROADCAST
    )
    body = bytearray(320)
    body[112:116] = "Ёж".encode()
    # Out of their declared order: the underlyings, the periods, then one fee.
    body += struct.pack("<iq", 8, 80) + b"".join(
        struct.pack("<qqHiHH", 1, 2, m, 0, 30 - 26 * m, m) for m in (0, 1)
    )
    body += struct.pack("<iq", 9, 90) + struct.pack("<q", 150_000_000)
    struct.pack_into("<HH", body, 296, 332 - 296, 2)
    struct.pack_into("<HH", body, 275, 396 - 275, 1)
    [message] = decode(spb_frame(953, body))
    assert (message.fields["desc_ru"], message.fields["fee_rate"]) == ("Ёж", [Decimal("1.5")])
    assert [period["underlying"] for period in message.fields["periods"]] == [
        [],
        [{"balance_id": 9, "qty": 90}],
    ]
    issue = bytes(422) + struct.pack("<qB", 12345, 2) + bytes(42)
    assert decode(spb_frame(932, issue))[0].fields["total_amount"] == Decimal("123.45")


def test_a_damaged_message_is_passed_over_and_an_unknown_one_keeps_its_number():
    overrun = spb_frame(1111, bytes(16) + struct.pack("<HH", 4, 60000), 1)
    damages = []
    found = decode(overrun + spb_frame(973, bytes(10), 2) + encode("Heartbeat", 3, {}) + b"\1", damages)
    assert [(message.name, message.sequence) for message in found] == [("Unknown", 2), ("Heartbeat", 3)]
    assert [damage.cause.split()[1] for damage in damages] == ["group", "973", "frame"]
    assert Spb(msgids={973: 953}).decode(spb_frame(973, bytes(320)), 0, "", True)[0][0].name == "Instrument"


def level(price, amount=1):
    return {"price": price, "type": 1, "amount": amount}


def fed(feed, stream, name, sequence, **values):
    data = encode(name, sequence, {"market_id": 1000, "instrument_id": 42, "system_time": sequence, **values})
    give(feed, decode_datagram(Spb(), data, stream, pytest.fail))


@pytest.mark.parametrize(
    ("updates", "numbers", "finish", "bids"),
    [
        (range(98, 104), [10, 11, 12, 13], 100, [103, 102, 101, 12, 11]),
        (range(101, 104), [10, 11, 12, 13], 100, [103, 102, 101, 12, 11]),
        (range(98, 101), [10, 11, 12, 13], 100, [12, 11]),
        (range(102, 104), [10, 11, 12, 13], 100, None),
        (range(98, 104), [10, 11, 13], 100, None),
        (range(98, 104), [10, 11, 12, 13], 101, None),
        ([98, 99, 100, 101, 103, 102], [10, 11, 12, 13], 100, [103, 102, 101, 12, 11]),
    ],
)
def test_the_cases_of_the_snapshot_join(updates, numbers, finish, bids):
    feed = Feed(Spb())
    for number in updates:
        fed(feed, "u", "OrderBookUpdate", number, PriceLevel=[level(number)])
    fed(feed, "s", "SnapshotStarted", 10, ref_seq=100)
    for number in numbers[1:-1]:
        fed(feed, "s", "OrderBookSnapshot", number, PriceLevel=[level(number)])
    fed(feed, "s", "SnapshotFinished", 13, ref_seq=finish)
    assert (None if feed.read().is_stale(42) else [price for price, _ in feed.books[42].bids()]) == bids


def test_a_book_keeps_50_levels_is_restated_after_a_restart_and_is_apart_for_each_venue():
    feed = Feed(Spb())
    fed(feed, "u", "OrderBookUpdate", 1, PriceLevel=[level(price) for price in range(1, 53)])
    assert (len(feed.books[42].bids()), feed.books[42].bids()[-1].price) == (50, 3)
    for number in (2, 3):
        fed(feed, "u", "OrderBookSnapshot", number, PriceLevel=[level(number)])
    fed(feed, "u", "OrderBookUpdate", 4, market_id=1010, PriceLevel=[level(9)])
    assert (feed.books[42].bids(), feed.books[Spb.key(42, 1010)].bids()) == ([(3, 1), (2, 1)], [(9, 1)])
    fed(feed, "u", "EmptyBook", 5)
    assert list(feed.books) == [Spb.key(42, 1010)]


@pytest.mark.parametrize(
    ("group", "trades", "bids"),
    [("Trades", 1, []), ("CurrentPriceOfMarket", 0, []), ("BestPrices", 1, [(7, 1)])],
)
def test_the_channel_tells_what_a_message_means(tmp_path, group, trades, bids):
    stream, heard = f"127.0.0.1:{configuration(tmp_path / 'c.xml', group)['updates'][0]}", []
    feed = Feed(
        Spb(), tmp_path / "c.xml", [group], on_message=lambda name, m: heard.append((name, m.sequence))
    )
    for _ in "AB":
        fed(feed, stream, "Trade", 1, trade_id=5)
    fed(feed, stream, "BestPricesUpdate", 2, BestPrice=[level(6), level(7)] * bool(bids))
    assert (len(feed.trades), feed.books[42].bids(), heard) == (trades, bids, [(group, 1), (group, 2)])


def test_heartbeats_use_up_numbers_and_one_request_closes_the_gap(tmp_path):
    sent = {number: encode("Trade", number, {"trade_id": number}) for number in (150, 170, 200, 303, 306)}
    asked = []

    def note(first, last, *_):
        asked.append((first, last))
        return True

    with (
        serving(lambda *talk: spb_replay(sent, *talk, note)) as port,
        socket.socket(type=socket.SOCK_DGRAM) as out,
    ):
        ports = configuration(tmp_path / "c.xml", "Trades", port)
        with Feed(
            Spb("desk", "hunter2"), tmp_path / "c.xml", ["Trades"], after={"Trades": 105}
        ).listen() as feed:
            for data in (encode("Heartbeat", 305, {}), sent[306]):
                out.sendto(data, ("127.0.0.1", ports["updates"][0]))
            BadLine(feed, ports, 1, 0).settle(lambda: len(feed.trades) == 5)
    assert [trade.trade_id for trade in feed.trades] == list(sent)
    assert (asked, feed.stats["Trades"].lost) == ([(106, 304)], 0)


@pytest.mark.parametrize(
    ("password", "reply", "cause"),
    [
        ("wrong", b"", "refused desk: denied"),
        (
            "hunter2",
            spb_frame(402, struct.pack("<116xHqq8x", 4, 50, 90)),
            r"not available \(it has 50 to 90\)",
        ),
        (
            "hunter2",
            spb_frame(8102, struct.pack("<qHH33s", 0, 301, 5210, b"too long")),
            "301: 5210, too long",
        ),
        ("hunter2", spb_frame(401, bytes(134)) + spb_frame(15210, bytes(58), 2), "out of step"),
    ],
)
def test_each_refusal_is_named_without_the_password(password, reply, cause):
    with (
        serving(lambda *talk: spb_replay({}, *talk, lambda *args: args[3](reply))) as port,
        pytest.raises(Plaza2Error, match=cause) as caught,
    ):
        Spb("desk", password).replay(ReplayService(("127.0.0.1",), port, "T.1"), 1, 2)
    assert password not in str(caught.value)
    with pytest.raises(InputError, match="at most 16"):
        Spb("desk", password * 9)


def test_a_slow_gateway_gets_heartbeats_and_a_silent_one_is_left(monkeypatch):
    monkeypatch.setattr("plaza2.feeds.protocols.spb.recovery.HEARTBEAT_SECONDS", 0.4)
    beats = []

    def stay_silent(first, last, reader, send):
        beats.append(spb_receive(reader, heartbeats=True)[0])
        reader.read()

    with serving(lambda *talk: spb_replay({}, *talk, stay_silent)) as port, pytest.raises(TimeoutError):
        Spb("desk", "hunter2").replay(ReplayService(("127.0.0.1",), port, "T.1"), 1, 2)
    assert beats == [8103]
