"""The one rule for whether a command placed its order. `check_order` and `Trader.place` both ask it."""

from collections.abc import Collection, Mapping
from datetime import datetime
from typing import NamedTuple, Protocol

from plaza2.market.orders import Order
from plaza2.trading.settling import ExpectedOrder, LogClock


class OrderLog(Protocol):
    """What has been read of one matching engine's own orders."""

    name: str
    clock: LogClock

    @property
    def is_read(self) -> bool:
        """Whether it is online, and nothing that has come is still to be looked at."""

    def reaches(self, posted_at: datetime | None) -> bool:
        """Whether it shows every order that was placed since the post, or at all if that has no time."""

    def is_for(self, isin_id: int | None) -> bool:
        """Whether it is known, without the reference data, to be the log of this instrument."""


class Verdict(NamedTuple):
    """The answer to whether a command placed its order.

    The order is absent if nothing is `found` and no proof is `missing`.

    `is_overdue` says that every log has passed the last moment at which the order could arrive, and
    `is_on_other_engine` that a log which may have it is not among them.
    """

    found: list[Order]
    missing: list[str]
    is_overdue: bool = False
    is_on_other_engine: bool = False


def longest_way(expected: ExpectedOrder, longest_delay: float) -> float:
    """How many seconds the command may take to arrive. A shorter reply timeout is only how long we listen."""
    return max(expected.reply_timeout, longest_delay)


def judge(
    expected: ExpectedOrder,
    fits: Mapping[Order, bool | None],
    logs: Mapping[int, OrderLog],
    *,
    engines: Collection[int] | None,
    since: datetime,
    longest_delay: float,
) -> Verdict:
    """`fits` has the orders with the ext_id, and `logs` those that are read, by matching engine.

    `engines` are those on which the order may be by the reference data, or None if these have not said.
    `since` stands for the time of the post if that is not known.
    """
    if found := [order for order, fit in fits.items() if fit]:
        return Verdict(found, [])
    missing = []
    if is_early := None in fits.values():
        missing.append("An older order is like it, and only a live heartbeat can tell them apart.")
    if engines is None:
        engines = [engine for engine, log in logs.items() if log.is_for(expected.isin_id)]
        if not engines:
            missing.append("FORTS_REFDATA_REPL has not named the matching engines; give --partition.")
    missing += (f"The log of matching engine {n} is not read." for n in sorted({*engines} - {*logs}))
    for log in [log for engine, log in logs.items() if engine in engines] or logs.values():
        reason = "it has not been read to its end"
        if log.is_read:
            way = longest_way(expected, longest_delay)
            reason = log.clock.missing(expected.posted_at or since, way) or ""
        is_early |= bool(reason)
        if log.is_read and not log.reaches(expected.posted_at):
            reason = (
                "it is not shown to reach back to the post, so a clean-up or a new life may have removed "
                "the order's rows"
                if expected.posted_at
                else "no whole snapshot shows the orders that are older than its rows"
            )
        missing += [f"{log.name} proves nothing yet: {reason}."] if reason else []
    return Verdict([], missing, not is_early, not engines or not {*engines} <= {*logs})
