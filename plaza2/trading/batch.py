"""Sending many commands, a few at a time."""

import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import wait

from plaza2.trading.command import Command
from plaza2.trading.outcomes import NotSent, Pending
from plaza2.trading.trader import Trader

# Few enough that none waits long for the rate limit, and that a cut leaves few in doubt.
IN_FLIGHT = 16


def send_batch(trader: Trader, commands: Sequence[Command], stop: threading.Event) -> Iterator[Pending]:
    """Check every command now, and return an iterator that sends them and yields each outcome in order.

    Raises InputError, with nothing sent, if the gateway's scheme refuses any. Setting `stop` closes the
    trader, and so does the first command that could not be sent.
    """
    # The gateway's scheme may differ from the catalogue, and a file is sent whole or not at all.
    for command in commands:
        trader.check(command.name, **command.fields)
    return _send(trader, commands, stop)


def _send(trader: Trader, commands: Sequence[Command], stop: threading.Event) -> Iterator[Pending]:
    flying: deque[Pending] = deque()
    for command in commands:
        flying.append(trader.send(command.name, **command.fields))
        if len(flying) == IN_FLIGHT:
            yield _finished(trader, flying.popleft(), stop)
    for pending in flying:
        yield _finished(trader, pending, stop)


def _finished(trader: Trader, pending: Pending, stop: threading.Event) -> Pending:
    while stop.is_set() or not wait([pending], 0.1).done:
        if stop.is_set():
            trader.close(0)
            break
    if isinstance(pending.exception(), NotSent):
        # The link is down or the limit is wrong, and every later row would only wait to fail too.
        stop.set()
    return pending
