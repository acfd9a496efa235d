"""The way of a row into its table, in one transaction with its checkpoint.

stream.Mirror -> opening.Opening -> table.TableWriter -> loader.Loader -> the backend

Each hands rows on and gets results back. During a reload, the writer is a `reload.StagedReload`.
"""
