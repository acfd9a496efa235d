"""The order messages of a batch, as records of one layout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from plaza2.feeds.simba.batch import Messages, PacketBatch
from plaza2.feeds.simba.readers import INCREMENTAL
from plaza2.feeds.simba.scan import copy_fields, values_at

NULL = np.iinfo(np.int64).min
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
_OFFSETS = {name: field[1] for name, field in (ORDER.fields or {}).items()}
_NO_SESSION = 0xFFFFFFFF


def fill_fields(batch: PacketBatch, orders: Messages, out: NDArray[np.void]) -> None:
    """The columns that come from the messages themselves."""
    for name in ("LastPx", "LastQty", "TradeID"):
        out[name] = NULL
    kinds = batch.kinds_of(orders)
    for place, kind in kinds:
        fields = [field for field in kind.block.fields if field.name in FIELDS]
        # The template's id is in the header, before the block.
        moves = [(2, _OFFSETS["template"], 2)]
        moves += [(8 + field.offset, _OFFSETS[field.name], ORDER[field.name].itemsize) for field in fields]
        its = orders.kinds == place
        starts = orders.starts - 8
        copy_fields(batch.data, starts if len(kinds) == 1 else np.where(its, starts, -1), moves, out)
        for field in fields:
            if field.null not in (None, NULL):
                out[field.name][its & (out[field.name] == field.null)] = NULL


def fill(batch: PacketBatch, orders: Messages, out: NDArray[np.void]) -> None:
    fill_fields(batch, orders, out)
    starts = batch.starts.take(orders.rows)
    moves = [(0, _OFFSETS["MsgSeqNum"], 4), (8, _OFFSETS["SendingTime"], 8)]
    copy_fields(batch.data, starts, moves, out)
    (times, no_time), (sessions, no_session) = transactions(batch, orders)
    # A time beyond int64 can only be damage.
    times, sessions = times.view("i8"), sessions.astype("i8")
    times[no_time | (times < 0)] = sessions[no_session] = NULL
    out["TransactTime"], out["ExchangeTradingSessionID"] = times, sessions
    out["CaptureTime"] = batch.captured.take(orders.rows)


def transactions(batch: PacketBatch, messages: Messages) -> list[tuple[NDArray[Any], NDArray[np.bool_]]]:
    """TransactTime and ExchangeTradingSessionID of each message's packet, and which of them are null."""
    absent = batch.flags.take(messages.rows) & INCREMENTAL == 0
    starts = batch.starts.take(messages.rows) + 16
    starts[absent] = 0
    times, sessions = values_at(batch.data, starts, "u8"), values_at(batch.data, starts, "u4", 8)
    return [(times, absent | (times == 0)), (sessions, absent | (sessions == _NO_SESSION))]
