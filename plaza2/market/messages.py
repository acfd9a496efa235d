"""The messages that the exchange holds now."""

from plaza2.cgate.session import Session
from plaza2.replication.live import Live
from plaza2.replication.needs import Needs
from plaza2.replication.tables import LiveTables
from plaza2.scheme.facts import MESSAGES, MESSAGES_STREAM
from plaza2.scheme.messages import ExchangeMessage, in_order

NEEDS = Needs({MESSAGES: "msg_id text"})


class LiveMessages(Live):
    """The rows of `sys_messages`, kept current while `session` is polled."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._tables = LiveTables(session, f"{MESSAGES_STREAM}:{MESSAGES}", needs=NEEDS)
        self._version: int | None = None
        self._read: list[ExchangeMessage] = []

    def _parts(self) -> list[Live]:
        return [self._tables]

    @property
    def _awaited(self) -> str:
        return f"the messages of {MESSAGES_STREAM}"

    def read(self) -> list[ExchangeMessage]:
        """Oldest first. While it is not valid, these are the last that were known."""
        with self._session.lock:
            if self._version != self._tables.version:
                self._version = self._tables.version
                self._read = in_order(map(ExchangeMessage.of, self._tables.get(MESSAGES, {}).values()))
            return self._read
