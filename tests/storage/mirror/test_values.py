"""Every type arrives exactly, as the database contract says."""

import random
import struct
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from decimal import Decimal

import pytest

from plaza2 import Gateway, Sync
from plaza2.scheme import catalogue
from plaza2.scheme.model import lay_out
from plaza2.scheme.records import pack
from plaza2.storage.backend import CHUNK_ROWS
from tests import scripted
from tests.mirror import SERVICE, as_stored, assert_mirrored, column, eventually, query, sync_once, syncing
from tests.storage.feed import feeding, loading

# The streams are taken a part at a time, since SQLite reads every table's definition for each connection.
PARTS = 4
TEXTS = ["Ёж \"в\" 'тумане' №1 €", "'); DROP TABLE x;--", "\\N\t%s\n:a", "", " "]
TIMES = [
    None,
    datetime(1, 1, 1),
    datetime(9999, 12, 31, 23, 59, 59, 999000),
    datetime(2024, 2, 29, 0, 0, 0, 1000),
]


def extremes(name, kind):
    size = kind[1:]
    match kind[0]:
        case "i":
            return [-(2 ** (8 * int(size) - 1)), 2 ** (8 * int(size) - 1) - 1, 0, -1]
        case "u":
            return [2 ** (8 * int(size) - name.endswith("_ns")) - 1, 0, 1]
        case "d" | "s":
            digits, scale = map(int, size.split("."))
            units = ["9" * digits, "-" + "9" * digits, "0", "-1", "1" + "0" * (digits - 1)]
            return [Decimal(f"{number}E-{scale}") for number in units]
        case "c":
            return [text[: int(size)] for text in TEXTS] + ["я" * int(size)]
        case "b" | "z":
            return [b"\0" * int(size), b"\xff" * int(size), b"\1"]
    return {"t": TIMES, "f": [1.7976931348623157e308, 5e-324, -0.1, float("inf")], "a": ["Я", "", "'"]}[kind]


def extreme_changes(table, fields):
    choices = {name: extremes(name, kind) for name, kind in fields if not name.startswith("repl")}
    keys = [-(2**63), -1, 1, 2, 3, 4, 2**63 - 1]
    rows = [
        {"replid": key, **{name: values[turn % len(values)] for name, values in choices.items()}}
        for turn, key in enumerate(keys)
    ]
    return [(table, row) for row in rows]


@pytest.mark.parametrize("part", range(PARTS))
def test_all_34_streams_arrive_exactly_with_shuffled_fields(relay, sim, db_url, part):
    assert len(catalogue.STREAMS) == 34
    chance = random.Random(part)
    schemes = {}
    for stream in catalogue.STREAMS[part::PARTS]:
        tables = {
            table.name: chance.sample([(f.name, f.type.name) for f in table.fields], len(table.fields))
            for table in catalogue.stream_scheme(stream)
        }
        schemes[stream] = tables
        sim.set_scheme(stream, tables)
        for table, fields in tables.items():
            sim.commit(stream, [*extreme_changes(table, fields), (table, {"replid": 5})])
    with syncing(relay, sim, db_url, *schemes):
        for stream, tables in schemes.items():
            sim.commit(stream, [(table, {"replid": 5, "replact": 77}) for table in tables])
        for stream, tables in schemes.items():
            assert all(len(sim.rows(stream, table)) == 7 for table in tables)
            eventually(lambda stream=stream, tables=tables: assert_mirrored(db_url, sim, stream, *tables))


@pytest.fixture(params=["fast", "general"])
def either_path(request):
    with loading(fast=request.param == "fast"):
        yield


@pytest.mark.usefixtures("either_path")
def test_every_type_arrives_from_a_stream_never_seen(relay, sim, db_url):
    kinds = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "f", "a", "c9", "t"]
    kinds += ["d1.0", "d1.1", "d3.3", "d4.4", "d5.2", "s6.1", "d28.9", "d20.15"]
    tables = {
        "Usual": [
            *SERVICE,
            ("x_ns", "u8"),
            ("Order", "i4"),
            *((f"f{n}", kind) for n, kind in enumerate(kinds)),
        ],
        "rare": [*SERVICE, ("raw", "b3"), ("block", "z5")],
    }
    sim.set_scheme("FORTS_NOVEL_REPL_MATCH7", tables)
    for table, fields in tables.items():
        sim.commit("FORTS_NOVEL_REPL_MATCH7", extreme_changes(table, fields))
    sync_once(relay, sim, db_url, "FORTS_NOVEL_REPL_MATCH7")
    assert assert_mirrored(db_url, sim, "FORTS_NOVEL_REPL_MATCH7", *tables)
    assert column(db_url, "SELECT count(*) FROM novel_match7_usual") == [7]


def test_columns_have_the_contracts_types(relay, sim, db_url):
    contract = {
        "i1": ("smallint", "INTEGER"),
        "u1": ("smallint", "INTEGER"),
        "u2": ("integer", "INTEGER"),
        "u4": ("bigint", "INTEGER"),
        "u8": ("numeric(20,0)", "TEXT"),
        "d26.2": ("numeric(26,2)", "TEXT"),
        "c7": ("character varying", "TEXT"),
        "t": ("timestamp without time zone", "TEXT"),
        "f": ("double precision", "REAL"),
        "z4": ("bytea", "BLOB"),
    }
    fields = [(f"F{n}", kind) for n, kind in enumerate(contract)]
    sim.set_scheme("MOEX_X_REPL", {"T": [*SERVICE, ("at_ns", "u8"), *fields]})
    sim.commit("MOEX_X_REPL", [("T", {"f4": 2**64 - 1})])
    sync_once(relay, sim, db_url, "MOEX_X_REPL")
    sqlite = db_url.startswith("sqlite")
    types = (
        "SELECT name, type FROM pragma_table_info('moex_x_t')"
        if sqlite
        else "SELECT attname AS name, format_type(atttypid, atttypmod) AS type FROM pg_attribute "
        "WHERE attrelid = 'moex_x_t'::regclass AND attnum > 0"
    )
    expected = dict.fromkeys(("replid", "replrev", "at_ns"), "INTEGER" if sqlite else "bigint")
    expected |= {name.lower(): contract[kind][sqlite] for name, kind in fields}
    assert {row["name"]: row["type"] for row in query(db_url, types)} == expected
    assert column(db_url, "SELECT f4 FROM moex_x_t") == [as_stored(db_url, Decimal(2**64 - 1))]


def test_nulls_become_null(library, sim, db_url):
    sim.commit(
        "FORTS_TRADE_REPL", [("user_deal", {"price": None, "xamount": 3}), ("user_deal", {"xamount": None})]
    )
    sync_once(library, sim, db_url, "trade:user_deal")
    assert column(db_url, "SELECT xamount FROM trade_user_deal ORDER BY replid") == [3, None]
    assert assert_mirrored(db_url, sim, "FORTS_TRADE_REPL", "user_deal")


ODD = lay_out("t", [*SERVICE, ("price", "d16.5"), ('we"ird%s:x', "c5"), ("at", "t"), ("at_ns", "u8")])


def odd_row(key, **raw):
    data = bytearray(pack(ODD, {"replid": key, "replrev": key}))
    for name, value in raw.items():
        field = ODD.by_name.get(name, ODD.fields[4])
        data[field.offset : field.end] = value.ljust(field.type.size, b"\0")
    return bytes(data)


def sync_frames(relay, db_url, rows):
    """Rows that no well-made server would encode."""
    with scripted.ScriptedServer() as server:
        sync = Sync("X_REPL", db_url, Gateway(relay, server.url))
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(sync.run, until_online=True, timeout=30)
            channel = server.accept().listener()
            channel.open([ODD])
            for data in rows:
                channel.row(data)
            channel.message(scripted.ONLINE)
            assert running.result()
    return query(db_url, "SELECT * FROM x_t ORDER BY replid")


@pytest.mark.usefixtures("either_path")
def test_junk_after_a_nul_unwritten_decimals_and_minus_zero_read_cleanly(relay, db_url):
    rows = [
        odd_row(1, price=b"", text=b"ab\0\xff\xff"),
        odd_row(2, price=bytes.fromhex("051080"), text=b"\x98\xdfzzzz"),
        odd_row(3, price=bytes.fromhex("0510000000008197ad0000")),
    ]
    found = sync_frames(relay, db_url, rows)
    prices = [as_stored(db_url, Decimal(text)) for text in ("0.00000", "0.00000", "123.45000")]
    assert [row["price"] for row in found] == prices
    assert [row['we"ird%s:x'] for row in found] == ["ab", "\x98Яzzzz", ""]
    assert column(db_url, "SELECT count(*) FROM plaza2_notices") == [0]


@pytest.mark.parametrize(
    ("name", "raw"),
    [
        ("price", bytes.fromhex("051000000000007f")),
        ("price", bytes.fromhex("05100a")),
        ("at", struct.pack("<HBB", 2023, 2, 29)),
        ("at", struct.pack("<HBBB", 0, 0, 0, 9)),
        ("at_ns", b"\xff" * 8),
    ],
)
def test_a_senseless_value_is_null_and_recorded_and_its_row_is_kept(relay, db_url, name, raw):
    deleted = struct.pack("<qqq", 9, 9, 1).ljust(ODD.size, b"\xff")
    first, second = sync_frames(relay, db_url, [odd_row(1, **{name: raw}), odd_row(2, text=b"ok"), deleted])
    assert (first[name], second['we"ird%s:x']) == (None, "ok")
    [detail] = column(db_url, "SELECT detail FROM plaza2_notices WHERE kind = 'unreadable'")
    assert detail.startswith(f"{name} of replID 1 was stored as NULL")


def test_a_large_batch_arrives_whole_around_the_chunks_that_hold_a_senseless_value(db_url):
    count, odd = 5 * CHUNK_ROWS + 7, [CHUNK_ROWS + 1, 5 * CHUNK_ROWS + 7]
    with feeding(db_url, {"t": {"at_ns": "u8"}}) as feed:
        rows = [feed.row(key, at_ns=2**64 - 1 if key in odd else key) for key in range(1, count + 1)]
        feed.send(feed.started(), *rows)
    assert column(db_url, "SELECT replid FROM trade_t WHERE at_ns IS NULL ORDER BY replid") == odd
    assert column(db_url, "SELECT count(*) FROM trade_t WHERE at_ns = replid") == [count - 2]
