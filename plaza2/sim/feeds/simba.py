"""The simulated market in SIMBA, version 6."""

import math
import struct
from collections.abc import Iterator, Mapping
from typing import Any

from plaza2.feeds.protocols.simba.schema import SCHEMA_ID, Block, built_in
from plaza2.scheme.enums import PrivateAction, Side, Status
from plaza2.sim.feeds.broadcast import EVENTS_A_PACKET, START_NS, Broadcaster, Datagram, parts
from plaza2.sim.market.listing import FIRST_SESSION_ID, INSTRUMENTS, ListedInstrument
from plaza2.sim.market.matching import EngineOrder, Event

VERSION = 6
_INCREMENTAL, _POSS_DUP = 0x8, 0x10


def encode_message(name: str, values: Mapping[str, Any]) -> bytes:
    """A field that is left out is null if it can be, and otherwise zero."""
    template, block = next((t, b) for (v, t), (n, b) in built_in().items() if (v, n) == (VERSION, name))
    return struct.pack("<4H", block.size, template, SCHEMA_ID, VERSION) + _block(block, values)


def _block(block: Block, values: Mapping[str, Any]) -> bytes:
    data = bytearray(block.size)
    for field in block.fields:
        value = values.get(field.name)
        if field.code.endswith("s"):
            value = (value or "").encode()
        elif value is None:
            value = math.nan if field.code == "d" else field.null or 0
        elif field.exponent is not None:
            value = int(value.scaleb(-field.exponent))
        struct.pack_into("<" + field.code, data, field.offset, value)
    for name, header, entry in block.groups:
        entries = values.get(name, ())
        data += struct.pack("<" + header, entry.size, len(entries)) + b"".join(
            _block(entry, e) for e in entries
        )
    for name, header in block.texts:
        text = values.get(name, "").encode()
        data += struct.pack("<" + header, len(text)) + text
    return bytes(data)


def encode_packet(sequence: int, flags: int, sent: int, messages: bytes, began: int | None = None) -> bytes:
    """`began` is its TransactTime, which by default is the time of sending."""
    body = (struct.pack("<QI", began or sent, FIRST_SESSION_ID) if flags & 8 else b"") + messages
    return struct.pack("<IHHQ", sequence, 16 + len(body), flags, sent) + body


def order_fields(order: EngineOrder, qty: int) -> dict[str, Any]:
    """By the names that SIMBA and FAST share."""
    return {
        "SecurityID": order.instrument.isin_id,
        "MDEntryID": order.id,
        "MDEntryType": "1" if order.side is Side.SELL else "0",
        "MDEntryPx": order.price,
        "MDEntrySize": qty,
        "MDFlags": 1,
    }


def event_fields(event: Event, rpt_seq: int) -> dict[str, Any]:
    if event.deal is None:
        return order_fields(event.order, event.amount) | {
            "MDUpdateAction": 2 if event.action is PrivateAction.DELETE else 0,
            "RptSeq": rpt_seq,
        }
    trade: dict[str, Any] = {"TradeID": event.deal.id, "LastPx": event.deal.price, "LastQty": event.amount}
    trade["MDFlags"] = 1 | int(
        Status.ACTIVE_SIDE if event.order is event.deal.active else Status.PASSIVE_SIDE
    )
    return (
        order_fields(event.order, event.rest)
        | trade
        | {"MDUpdateAction": 1 if event.rest else 2, "RptSeq": rpt_seq}
    )


def definition_fields(item: ListedInstrument) -> dict[str, Any]:
    names = {
        "SecurityID": item.isin_id,
        "Symbol": item.short_isin,
        "SecurityAltID": item.isin,
        "SecurityDesc": item.name,
    }
    groups = {
        "SectionID": item.contract.id,
        "BaseContractID": item.contract.id,
        "TradeModeID": 1,
        "GroupMask": 1,
    }
    return names | groups | {"MinPriceIncrement": item.contract.step, "SecurityTradingStatus": 17}


ALL_TRADING = {"SecurityGroupID": 1, "HaltType": 1, "SecurityTradingStatus": 17, "TransactTime": START_NS}


class SimbaBroadcaster(Broadcaster):
    def updates(self, events: list[Event], *, finished: bool = True) -> Iterator[Datagram]:
        """A transaction that is not `finished` is cut short by a failure."""
        messages = [
            encode_message("OrderExecution" if e.deal else "OrderUpdate", event_fields(e, self.count(e)))
            for e in events
        ]
        return self._transaction(messages or [encode_message("Heartbeat", {})], finished=finished)

    def reset(self) -> Iterator[Datagram]:
        """`empty_book(0)` and `orders_again` follow it."""
        self.sequence = 0
        self.rpt_seq.clear()
        yield self._datagram("updates", 1, 1, encode_message("SequenceReset", {"NewSeqNo": 1}))

    def empty_book(self, last_valid: int | None, *, finished: bool = True) -> Iterator[Datagram]:
        """`last_valid` is 0 at the day's start, None at a clearing, and a packet's number after a failure."""
        message = encode_message("EmptyBook", {"LastMsgSeqNumProcessed": last_valid})
        return self._transaction([message], finished=finished)

    def orders_again(self) -> Iterator[Datagram]:
        """The resting orders, in one transaction and with no RptSeq."""
        messages = [encode_message("OrderUpdate", order_fields(o, o.rest)) for o in self.engine.resting]
        return self._transaction(messages, flags=_POSS_DUP) if messages else iter(())

    def snapshots(self) -> Iterator[Datagram]:
        messages = []
        for item, book in self.engine.books.items():
            entries = [order_fields(order, order.rest) for order in book.orders.values()]
            for part, first, last in parts(entries, 8) if entries else ():
                values = {
                    "SecurityID": item.isin_id,
                    "LastMsgSeqNumProcessed": self.sequence,
                    "RptSeq": self.rpt_seq[item],
                    "NoMDEntries": part,
                }
                messages.append((2 * first | 4 * last, encode_message("OrderBookSnapshot", values)))
        messages.append((1, encode_message("SequenceReset", {"NewSeqNo": 1})))
        return (self._datagram("snapshots", number, *message) for number, message in enumerate(messages, 1))

    def definitions(self) -> Iterator[Datagram]:
        messages = [encode_message("SecurityDefinition", definition_fields(item)) for item in INSTRUMENTS]
        messages += [encode_message("TradingSessionStatus", {"TradSesStatus": 2})]
        messages += [encode_message("SecurityGroupStatus", ALL_TRADING)]
        return (
            self._datagram("definitions", number, 1, message) for number, message in enumerate(messages, 1)
        )

    def _transaction(
        self, messages: list[bytes], *, finished: bool = True, flags: int = 0
    ) -> Iterator[Datagram]:
        began = self.now
        for part, _, last in parts(messages, EVENTS_A_PACKET):
            self.sequence += 1
            marks = _INCREMENTAL | flags | (last and finished)
            payload = encode_packet(self.sequence, marks, self._tick(), b"".join(part), began)
            yield Datagram("updates", self.sequence, payload)

    def _datagram(self, stream: str, sequence: int, flags: int, messages: bytes) -> Datagram:
        return Datagram(stream, sequence, encode_packet(sequence, flags, self._tick(), messages))
