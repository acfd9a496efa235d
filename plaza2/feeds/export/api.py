"""The export as users call it. pyarrow is loaded only then."""

import os
import pathlib
from collections.abc import Iterable, Iterator
from typing import Any

from plaza2.errors import InputError
from plaza2.feeds.captures.sources import OnProgress, Path
from plaza2.feeds.ordering.selection import Selection
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.output.parquet import require_pyarrow

MAX_LEVELS = 100
MIN_INTERVAL, MAX_INTERVAL = 0.001, 86_400


def record_batches(
    paths: Path | Iterable[Path],
    protocol: Protocol,
    *,
    selection: Selection | None = None,
    levels: int | None = None,
    every: float | None = None,
    on_progress: OnProgress | None = None,
) -> Iterator[tuple[str, Any]]:
    """Yield the captures at `paths` as pairs of a table's name and a `pyarrow.RecordBatch`.

    `protocol` decodes them, feeds A and B are merged, and `selection` narrows the messages. There is a table
    for each kind of message, and `trades`, `instruments` and `gaps`. With `levels`, the table `levels` has
    that many of each book's best levels, at each change or `every` so many seconds. `on_progress` gets the
    bytes read, and their total if it is known.

    Raises InputError for bad arguments or files, and Plaza2Error if pyarrow is missing or nothing was
    decoded.

    A message with several groups has rows for each group's entries, with nulls for the other groups, and one
    with no entries has one row. A price has the scale that its layout fixes, or in FAST 20 digits before the
    point and 18 after it. `MDEntryTime` is a timestamp on `MDEntryDate`, or else on the day of sending. SPB's
    statistics 84 and 121 are also timestamps in `value_time`.

    An instrument's `maturity` is MaturityDate, or else its last trading day. A repeated report of a trade is
    recognised among the last 200,000. For `levels`, the selection's instruments and start only choose the
    rows, and its messages have no effect. `every` is at least a millisecond.
    """
    return _batches(paths, protocol, selection, levels, every, on_progress, closing=False)


def _batches(
    paths: Path | Iterable[Path],
    protocol: Protocol,
    selection: Selection | None,
    levels: int | None,
    every: float | None,
    on_progress: OnProgress | None,
    *,
    closing: bool,
) -> Iterator[tuple[str, Any]]:
    if levels is not None and not 1 <= levels <= MAX_LEVELS:
        raise InputError(f"The number of levels must be from 1 to {MAX_LEVELS}, not {levels}.")
    if every is not None and levels is None:
        raise InputError("--every is the interval for the best levels. Give --levels too.")
    if every is not None and not MIN_INTERVAL <= every <= MAX_INTERVAL:
        raise InputError(f"The interval must be from {MIN_INTERVAL} to {MAX_INTERVAL} seconds, not {every}.")
    require_pyarrow()
    from plaza2.feeds.export.batches import Batches

    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    interval = None if every is None else round(every * 10**9)
    return iter(
        Batches(listed, protocol, selection or Selection(), levels, interval, on_progress, closing=closing)
    )


def export_parquet(
    paths: Path | Iterable[Path],
    protocol: Protocol,
    folder: Path,
    *,
    selection: Selection | None = None,
    levels: int | None = None,
    every: float | None = None,
    by_date: bool = False,
    on_progress: OnProgress | None = None,
) -> dict[str, int]:
    """Write each table of `record_batches` to `folder` as a Parquet file, and return their numbers of rows.

    An earlier export there is replaced, unless this one fails. Raises as `record_batches` does; also
    InputError if the folder has other Parquet files, and Plaza2Error if it cannot be written.

    With `by_date`, the rows that the folder lacks are added to it instead, under `<table>/date=YYYY-MM-DD`,
    in types that Spark reads too. The numbers returned include the rows that were already there. InputError
    then also means that the folder has another layout, protocol or levels, and nothing was added.

    `paths`, `protocol`, `selection`, `levels`, `every` and `on_progress` are as in `record_batches`.

    By date, a message is known by its number, time and fields, and a trade by its instrument and id.
    `message_number` is unique in the folder. A row with no sending time goes by its `capture_time`, and with
    neither it is under 1970-01-01. A run is refused if it has new messages and levels for a time whose levels
    are there, but lacks some of the day's messages. Comparing with a day that is already there takes up to
    about 250 MB more memory.
    """
    batches = _batches(paths, protocol, selection, levels, every, on_progress, closing=by_date)
    from plaza2.feeds.export.by_date import add_by_date
    from plaza2.feeds.export.folder import write_folder

    if by_date:
        # A user's subclass is still the same feed.
        feed = next(kind for kind in type(protocol).__mro__ if kind.__module__.startswith("plaza2."))
        return add_by_date(
            pathlib.Path(folder), batches, protocol=feed.__name__.lower(), levels=levels, every=every
        )
    return write_folder(pathlib.Path(folder), batches)
