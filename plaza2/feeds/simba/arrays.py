"""SIMBA's order messages as NumPy arrays, for research."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plaza2.feeds.captures.files import Path
from plaza2.feeds.decoding import Memo
from plaza2.feeds.feed import read_messages
from plaza2.feeds.simba.protocol import Simba

NULL = np.iinfo(np.int64).min
_FIELDS = {
    **dict.fromkeys(("MDEntryID", "MDEntryPx", "MDEntrySize", "LastPx", "LastQty", "TradeID"), "i8"),
    "MDFlags": "u8",
    "SecurityID": "i4",
    "RptSeq": "u4",
    "MDUpdateAction": "u1",
    "MDEntryType": "S1",
}
ORDER = np.dtype([("template", "u2"), ("MsgSeqNum", "u4"), ("SendingTime", "u8"), *_FIELDS.items()])


def order_arrays(
    path: Path, protocol: Simba | None = None, rows: int = 100_000
) -> Iterator[NDArray[np.void]]:
    """OrderUpdate and OrderExecution as they stand in a file, `rows` at a time.

    Prices are in units of 0.00001. A field that is null, or that the message lacks, is the least int64.
    """
    units = Memo(lambda price: int(f"{price:.5f}".replace(".", "")))

    def cell(name: str, value: Any) -> Any:
        return NULL if value is None else units[value] if name.endswith("Px") else value

    lines = (
        (m.template, m.sequence, m.sent, *(cell(name, m.fields.get(name)) for name in _FIELDS))
        for m in read_messages(path, protocol or Simba())
        if m.name in ("OrderUpdate", "OrderExecution")
    )
    while chunk := list(islice(lines, rows)):
        yield np.array(chunk, ORDER)
