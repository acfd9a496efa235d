import json
import os
import shutil
import subprocess
import sys
from collections import Counter
from datetime import UTC, date, datetime, time
from decimal import Decimal

import duckdb
import pandas
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from plaza2.errors import InputError, Plaza2Error
from plaza2.feeds import Fast, Selection, Simba, Spb, export_parquet
from plaza2.feeds.export import by_date, writers
from plaza2.feeds.export.by_date import add_by_date
from plaza2.feeds.export.folder import write_folder
from plaza2.sim.feeds import fast, simba, spb
from plaza2.sim.feeds.broadcast import PCAP_HEADER, write_capture

NS = pa.timestamp("ns", "UTC")
# The end of 2 March 2026 in Moscow.
MIDNIGHT = int(datetime(2026, 3, 2, 21, tzinfo=UTC).timestamp()) * 10**9
HOUR = 3600 * 10**9
FIRST, SECOND = "2026-03-02", "2026-03-03"
OF_THE_CAPTURE = {"channel", "message_number", "stream", "capture_time", "capture_time_ns"}
EXTREMES = {
    "SendingTime": pa.array([MIDNIGHT - 1, MIDNIGHT - 999, MIDNIGHT - 1001], NS),
    "moment": pa.array([2**63 - 1, None, -1], NS),
    "id": pa.array([2**63 - 1, None, -(2**53) - 1]),
    "flags": pa.array([2**64 - 1, None, 2**53 + 1], pa.uint64()),
    "count": pa.array([2**32 - 1, None, 0], pa.uint32()),
    "small": pa.array([255, None, 0], pa.uint8()),
    "price": pa.array([Decimal(f"{'9' * 20}.{'9' * 18}"), None, Decimal("-1E-18")], pa.decimal128(38, 18)),
    "maturity": pa.array([date(9999, 12, 31), None, date(1000, 1, 1)]),
    "clock": pa.array([time(23, 59, 59, 999_000), None, time(0)], pa.time32("ms")),
    "yes": pa.array([True, None, False]),
    "text": pa.array(["Ж\0", None, ""]),
    "bytes": pa.array([b"\xff\0", None, b""]),
    "real": pa.array([0.1, None, 5e-324]),
    "unset": pa.nulls(3, pa.int64()),
}


def messages(*times, name="M", **more):
    """Times are counted from midnight."""
    sent = pa.array([None if at is None else MIDNIGHT + at for at in times], NS)
    return name, pa.record_batch({"SendingTime": sent, "message_number": range(1, len(times) + 1)} | more)


def levels(*rows):
    times, stale = zip(*rows, strict=True)
    moments = pa.array([MIDNIGHT + at for at in times], NS)
    return "levels", pa.record_batch({"time": moments, "instrument": [7] * len(rows), "stale": list(stale)})


def add(folder, *batches, **options):
    return add_by_date(folder, batches, protocol="simba", **options)


def select(folder, table, columns):
    files = f"read_parquet('{folder}/{table}/*/*.parquet', hive_partitioning = true, union_by_name = true)"
    return duckdb.sql(f"SELECT {columns} FROM {files} ORDER BY ALL").fetchall()


def times(folder, table="M", column="SendingTime_ns"):
    return [at for [at] in select(folder, table, f"{column} - {MIDNIGHT}")]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.stat().st_size}


def rows(folder):
    found = {}
    for path in folder.glob("*/*/*.parquet"):
        table = pq.ParquetFile(path).read()
        table = table.select([name for name in table.schema.names if name not in OF_THE_CAPTURE])
        found.setdefault(path.parent.relative_to(folder).as_posix(), Counter()).update(
            map(repr, table.to_pylist())
        )
    return found


def in_pandas(path):
    frame = pandas.read_parquet(path)
    return {
        name: [None if pandas.isna(v) else v.value if isinstance(v, pandas.Timestamp) else v for v in column]
        for name, column in frame.astype(object).items()
    }


def exactly(array):
    return (array.cast(pa.int64()) if array.type == NS else array).to_pylist()


class Captured:
    """A simulated capture, which may be cut anywhere, even between the two copies of a packet."""

    def __init__(self, folder, protocol, exchange):
        self.protocol, self._folder, self._frames = protocol, folder, []
        write_capture(folder / "day.pcap", exchange.play(350))
        data, at = (folder / "day.pcap").read_bytes(), len(PCAP_HEADER)
        while at < len(data):
            end = at + 16 + int.from_bytes(data[at + 8 : at + 12], "little")
            self._frames.append(data[at:end])
            at = end

    def export(self, name, start=0, end=100, *, levels=2, by_date=True, **options):
        frames = self._frames[len(self._frames) * start // 100 : len(self._frames) * end // 100]
        (path := self._folder / "cut.pcap").write_bytes(PCAP_HEADER + b"".join(frames))
        export_parquet(path, self.protocol, self._folder / name, levels=levels, by_date=by_date, **options)
        return self._folder / name


@pytest.fixture(params=["simba", "fast", "spb"])
def day(request, tmp_path, monkeypatch):
    monkeypatch.setattr(writers, "ROW_GROUP_ROWS", 100)
    monkeypatch.setattr("plaza2.feeds.export.batches.BATCH_ROWS", 150)
    (tmp_path / "templates.xml").write_text(fast.templates_xml(), "utf-8")
    protocol, exchange = {
        "simba": (Simba(), simba.SimbaBroadcaster()),
        "fast": (Fast(tmp_path / "templates.xml"), fast.FastBroadcaster()),
        "spb": (Spb(), spb.SpbBroadcaster()),
    }[request.param]
    return Captured(tmp_path, protocol, exchange)


def test_every_value_of_a_flat_export_survives_pandas(tmp_path):
    write_folder(tmp_path, [("M", pa.record_batch(EXTREMES))])
    assert in_pandas(tmp_path / "M.parquet") == {name: exactly(array) for name, array in EXTREMES.items()}


def test_every_value_survives_pandas_polars_and_duckdb(tmp_path):
    add(tmp_path, ("M", pa.record_batch(EXTREMES)))
    expected = {f"{name}_ns" if a.type == NS else name: exactly(a) for name, a in EXTREMES.items()}
    expected["clock"] = ["23:59:59.999", None, "00:00:00.000"]
    in_polars = polars.read_parquet(tmp_path / "M", hive_partitioning=True)
    from_pandas = in_pandas(tmp_path / "M")
    for name, values in expected.items():
        in_duckdb = duckdb.sql(f"""SELECT "{name}" FROM '{tmp_path}/M/*/*.parquet'""").fetchall()
        assert from_pandas[name] == in_polars[name].to_list() == [value for [value] in in_duckdb] == values
    assert select(tmp_path, "M", "epoch_us(moment)") == [(-1,), (2**63 // 1000,), (None,)]


def test_both_layouts_give_pandas_the_same_values_in_types_that_spark_takes(day):
    flat, dated = day.export("flat", by_date=False), day.export("dated")
    for path in flat.glob("*.parquet"):
        table, one, other = pq.read_table(path), in_pandas(path), in_pandas(dated / path.stem)
        for field in table.schema:
            assert one[field.name] == exactly(table[field.name])
            if not pa.types.is_time(field.type):
                # A day's levels end with a stale row for each book, which a flat export has no need of.
                dated_values = other[f"{field.name}_ns" if field.type == NS else field.name]
                assert dated_values[: len(table) if path.stem == "levels" else None] == one[field.name]
    stored = {str(c.logical_type) for path in dated.rglob("*.parquet") for c in pq.ParquetFile(path).schema}
    assert not [kind for kind in stored if "nanos" in kind or kind.startswith(("Time(", "Null"))]


def test_a_day_ends_at_midnight_in_moscow(tmp_path):
    assert add(tmp_path, messages(-1, 0, -2)) == {"M": 3}
    assert select(tmp_path, "M", "date::text, message_number") == [(FIRST, 1), (FIRST, 3), (SECOND, 2)]


def test_a_field_gives_way_to_the_date_and_keeps_its_name_before_a_twin(tmp_path):
    add(tmp_path, messages(0, Date=pa.array([5], NS), SendingTime_ns=[6]))
    found = select(tmp_path, "M", "date::text, Date__ns, SendingTime_ns, SendingTime_ns_")
    assert found == [(SECOND, 5, 6, MIDNIGHT)]


def test_a_row_without_a_time_goes_by_its_capture_and_a_gap_stays_with_its_day(tmp_path, caplog):
    gap = "gaps", pa.record_batch({"first": [5], "time": pa.nulls(1, NS)})
    for _ in range(2):
        add(tmp_path, messages(None, None, capture_time=pa.array([None, MIDNIGHT], NS)), gap)
    assert select(tmp_path, "M", "date::text") == [("1970-01-01",), (SECOND,)]
    assert select(tmp_path, "gaps", "date::text") == [(SECOND,)]
    assert "date=1970-01-01" in caplog.text


def test_a_run_that_brings_nothing_new_touches_nothing(day):
    before = contents(folder := day.export("out"))
    instrument = select(folder, "instruments", "instrument")[0][0]
    day.export("out")
    day.export("out", levels=None)
    day.export("out", 0, 40)
    day.export("out", 30, 80)
    day.export("out", selection=Selection(instruments=[instrument]))
    day.export("out", selection=Selection(messages=["Heartbeat"]))
    assert contents(folder) == before


@pytest.mark.parametrize("cuts", [[(0, 40)], [(30, 80)], [(0, 31), (31, 62), (62, 100)]])
def test_the_whole_day_after_its_parts_is_as_if_exported_once(day, cuts):
    for cut in cuts:
        day.export("out", *cut)
    assert rows(day.export("out")) == rows(day.export("once"))


def test_the_whole_day_after_a_filtered_run_is_as_if_exported_once(day):
    once = day.export("once")
    day.export("out", selection=Selection(instruments=select(once, "levels", "instrument")[0]))
    assert rows(day.export("out")) == rows(once)


@pytest.mark.parametrize(
    "cuts", [[(0, 31), (31, 62), (62, 100)], [(62, 100), (0, 31), (31, 62)], [(0, 60), (40, 100)]]
)
def test_files_that_are_exported_one_at_a_time_give_each_message_and_trade_once(day, cuts):
    for cut in cuts * 2:
        folder = day.export("out", *cut)
    found, once = rows(folder), rows(day.export("once"))
    assert max(found.pop(f"levels/date={FIRST}").values()) == max(once.pop(f"levels/date={FIRST}").values())
    assert found == once
    numbers = [set(pq.ParquetFile(p).read()["message_number"].to_pylist()) for p in folder.glob("[A-Z]*/*/*")]
    assert sum(map(len, numbers)) == len(set().union(*numbers))


@pytest.mark.parametrize("order", [1, -1])
def test_a_capture_that_crosses_midnight_neither_replaces_nor_doubles_the_next_day(tmp_path, order):
    for run in [messages(-5, -4, 1, 2), messages(2, 3, 4)][::order]:
        add(tmp_path, run)
    assert times(tmp_path) == [-5, -4, 1, 2, 3, 4]


def test_rows_between_those_of_an_earlier_run_are_added_and_other_days_are_untouched(tmp_path):
    add(tmp_path, messages(-1, 1, 9))
    before = {path: data for path, data in contents(tmp_path).items() if path.suffix == ".parquet"}
    add(tmp_path, messages(5))
    assert times(tmp_path) == [-1, 1, 5, 9]
    assert before.items() < contents(tmp_path).items()


def test_a_message_is_known_by_its_fields_whichever_feed_brought_it(tmp_path):
    add(tmp_path, messages(1, 1, 2, id=[None, None, 5], stream=["A"] * 3))
    add(tmp_path, messages(1, 1, 1, id=[None, None, 6], stream=["B"] * 3))
    assert select(tmp_path, "M", "id, stream") == [(5, "A"), (6, "B"), (None, "A"), (None, "A")]


def test_a_day_that_was_deleted_is_written_again(tmp_path):
    add(tmp_path, messages(-1, 1))
    shutil.rmtree(tmp_path / "M" / f"date={SECOND}")
    add(tmp_path, messages(-1, 1))
    assert times(tmp_path) == [-1, 1]


def test_each_day_has_the_instruments_and_prefers_its_own_definition(tmp_path):
    def defined(at):
        return "instruments", pa.record_batch(
            {"instrument": [7], "sending_time": pa.array([MIDNIGHT + at], NS)}
        )

    for at, expected in [(3, [3, 3]), (-8, [-8, 3]), (2, [-8, 3]), (4, [-8, 4])]:
        add(tmp_path, messages(-9, 5), defined(at))
        assert times(tmp_path, "instruments", "sending_time_ns") == expected


def test_whole_books_are_not_replaced_by_stale_ones(tmp_path):
    add(tmp_path, messages(-1, 1), levels((-1, False), (1, False)), levels=1)
    add(tmp_path, messages(1, 2, 3), levels((1, True), (3, False)), levels=1)
    assert select(tmp_path, "levels", f"time_ns - {MIDNIGHT}, stale") == [(-1, False), (1, False), (3, False)]


def test_levels_of_one_time_from_different_messages_are_refused(tmp_path):
    add(tmp_path, messages(1, 2 * HOUR), levels((1, False), (2 * HOUR, False)), levels=1)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="in one run"):
        add(tmp_path, messages(HOUR), levels((HOUR, False)), levels=1)
    assert contents(tmp_path) == before


def test_the_whole_day_joins_its_part_and_the_end_of_the_day_before(tmp_path):
    whole = [HOUR, 2 * HOUR, 3 * HOUR, 4 * HOUR]
    for run in ([-1, 1], whole[1:3], whole):
        add(tmp_path, messages(*run), levels(*((at, False) for at in run)), levels=1)
    assert times(tmp_path) == times(tmp_path, "levels", "time_ns") == [-1, 1, *whole]


@pytest.mark.parametrize("options", [{"levels": 2}, {"levels": 1, "every": 1}])
def test_other_levels_are_refused_before_the_capture_is_read(tmp_path, options):
    add(tmp_path, messages(1), levels((1, False)), levels=1)
    with pytest.raises(InputError, match="`--levels 1`"):
        add(tmp_path, None, **options)


def test_a_new_column_is_warned_of_and_another_type_is_refused(tmp_path, caplog):
    add(tmp_path, messages(1, 2))
    add(tmp_path, messages(2, 3, id=[5, 6]))
    assert (select(tmp_path, "M", "id"), "mergeSchema" in caplog.text) == ([(6,), (None,), (None,)], True)
    with pytest.raises(InputError, match="id of M is int64"):
        add(tmp_path, messages(4, id=["x"]))


def test_layouts_protocols_and_formats_do_not_mix(tmp_path):
    flat, dated = tmp_path / "flat", tmp_path / "dated"
    write_folder(flat, [messages(1)])
    add(dated, messages(1))
    before = contents(tmp_path)
    with pytest.raises(InputError, match="not laid out by date"):
        add(flat, messages(1))
    with pytest.raises(InputError, match="Give --by-date"):
        write_folder(dated, [messages(1)])
    with pytest.raises(InputError, match="holds simba"):
        add_by_date(dated, [messages(1)], protocol="spb")
    assert contents(tmp_path) == before
    label = dated / "_plaza2" / "feed-export.json"
    assert json.loads(label.read_text()) == {"format": 1, "protocol": "simba", "messages": 1}
    for text, complaint in [('{"format": 2}', "Upgrade plaza2"), ("{", "damaged"), (None, "file back")]:
        label.write_text(text) if text else label.unlink()
        with pytest.raises(InputError, match=complaint):
            add(dated, messages(1))


@pytest.mark.parametrize(("kept", "complaint"), [(None, "not put there"), (10, "cannot be read")])
def test_a_copied_or_damaged_file_is_refused(tmp_path, kept, complaint):
    add(tmp_path, messages(1))
    [path] = tmp_path.rglob("*.parquet")
    path.with_name("copy.parquet").write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=complaint):
        add(tmp_path, messages(2))


def test_a_second_writer_is_refused_and_a_failed_run_adds_nothing(tmp_path):
    def batches():
        yield messages(2)
        add(tmp_path, messages(3))

    add(tmp_path, messages(1))
    before = contents(tmp_path)
    with pytest.raises(Plaza2Error, match="Another export"):
        add_by_date(tmp_path, batches(), protocol="simba")
    assert contents(tmp_path) == before


def test_many_days_do_not_keep_many_files_open(tmp_path, monkeypatch):
    monkeypatch.setattr(by_date, "MAX_OPEN_FILES", 2)
    monkeypatch.setattr(writers, "ROW_GROUP_ROWS", 1)
    moments = [day * 86_400 * 10**9 + at for at in range(2) for day in range(4)]
    for some in (moments[:2], moments, moments):
        add(tmp_path, *map(messages, some))
    assert (times(tmp_path), len(list(tmp_path.rglob("*.parquet")))) == (sorted(moments), 8)


KILLED = """if True:
    import itertools, os, pathlib, sys
    from tests.feeds.export.test_by_date import add, messages
    calls = itertools.count()
    def dying(function):
        return lambda *a, **k: os._exit(9) if next(calls) == int(sys.argv[2]) else function(*a, **k)
    os.replace, os.unlink = dying(os.replace), dying(os.unlink)
    add(pathlib.Path(sys.argv[1]), messages(1, 2, 3), messages(4, name="N"))"""


def test_a_kill_at_any_step_doubles_nothing_and_any_next_run_loses_nothing(tmp_path, request):
    for step in range(100):
        add(folder := tmp_path / str(step), messages(1))
        add(folder, messages(2))
        command = [sys.executable, "-c", KILLED, folder, str(step)]
        code = subprocess.run(command, cwd=request.config.rootpath).returncode
        assert times(folder) in ([1, 2], [1], [1, 2, 3])
        add(folder, messages(-1))
        assert (times(folder), (folder / "N").exists()) in [([-1, 1, 2], False), ([-1, 1, 2, 3], True)]
        assert os.listdir(folder / "_plaza2") == ["feed-export.json"]
        if code != 9:
            break
    assert (code, step > 5) == (0, True)
