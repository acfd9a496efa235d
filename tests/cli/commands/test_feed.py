import json
import subprocess
import sys
from decimal import Decimal

import pytest

from tests.feeds.network import kit, spb_frame
from tests.feeds.recording import EMPTY, datagram, order, packet, true_books, write


@pytest.mark.parametrize("name", ["simba", "fast", "spb"])
def test_a_newcomer_can_try_each_command_on_the_sample(run, name, tmp_path):
    suggested = run(f"feed sample --protocol {name}").stdout.split("plaza2 ")[1]
    assert "█" in run(suggested).stdout
    sender = kit(name, tmp_path)[1](1)
    count = len(list(sender.play(500)))
    book = json.loads(run(suggested, "--json", "--depth", 99).stdout)
    assert (
        tuple([(Decimal(price), qty) for price, qty in side] for side in book.values())
        == true_books(sender)[4242]
    )
    where = suggested.replace("feed book", "").replace("--symbol VGH5", "")
    stats = json.loads(run(f"feed stats --json {where}").stdout)
    assert (stats["damaged"], stats["streams"][-1]["lost"]) == (0, 0)
    assert count * 0.9 < stats["duplicates"] < count
    lines = [json.loads(line) for line in run(f"feed decode {where}").stdout.splitlines()]
    assert len(lines) == stats["messages"]
    assert all({"template", "name", "fields"} <= set(line) for line in lines)


def test_decode_prints_real_traffic_with_decimals_as_strings(run, shared):
    path = shared / "data/simba/small/next_best_prices.pcap"
    first = json.loads(run("feed decode --protocol simba", path).stdout.splitlines()[0])
    assert (first["template"], first["name"]) == (14, "BestPrices")
    assert first["fields"]["NoMDEntries"][0]["MktBidPx"] == "13.90500"


def test_a_file_of_something_else_fails_with_advice(run, tmp_path):
    (tmp_path / "x").write_text("not a capture " * 50)
    result = run("feed decode --protocol simba x")
    assert result.exit_code == 1
    assert "byte 0" in result.stderr
    assert "Check --protocol" in result.stderr
    assert run("feed decode --protocol fast x").exit_code == 2
    assert "not usable XML" in run("feed decode --protocol fast --templates x x").stderr


def lines_of(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_decode_prints_the_transactions_time_the_session_and_the_captures_time(run, tmp_path):
    write(tmp_path / "c", [packet(1, 1, order(5))])
    [line] = lines_of(run("feed decode --protocol simba c"))
    assert (line["transact_time"], line["captured"]) == (line["sent"], 7 * 10**9 + 1)
    assert line["session_id"] > 0


@pytest.mark.parametrize("command", ["decode", "stats", "book --isin-id 1"])
def test_each_command_warns_of_skipped_frames_and_fails_if_nothing_is_decoded(run, tmp_path, command):
    arp, strange = bytes(12) + b"\x08\x06" + bytes(28), bytes(12) + b"\x77\x77" + bytes(50)
    write(tmp_path / "quiet", [arp, packet(1, 1, order(5))])
    write(tmp_path / "lossy", [arp, strange, datagram(1, b"junk"), packet(1, 1, order(5))])
    write(tmp_path / "nothing", [arp])
    quiet, lossy, nothing = (
        run(f"feed {command} --protocol simba {n}") for n in ("quiet", "lossy", "nothing")
    )
    assert (quiet.exit_code, quiet.stderr, lossy.exit_code, nothing.exit_code) == (0, "", 0, 1)
    assert "2 of 4 frames could have been feed traffic" in lossy.stderr
    frames = json.loads(run("feed stats --protocol simba --json lossy").stdout)["frames"]
    assert (frames["total"], frames["decoded"], list(frames["skipped"].values())) == (4, 1, [1, 1, 1])


def test_the_filters_narrow_several_files(run, tmp_path):
    write(tmp_path / "a", [packet(1, 1, EMPTY), packet(1, 2, order(5) + order(6, 2))])
    write(tmp_path / "b", [packet(2, 3, order(7))])

    def kept(filters):
        lines = lines_of(run(f"feed decode --protocol simba a b {filters}"))
        stats = json.loads(run(f"feed stats --json --protocol simba a b {filters}").stdout)
        assert stats["messages"] == len(lines)
        return [line["fields"].get("MDEntryID") for line in lines]

    assert kept("") == [None, 5, 6, 7]
    assert kept("--instrument 1") == [5, 7]
    assert kept("--message emptybook") == kept("--message 4") == [None]
    assert kept("--stream 239.255.0.1:2") == kept("--stream 2") == [7]
    assert kept("--since 2026-03-02T13:00:02 --until 2026-03-02T13:00:03") == [5, 6]
    assert "They have 239.255.0.1:1" in run("feed stats --protocol simba a --stream 9").stderr


@pytest.mark.parametrize("name", ["simba", "fast", "spb"])
def test_a_symbol_selects_what_its_number_selects(run, name):
    where = run(f"feed sample --protocol {name}").stdout.split("feed book")[1].replace("--symbol VGH5", "")
    by_symbol = run(f"feed decode {where} --instrument vgh5").stdout
    assert by_symbol == run(f"feed decode {where} --instrument 4242").stdout != ""
    assert "They define" in run(f"feed decode {where} --instrument nope").stderr
    early, late = (
        run(f"feed book {where} --json --instrument VGH5 --at 2026-03-02T13:00:{s}") for s in ("00.3", "59")
    )
    last = json.loads(run(f"feed book {where} --json --isin-id 4242").stdout)
    assert json.loads(early.stdout) != last
    assert ("stale" in last, json.loads(late.stdout)) == (False, last | {"stale": True})
    assert "stale" not in json.loads(early.stdout)


def test_a_book_is_shown_as_it_stood_and_an_absent_one_is_an_error(run, tmp_path):
    write(tmp_path / "c", [packet(1, 1, EMPTY), *(packet(1, n, order(n, 77)) for n in (2, 3, 4))])
    book = json.loads(run("feed book --protocol simba c --json --isin-id 77 --at 2026-03-02T13:00:03").stdout)
    assert book == {"bids": [["3.00000", 1], ["2.00000", 1]], "asks": []}
    for absent in ("--isin-id 78", "--symbol SiH6"):
        result = run(f"feed book --protocol simba c {absent}")
        assert (result.exit_code, result.stdout) == (2, "")
        assert "have a book: 77" in result.stderr


def test_the_currency_markets_books_are_said_to_be_out_of_scope(run, shared):
    folder = shared / "data/fast/asts-2017"
    where = ("--templates", folder / "templates.xml", folder / "orders.pcap")
    result = run("feed book --protocol fast --symbol USD000UTSTOM", *where)
    assert (result.exit_code, "only for the derivatives market" in result.stderr) == (2, True)
    assert run("feed stats --protocol fast", *where).exit_code == 0
    assert lines_of(run("feed decode --protocol fast --instrument USD000UTSTOM --since 2017-05-14", *where))


def test_a_renumbered_spb_message_is_mapped_by_a_flag(run, tmp_path):
    write(tmp_path / "c", [datagram(1, spb_frame(999, bytes(14), 1))])
    result = run("feed decode --protocol spb c")
    assert (result.exit_code, "--msgid" in result.stderr) == (1, True)
    assert lines_of(run("feed decode --protocol spb c --msgid 999=15236"))[0]["name"] == "Heartbeat"
    assert run("feed decode --protocol spb c --msgid 999").exit_code == 2


def test_a_cgate_user_imports_nothing_of_the_feeds():
    code = "import sys, plaza2.sim; from plaza2 import *; "
    code += "sys.exit(any('feeds' in m or 'dpkt' in m for m in sys.modules))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
