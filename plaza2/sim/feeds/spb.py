"""The simulated market's books and trades in SPB Exchange's feed."""

import itertools
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from plaza2.feeds.protocols.spb.codec import encode
from plaza2.feeds.protocols.spb.protocol import OWN_MARKET
from plaza2.scheme.enums import Side
from plaza2.sim.feeds.broadcast import Broadcaster, Datagram, parts
from plaza2.sim.market.listing import INSTRUMENTS, ListedInstrument
from plaza2.sim.market.matching import Event


class SpbBroadcaster(Broadcaster):
    def __init__(self, seed: int = 1) -> None:
        super().__init__(seed)
        self._snapshot_numbers = itertools.count(1)
        self._trade_numbers = itertools.count(1)

    def updates(self, events: list[Event]) -> Iterator[Datagram]:
        self.sequence += 1
        if not events:
            yield self._datagram("updates", self.sequence, "Heartbeat")
            return
        item = events[0].order.instrument
        volumes = self._volumes(item)
        touched = {(event.order.side, event.order.price): None for event in events}
        levels = [_level(*place, volumes.get(place, 0)) for place in touched]
        yield self._datagram(
            "updates", self.sequence, "OrderBookUpdate", instrument_id=item.isin_id, PriceLevel=levels
        )
        for event in events:
            if (deal := event.deal) is not None and event.order is deal.active:
                terms = {
                    "trade_id": deal.id,
                    "price": deal.price,
                    "amount": event.amount,
                    "dir": event.order.side,
                }
                yield self._datagram(
                    "trades",
                    next(self._trade_numbers),
                    "Trade",
                    instrument_id=item.isin_id,
                    trade_time=self.now,
                    **terms,
                )

    def reset(self) -> Iterator[Datagram]:
        """No message tells of it."""
        self.sequence = 0
        self._snapshot_numbers, self._trade_numbers = itertools.count(1), itertools.count(1)
        return iter(())

    def empty_book(self, item: ListedInstrument) -> Iterator[Datagram]:
        self.sequence += 1
        yield self._datagram("updates", self.sequence, "EmptyBook", instrument_id=item.isin_id)

    def snapshots(self) -> Iterator[Datagram]:
        messages: list[tuple[str, dict[str, Any]]] = [("SnapshotStarted", {"ref_seq": self.sequence})]
        for item in INSTRUMENTS:
            levels = [_level(*place, volume) for place, volume in self._volumes(item).items()]
            for part, _, _ in parts(levels, 10) if levels else ():
                messages.append(("OrderBookSnapshot", {"instrument_id": item.isin_id, "PriceLevel": part}))
        messages.append(("SnapshotFinished", {"ref_seq": self.sequence}))
        return (
            self._datagram("snapshots", next(self._snapshot_numbers), name, **values)
            for name, values in messages
        )

    def definitions(self) -> Iterator[Datagram]:
        for number, item in enumerate(INSTRUMENTS, 1):
            names = {
                "instrument_id": item.isin_id,
                "symbol": item.short_isin,
                "desc": item.isin,
                "desc_ru": item.name,
            }
            terms = {"type": "f", "trading_status": 17, "price_increment": item.contract.step}
            yield self._datagram("definitions", number, "Instrument", **names, **terms)

    def _volumes(self, item: ListedInstrument) -> dict[tuple[Side, Decimal], int]:
        return {
            (side, level.price): level.volume
            for side in Side
            for level in self.engine.books[item].levels(side)
        }

    def _datagram(self, stream: str, sequence: int, name: str, **values: Any) -> Datagram:
        header = {"system_time": self._tick(), "source_id": 300, "market_id": OWN_MARKET}
        return Datagram(stream, sequence, encode(name, sequence, header | values))


def _level(side: Side, price: Decimal, amount: int) -> dict[str, Any]:
    return {"price": price, "type": side, "amount": amount}
