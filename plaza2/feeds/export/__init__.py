"""Captures as Arrow tables and Parquet files. All but `api` need pyarrow.

The way of a message: `shapes` says which columns its layouts have; `gathering` turns decoded messages into
NumPy columns; `columns` and `tables` turn those into Arrow; `derived` reads trades and instruments off the
Arrow batches; `folder` writes. A decoder that gives whole columns joins at `tables.Records`.
"""
