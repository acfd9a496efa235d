"""Sending many commands, a few at a time."""

import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import wait

from plaza2.errors import InputError
from plaza2.trading.command import Command
from plaza2.trading.outcomes import NotSent, Pending
from plaza2.trading.trader import Trader

# Few enough that none waits long for the rate limit, and that a cut leaves few in doubt.
IN_FLIGHT = 16
_STOPPED = "sending was stopped before its turn"


def send_batch(
    trader: Trader, commands: Sequence[Command], stop: threading.Event, abandon: threading.Event
) -> Iterator[Pending]:
    """Check every command now, and return an iterator that sends them and yields each outcome in order.

    InputError means that nothing was sent. Setting `stop` ends the sending, and so does the first command
    that could not be sent; replies in flight are still collected. Setting `abandon` makes those unknown.
    """
    # The gateway's scheme may differ from the catalogue, and a file is sent whole or not at all.
    for command in commands:
        trader.check(command.name, **command.fields)
    return _send(trader, commands, stop, abandon)


def _send(
    trader: Trader, commands: Sequence[Command], stop: threading.Event, abandon: threading.Event
) -> Iterator[Pending]:
    flying: deque[Pending] = deque()

    def finished() -> Pending:
        pending = flying.popleft()
        while not pending.done():
            if abandon.is_set():
                trader.close(0)
            elif stop.is_set():
                trader.stop_sending(cancels_too=True, reason=_STOPPED)
            wait([pending], 0.02)
        if isinstance(pending.exception(), NotSent):
            # The link is down or the limit is wrong, and every later row would only wait to fail too.
            stop.set()
        return pending

    for number, command in enumerate(commands):
        # The journal refuses the twin of an order whose reply has not come.
        while len(flying) == IN_FLIGHT or (command.ext_ids and any(one.command == command for one in flying)):
            yield finished()
        try:
            flying.append(
                _unsent(command, _STOPPED) if stop.is_set() else trader.send(command.name, **command.fields)
            )
        except InputError as error:
            if not number:
                raise
            flying.append(_unsent(command, str(error)))
            stop.set()
    while flying:
        yield finished()


def _unsent(command: Command, reason: str) -> Pending:
    pending = Pending(command, ())
    pending.set_exception(NotSent(command, reason))
    return pending
