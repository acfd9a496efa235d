import json
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from plaza2.errors import InputError, Plaza2Error
from plaza2.feeds.export import writers
from plaza2.feeds.export.folder import write_folder

BATCH = pa.record_batch({"n": [1, 2]})


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir() if file.name != ".plaza2-lock"}


def test_a_rerun_replaces_every_file_of_the_earlier_export(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    write_folder(tmp_path, [("A", BATCH), ("B", BATCH)])
    assert write_folder(tmp_path, [("B", BATCH), ("B", BATCH)]) == {"B": 4}
    assert set(contents(tmp_path)) == {"B.parquet", "_export.json", "notes.txt"}
    assert json.loads(contents(tmp_path)["_export.json"]) == {"format": 1, "rows": {"B": 4}}


@pytest.mark.parametrize("copied", [False, True])
def test_other_peoples_parquet_files_are_neither_removed_nor_mixed_in(tmp_path, copied):
    write_folder(tmp_path, [("A", BATCH)])
    pq.write_table(
        pq.read_table(tmp_path / "A.parquet") if copied else pa.table(BATCH), tmp_path / "B.parquet"
    )
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"B\.parquet is not from"):
        write_folder(tmp_path, [("A", BATCH)])
    assert contents(tmp_path) == before


def test_a_failed_run_and_a_second_writer_leave_the_earlier_export_as_it_was(tmp_path, monkeypatch):
    def batches():
        yield "B", BATCH
        write_folder(tmp_path, [("C", BATCH)])

    monkeypatch.setattr(writers, "ROW_GROUP_ROWS", 1)
    write_folder(tmp_path, [("A", BATCH)])
    before = contents(tmp_path)
    with pytest.raises(Plaza2Error, match="Another export"):
        write_folder(tmp_path, batches())
    assert contents(tmp_path) == before


def test_a_killed_run_leaves_no_parquet_file_and_the_next_clears_up(tmp_path):
    program = """if True:
        import os, pathlib, sys, pyarrow
        from plaza2.feeds.export.folder import write_folder
        def batches():
            yield "A", pyarrow.record_batch({"n": range(300_000)})
            os._exit(9)
        write_folder(pathlib.Path(sys.argv[1]), batches())"""
    assert subprocess.run([sys.executable, "-c", program, tmp_path]).returncode == 9
    assert set(contents(tmp_path)) == {".A-parquet.plaza2-partial"}
    write_folder(tmp_path, [("B", BATCH)])
    assert set(contents(tmp_path)) == {"B.parquet", "_export.json"}


def test_pandas_reads_ids_exactly_beside_a_null(tmp_path):
    pandas = pytest.importorskip("pandas", reason="pandas is not installed")
    ids = {"signed": pa.array([2**63 - 1, None]), "unsigned": pa.array([2**64 - 1, None], pa.uint64())}
    write_folder(tmp_path, [("A", pa.record_batch(ids))])
    assert pandas.read_parquet(tmp_path / "A.parquet").iloc[:1].to_dict("records") == [
        {"signed": 2**63 - 1, "unsigned": 2**64 - 1}
    ]
