"""The order messages of a batch, as records of one layout."""

import numpy as np
from numpy.typing import NDArray

from plaza2.feeds.protocols.batch import MessagePlaces
from plaza2.feeds.protocols.simba.batch import SimbaBatch
from plaza2.feeds.protocols.simba.scan import fill_records
from plaza2.feeds.protocols.update_tables import NULL

FIELDS = {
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
        *FIELDS.items(),
        *((name, "i8") for name in ("TransactTime", "ExchangeTradingSessionID", "CaptureTime")),
    ]
)
# Each field's offset and size.
_PLACES = {name: (field[1], field[0].itemsize) for name, field in (ORDER.fields or {}).items()}


def fill(batch: SimbaBatch, orders: MessagePlaces, out: NDArray[np.void]) -> None:
    of_packets = {
        "MsgSeqNum": batch.sequences,
        "SendingTime": batch.sent,
        "TransactTime": batch.transact_times,
        "ExchangeTradingSessionID": batch.sessions,
        "CaptureTime": batch.captured,
    }
    kinds, headers = batch.kinds_of(orders), orders.starts - 8
    for place, kind in kinds:
        fields = {field.name: field for field in kind.block.fields if field.name in FIELDS}
        moves = [
            (2, *_PLACES["template"]),
            *((8 + field.offset, *_PLACES[name]) for name, field in fields.items()),
        ]
        picks = [
            (of_packets.get(name), *_PLACES[name]) for name in (*of_packets, *FIELDS) if name not in fields
        ]
        its = orders.kinds == place
        starts = headers if len(kinds) == 1 else np.where(its, headers, -1)
        fill_records(out, batch.data, starts, moves, orders.rows, picks)
        for name, field in fields.items():
            if field.null not in (None, NULL):
                rows = np.flatnonzero(its)
                out[name][rows[out[name][rows] == field.null]] = NULL
