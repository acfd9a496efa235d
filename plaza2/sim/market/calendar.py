"""Playing the schedule: the clock jumps from entry to entry, with some trading in between."""

from collections.abc import Iterator
from datetime import datetime

from plaza2.errors import InputError
from plaza2.sim.market.clock import exchange_time
from plaza2.sim.market.market import Market
from plaza2.sim.market.schedule import entries_after, trading_hours


class Calendar:
    def __init__(self, market: Market, start: datetime) -> None:
        self._market = market
        # Not the clock's reading, or an entry that the clock ran past by itself would be left out.
        self.played_to = start

    def run_until(self, moment: datetime, steps: int) -> Iterator[None]:
        """Yields after each thing that it does, so that clients can be served."""
        market, until = self._market, exchange_time(moment)
        if until < self.played_to:
            raise InputError(
                f"The exchange's clock has reached {self.played_to:%Y-%m-%d %H:%M:%S}, and cannot go back. "
                "To play past days, give the Simulator an earlier start"
            )
        if not isinstance(steps, int) or steps < 0:
            raise InputError(f"The steps between two events are a whole number, 0 or more, not {steps!r}")
        for due, entry in entries_after(market.schedule, self.played_to):
            end = min(due, until)
            for first, last in trading_hours(market.schedule, self.played_to, end):
                for number in range(1, steps + 1):
                    market.clock.advance_to(first + (last - first) * number / (steps + 1))
                    market.step()
                    yield
            market.clock.advance_to(end)
            self.played_to = end
            if due <= until:
                market.perform(entry.acts)
            market.write_heartbeat()
            yield
            if due > until:
                return
