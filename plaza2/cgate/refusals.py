"""Why a stream or the channel for commands does not open. CGate tells a program none of the causes."""

import time

from plaza2.cgate.connection import Connection

ONE_TIME_PASSWORD = "A login with a one-time password can do nothing but `plaza2 password`."
SUBSCRIPTIONS = "A login may hold 20 subscriptions to a stream, and the 21st is refused."
OF_A_STREAM = f"{SUBSCRIPTIONS} A transactional login gets no market data. {ONE_TIME_PASSWORD}"
LOST_LINK = "It worked before, so the router may have lost one of its links. Look at the router's log."


class LinkWatch:
    """Whether something that worked on a connection has stopped opening there, and since when.

    A router has four links, and may lose one while the connection stays active. What has never worked on
    this connection says nothing of them, since the login may simply lack it.
    """

    def __init__(self) -> None:
        self._connection: Connection | None = None

    @property
    def has_worked(self) -> bool:
        return self._connection is not None

    def note(self, connection: Connection | None, *, works: bool, fails: bool) -> None:
        if works:
            self._connection = connection
        if self._connection is not None and fails and not works:
            self._connection.cut_off.setdefault(self, time.monotonic())
        elif self._connection is not None:
            self._connection.cut_off.pop(self, None)

    def forget(self) -> None:
        self.note(None, works=False, fails=False)
        self._connection = None
