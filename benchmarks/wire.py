"""A proxy before PostgreSQL that counts what a sync asks of it."""

import contextlib
import select
import socket
import threading
from collections import Counter
from urllib.parse import urlsplit


class CountingProxy:
    """Each completed command is a statement, BEGIN and COMMIT included, however many were sent at once.

    A round trip is each time that the server speaks after the client has. `commits` has both figures for
    each transaction that began with the connection idle and copied rows.
    """

    def __init__(self, db_url: str) -> None:
        self.counts: Counter[str] = Counter()
        self.commits: list[tuple[int, int]] = []
        self._port = urlsplit(db_url).port
        self._listener = socket.create_server(("127.0.0.1", 0))
        own_port = self._listener.getsockname()[1]
        self.url = db_url.replace(f":{self._port}/", f":{own_port}/") + "?sslmode=disable&gssencmode=disable"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=self._listener.accept()[:1], daemon=True).start()

    def _carry(self, client: socket.socket) -> None:
        answers, asked, current = b"", False, Counter[str]()
        with (
            contextlib.suppress(OSError),
            client,
            socket.create_connection(("127.0.0.1", self._port)) as server,
        ):
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := (source := select.select([client, server], [], [])[0][0]).recv(1 << 16):
                (server if source is client else client).sendall(data)
                if source is server:
                    current["round trips"] += asked
                    answers += data
                asked = source is client
                while len(answers) >= 5 and len(answers) > (size := int.from_bytes(answers[1:5])):
                    message, answers = answers[: size + 1], answers[size + 1 :]
                    current["statements"] += message[:1] == b"C"
                    current["copies"] += message[:1] == b"G"
                    if message == b"Z\0\0\0\5I":
                        if current["copies"]:
                            self.commits.append((current["statements"], current["round trips"]))
                        self.counts += current
                        current = Counter()
