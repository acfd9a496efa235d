"""pyarrow, which is optional. Call `require_pyarrow` before importing a module that uses it."""

import importlib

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
