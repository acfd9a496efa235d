"""Asking a simulator that runs in another terminal to end its trading day."""

import contextlib
import socket

from plaza2.errors import Plaza2Error
from plaza2.sim.frames import HEADER, Down, Up, frame
from plaza2.sim.server.router import HOST

_SECONDS = 10


def end_day(port: int) -> int:
    """Returns the session that was cleared. Raises Plaza2Error unless a simulator says that it was."""
    with contextlib.suppress(OSError), socket.create_connection((HOST, port), _SECONDS) as link:
        link.sendall(frame(0, Up.END_DAY))
        with link.makefile("rb") as answer:
            header = answer.read(HEADER.size)
        if len(header) == HEADER.size:
            size, sess_id, kind = HEADER.unpack(header)
            if (size, kind) == (0, Down.DAY_ENDED):
                return int(sess_id)
    raise Plaza2Error(
        f"No simulator with a market answers on port {port} of {HOST}. "
        "Start `plaza2 sim` in another terminal, or give its port with --port."
    )
