import json
from decimal import Decimal

import pytest

from plaza2.sim import Simulator
from tests.mirror import eventually, layout, plaza2_in_process, started


def printed(result):
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize("isin_id", [4242, 4300])
def test_both_sources_give_the_same_book_and_open_only_their_own_streams(run, exchange, lib, isin_id):
    exchange.step(300)
    line = f"book --isin-id {isin_id} --depth 3 --once --json --lib {lib} --source"
    book = printed(run(line, "ordlog"))
    assert book == printed(run(line, "aggr"))
    bids, asks = ([Decimal(price) for price, _ in book[side]] for side in ("bids", "asks"))
    assert bids[::-1] + asks == sorted(bids + asks)
    assert 0 < len(bids) <= 3
    assert exchange.opens("FORTS_REFDATA_REPL") == []


def test_a_ladder_has_bars(run, exchange):
    assert "█" in run("book --symbol VGH5 --once").stdout


def test_a_live_book_prints_each_change(exchange, tmp_path):
    exchange.set_rate(200)
    with started(
        log := tmp_path / "log", *f"book --isin-id 4242 --json --lib sim --connect {exchange.url}".split()
    ):
        eventually(lambda: len({line for line in log.read_text().splitlines() if line.startswith("{")}) > 2)


def test_an_empty_book_is_printed_only_for_an_instrument_that_exists(run, exchange):
    unknown = run("book --isin-id 999 --once --json")
    assert (unknown.exit_code, unknown.stdout) == (2, "")
    exchange.clean_up()
    assert printed(run("book --isin-id 4242 --once --json"))["bids"] == []


def test_a_deeper_stream_serves_a_login_that_lacks_the_shallow_ones(run, exchange):
    exchange.refuse("FORTS_AGGR20_REPL")
    assert printed(run("book --isin-id 4242 --depth 6 --once --json"))["bids"]
    assert exchange.opens("FORTS_AGGR5_REPL") == []


def test_a_book_is_found_on_its_own_matching_engine():
    with Simulator(engines=2) as sim:
        line = f"book --isin-id 4250 --once --json --lib sim --connect {sim.url}".split()
        assert json.loads(plaza2_in_process(*line).stdout)["bids"]
        assert plaza2_in_process(*line, "--partition", "1").returncode == 2


def test_every_streams_trouble_is_reported(run, exchange):
    tables = layout("FORTS_AGGR20_REPL", exchange.spectra)
    tables["orders_aggr"].remove(("dir", "i1"))
    exchange.set_scheme("FORTS_AGGR20_REPL", tables)
    exchange.refuse("FORTS_AGGR50_REPL")
    result = run("book --isin-id 4242 --depth 6 --once --timeout 3")
    assert result.exit_code == 1
    assert "orders_aggr has no field dir" in result.stderr
    assert "FORTS_AGGR50_REPL was refused" in result.stderr
