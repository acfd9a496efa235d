"""What the tests of faults share."""

import contextlib
import select
import socket
import threading
from urllib.parse import urlsplit

from tests.mirror import POS, TRADE, assert_mirrored, column, eventually


def deals(*numbers):
    return [("user_deal", {"id_deal": number}) for number in numbers]


def stored_deals(db_url, table="trade_user_deal"):
    return column(db_url, f"SELECT id_deal FROM {table} ORDER BY id_deal")


def await_online(db_url, count=1):
    eventually(lambda: column(db_url, "SELECT phase FROM plaza2_streams") == ["online"] * count)


def await_equal(db_url, market):
    eventually(lambda: assert_mirrored(db_url, market, TRADE, "orders_log", "user_deal"))
    eventually(lambda: assert_mirrored(db_url, market, POS, "position"))


def await_output(process, text):
    eventually(lambda: text in process.output())


class Proxy:
    """Stands before PostgreSQL, and loses the answer to one statement.

    After `lose(word, how)` the next request that holds `word` still reaches the server. Then the connection
    is closed ("drop"), or stays open and carries nothing more ("silence").
    """

    def __init__(self, db_url):
        self._port = urlsplit(db_url).port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self._order = None
        self.lost = threading.Event()
        self.url = db_url.replace(f":{self._port}/", f":{self._listener.getsockname()[1]}/")
        threading.Thread(target=self._accept, daemon=True).start()

    def lose(self, word, how, after=b""):
        """`after` must have passed on the same connection first."""
        self.lost.clear()
        self._order = word, how, after

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for end in self._sockets:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                server = socket.create_connection(("127.0.0.1", self._port))
                for end in (client, server):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._sockets.append(end)
                threading.Thread(target=self._carry, args=(client, server), daemon=True).start()

    def _carry(self, client, server):
        primed = False
        with contextlib.suppress(OSError, ValueError):
            while True:
                source = select.select([client, server], [], [])[0][0]
                if not (data := source.recv(1 << 16)):
                    break
                (server if source is client else client).sendall(data)
                if source is client and (order := self._order):
                    word, how, after = order
                    primed = primed or after in data
                    if primed and word in data:
                        self._order = None
                        server.recv(1 << 16)
                        self.lost.set()
                        if how == "silence":
                            return
                        break
        for end in (client, server):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
