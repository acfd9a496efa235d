import json
from pathlib import Path

import pyarrow.parquet as pq
import pytest

EXPORT = "feed export --protocol simba --to day"


@pytest.fixture
def capture(run):
    run("feed sample --protocol simba")
    return Path("simba-sample.pcap")


def test_it_reports_the_rows_of_each_file(run, capture):
    result = run(f"{EXPORT} --levels 2 --every 0.1 --json {capture}")
    counts = {path.stem: pq.read_metadata(path).num_rows for path in Path("day").glob("*.parquet")}
    assert (result.exit_code, json.loads(result.stdout)["rows"]) == (0, counts)
    assert min(counts[name] for name in ("OrderUpdate", "trades", "instruments", "levels")) > 0


def test_filters_choose_rows_and_do_not_change_the_books(run, capture):
    run(f"{EXPORT} --levels 2 {capture}")
    whole = pq.read_table("day/levels.parquet", filters=[("instrument", "=", 4242)])
    assert run(f"{EXPORT} --levels 2 --instrument 4242 --message OrderExecution {capture}").exit_code == 0
    assert len(whole) > 0
    assert pq.read_table("day/levels.parquet").equals(whole)
    assert set(pq.read_table("day/trades.parquet")["instrument"].to_pylist()) == {4242}
    assert not Path("day/OrderUpdate.parquet").exists()


def test_books_after_since_rest_on_what_came_before(run, capture):
    run(f"{EXPORT} --levels 1 {capture}")
    whole = pq.read_table("day/levels.parquet")
    times = whole["time"].cast("int64").to_pylist()
    since = times[len(times) // 2]
    run(f"{EXPORT} --levels 1 --since {since} {capture}")
    before = {row["instrument"]: row for row in whole.drop("time")[: times.index(since)].to_pylist()}
    found = pq.read_table("day/levels.parquet")
    assert found.drop("time")[: len(before)].to_pylist() == [before[key] for key in sorted(before)]
    assert set(found["time"][: len(before)].cast("int64").to_pylist()) == {since}
    assert found[len(before) :].equals(whole[times.index(since) :])
    assert pq.read_table("day/OrderUpdate.parquet")["SendingTime"][0].value >= since


def test_nothing_decoded_is_a_failure_that_keeps_the_earlier_export(run, capture):
    run(f"{EXPORT} {capture}")
    before = {path: path.read_bytes() for path in Path("day").iterdir()}
    Path("empty.pcap").write_bytes(capture.read_bytes()[:24])
    Path("noise.bin").write_bytes(bytes(range(256)))
    for name in ("empty.pcap", "noise.bin"):
        result = run(f"{EXPORT} {name}")
        assert (result.exit_code, "Nothing" in result.stderr) == (1, True)
    assert {path: path.read_bytes() for path in Path("day").iterdir()} == before


def test_a_capture_that_is_cut_short_is_exported_with_a_warning(run, capture):
    capture.write_bytes(capture.read_bytes()[:-20])
    result = run(f"{EXPORT} {capture}")
    assert (result.exit_code, "packet" in result.stderr) == (0, True)


@pytest.mark.parametrize("flags", ["--every 1", "--levels 0", "--levels 101", "--levels 1 --every 0"])
def test_bad_levels_are_refused_before_anything_is_written(run, capture, flags):
    assert run(f"{EXPORT} {flags} {capture}").exit_code == 2
    assert not Path("day").exists()
