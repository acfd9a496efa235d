"""SPB's frames, and what they mean."""

import os
import struct
from collections.abc import Callable, Mapping
from typing import Any

from plaza2.errors import InputError, Plaza2Error
from plaza2.feeds.configuration import ReplayService
from plaza2.feeds.protocols.messages import Message, Packet, Undecodable
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.feeds.protocols.shapes import Shapes
from plaza2.feeds.protocols.spb.codec import make_reader
from plaza2.feeds.protocols.spb.layouts import BROADCAST, FRAME
from plaza2.feeds.protocols.spb.recovery import request_range
from plaza2.feeds.protocols.spb.shapes import shapes
from plaza2.feeds.protocols.updates import (
    CHANGE,
    PUT,
    CycleEnd,
    CycleStart,
    Definition,
    Empty,
    Fragment,
    InstrumentStatus,
    LevelChange,
    Trade,
    Trim,
    Update,
)
from plaza2.market.status import Membership

OWN_MARKET = 1000
DEPTH = 50
_BUY, _SELL = 1, 2

_read_frame, _new = FRAME.unpack_from, tuple.__new__


class Spb(Protocol):
    """The decoder of SPB Exchange's binary feed.

    `login` and `password` are for recovery, and the password defaults to the variable PLAZA2_SPB_PASSWORD.
    `msgids` gives, for a number that the exchange uses now, the one in document 1.12.0. A bad one of these
    raises InputError. `default_group`, `replay_span`, `replays_a_day` and `replay_has_holes` are as in
    `Simba`.

    Where the document is unclear, it is read as follows:

    - Numbers are little-endian. Those of four and eight bytes are signed, and shorter ones are not.
    - `ref_seq` refers to the stream of updates, and either stream may carry EmptyBook.
    - CurrentPriceOfMarket has Trade's msgid, and is told apart by the group. Without one, trades are counted
      once by id.
    - The best 50 levels of each side are kept. An empty side in BestPrices has an amount of 0.
    - A snapshot may span messages, so nothing is used before SnapshotFinished.
    - A lower `seq` with a later time starts a new numbering.
    - Heartbeats are under 65 s apart. They use up numbers, and their absence from a replay is no loss.
    - A replay ends with END or SLICE_END, and a wrong login gets Reject or a close.
    - Groups are found by their offsets, and underlyings are only inside a period.
    - Statistics 84 and 121 are times in nanoseconds.
    """

    default_group = "OrderBook"
    # The document sets no limits, so these only bound our own memory.
    replay_span = replays_a_day = 100_000
    replay_has_holes = True

    def __init__(
        self,
        login: str | None = None,
        password: str | None = None,
        *,
        msgids: Mapping[int, int] | None = None,
    ) -> None:
        self._login, self._password = login or "", password or os.environ.get("PLAZA2_SPB_PASSWORD", "")
        if not all(
            text.isascii() and text.isprintable() and len(text) <= 16
            for text in (self._login, self._password)
        ):
            raise InputError("SPB's login and password are each at most 16 ASCII characters")
        self._readers = {
            msgid: (name, make_reader(declared)) for msgid, (name, declared) in BROADCAST.items()
        }
        if unknown := set((msgids or {}).values()) - set(BROADCAST):
            raise InputError(f"Document 1.12.0 has no broadcast msgid {unknown.pop()}")
        self._readers |= {new: self._readers[old] for new, old in (msgids or {}).items()}

    @staticmethod
    def key(instrument_id: int, market_id: int = OWN_MARKET) -> int:
        """Returns the number by which books and trades know `instrument_id` on the market `market_id`.

        On SPB Exchange's own market it is just the instrument's id.
        """
        return (market_id ^ OWN_MARKET) << 32 | instrument_id & 0xFFFFFFFF

    def decode(self, data: bytes, at: int, stream: str, in_datagram: bool) -> tuple[Packet, int]:
        try:
            size, msgid, sequence = _read_frame(data, at)
        except struct.error:
            raise Undecodable("the frame ends too soon") from None
        if (end := at + 12 + size) > len(data):
            raise Undecodable(f"the frame's size is {size}, and {len(data) - at - 12} bytes are here")
        if (known := self._readers.get(msgid)) is None:
            if size < 10:
                raise Undecodable(f"msgid {msgid} is unknown, and has no header")
            # It still uses up its number.
            sent = int.from_bytes(data[at + 12 : at + 20], "little", signed=True)
            unknown = Message(msgid, "Unknown", {}, sequence, sent, 0, stream)
            cause = f"msgid {msgid} is not in document 1.12.0. If it was renumbered, map it with --msgid."
            raise Undecodable(cause, end, [unknown], harmless=True, unknown=[f"msgid {msgid}"])
        try:
            fields = known[1](data, at + 12, end)
        except ValueError as error:
            raise Undecodable(str(error), end) from None
        return [_new(Message, (msgid, known[0], fields, sequence, fields["system_time"], 0, stream))], end

    def shapes(self) -> Shapes:
        return shapes()

    def subject(self, packet: Packet) -> str | None:
        name = packet[0].name
        if name in ("Heartbeat", "SnapshotStarted", "SnapshotFinished", "EmptyBook", "Unknown"):
            return None
        return {"OrderBookUpdate": "book", "OrderBookSnapshot": "book snapshot"}.get(name, "other")

    def interpreter(self, channel: str, *, after_gap: bool = False) -> Callable[[Packet], list[Update]]:
        return _Interpreter(channel.lower())

    def replay(self, service: ReplayService, first: int, last: int) -> list[Packet]:
        if not (self._login and self._password and service.topic):
            raise Plaza2Error("it needs --spb-login, PLAZA2_SPB_PASSWORD and a <topic> in the configuration")
        packets = []
        for data in request_range(service, self._login, self._password, first, last):
            try:
                packets.append(self.decode(data, 0, "replay", True)[0])
            except Undecodable as error:
                if not error.harmless:
                    raise
        return packets


class _Interpreter:
    def __init__(self, channel: str) -> None:
        self._snapshots = channel.endswith("snapshot")
        # The current price comes in Trade's own message, so only the channel tells them apart.
        self._counts_trades = not channel.startswith("currentprice")
        self._restating: int | None = None

    def __call__(self, packet: Packet) -> list[Update]:
        name, fields = packet[0].name, packet[0].fields
        key = Spb.key(fields.get("instrument_id", 0), fields.get("market_id", OWN_MARKET))
        restating, self._restating = self._restating, None
        if name.startswith(("OrderBook", "BestPrices", "EmptyBook")):
            changes = _levels(key, fields)
            if self._snapshots:
                return [Fragment(key, None, changes, None, False)]
            # After a restart, snapshots come among the updates. One book may take several messages.
            if name.endswith("Snapshot"):
                self._restating = key
            whole = name == "EmptyBook" or self._restating == key != restating
            return [*([Empty(key)] if whole else []), *changes, Trim(key, DEPTH)]
        return self._other(name, key, fields)

    def _other(self, name: str, key: int, fields: dict[str, Any]) -> list[Update]:
        match name:
            case "SnapshotStarted":
                return [CycleStart(fields["ref_seq"])]
            case "SnapshotFinished":
                return [CycleEnd(fields["ref_seq"], numbered=True)]
            case "Trade" if self._counts_trades and fields["trade_id"]:
                return [Trade(key, fields["trade_id"], fields["price"], fields["amount"])]
            case "Instrument":
                membership = Membership(0, 0, fields["trade_mode_id"], 0)
                return [
                    Definition(key, fields["symbol"], fields["desc"], fields["price_increment"], membership),
                    InstrumentStatus(key, fields["trading_status"]),
                ]
            case "TradingInstrumentStatus":
                return [InstrumentStatus(key, fields["status"])]
        return []


def _levels(key: int, fields: dict[str, Any]) -> list[Any]:
    levels = [
        (
            key,
            (level["type"], level["price"]),
            level["type"] == _SELL,
            level["price"],
            level["amount"],
            0,
            PUT,
        )
        for level in fields.get("PriceLevel", ())
    ]
    best = [
        LevelChange(key, CHANGE, item["type"] == _SELL, 1, item["price"], item["amount"], 1)
        for item in fields.get("BestPrice", ())
        if item["type"] in (_BUY, _SELL)
    ]
    return [*levels, *best]
