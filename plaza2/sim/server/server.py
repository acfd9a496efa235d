"""The simulated exchange in this process: its routers, its market's clock, and the faults on offer."""

import asyncio
import itertools
import math
from datetime import datetime, timedelta
from decimal import Decimal, InvalidOperation
from typing import Any, Self

from plaza2.errors import InputError
from plaza2.scheme.catalogue import LOG_STREAMS
from plaza2.sim.market.calendar import Calendar
from plaza2.sim.market.clearing_stream import Style
from plaza2.sim.market.clock import Clock, exchange_time
from plaza2.sim.market.market import Market
from plaza2.sim.market.order_commands import OrderCommands
from plaza2.sim.server.client import Client, Exchange
from plaza2.sim.server.router import Router
from plaza2.sim.server.stream_listener import BROKEN_ASSUMPTIONS
from plaza2.sim.server.troubles import bring_about
from plaza2.sim.streams.streams import Layout, Streams

# Clients are served between slices of this many steps.
_SLICE = 20
_SHORTEST_PAUSE = 0.002
# Timed heartbeats take turns at this many rows, since a still market has no night to clear them.
_HEARTBEAT_ROWS = 600
# Unasked heartbeats begin so late that a short test meets no row that it did not cause, and so early that
# they prove an order absent once the usual reply timeout of 60 s is over.
_STILL_SECONDS = 50
_MOST_DAYS = 366
_MONEY_SECONDS = 0.05


class Server:
    """The whole simulated exchange, as an asynchronous context manager.

    An order of `Simulator` names a method of this, or of its `market`, `streams`, `order_desk` or `clock`.
    """

    def __init__(
        self,
        *,
        port: int = 0,
        seed: int = 1,
        rate: float = 0.0,
        market: bool = True,
        routers: int = 1,
        backlog: int = 200_000,
        spectra: str = "9.0",
        start: datetime | None = None,
        whole_days: bool = False,
        engines: int = 1,
        reserve_port: int = 0,
    ) -> None:
        if routers < 1 or backlog < 1:
            raise InputError("The simulator needs at least one router, and a backlog of at least one message")
        self._exchange = Exchange(backlog, Streams(spectra, engines))
        self.streams = self._exchange.streams
        self.clock = Clock(start)
        began = exchange_time(start) if start else self.clock.now()
        self._market = Market(self.streams, seed, self.clock, whole_days) if market else None
        self._calendar = Calendar(self._market, began) if self._market else None
        self._exchange.end_day = self._market.end_day if self._market else None
        self.order_desk = self._exchange.commands
        self.order_desk.orders = OrderCommands(self._market) if self._market else None
        self._first_rate = self._checked_rate(rate)
        self._ticks: asyncio.Task[None] | None = None
        self._pulse: asyncio.Task[None] | None = None
        self._money_slices: asyncio.Task[None] | None = None
        self._routers = [Router(self._exchange, reserve_port if index else port) for index in range(routers)]
        self.ports = [router.port for router in self._routers]
        self._troubles: set[asyncio.Task[None]] = set()
        self._exchange.cause = self._cause

    async def __aenter__(self) -> Self:
        for router in self._routers:
            await router.up()
        self.set_rate(self._first_rate)
        if self._market:
            self._pulse = asyncio.create_task(self._beat(1, after=_STILL_SECONDS))
            self._money_slices = asyncio.create_task(self._slice_money())
        return self

    async def __aexit__(self, *error: object) -> None:
        self.set_rate(0)
        self.set_heartbeats(None)
        self.order_desk.cancel_on_disconnect(None)
        for task in filter(None, (self._money_slices, *self._troubles)):
            task.cancel()
        for router in self._routers:
            router.close()

    def flush(self) -> None:
        """Hand waiting frames to the sockets now, ahead of whatever is ordered next."""
        self._publish_money()
        for router in self._routers:
            for client in tuple(router.clients):
                client.flush()

    def _cause(self, trouble: str, clients: set[Client]) -> None:
        """It was asked for through the router that has these clients."""
        router = next(index for index, each in enumerate(self._routers) if each.clients is clients)
        self._troubles.add(task := asyncio.create_task(bring_about(self, trouble, router)))
        task.add_done_callback(self._troubles.discard)

    def _publish_money(self) -> None:
        if self._market:
            self._market.publish_money()

    async def _slice_money(self) -> None:
        while True:
            await asyncio.sleep(_MONEY_SECONDS)
            self._publish_money()

    def set_money(self, client: str, amount: Decimal | int | str | None) -> None:
        self.market.money.set_limit(client, None if amount is None else _number(amount, "Money"))

    async def step(self, count: int) -> None:
        market = self.market
        for done in range(1, count + 1):
            market.step()
            if done % _SLICE == 0:
                await asyncio.sleep(0)

    async def run_until(self, moment: datetime, steps: int) -> None:
        for done, _ in enumerate(self._running_calendar().run_until(moment, steps), 1):
            if done % _SLICE == 0:
                await asyncio.sleep(0)

    async def play_days(self, days: int, steps: int) -> None:
        if not 0 <= days <= _MOST_DAYS:
            raise InputError(f"The simulator plays from 0 to {_MOST_DAYS} days at a time, not {days}")
        await self.run_until(self._running_calendar().played_to + timedelta(days=days), steps)

    def _running_calendar(self) -> Calendar:
        if self._calendar is None:
            raise InputError("This simulator has no market whose days to play; start it with market=True")
        return self._calendar

    def set_rate(self, rate: float) -> None:
        self._checked_rate(rate)
        if self._ticks:
            self._ticks.cancel()
        self._ticks = asyncio.create_task(self._tick(rate)) if rate else None

    def _checked_rate(self, rate: float) -> float:
        if not math.isfinite(rate) or rate < 0:
            raise InputError(f"The rate is a number of market steps a second, 0 or more, not {rate}")
        if rate:
            _ = self.market
        return rate

    @property
    def market(self) -> Market:
        if self._market is None:
            raise InputError("This simulator has no market to move; start it with market=True")
        return self._market

    async def _tick(self, rate: float) -> None:
        now = asyncio.get_running_loop().time
        last, owed = now(), 0.0
        while True:
            await asyncio.sleep(max(1 / rate, _SHORTEST_PAUSE))
            # Steps that the machine was too slow for are given up, not made in a burst later.
            owed, last = min(owed + (now() - last) * rate, 5 * _SLICE), now()
            await self.step(int(owed))
            owed %= 1

    def heartbeat(self, moment: datetime | None = None, slot: int | None = None) -> None:
        """A `slot` names a row to write again, in place of a new one."""
        moment = moment or self.clock.now()
        values = {"server_time": moment.replace(microsecond=moment.microsecond // 1000 * 1000)}
        logs = [part for name in LOG_STREAMS for part in self.streams.parts(name).values()]
        for stream, before in [(stream, stream.shared.last if stream.shared else 0) for stream in logs]:
            if table := stream.tables.get("heartbeat"):
                # It is one event of the trading core, so it has one revision in all the logs.
                if stream.shared:
                    stream.shared.last = before
                row = values if slot is None else {**values, "replid": table.id_of(slot)}
                stream.commit([("heartbeat", row)], lenient=True)

    def set_heartbeats(self, seconds: float | None) -> None:
        if seconds is not None and not 0 < seconds < math.inf:
            raise InputError(f"The time between heartbeats is more than 0 seconds, or None, not {seconds}")
        if self._pulse:
            self._pulse.cancel()
        self._pulse = asyncio.create_task(self._beat(seconds)) if seconds else None

    async def _beat(self, seconds: float, after: float = 0) -> None:
        await asyncio.sleep(after)
        for slot in itertools.cycle(range(_HEARTBEAT_ROWS)):
            await asyncio.sleep(seconds)
            self.heartbeat(slot=slot)

    def rows(self, stream: str, table: str) -> list[dict[str, Any]]:
        self._publish_money()
        source = self.streams[stream].table(table)
        rows = [source.values(row) for _, row in sorted(source.rows.items()) if not row.action]
        for row in rows:
            del row["replact"]
        return rows

    def life_number(self, stream: str) -> int:
        return self.streams[stream].life

    def tell_stream(self, stream: str, method: str, *arguments: object) -> None:
        getattr(self.streams[stream], method)(*arguments)

    def opens(self, stream: str) -> list[str]:
        return [text for name, text in self._exchange.opens if name == stream]

    def listeners(self, stream: str) -> int:
        return sum(not receiver.silent for receiver in self.streams[stream].receivers)

    def drop_link(self) -> None:
        for router in self._routers:
            router.drop_clients()

    def router_down(self, index: int) -> None:
        self._router(index).down()

    async def router_up(self, index: int) -> None:
        await self._router(index).up()

    def lose_link(self, link: str, index: int, lost: bool) -> None:
        if link not in ("commands", "streams"):
            raise InputError(f"A router's link is for commands or for streams, not {link!r}")
        router = self._router(index)
        (router.lost_links.add if lost else router.lost_links.discard)(link)
        for client in tuple(router.clients) if lost else ():
            client.lose_link(link)

    def _router(self, index: int) -> Router:
        if not 0 <= index < len(self._routers):
            raise InputError(
                f"The routers are numbered from 0 to {len(self._routers) - 1}; {index} is not one"
            )
        return self._routers[index]

    def set_uplink(self, up: bool) -> None:
        if up != self._exchange.uplink:
            self._exchange.uplink = up
            for router in self._routers:
                for client in tuple(router.clients):
                    client.report_uplink()

    def refuse(self, stream: str, refused: bool) -> None:
        self.streams[stream].refused = refused

    def silence(self, stream: str, later_opens: bool = False, fail_after: float | None = 30) -> None:
        if fail_after is not None and not 0 <= fail_after < math.inf:
            raise InputError(f"A silent listener fails after 0 seconds or more, or None, not {fail_after}")
        self.streams[stream].silence(later_opens, fail_after)

    def lag(self, stream: str, seconds: float, table: str | None) -> None:
        if not 0 <= seconds <= 3600:
            raise InputError(f"A lag is from 0 to 3600 seconds, not {seconds}")
        found = self.streams[stream]
        found.lags[table and found.table(table).message.name.lower()] = seconds

    def new_life(self, stream: str, keep_rows: bool, number: int | None, flags: int, online: bool) -> None:
        self.streams.new_life(stream, keep_rows, number, flags, online)
        if self._market and stream.startswith(LOG_STREAMS):
            # What was anchored in the old life is of no more use.
            self._market.start_day()

    def clean_up(self) -> None:
        if self._market:
            self._market.clean_up()
        else:
            self.streams.clear_logs()

    def clearing_style(self, replace: str, event_session: str, negative_fees: bool) -> None:
        self.market.results.style = Style(replace, event_session, negative_fees)

    def correct_clearing(self, isin_id: int, settlement_price: Decimal | int | str) -> None:
        self.market.correct_clearing(isin_id, _number(settlement_price, "A settlement price"))

    def trades(self) -> list[dict[str, Any]]:
        return list(self.market.house.trades)

    def split_transactions(self, split: bool) -> None:
        self.market.splits_transactions = split

    def commands(self) -> list[dict[str, Any]]:
        return list(self.order_desk.seen)

    def layout(self, stream: str) -> Layout:
        tables = (table.message for table in self.streams[stream].tables.values())
        return {table.name: [(field.name, field.type.name) for field in table.fields] for table in tables}

    def register_names(self, passwords: dict[str, str] | None) -> None:
        self._exchange.names = passwords

    def issue_one_time_password(self) -> None:
        self.order_desk.one_time_password = True

    def break_assumption(self, name: str) -> None:
        if name not in BROKEN_ASSUMPTIONS:
            raise InputError(
                f"{name!r} is not an assumption to break; they are {', '.join(BROKEN_ASSUMPTIONS)}"
            )
        self._exchange.quirks.broken.add(name)
        self.streams.plain_is_first_engine &= name != "plain_name"

    def quirks(self, chosen: dict[str, bool]) -> None:
        # In place, since open listeners hold the same object.
        for name, value in chosen.items():
            setattr(self._exchange.quirks, name, value)


def _number(value: Decimal | int | str, what: str) -> Decimal:
    try:
        return Decimal(str(value))
    except InvalidOperation:
        raise InputError(f"{what} is a number, not {value!r}") from None
