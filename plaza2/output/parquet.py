"""Parquet, through pyarrow, which is optional. Call `require_pyarrow` before any other use of it."""

import importlib
import json
from pathlib import Path
from typing import Any, BinaryIO

from plaza2.errors import Plaza2Error


def require_pyarrow() -> None:
    """Raises Plaza2Error, which says what to install, if Parquet can be neither read nor written."""
    try:
        for name in ("pyarrow", "pyarrow.compute", "pyarrow.parquet"):
            importlib.import_module(name)
    except ImportError as error:
        raise Plaza2Error(
            f"Parquet files need pyarrow, which cannot be loaded ({error}). "
            'Run: pip install "plaza2[parquet]"'
        ) from None


def parquet_writer(where: Path | BinaryIO, schema: Any, **options: Any) -> Any:
    """A `ParquetWriter` of tables that have `schema`. `options` are pyarrow's."""
    import pyarrow.parquet as pq

    return pq.ParquetWriter(where, exact_in_pandas(schema), compression="zstd", **options)


def exact_in_pandas(schema: Any) -> Any:
    """The schema with pandas' own metadata, without which one NULL turns a column of ids into floats.

    It names every integer column, since pandas takes one file's metadata for a whole folder.
    """
    import pyarrow as pa

    columns = [
        {
            "name": field.name,
            "field_name": field.name,
            "pandas_type": str(field.type),
            "numpy_type": str(field.type).replace("u", "U").replace("i", "I"),
            "metadata": None,
        }
        for field in schema
        if pa.types.is_integer(field.type)
    ]
    described = {"index_columns": [], "column_indexes": [], "columns": columns, "pandas_version": "2.2.0"}
    return schema.with_metadata({**(schema.metadata or {}), b"pandas": json.dumps(described)})
