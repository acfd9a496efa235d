import gzip
import io
import json
import random
import zlib

import pytest

from plaza2.errors import InputError
from plaza2.replication.recording import Recording
from tests.mirror import POS, TRADE, assert_mirrored, column, eventually, started
from tests.platforms import posix_signals


def members(data):
    while data:
        inflater = zlib.decompressobj(wbits=31)
        yield inflater.decompress(data)
        data = inflater.unused_data


def read(data):
    file = io.BytesIO(data)
    file.name = "recording"
    return [record for records in Recording(file) for record in records]


@posix_signals
def test_a_recording_of_cuts_nulls_and_a_night_replays_into_an_equal_database(
    run, market, lib, db_url, tmp_path
):
    path = tmp_path / "day.rec"
    with started(
        tmp_path / "log",
        "record",
        path,
        *f"--stream trade --stream pos --lib {lib} --connect {market.url}".split(),
    ) as process:
        eventually(lambda: path.exists() and path.stat().st_size > 2000)
        for fault in (market.clean_up, lambda: market.fail_listeners(TRADE, True), market.drop_link):
            fault()
            market.step(30)
        market.commit(TRADE, [("user_deal", {"price": None, "comment_buy": "the last"})])
        market.commit(POS, [("position", {"client_code": "the end"})])
        eventually(
            lambda: all(word in b"".join(members(path.read_bytes())) for word in (b"the last", b"the end"))
        )
        process.terminate()
        assert process.wait(20) == 0
    result = run(f"replay day.rec --json --db {db_url}")
    assert json.loads(result.stdout)["cut_short"] is False
    assert assert_mirrored(db_url, market, TRADE, "orders_log", "user_deal")
    assert assert_mirrored(db_url, market, POS, "position")
    assert column(db_url, "SELECT count(*) FROM trade_user_deal_archive") > [0]


@pytest.fixture
def parts(run, sim, tmp_path):
    """The header, and the records of three transactions of 100 rows."""
    sim.commit(TRADE, [("heartbeat", {})] * 300)
    assert (
        run(f"record a.rec --stream trade:heartbeat --until-online --lib sim --connect {sim.url}").exit_code
        == 0
    )
    header, *rest = members((tmp_path / "a.rec").read_bytes())
    return header, b"".join(rest)


@pytest.mark.parametrize("tail", [b"", bytes(4096)])
def test_a_recording_cut_by_a_crash_replays_up_to_its_last_whole_transaction(run, parts, tmp_path, tail):
    header, body = parts
    middle = body.index((250).to_bytes(8, "little") * 2) - 11
    pieces = [gzip.compress(piece) for piece in (header, body[:middle], body[middle:])]
    (tmp_path / "cut.rec").write_bytes(b"".join(pieces)[:-30] + tail)
    assert json.loads(run("replay cut.rec --json").stdout)["cut_short"] is True
    assert column("sqlite:///plaza2.db", "SELECT count(*) FROM trade_heartbeat") == [200]


def test_a_damaged_recording_is_refused_and_never_crashes_the_reader(parts):
    header, body = parts
    whole = bytearray(gzip.compress(header) + gzip.compress(body) + gzip.compress(b""))
    whole[-200] ^= 1
    later = gzip.compress(header.replace(b'"version": 1', b'"version": 2'))
    bomb = gzip.compress(header) + gzip.compress(bytes(40 << 20), 1)
    for data, cause in (
        (whole, "damaged"),
        (later, "Upgrade"),
        (b"text", "not a plaza2"),
        (bomb, "too large"),
    ):
        with pytest.raises(InputError, match=cause):
            read(bytes(data))
    chance, refused = random.Random(1), 0
    for _ in range(300):
        spoiled = bytearray(body[:1500])
        spoiled[chance.randrange(len(spoiled))] = chance.randrange(256)
        try:
            read(gzip.compress(header) + gzip.compress(spoiled + body[1500:], 1))
        except InputError:
            refused += 1
    assert refused > 20
