"""Statements that wait to be sent together, since each round trip delays a row.

psycopg sends a COPY only by itself, and BEGIN by itself too, so this speaks to libpq.
"""

import selectors
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import psycopg
from psycopg import pq

# Neither needs a descriptor of its own, and select() cannot watch one above 1023.
_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


class Statement(NamedTuple):
    sql: str
    # What a COPY reads. It is asked for piece by piece, while the server works on the earlier ones.
    data: Iterable[bytes | memoryview] = ()
    on_result: Callable[[pq.abc.PGresult], object] = id


class Outbox:
    def __init__(self, driver: psycopg.Connection[Any]) -> None:
        self.waiting: deque[Statement] = deque()
        self._link = driver.pgconn

    def send(self) -> None:
        """Run what waits, inside a transaction. It takes one round trip, and one more for each COPY."""
        link, statements, self.waiting = self._link, self.waiting, deque()
        if not statements:
            return
        if link.transaction_status == pq.TransactionStatus.IDLE:
            statements.appendleft(Statement("BEGIN"))
        link.send_query("; ".join(statement.sql for statement in statements).encode())
        results: list[pq.abc.PGresult] = []
        try:
            while (result := self._next_result()) is not None:
                if result.status == pq.ExecStatus.COPY_IN:
                    self._copy(statements[len(results)].data)
                else:
                    results.append(result)
        except BaseException:
            # In the middle of an answer the connection is of no more use.
            link.finish()
            raise
        for statement, result in zip(statements, results, strict=False):
            if result.status == pq.ExecStatus.FATAL_ERROR:
                break
            statement.on_result(result)
        for result in results:
            if result.status == pq.ExecStatus.FATAL_ERROR:
                if result.error_field(pq.DiagnosticField.SQLSTATE) is None:
                    raise psycopg.OperationalError(result.error_message.decode(errors="replace"))
                raise psycopg.errors.error_from_result(result)

    def _copy(self, data: Iterable[bytes | memoryview]) -> None:
        for piece in data:
            while not self._link.put_copy_data(piece):
                self._flush()
            if len(piece) > 1 << 16:
                self._flush()
        while not self._link.put_copy_end():
            self._flush()

    def _next_result(self) -> pq.abc.PGresult | None:
        self._flush()
        while self._link.is_busy():
            self._wait(selectors.EVENT_READ)
        return self._link.get_result()

    def _flush(self) -> None:
        while self._link.flush():
            self._wait(selectors.EVENT_READ | selectors.EVENT_WRITE)

    def _wait(self, events: int) -> None:
        with _Selector() as selector:
            selector.register(self._link.socket, events)
            # Windows takes Ctrl-C only between two waits.
            selector.select(0.5)
        self._link.consume_input()
