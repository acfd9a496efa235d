"""Captures as Arrow tables and Parquet files. All but `api` need pyarrow.

A protocol's shapes say which columns its messages have. `gathering` makes columns of decoded messages, and
`held_stretches` asks batches for theirs. `columns` and `tables` turn those into Arrow, `trades` and
`instruments` are read off the Arrow batches, `levels` come from the books, and `folder` writes.
"""
