from pathlib import Path

import pytest


@pytest.fixture
def out(tmp_path):
    pytest.importorskip("pyarrow", reason="the extra plaza2[parquet] is not installed")
    return tmp_path / "out"


@pytest.fixture
def duck(out):
    """Runs a query in DuckDB. Each {table} in it stands for that table's files."""
    duckdb = pytest.importorskip("duckdb", reason="DuckDB is not installed")

    class Tables(dict):
        def __missing__(self, name):
            return f"read_parquet('{Path(out, name).as_posix()}/**/*.parquet', hive_partitioning = true)"

    with duckdb.connect() as connection:
        yield lambda sql: connection.execute(sql.format_map(Tables())).fetchall()


@pytest.fixture
def lite(tmp_path):
    return f"sqlite:///{tmp_path / 'plaza2.db'}"
