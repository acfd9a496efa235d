"""The simulated market in FAST, with templates of our own."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from plaza2.sim.feeds.broadcast import EVENTS_A_PACKET, Broadcaster, Datagram, parts
from plaza2.sim.feeds.simba import ALL_TRADING, definition_fields, event_fields, order_fields
from plaza2.sim.market.listing import INSTRUMENTS
from plaza2.sim.market.matching import Event

# Fields are `type name`, with ? for an optional one. The entries of a template that has them come last.
_HEAD = "uInt32 MsgSeqNum, uInt64 SendingTime"
_ORDER = "string MDEntryType, int64 MDEntryID?, decimal MDEntryPx?, int64 MDEntrySize?, int64 MDFlags?"
_TRADE = "decimal LastPx?, int64 LastQty?, int64 TradeID?, uInt32 RptSeq?, uInt64 MDEntryTime?"
_TEMPLATES = {
    "Heartbeat": (201, "", ""),
    "SequenceReset": (202, "uInt32 NewSeqNo", ""),
    "Orders": (203, "uInt32 LastFragment", f"uInt32 MDUpdateAction, uInt64 SecurityID?, {_ORDER}, {_TRADE}"),
    "Book": (
        204,
        "uInt32 LastMsgSeqNumProcessed, uInt32 LastFragment, uInt32 RouteFirst, uInt64 SecurityID, "
        "uInt32 RptSeq?",
        _ORDER,
    ),
    "SecurityDefinition": (
        205,
        "uInt64 SecurityID, string Symbol, string SecurityAltID, decimal MinPriceIncrement, int32 SectionID, "
        "int32 BaseContractID, int32 TradeModeID, int64 GroupMask, uInt32 SecurityTradingStatus",
        "",
    ),
    "TradingSessionStatus": (206, "uInt32 TradSesStatus", ""),
    "SecurityGroupStatus": (
        207,
        "int64 SecurityGroupID, int32 HaltType, uInt32 SecurityTradingStatus, uInt64 TransactTime",
        "",
    ),
    "Logon": (1000, "", ""),
    "Logout": (1001, "string Text?", ""),
}


def _fields(*lists: str) -> list[tuple[str, str, bool]]:
    pairs = (item.split() for listed in lists if listed for item in listed.split(", "))
    return [(kind, name.rstrip("?"), name.endswith("?")) for kind, name in pairs]


def templates_xml() -> str:
    def elements(*lists: str) -> str:
        presence = {False: "", True: ' presence="optional"'}
        return "".join(
            f'    <{kind} name="{name}"{presence[optional]}/>\n' for kind, name, optional in _fields(*lists)
        )

    text = '<templates xmlns="http://www.fixprotocol.org/ns/fast/td/1.1">\n'
    for name, (template, own, entry) in _TEMPLATES.items():
        entries = f'    <sequence name="MDEntries">\n{elements(entry)}    </sequence>\n' if entry else ""
        text += f'  <template name="{name}" id="{template}">\n{elements(_HEAD, own)}{entries}  </template>\n'
    return text + "</templates>\n"


def _integer(value: int, *, signed: bool, optional: bool = False) -> bytes:
    value += optional and value >= 0
    count = max(1, -(-((~value if value < 0 else value).bit_length() + signed) // 7))
    return bytes(value >> 7 * n & 127 | 128 * (n == 0) for n in reversed(range(count)))


def _encode(fields: list[tuple[str, str, bool]], values: Mapping[str, Any]) -> bytes:
    data = b""
    for kind, name, optional in fields:
        if (value := values.get(name)) is None:
            data += b"\x80"
        elif kind == "string":
            data += value[:-1].encode() + bytes((ord(value[-1]) | 128,))
        elif kind == "decimal":
            data += _integer(-5, signed=True) + _integer(int(value.scaleb(5)), signed=True)
        else:
            data += _integer(int(value), signed=kind.startswith("int"), optional=optional)
    return data


def encode_message(name: str, values: Mapping[str, Any]) -> bytes:
    """With no preamble."""
    template, own, entry = _TEMPLATES[name]
    data = b"\xc0" + _integer(template, signed=False) + _encode(_fields(_HEAD, own), values)
    if entry:
        data += _integer(len(values["MDEntries"]), signed=False)
        data += b"".join(_encode(_fields(entry), item) for item in values["MDEntries"])
    return data


def _digits(time_ns: int) -> int:
    seconds, nanoseconds = divmod(time_ns, 10**9)
    return int(f"{datetime.fromtimestamp(seconds, UTC):%Y%m%d%H%M%S}{nanoseconds // 10**6:03}")


class FastBroadcaster(Broadcaster):
    def updates(self, events: list[Event]) -> Iterator[Datagram]:
        began = {"MDEntryTime": _digits(self.now) % 10**9 * 10**6}
        entries = [event_fields(event, self.count(event)) | began for event in events]
        for part, _, last in parts(entries, EVENTS_A_PACKET):
            self.sequence += 1
            name = "Orders" if events else "Heartbeat"
            yield self._datagram("updates", self.sequence, name, {"LastFragment": last, "MDEntries": part})

    def reset(self) -> Iterator[Datagram]:
        """`empty_book` follows it."""
        self.sequence = 0
        self.rpt_seq.clear()
        yield self._datagram("updates", 1, "SequenceReset", {"NewSeqNo": 1})

    def empty_book(self) -> Iterator[Datagram]:
        """It names no session, so every book must be taken from the snapshots."""
        self.sequence += 1
        values = {"LastFragment": 1, "MDEntries": [{"MDUpdateAction": 0, "MDEntryType": "J"}]}
        yield self._datagram("updates", self.sequence, "Orders", values)

    def snapshots(self) -> Iterator[Datagram]:
        messages: list[tuple[str, dict[str, Any]]] = []
        for item, book in self.engine.books.items():
            entries = [order_fields(order, order.rest) for order in book.orders.values()]
            for part, first, last in parts(entries, 8) if entries else ():
                marks = {"LastMsgSeqNumProcessed": self.sequence, "RouteFirst": first, "LastFragment": last}
                messages.append(
                    (
                        "Book",
                        {
                            "SecurityID": item.isin_id,
                            "RptSeq": self.rpt_seq[item],
                            "MDEntries": part,
                            **marks,
                        },
                    )
                )
        messages.append(("SequenceReset", {"NewSeqNo": 1}))
        return (self._datagram("snapshots", number, *message) for number, message in enumerate(messages, 1))

    def definitions(self) -> Iterator[Datagram]:
        messages = [("SecurityDefinition", definition_fields(item)) for item in INSTRUMENTS]
        messages += [("TradingSessionStatus", {"TradSesStatus": 2}), ("SecurityGroupStatus", ALL_TRADING)]
        return (self._datagram("definitions", number, *message) for number, message in enumerate(messages, 1))

    def _datagram(self, stream: str, sequence: int, name: str, values: Mapping[str, Any]) -> Datagram:
        sent = _digits(self._tick())
        message = encode_message(name, {"MsgSeqNum": sequence, "SendingTime": sent, **values})
        return Datagram(stream, sequence, sequence.to_bytes(4, "little") + message)
