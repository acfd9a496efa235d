"""Quotes one lot on each side of a future, and goes on after a cut link. It runs against the simulator."""

import asyncio
from contextlib import suppress

import plaza2
from plaza2 import Side
from plaza2.sim import Simulator

SYMBOL, CLIENT = "VOLGA-3.35", "PZ01A01"
STEPS_AWAY = 4
MAX_POSITION = 50


class Quoter:
    def __init__(self, trader, account, books, instrument):
        self.trader, self.account, self.books, self.instrument = trader, account, books, instrument
        self.orders = {}
        self.changed = {side: asyncio.Event() for side in Side}
        books.on_change(self.wake)
        account.on_order(self.wake)

    async def wake(self, *_):
        for changed in self.changed.values():
            changed.set()

    def wanted_price(self, side):
        """None when there should be no quote on this side."""
        isin_id, sign = self.instrument.isin_id, 1 if side is Side.BUY else -1
        held = sum(p.qty for p in self.account.positions if (p.client_code, p.isin_id) == (CLIENT, isin_id))
        book, own = self.books[isin_id], self.orders.get(side)
        levels = book.bids(2) if side is Side.BUY else book.asks(2)
        # Following our own quote would walk it away from the market.
        others = [level for level in levels if not (own and level == (own.price, own.rest))]
        if not others or held * sign >= MAX_POSITION:
            return None
        return others[0].price - sign * STEPS_AWAY * self.instrument.price_step

    async def quote(self, side):
        while True:
            self.trader.alive()
            # After a cut the views are stale until they have caught up.
            if self.account.valid and self.books.valid:
                try:
                    await self.adjust(side, self.wanted_price(side))
                except (plaza2.Rejected, plaza2.NotSent) as error:
                    print(error)
                    await asyncio.sleep(0.2)
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self.changed[side].wait()
            self.changed[side].clear()

    async def adjust(self, side, price):
        order = self.orders.get(side)
        if order is None or order.done:
            if price is not None:
                # If the link is cut meanwhile, this waits until the log shows what became of the order.
                self.orders[side] = await self.trader.place(
                    SYMBOL, client=CLIENT, side=side, qty=1, price=price
                )
        elif price is None:
            await order.cancel()
        elif price != order.price:
            await order.move(price)

    def is_in_place(self):
        standing = {side: order.price for side, order in self.orders.items() if not order.done}
        return self.account.valid and self.books.valid and standing == {s: self.wanted_price(s) for s in Side}


async def main(sim):
    async with plaza2.Session(sim.gateway) as session:
        account = await plaza2.Account(session).until_valid(30)
        books = await plaza2.AggregatedBooks(session, 5).until_valid(30)
        instruments = await plaza2.Instruments(session).until_valid(30)
        trader = plaza2.Trader(
            session, account=account, instruments=instruments, heartbeat=5, watchdog=10, cancel_on_close=True
        )
        async with trader:
            quoter = Quoter(trader, account, books, instruments[SYMBOL])
            # The second order reaches the exchange, and the link is cut before its reply.
            sim.spoil_commands(["ok", "cut_after"])
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(quoter.quote(side)) for side in Side]
                for _ in range(3):
                    await session.until(quoter.is_in_place, 30, "the quotes")
                    print("Quoting", " / ".join(f"{quoter.orders[side].price:.0f}" for side in Side))
                    sim.step(30)
                    await asyncio.sleep(0.2)
                for task in tasks:
                    task.cancel()
            await trader.halt()
            left = [order for order in account.active_orders if order.client_code == CLIENT]
            print(f"Stopped with {len(left)} orders left")


if __name__ == "__main__":
    with Simulator() as simulator:
        asyncio.run(main(simulator))
