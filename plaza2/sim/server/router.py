"""A listening port on loopback that can go down and come back."""

import asyncio
import errno
import socket
import sys

from plaza2.errors import InputError, Plaza2Error
from plaza2.sim.server.client import Client, Exchange

HOST = "127.0.0.1"


class Router:
    def __init__(self, exchange: Exchange, port: int) -> None:
        self._exchange = exchange
        self._socket = _bind(port)
        self._server: asyncio.Server | None = None
        self.port: int = self._socket.getsockname()[1]
        self.clients: set[Client] = set()
        self.lost_links: set[str] = set()

    async def up(self) -> None:
        if self._server is None:
            loop = asyncio.get_running_loop()
            self._server = await loop.create_server(self._accept, sock=self._socket, start_serving=False)
            await self._server.start_serving()

    def _accept(self) -> Client:
        client = Client(self._exchange, self.clients, self.lost_links)
        # The loop may have taken this connection just before the port closed.
        if self._server is None:
            client.drop()
        return client

    def down(self) -> None:
        if self._server is not None:
            self.close()
            # Bound but not listening, the port refuses connections and stays ours.
            self._socket = _bind(self.port)

    def drop_clients(self) -> None:
        for client in tuple(self.clients):
            client.drop()

    def close(self) -> None:
        if self._server is not None:
            self._server.close()
            self._server = None
        self._socket.close()
        self.drop_clients()


def _bind(port: int) -> socket.socket:
    if not 0 <= port <= 65535:
        raise InputError(f"A port is from 0 to 65535, not {port}")
    # asyncio turns off Nagle's delay only on sockets that name their protocol.
    listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    # On Windows this option would let us take a port that another program is listening on.
    if sys.platform != "win32":
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((HOST, port))
    except OSError as error:
        listener.close()
        busy = error.errno == errno.EADDRINUSE
        cause = "is in use, perhaps by a router or a simulator" if busy else f"is barred ({error.strerror})"
        raise Plaza2Error(
            f"Port {port} on {HOST} {cause}. Choose another with --port; 0 takes any free one."
        ) from None
    return listener
