"""Giving orders to a simulator that runs in another terminal."""

import contextlib
import socket

from plaza2.errors import Plaza2Error
from plaza2.sim.frames import HEADER, Down, Up, frame
from plaza2.sim.server.router import HOST

_SECONDS = 10


def end_day(port: int) -> int:
    """Returns the session that was cleared. Raises Plaza2Error unless a simulator says that it was."""
    return _ask(port, frame(0, Up.END_DAY), Down.DAY_ENDED)


def cause(port: int, trouble: str) -> None:
    _ask(port, frame(0, Up.CAUSE, trouble.encode()), Down.CAUSED)


def _ask(port: int, order: bytes, expected: Down) -> int:
    with contextlib.suppress(OSError), socket.create_connection((HOST, port), _SECONDS) as link:
        link.sendall(order)
        with link.makefile("rb") as answer:
            header = answer.read(HEADER.size)
        if len(header) == HEADER.size:
            size, number, kind = HEADER.unpack(header)
            if (size, kind) == (0, expected):
                return int(number)
    raise Plaza2Error(
        f"No simulator with a market answers on port {port} of {HOST}. "
        "Start `plaza2 sim` in another terminal, or give its port with --port."
    )
