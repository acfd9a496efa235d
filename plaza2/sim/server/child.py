"""The process that `Simulator` starts: a server that takes orders on stdin and answers on stdout.

Orders are pickled. That is safe because only the parent holds these pipes.
"""

import asyncio
import inspect
import os
import pickle
import signal
import sys
import threading
import traceback
from operator import attrgetter
from typing import Any, BinaryIO

from plaza2.errors import Plaza2Error
from plaza2.sim.server.server import Server

_Order = tuple[int, str, tuple[Any, ...]]


def main() -> None:
    # Ctrl-C is for the parent, which may need the exchange while it closes.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, signal.SIG_IGN)
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    asyncio.run(_serve(answers))


async def _serve(answers: BinaryIO) -> None:
    def answer(number: int, result: object) -> None:
        try:
            answers.write(pickle.dumps((number, result)))
            answers.flush()
        except OSError:
            os._exit(0)

    orders: asyncio.Queue[_Order] = asyncio.Queue()
    # A thread, because the event loop cannot wait on a pipe on Windows.
    threading.Thread(target=_read, args=(asyncio.get_running_loop(), orders), daemon=True).start()
    number, _, (options,) = await orders.get()
    try:
        server = Server(**options)
    except Exception as error:
        answer(number, _portable(error))
        await asyncio.Event().wait()
    async with server:
        answer(number, server.ports)
        while True:
            number, name, arguments = await orders.get()
            try:
                result = attrgetter(name)(server)(*arguments)
                if inspect.isawaitable(result):
                    result = await result
            except Exception as error:
                result = _portable(error)
            server.flush()
            answer(number, result)


def _read(loop: asyncio.AbstractEventLoop, orders: asyncio.Queue[_Order]) -> None:
    try:
        while True:
            loop.call_soon_threadsafe(orders.put_nowait, pickle.load(sys.stdin.buffer))
    finally:
        # The pipe closes however the parent ends, and there is nothing here to save.
        os._exit(0)


def _portable(error: Exception) -> Plaza2Error:
    if isinstance(error, Plaza2Error):
        return error
    return Plaza2Error(f"The simulator could not do that:\n{''.join(traceback.format_exception(error))}")
