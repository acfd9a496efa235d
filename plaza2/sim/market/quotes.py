"""One instrument's aggregated books (AGGR) and its summary of the day (COMMON)."""

from decimal import Decimal
from typing import Any

from plaza2.scheme.enums import Side
from plaza2.sim.market.listing import ListedInstrument
from plaza2.sim.market.matching import Deal, DepthLevel, MatchingBook
from plaza2.sim.market.row_writer import AGGR, COMMON, RowWriter


class QuoteWriter:
    def __init__(self, writer: RowWriter, instrument: ListedInstrument, book: MatchingBook) -> None:
        self._writer, self._instrument, self._book = writer, instrument, book
        # For each depth, the side and price that each row shows, and its volume; None is an empty slot.
        self._slots: dict[int, list[tuple[Side, Decimal, int] | None]] = {depth: [] for depth in AGGR}
        self.start_day()

    def start_day(self) -> None:
        self._day: dict[str, Any] = {"xcontr_count": 0, "deal_count": 0, "capital": 0}
        self._quoted_amount, self._quoted_sum = 0, Decimal(0)

    def count(self, deal: Deal, *, sets_price: bool = True) -> None:
        """The leg of a spread adds to the volume, but its price is no quote."""
        day, price = self._day, deal.price
        day["xcontr_count"] += deal.amount
        day["deal_count"] += 1
        day["capital"] += abs(self._instrument.roubles(price)) * deal.amount
        if sets_price:
            self._quoted_amount += deal.amount
            self._quoted_sum += price * deal.amount
            day |= {
                "open_price": day.get("open_price", price),
                "min_price": min(day.get("min_price", price), price),
                "max_price": max(day.get("max_price", price), price),
                "avr_price": round(self._quoted_sum / self._quoted_amount, 5),
                "trend": price - day.get("price", price),
                "price": price,
                "xamount": deal.amount,
                "deal_time": self._writer.now,
                "deal_time_ns": self._writer.now_ns,
            }

    def write(self, open_interest: int) -> None:
        levels = {side: self._book.levels(side) for side in Side}
        for depth in AGGR:
            self._write_book(depth, levels)
        values = self._day | {
            "sess_id": self._writer.sess_id,
            "isin_id": self._instrument.isin_id,
            "settlement_price_open": self._book.settlement_price_open,
            "market_price": self._book.last_price,
            "xpos": open_interest,
            "mod_time": self._writer.now,
            "mod_time_ns": self._writer.now_ns,
            "local_time": self._writer.now,
        }
        for side, ladder in levels.items():
            name = side.name.lower()
            values[f"orders_{name}_qty"] = sum(level.orders for level in ladder)
            # There is no synthetic liquidity, so the native figures are the same.
            for suffix in ("", "_native") if ladder else ():
                values[f"best_{name}{suffix}"] = ladder[0].price
                values[f"xamount_{name}{suffix}"] = ladder[0].volume
                values[f"xorders_{name}_amount{suffix}"] = sum(level.volume for level in ladder)
        self._writer.write(COMMON, "common", values, key=self._instrument)

    def _write_book(self, depth: int, levels: dict[Side, list[DepthLevel]]) -> None:
        """As on the exchange, a level that leaves gives its row to one that enters, or leaves it empty."""
        wanted = {(side, level.price): level.volume for side in Side for level in levels[side][:depth]}
        old = self._slots[depth]
        new = [(*slot[:2], wanted.pop(slot[:2])) if slot and slot[:2] in wanted else None for slot in old]
        for place, volume in wanted.items():
            if None not in new:
                new.append(None)
            new[new.index(None)] = (*place, volume)
        self._slots[depth] = new
        for number, slot in enumerate(new):
            if number >= len(old) or slot != old[number]:
                values = {"isin_id": self._instrument.isin_id, **self._writer.moment}
                if slot:
                    values |= zip(("dir", "price", "volume"), slot, strict=True)
                elif gone := old[number]:
                    values["dir"] = gone[0]
                self._writer.write(AGGR[depth], "orders_aggr", values, key=(self._instrument, number))
