import json
import subprocess
import sys
from decimal import Decimal

import pytest

from tests.feeds.network import kit


@pytest.mark.parametrize("name", ["simba", "fast", "spb"])
def test_a_newcomer_can_try_each_command_on_the_sample(run, name, tmp_path):
    suggested = run(f"feed sample --protocol {name}").stdout.split("plaza2 ")[1]
    assert "█" in run(suggested).stdout
    sender = kit(name, tmp_path)[1](1)
    count = len(list(sender.play(500)))
    book = json.loads(run(suggested, "--json", "--depth", 99).stdout)
    assert (
        tuple([(Decimal(price), qty) for price, qty in side] for side in book.values())
        == sender.books()[4242]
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


def test_a_cgate_user_imports_nothing_of_the_feeds():
    code = "import sys, plaza2.sim; from plaza2 import *; "
    code += "sys.exit(any('feeds' in m or 'dpkt' in m for m in sys.modules))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
