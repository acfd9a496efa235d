"""SIMBA's order messages as NumPy arrays, for research."""

import logging
import os
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plaza2.errors import InputError
from plaza2.feeds.captures.sources import Path
from plaza2.feeds.decoding import Memo
from plaza2.feeds.merged import Arrival, MergedPackets
from plaza2.feeds.protocol import Message
from plaza2.feeds.selection import Selection
from plaza2.feeds.simba.protocol import Simba
from plaza2.feeds.updates import OTHER_MARKET

NULL = np.iinfo(np.int64).min
_FIELDS = {
    **dict.fromkeys(("MDEntryID", "MDEntryPx", "MDEntrySize", "LastPx", "LastQty", "TradeID"), "i8"),
    "MDFlags": "u8",
    "SecurityID": "i4",
    "RptSeq": "u4",
    "MDUpdateAction": "u1",
    "MDEntryType": "S1",
}
ORDER = np.dtype(
    [
        ("template", "u2"),
        ("MsgSeqNum", "u4"),
        ("SendingTime", "u8"),
        *_FIELDS.items(),
        *((name, "i8") for name in ("TransactTime", "ExchangeTradingSessionID", "CaptureTime")),
    ]
)


def order_arrays(
    path: Path | Iterable[Path],
    protocol: Simba | None = None,
    rows: int = 100_000,
    *,
    selection: Selection | None = None,
) -> Iterator[NDArray[np.void]]:
    """Each OrderUpdate and OrderExecution of a file or several once, with A and B merged, `rows` at a time.

    Prices are in units of 0.00001, and times in nanoseconds since 1970. A field that is null, or that the
    message lacks, is the least int64. Gaps and skipped frames are logged as warnings at the end.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    merged = MergedPackets(paths, protocol or Simba(), selection)
    units = Memo(lambda price: int(f"{price:.5f}".replace(".", "")))

    def cell(name: str, value: Any) -> Any:
        return NULL if value is None else units[value] if name.endswith("Px") else value

    def line(m: Message) -> tuple[Any, ...]:
        if "SecurityID" not in m.fields:
            raise InputError(OTHER_MARKET)
        # A time beyond int64 can only be damage.
        last = (NULL if n is None or n >> 63 else n for n in (m.transact_time, m.session_id, m.captured))
        return m.template, m.sequence, m.sent, *(cell(name, m.fields.get(name)) for name in _FIELDS), *last

    lines = (
        line(message)
        for item in merged
        if isinstance(item, Arrival)
        for message in item.messages
        if message.name in ("OrderUpdate", "OrderExecution")
    )
    while chunk := list(islice(lines, rows)):
        yield np.array(chunk, ORDER)
    for name, stats in merged.stats.items():
        if stats.lost and merged.subjects[name] == "book":
            logging.getLogger("plaza2.feeds").warning(
                "%s: %d packets in %d gaps are on neither feed", name, stats.lost, stats.gaps
            )
